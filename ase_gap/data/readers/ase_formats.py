"""ASE's databases and formats. For LAMMPS's files, ASE makes up what they do not say."""

import io
import itertools
import os
import re
from collections.abc import Iterator
from contextlib import closing, nullcontext, suppress
from typing import Any

import numpy as np
from ase import Atoms

from ase_gap._support.errors import GAPError, located
from ase_gap._support.text import open_lines, plain_copy, text_of
from ase_gap.data.readers.options import ReadOptions

_DATABASES = "db", "json"
_NAMES_ELEMENTS = re.compile(r"^ITEM: ATOMS.* (element|mass)\b|^\s*Masses\b", re.MULTILINE)
_UNITS = {
    "metal": {},
    "real": {"force-unit": "kcal/mol/A"},
    "electron": {"force-unit": "hartree/bohr", "length-unit": "bohr"},
}
_HEAD_LINES = 200


def ase_format_of(name: str) -> str | None:
    """Return the format for which ASE takes a file, if it can read any such."""
    from ase.io.formats import UnknownFileTypeError, filetype  # slow to import

    with suppress(UnknownFileTypeError, OSError, EOFError), plain_copy(name) as plain:
        return kind if is_ase_format(kind := filetype(os.path.abspath(plain))) else None
    return None


def is_ase_format(kind: str) -> bool:
    from ase.io.formats import ioformats

    return kind in ioformats


def ase_frames(name: str, kind: str, advice: str) -> Iterator[Atoms]:
    """Yield the frames. If ASE fails or finds none, the error ends in this advice."""
    count = 0
    try:
        with closing(_rows(name, kind) if kind in _DATABASES else _images(name, kind)) as frames:
            for atoms in frames:
                yield atoms
                count += 1
    except GAPError:
        raise
    except ImportError as error:
        raise GAPError(f"ASE needs the package {error.name} to read {kind}. Install it.") from error
    except Exception as error:  # ASE's readers raise whatever they meet
        if count:
            raise GAPError(
                f"frame {count}: the file is cut short or damaged. Copy it again."
            ) from error
        raise GAPError(
            f"it is damaged, or is not in ASE's format {kind} as it seems. {advice}"
        ) from error
    if count == 0 and kind not in (*_DATABASES, "traj"):
        raise GAPError(
            f"its format is not known, since ASE finds no frame in it as {kind}. {advice}"
        )


def _images(name: str, kind: str) -> Any:
    import ase.io

    if kind == "traj":  # opened here, since ASE leaves open one that it cannot read
        with open(name, "rb") as stream:
            yield from ase.io.iread(stream, ":", kind, parallel=False)
        return
    with plain_copy(name) as plain:
        yield from ase.io.iread(plain, ":", kind, parallel=False, do_not_split_by_at_sign=True)


def _rows(name: str, kind: str) -> Any:
    """Yield a database's rows with their keys and data, which ase.io.read would drop."""
    from ase.db import connect

    source: Any = io.StringIO(text_of(name)) if kind == "json" else os.path.abspath(name)
    # Unless it is serial, ASE reads on one MPI rank and hands those rows to all the others.
    database = connect(source, type="aselmdb" if name.endswith("aselmdb") else kind, serial=True)
    with database if kind == "db" else nullcontext():
        for row in database.select():
            atoms = row.toatoms()
            for key, value in {**row.key_value_pairs, **row.data}.items():
                if _is_per_atom(key, value, len(atoms)):
                    atoms.arrays[key] = np.array(value)
                else:
                    atoms.info[key] = value
            yield atoms


def _is_per_atom(key: str, value: Any, n_atoms: int) -> bool:
    """A length alone cannot tell, since a stress may be as long as the atoms are many."""
    named = any(word in key.lower() for word in ("force", "grad", "mask"))
    return named and isinstance(value, list | np.ndarray) and np.shape(value)[:1] == (n_atoms,)


def lammps_frames(kind: str, name: str, options: ReadOptions) -> Iterator[Atoms]:
    """Yield the frames with their true elements, and with no energy, since none is in the file."""
    head, n_boxes, index = "", 0, -1
    if kind != "lammps-dump-binary":
        with open_lines(name) as lines:
            head = "".join(itertools.islice(lines, _HEAD_LINES))
            n_boxes = head.count("BOUNDS") + sum("BOUNDS" in line for line in lines)
    style = match[1] if (match := re.search(r"^ITEM: UNITS\s+(\S+)", head, re.M)) else "metal"
    if style not in _UNITS and not options.units:
        raise GAPError(
            f"it is in LAMMPS's {style[:20]} units. State what they are with --units, or units= in "
            "read_frames."
        )
    is_named = bool(_NAMES_ELEMENTS.search(head))
    for index, atoms in enumerate(ase_frames(name, kind, "Check that LAMMPS wrote all of it.")):
        if not is_named or (options.elements and "type" in atoms.arrays):
            types = atoms.arrays.get("type", atoms.numbers).tolist()  # ASE takes type 1 for H
            with located(f"frame {index}"):
                atoms.symbols = [options.element_of(atom_type, first=1) for atom_type in types]
        if atoms.calc is not None:
            atoms.calc.atoms = atoms.copy()
            atoms.calc.results.pop("energy", None)
        atoms.info |= _UNITS.get(style, {})
        yield atoms
    if kind == "lammps-dump-text" and n_boxes > index + 1:  # ASE passes over what it does not know
        raise GAPError(f"{n_boxes} frames begin, but only {index + 1} can be read. Mend its ITEMs.")
