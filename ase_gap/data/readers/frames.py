"""Read training files, never silently short."""

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from ase_gap._support.atomic import PathLike
from ase_gap._support.errors import GAPError, abridge, located, warn
from ase_gap.data.conversion import convert
from ase_gap.data.frame_keys import respellings
from ase_gap.data.readers import cp2k
from ase_gap.data.readers.formats import format_of, reader_of
from ase_gap.data.readers.options import UNCONVERGED, ReadOptions
from ase_gap.data.units import ATOMIC, Unit, parse_units


def read_frames(
    path: PathLike | Iterable[PathLike],
    *more: PathLike,
    units: str | Mapping[str, str] | None = None,
    skip_unconverged: bool = False,
    elements: str | Sequence[str] | None = None,
    cell: Any = None,
    format: str | None = None,
) -> list[Atoms]:
    """Return every frame of one or more files, in eV and Å, with its labels where ASE puts them.

    The common formats are recognised by their content, whatever the file is called, and in any
    common encoding or compression. A frame that cannot be read whole is an error that names it.

    Parameters
    ----------
    units : those of files that do not declare their own, as in ``"energy=hartree,stress=-kbar"``
        or a dictionary. The quantities are energy, length, force, stress and virial, and a minus
        turns the sign. Where both the energy's and the length's are given, the rest follow.
    skip_unconverged : leave out the steps of VASP and Quantum ESPRESSO that did not converge.
    elements : those of the atom types in order, for files that do not name them.
    cell : that of a CP2K run with no .cell file, as 3, 6 or 9 numbers.
    format : the name of any format of ASE or dpdata, if it is not recognised.
    """
    paths = [path] if isinstance(path, str | os.PathLike) else list(path)
    options = ReadOptions.checked(units, elements, cell, format, skip_unconverged)
    return [atoms for _, atoms in named_frames([*paths, *more], options)]


def named_frames(paths: Iterable[PathLike], options: ReadOptions) -> Iterator[tuple[str, Atoms]]:
    """Yield the frames of some files one at a time, each with how messages should name it."""
    pairs = set()
    for path in paths:
        name = str(Path(path))
        with located(name):
            kind = format_of(name, options.format)
        if kind == "cp2k":  # both files of a pair give the same frames
            if (positions := cp2k.positions_file(name).resolve()) in pairs:
                continue
            pairs.add(positions)
        with closing(_numbered_frames(name, kind, options)) as frames:
            for index, atoms in frames:
                with located(place := f"{name}, frame {index}"):
                    _tidy(atoms)
                yield place, atoms


def frames_as_written(path: PathLike) -> Iterator[Atoms]:
    """Yield the frames of one file with their names and integers untouched, for gap_fit."""
    with located(name := str(Path(path))):
        kind = format_of(name)
    return (atoms for _, atoms in _numbered_frames(name, kind, ReadOptions()))


def _numbered_frames(name: str, kind: str, options: ReadOptions) -> Any:
    """Yield each frame that is wanted, in eV and Å, after its index in the file."""
    units, index = _units_of(name, kind, options.units), -1
    overruled: set[str] = set()
    unconverged = defaultdict(list)
    with located(name), closing(reader_of(kind).frames(name, options)) as frames:
        for index, atoms in enumerate(frames):
            with located(f"frame {index}"):
                overruled |= convert(atoms, units)
            if reason := atoms.info.get(UNCONVERGED):
                unconverged[reason].append(index)
            if not (reason and options.skip_unconverged):
                yield index, atoms
        if index < 0:
            raise GAPError("the file is empty: it holds no frames. Check that it was written.")
    if overruled:
        warn(
            f"{name} declares another unit of {' and '.join(sorted(overruled))} than you give. "
            "Its own is used."
        )
    for reason, indices in unconverged.items():
        remedy = "To leave such frames out, give --skip-unconverged or skip_unconverged=True."
        warn(
            f"{name}: frame {abridge(indices, 20)} {reason}, and did not converge. "
            + ("Such frames are left out." if options.skip_unconverged else remedy)
        )


def _units_of(name: str, kind: str, stated: Mapping[str, Unit]) -> Mapping[str, Unit]:
    """Return the units of a file's numbers, from its format's habits and what the user states."""
    if stated and reader_of(kind).fixed_units:
        warn(f"{name}: the units that you give are not applied to it, since {kind} has its own.")
        return {}
    if kind == "cp2k":
        return parse_units(cp2k.UNITS) | dict(stated)
    if kind != "n2p2":
        return stated
    if assumed := [unit for unit in ATOMIC.split(",") if unit.partition("=")[0] not in stated]:
        warn(
            f"{name}: n2p2's format has no units, and Hartree and Bohr are usual, so "
            f"{','.join(assumed)} is assumed. State them with --units atomic or --units "
            "energy=eV,length=angstrom, or with units= in read_frames."
        )
    return parse_units(ATOMIC) | dict(stated)


def _tidy(atoms: Atoms) -> None:
    for entries in (atoms.info, getattr(atoms.calc, "results", {})):
        for key, value in entries.items():
            if "energy" in str(key).lower() and isinstance(value, np.integer):
                entries[key] = float(value)
    for entries, key, value in respellings(atoms):
        entries[key] = value
    if "config_type" in atoms.info:
        atoms.info["config_type"] = str(atoms.info["config_type"])
