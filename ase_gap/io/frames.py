"""Read training files, never silently short."""

import codecs
import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

import ase.io
from ase import Atoms
from ase.io.formats import get_compression, open_with_compression

from ase_gap.errors import GAPError, located, warn
from ase_gap.storage.atomic import PathLike

_XYZ_SUFFIXES = (".xyz", ".extxyz")
_PROPERTIES = re.compile(r'(?:^|\s)Properties\s*=\s*"?([^\s"]+)')
_STRUCTURAL_KEY = re.compile(r'("[^"]*")|(?<!\S)(lattice|properties)(?=\s*=)', re.IGNORECASE)


def read_frames(path: PathLike) -> list[Atoms]:
    """Return every frame of a file, with its labels where ASE puts them.

    Extended XYZ is recognised by its content, whatever the file is called, and may have
    blank lines between frames. Any other format is left to `ase.io.read`. A frame that
    cannot be read whole is an error that names it.
    """
    name = str(Path(path))
    with located(name):
        if _is_xyz(name):
            frames = list(_read_xyz(name))
        else:
            try:
                frames = list(ase.io.iread(name, ":", do_not_split_by_at_sign=True))
            except Exception as error:
                raise GAPError(
                    f"ASE cannot read it ({type(error).__name__}: {error}). Convert it to "
                    "extended XYZ."
                ) from error
        if not frames:
            raise GAPError("the file holds no frames. Check that it was written completely.")
    return frames


def _open_text(name: str) -> io.TextIOWrapper:
    with open_with_compression(name, "rb") as stream:
        wide = stream.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    encoding = "utf-16" if wide else "utf-8-sig"
    return io.TextIOWrapper(open_with_compression(name, "rb"), encoding, errors="surrogateescape")


def _lines(name: str) -> Iterator[str]:
    with _open_text(name) as stream:
        try:
            for line in stream:
                try:
                    line.encode()
                except UnicodeEncodeError:  # not UTF-8; only names can be affected
                    line = line.encode(errors="surrogateescape").decode("latin-1")
                yield line
        except (EOFError, OSError, UnicodeError) as error:
            raise GAPError(f"the file is cut short or damaged ({error}). Copy it again.") from error


def _is_xyz(name: str) -> bool:
    if get_compression(name)[0].lower().endswith(_XYZ_SUFFIXES):
        return True
    lines = itertools.dropwhile(str.isspace, _lines(name))
    count, _, first_atom = (next(lines, "").split() for _ in range(3))
    return not count or (len(count) == 1 and count[0].isdecimal() and len(first_atom) > 3)


def _read_xyz(name: str) -> Iterator[Atoms]:
    lines = enumerate(_lines(name), start=1)
    index = 0
    for number, first in lines:
        if not first.strip():
            continue
        with located(f"frame {index}, from line {number}"):
            if not first.strip().isdecimal():
                raise GAPError(
                    f"expected a number of atoms, not {first.strip()[:60]!r}. Check the atom "
                    "count of the frame before."
                )
            body = [line for _, (_, line) in zip(range(int(first) + 1), lines, strict=False)]
            yield _parse_frame(int(first), body, number)
        if not body[-1].endswith("\n"):
            warn(f"{name}: the last line has no newline, so its last number may be cut short.")
        index += 1


def _parse_frame(count: int, body: list[str], first_line: int) -> Atoms:
    if len(body) <= count:
        raise GAPError(
            f"it declares {count} atoms, but the file ends after {max(len(body) - 1, 0)}. "
            "Complete or remove the frame."
        )
    header = _canonical_header(body[0])
    try:
        atoms = ase.io.read(io.StringIO(f"{count}\n{header}{''.join(body[1:])}"), format="extxyz")
    except Exception as error:
        raise GAPError(f"cannot read it ({error}). Mend or remove the frame.") from error
    assert isinstance(atoms, Atoms)
    if declared := _PROPERTIES.search(header):
        columns = sum(map(int, declared[1].split(":")[2::3]))
        for number, line in enumerate(body[1:], start=first_line + 2):
            if len(line.split()) > columns and '"' not in line:
                raise GAPError(
                    f"line {number} has {len(line.split())} columns, but Properties declares "
                    f"{columns}. Declare them all."
                )
    return atoms


def _canonical_header(header: str) -> str:
    """ASE ignores a lower-case `lattice` or `properties`, and with it the cell or the labels."""
    return _STRUCTURAL_KEY.sub(lambda match: match[1] or match[2].capitalize(), header)
