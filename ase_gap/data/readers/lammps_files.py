"""LAMMPS's dumps and data files. ASE parses them, but makes up what they do not say."""

import itertools
import re
from collections.abc import Iterator

from ase import Atoms

from ase_gap._support.errors import GAPError, located
from ase_gap._support.text import open_lines
from ase_gap.data.readers.ase_formats import ase_frames
from ase_gap.data.readers.options import ReadOptions

_NAMES_ELEMENTS = re.compile(r"^ITEM: ATOMS.* (element|mass)\b|^\s*Masses\b", re.MULTILINE)
_UNITS = {
    "metal": {},
    "real": {"force-unit": "kcal/mol/A"},
    "electron": {"force-unit": "hartree/bohr", "length-unit": "bohr"},
}
_HEAD_LINES = 200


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
