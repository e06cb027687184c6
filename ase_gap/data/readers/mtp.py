"""The .cfg files of MLIP's moment tensor potentials."""

from collections.abc import Iterator
from contextlib import closing, suppress
from functools import partial
from typing import Any

import numpy as np
from ase import Atoms
from ase.stress import voigt_6_to_full_3x3_stress

from ase_gap._support.errors import GAPError, located
from ase_gap._support.text import real_number
from ase_gap.data.readers.options import ReadOptions
from ase_gap.data.readers.records import Line, Section, frames_between, labelled, worded_lines

_HEADINGS = "size", "supercell", "atomdata", "energy", "plusstress", "stress", "virial", "feature"
_VOIGT = "xx", "yy", "zz", "yz", "xz", "xy"


def mtp_frames(name: str, options: ReadOptions) -> Iterator[Atoms]:
    with closing(worded_lines(name)) as lines:
        yield from frames_between(lines, "BEGIN_CFG", "END_CFG", partial(_frame, options))


def _frame(options: ReadOptions, block: list[Line]) -> Atoms:
    """Build a frame from the lines between BEGIN_CFG and END_CFG."""
    sections, features = _sections(block)
    if not {"size", "atomdata"} <= sections.keys():
        raise block[0].fault("the frame lacks its Size or its AtomData. Complete or remove it.")
    cell, vectors = np.zeros((3, 3)), sections["supercell"].lines if "supercell" in sections else []
    if len(vectors) > 3:
        raise vectors[3].fault("a Supercell has at most three vectors. Mend it.")
    cell[: len(vectors)] = np.reshape([line.reals(3) for line in vectors], (-1, 3))

    heading, size = sections["atomdata"].heading, _only_line(sections["size"]).whole()
    columns = _table(sections["atomdata"], size)
    cartesian, direct = (_vectors(columns, f"{word}_") for word in ("cartes", "direct"))
    if "type" not in columns or (cartesian is None and (direct is None or len(vectors) < 3)):
        raise heading.fault("AtomData needs type and cartes_x to cartes_z. Add them.")
    with located(f"line {heading.number}"):
        symbols = [options.element_of(int(index)) for index in columns["type"]]
    positions = direct @ cell if cartesian is None else cartesian
    atoms = Atoms(symbols, positions, cell=cell, pbc=np.arange(3) < len(vectors), info=features)

    for word in sections.keys() & {"stress", "virial"}:
        raise sections[word].heading.fault(
            "this heading does not tell its sign. If the numbers are the virial in eV, positive "
            "under compression, rename it PlusStress."
        )
    if "plusstress" in sections:
        if sorted(virial := _table(sections["plusstress"], 1)) != sorted(_VOIGT):
            raise sections["plusstress"].heading.fault(f"expected {' '.join(_VOIGT)}. Mend it.")
        atoms.info["virial"] = voigt_6_to_full_3x3_stress([virial[axes][0] for axes in _VOIGT])
    energy = _only_line(sections["energy"]).reals(1)[0] if "energy" in sections else None
    return labelled(atoms, energy=energy, forces=_vectors(columns, "f"))


def _sections(block: list[Line]) -> tuple[dict[str, Section], dict[str, Any]]:
    """Return a frame's sections by their headings, and its features."""
    sections: dict[str, Section] = {}
    features: dict[str, Any] = {}
    rows: list[Line] | None = None
    for line in block[1:]:
        word = line.words[0].lower().rstrip(":")
        if word == "feature" and len(line.words) > 1:
            features[line.words[1]] = " ".join(line.words[2:])
            with suppress(GAPError):
                if "type" not in line.words[1].lower():
                    features[line.words[1]] = real_number(features[line.words[1]])
        elif word in _HEADINGS and word not in sections:
            sections[word] = Section(line, rows := [])
        elif rows is None or (word[0:1].isalpha() and word not in ("nan", "inf")):
            raise line.fault(f"{line.words[0][:40]!r} does not belong here. Mend or remove it.")
        else:
            rows.append(line)
    return sections, features


def _only_line(section: Section) -> Line:
    heading, rows = section
    if len(rows := rows or [Line(heading.number, heading.words[1:])]) > 1 or not rows[0].words:
        raise heading.fault(f"{heading.words[0]} needs one number. Mend it.")
    return rows[0]


def _table(section: Section, count: int) -> dict[str, Any]:
    """Return a section's columns, by the names in its heading."""
    names = [word.lower() for word in section.heading.words[1:] if word != ":"]
    if not (rows := section.exactly(count)):
        raise section.heading.fault("the frame has no atoms. Remove it.")
    return dict(zip(names, np.transpose([row.reals(len(names)) for row in rows]), strict=True))


def _vectors(columns: dict[str, Any], prefix: str) -> Any:
    names = [prefix + axis for axis in "xyz"]
    return np.transpose([columns[name] for name in names]) if set(names) <= set(columns) else None
