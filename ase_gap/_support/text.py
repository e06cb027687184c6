"""The lines of a text file, however it was encoded and compressed."""

import codecs
import io
import lzma
import os
import zlib
from collections.abc import Iterator
from typing import Any

from ase_gap._support.atomic import PathLike
from ase_gap._support.errors import GAPError


def lines_of(name: str) -> Iterator[str]:
    """Yield lines ending in "\\n", except perhaps the last."""
    try:
        with _open_bytes(name) as binary:
            encoding = _encoding(binary.read(4))
            binary.seek(0)
            with io.TextIOWrapper(binary, encoding, errors="surrogateescape") as text:
                for line in text:
                    yield line if line.isascii() else _as_unicode(line)
    except (EOFError, UnicodeError, lzma.LZMAError, zlib.error, OSError) as error:
        if getattr(error, "filename", None):
            raise
        raise GAPError(f"the file is cut short or damaged ({error}). Copy it again.") from error


def text_of(path: PathLike) -> str:
    return "".join(lines_of(os.fspath(path)))


def _open_bytes(name: str) -> Any:
    """Tell compression by content: downloads are often unpacked without being renamed."""
    import bz2
    import gzip

    with open(name, "rb") as stream:
        start = stream.read(6)
    for signature, module in ((b"\x1f\x8b", gzip), (b"\xfd7zXZ\0", lzma), (b"BZh", bz2)):
        if start.startswith(signature):
            return module.open(name, "rb")
    return open(name, "rb")


def _encoding(start: bytes) -> str:
    if start in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE):
        return "utf-32"
    if start[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        return "utf-16"
    if len(start) == 4 and start.count(0) == 2 and start[:2].count(0) == 1:  # no mark
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def _as_unicode(line: str) -> str:
    try:
        line.encode()
    except UnicodeEncodeError:  # not UTF-8; only names can be affected
        return line.encode(errors="surrogateescape").decode("latin-1")
    return line.lstrip("\ufeff")  # files that were joined keep their marks
