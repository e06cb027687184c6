"""Text files, however they were encoded and compressed, and the numbers in them."""

import codecs
import io
import lzma
import math
import os
import re
import tempfile
import zlib
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ase_gap._support.arrays import Floats
from ase_gap._support.atomic import PathLike, naming
from ase_gap._support.errors import GAPError, located

#: Comments and quotes. A spreadsheet's #DIV/0! is no comment.
_NO_DATA = re.compile(r"#(?!DIV/|N/A|VALUE!|REF!|NUM!|NAME\?).*|(?<!\w)!.*|[\"\x1a]")
#: Any number that Fortran writes, with its mantissa and either spelling of its exponent as groups.
NUMBER = r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[eEdD]([+-]?\d+)|([+-]\d{3}))?"
#: Those that Python cannot read, where they stand apart among other text.
_FORTRAN = re.compile(
    r"(?<![\w.])([+-]?(?:\d+\.\d*|\.\d+|\d+(?=[dD][+-])))(?:[dD]([+-]?\d+)|([+-]\d{3}))(?![\w.])"
)


def lines_of(name: str) -> Generator[str, None, None]:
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
        raise GAPError("the file is cut short or damaged. Copy it again.") from error


def text_of(path: PathLike) -> str:
    return "".join(lines_of(os.fspath(path)))


def open_lines(name: str) -> closing[Generator[str, None, None]]:
    """Return `lines_of` for a with statement, which closes the file even if reading stops early."""
    return closing(lines_of(name))


@contextmanager
def plain_copy(name: str) -> Iterator[str]:
    """Give another program's reader a text file as plain UTF-8, and any other file as it is."""
    if os.path.isdir(name) or not _needs_decoding(name):
        yield name
        return
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch, re.sub(r"\.(gz|xz|bz2)$", "", Path(name).name))
        with naming(copy), copy.open("w", encoding="utf-8") as stream:
            stream.writelines(lines_of(name))
        yield str(copy)


def _needs_decoding(name: str) -> bool:
    with _open_bytes(name) as binary:
        start = binary.read(1 << 16)
    if b"\0" in start:
        return _encoding(start[:4]) != "utf-8-sig" and "\0" not in start.decode(
            _encoding(start[:4]), "ignore"
        )
    return not start.isascii() or b"\r" in start


def as_python_spells(number: re.Match[str]) -> str:
    """Respell a match of NUMBER, such as 1.5D+01, or 1.5-100, which has no room for a letter."""
    return f"{number[1]}e{number[2] or number[3] or 0}"


def with_e_exponents(text: str) -> str:
    """Respell Fortran's numbers within a text."""
    return _FORTRAN.sub(as_python_spells, text)


def real_number(word: str) -> float:
    """Return a word as a finite number, or say why it is none."""
    for respell in (str, with_e_exponents):
        try:
            if math.isfinite(number := float(respell(word))):
                return number
        except ValueError:
            continue
    refuse_decimal_comma(word)
    raise GAPError(f"{word[:40]!r} is not a finite number. Recalculate or mend it.")


def refuse_decimal_comma(word: str) -> None:
    if re.fullmatch(r"[+-]?\d+,\d+\S*", word):
        raise GAPError(f"{word[:40]!r} has a decimal comma. Write numbers with points.") from None


def read_table(path: PathLike) -> Floats:
    """Read rows of numbers, apart by blanks, commas or semicolons, under any title or heading."""
    rows: list[list[float]] = []
    with open_lines(os.fspath(path)) as lines:
        for number, line in enumerate(lines, start=1):
            text = _NO_DATA.sub("", line).strip()
            # Beside another separator, a comma between digits is a decimal one.
            is_decimal = re.search(r"\d,\d", text) and re.search(r"\d(\s*;\s*|\s+)[-+.\d]", text)
            words = re.findall(r"[^\s;]+" if is_decimal else r"[^\s;,]+", text)
            numeric = (re.match(r"[-+]?\.?\d", word) for word in words[:1] + words[-1:])
            if not words or not (rows or any(numeric)):
                continue
            with located(f"line {number}"):
                rows.append([real_number(word) for word in words])
                if len(rows[-1]) != len(rows[0]):
                    raise GAPError(
                        f"it has {len(rows[-1])} columns, and the first {len(rows[0])}. Mend it."
                    )
    if not rows:
        raise GAPError("the file holds no rows of numbers. Check that it was written.")
    return np.array(rows)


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
