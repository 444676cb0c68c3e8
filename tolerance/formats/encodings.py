"""Decoding and editing text files in the encodings that editors and simulators save."""

from __future__ import annotations

import codecs
import logging
import re
from collections.abc import Iterable

_log = logging.getLogger(__name__)

MOST_BYTES = 32 << 20  # room for measured data; a larger file was named by mistake

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SNIFFED_BYTES = 400  # a few lines, which are mostly ASCII in any format that is read here
_STRAY = re.compile("[\udc80-\udcff]")  # a byte that is not UTF-8, after "surrogateescape"
_UNAMBIGUOUS = "µ°±\xa0"  # Latin-1 and the Windows code pages agree on these


def decode(data: bytes, file_label: str | None, max_bytes: int = MOST_BYTES) -> str:
    """Decode a file's bytes, detecting the encoding and normalising the line ends.

    If Windows-1252 has to be assumed, a warning names the file by `file_label`. Pass None to
    suppress the warning, for a kind of file that is normally saved in that encoding. Raises
    ValueError if the file is too large or is not text.
    """
    require_size_within_limit(data, max_bytes)
    wide = _detect_utf16_or_utf32(data)
    try:
        text = data.decode(wide) if wide else _decode_utf8_or_cp1252(data, file_label)
    except UnicodeDecodeError:
        text = None
    if text is None or "\0" in text:
        raise ValueError("this is not a text file; save it as UTF-8")
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")
    return text.lstrip("\ufeff").rstrip("\x1a")


def replace_spans_keeping_encoding(
    data: bytes, changes: Iterable[tuple[int, int, int, str]]
) -> bytes:
    """Return a file's bytes with some stretches of its text replaced, in its own encoding.

    Each change is a line number, the first column, the end column and the new text.
    """
    encoding = _detect_utf16_or_utf32(data) or "utf-8"
    if encoding in ("utf-16", "utf-32"):  # with the byte order named, the mark is kept as text
        encoding += "-le" if data.startswith(codecs.BOM_UTF16_LE) else "-be"
    text = data.decode(encoding, "surrogateescape")
    marks = len(text) - len(text.lstrip("\ufeff"))
    lines = re.split(r"(?<=\n)|(?<=\r)(?!\n)", text[marks:])
    for number, start, end, new in sorted(changes, reverse=True):
        lines[number - 1] = lines[number - 1][:start] + new + lines[number - 1][end:]
    return (text[:marks] + "".join(lines)).encode(encoding, "surrogateescape")


def require_size_within_limit(data: bytes, max_bytes: int = MOST_BYTES) -> None:
    """Raise ValueError if a file is larger than the limit."""
    if len(data) > max_bytes:
        raise ValueError(f"it is larger than the limit of {max_bytes >> 20} MB")


def _detect_utf16_or_utf32(data: bytes) -> str | None:
    """Return the encoding if the data is UTF-16 or UTF-32, and otherwise None."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:_SNIFFED_BYTES]
    if head.count(0) > len(head) // 4:  # ASCII in UTF-16 is half zeros
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def _decode_utf8_or_cp1252(data: bytes, file_label: str | None) -> str:
    """Decode UTF-8, reading any invalid byte as Windows-1252, so that it spoils nothing else."""
    text = data.decode("utf-8", "surrogateescape")
    letters = {
        stray: stray.encode("utf-8", "surrogateescape").decode("cp1252", "replace")
        for stray in set(_STRAY.findall(text))
    }
    guessed = [text.index(stray) for stray in letters if letters[stray] not in _UNAMBIGUOUS]
    if guessed and file_label is not None and "\0" not in text:
        _log.warning(
            "%s: line %d is not UTF-8 and is read as Windows-1252. If names or units come out "
            "wrong, save the file as UTF-8.",
            file_label,
            text.count("\n", 0, min(guessed)) + 1,
            extra={"topic": hash(data)},
        )
    return text.translate(str.maketrans(letters)) if letters else text
