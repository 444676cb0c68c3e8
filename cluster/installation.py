"""The identity of the installed code, which a driver and its workers must share."""

from __future__ import annotations

import hashlib
from functools import cache
from importlib.metadata import version
from pathlib import Path

_PACKAGES = ("cluster", "design", "tolerance")
_DIGITS = 12  # of the digest: enough to tell installs apart, and short enough for a message


@cache
def version_with_source_digest() -> str:
    """Return the release with a digest of its source files, such as "0.2.0+3f9c0a71b2de".

    Two installs from different commits can carry one version number, but their digests differ.
    """
    return f"{version('tolerance-design')}+{source_digest(Path(__file__).parent.parent)}"


def source_digest(root: Path) -> str:
    """Return a hash of this project's Python source files under the folder `root`.

    Line ends are normalised, so the hash is the same on every operating system.
    """
    files = (file for package in _PACKAGES for file in (root / package).rglob("*.py"))
    digest = hashlib.sha256()
    for name in sorted(file.relative_to(root).as_posix() for file in files):
        text = (root / name).read_bytes().replace(b"\r\n", b"\n")  # as Git writes it on Windows
        digest.update(b"%b\0%b\0" % (name.encode(), text))
    return digest.hexdigest()[:_DIGITS]
