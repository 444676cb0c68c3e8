import codecs

import pytest

from tests.tolerance.files.samples import SAMPLE
from tolerance.formats.encodings import MOST_BYTES, decode


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding",
    ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1", "cp1252"],
)
def test_encodings_and_line_ends_change_nothing(encoding, line_end, caplog):
    assert decode(SAMPLE.replace("\n", line_end).encode(encoding), "a") == SAMPLE
    assert not caplog.records


def test_one_stray_byte_leaves_the_rest_as_utf8():
    assert decode("50 Ω # ".encode() + b"\x80\x81", "a") == "50 Ω # €\ufffd"


def test_a_guessed_code_page_is_reported_with_its_line(caplog):
    decode("a = 1\nname = 'фильтр'".encode("cp1251"), "old.toml")
    assert "old.toml: line 2 is not UTF-8" in caplog.text


@pytest.mark.parametrize("data", [b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", codecs.BOM_UTF16_LE + b"a"])
def test_other_bytes_are_refused(data):
    with pytest.raises(ValueError, match="not a text file"):
        decode(data, "a")


def test_size_limit():
    with pytest.raises(ValueError, match="limit of 32 MB"):
        decode(bytes(MOST_BYTES + 1), "a")
