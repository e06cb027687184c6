"""Read training files, never silently short."""

import itertools
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from ase import Atoms

from ase_gap._support.atomic import PathLike
from ase_gap._support.errors import GAPError, located
from ase_gap._support.text import lines_of
from ase_gap.data.readers.other_formats import other_frames
from ase_gap.data.readers.xyz import xyz_frames

_XYZ_NAME = re.compile(r"\.(ext)?xyz(\.(gz|xz|bz2))?$", re.IGNORECASE)


def read_frames(path: PathLike | Iterable[PathLike], *more: PathLike) -> list[Atoms]:
    """Return every frame of one or more files, with its labels where ASE puts them.

    Extended XYZ is recognised by its content, whatever the file is called, and in any common
    encoding or compression. So are ASE's .traj and .db and the outputs of VASP and Quantum
    ESPRESSO. A frame that cannot be read whole is an error that names it.
    """
    paths = [path] if isinstance(path, str | os.PathLike) else list(path)
    return [atoms for name in (*paths, *more) for atoms in frames_in(name)]


def frames_in(path: PathLike) -> Iterator[Atoms]:
    """Yield the frames of one file, holding only one at a time."""
    for atoms in frames_as_written(path):
        for entries in (atoms.info, getattr(atoms.calc, "results", {})):
            for key, value in entries.items():
                if "energy" in str(key).lower() and isinstance(value, np.integer):
                    entries[key] = float(value)
        if "config_type" in atoms.info:
            atoms.info["config_type"] = str(atoms.info["config_type"])
        yield atoms


def frames_as_written(path: PathLike) -> Iterator[Atoms]:
    """Yield the frames of one file with their values untouched, as gap_fit would see them."""
    name, count = str(Path(path)), 0
    with located(name):
        for atoms in xyz_frames(name) if is_xyz(name) else other_frames(name):
            count += 1
            yield atoms
        if count == 0:
            raise GAPError("the file is empty: it holds no frames. Check that it was written.")


def is_xyz(name: str) -> bool:
    """Whether a file is XYZ, by its name or else by its first lines."""
    if _XYZ_NAME.search(name):
        return True
    lines = itertools.dropwhile(str.isspace, lines_of(name))
    count, _, first_atom = (next(lines, "").split() for _ in range(3))
    return not count or (len(count) == 1 and count[0].isdecimal() and len(first_atom) > 3)
