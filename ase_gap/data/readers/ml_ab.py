"""ML_AB and ML_ABN, in which VASP keeps the training data of its own potentials."""

import re
from collections.abc import Iterator
from contextlib import closing

import numpy as np
from ase import Atoms, units

from ase_gap._support.arrays import Floats
from ase_gap._support.elements import symbol
from ase_gap._support.errors import GAPError, located, warn
from ase_gap.data.readers.options import ReadOptions
from ase_gap.data.readers.records import Line, Section, labelled, worded_lines

_RULE = re.compile(r"\*{30,}|={30,}|-{30,}")
_OPENING = "configuration num"


def ml_ab_frames(name: str, options: ReadOptions) -> Iterator[Atoms]:
    """Yield the frames, and warn if there are not as many as the header declares."""
    with closing(worded_lines(name)) as lines:
        blocks = _blocks(lines)
        header, count = next(blocks), 0
        for block in blocks:
            with located(f"frame {count}"):
                atoms = _frame(block)
            yield atoms
            count += 1
    # People trim these files by hand, so a wrong count is no error.
    if (declared := _rows(header, "the number of configurations", 1)[0].whole()) != count:
        warn(f"{name}: it declares {declared} frames, but holds {count}. It may be cut short.")


def _blocks(lines: Iterator[Line]) -> Iterator[list[Section]]:
    """Yield the header and then each frame. A heading follows * or =, and its lines follow -."""
    block: list[Section] = []
    rule = "*"
    for line in lines:
        text = _text(line)
        if _RULE.fullmatch(text):
            rule = text[0]
        elif text.startswith(_OPENING):
            yield block
            block = [Section(line, [])]
        elif rule != "-" or not block or text in ("xx yy zz", "xy yz zx"):
            block.append(Section(line, []))
        else:
            block[-1].lines.append(line)
    yield block


def _text(line: Line) -> str:
    return " ".join(line.words).lower()


def _rows(block: list[Section], heading: str, count: int | None = None) -> list[Line]:
    """Return the lines under the heading that matches, which must be so many."""
    for section in block:
        if re.match(heading, _text(section.heading)):
            return section.lines if count is None else section.exactly(count)
    raise GAPError(
        f"the section {heading.split('|')[0]!r} is missing. Complete or remove the frame."
    )


def _vectors(block: list[Section], heading: str, count: int) -> Floats:
    return np.array([line.reals(3) for line in _rows(block, heading, count)])


def _frame(block: list[Section]) -> Atoms:
    size, kinds = _rows(block, "the number of atoms", 1)[0].whole(), _rows(block, "atom types and")
    if sum(line.whole() for line in kinds) != size:
        raise block[0].heading.fault(f"the atoms of its types do not add up to {size}. Mend them.")
    positions = _vectors(block, r"atomic positions|wycoff positions \(cartesian", size)
    # Types may be told apart by a suffix, as in O1 and O2.
    names = [symbol(re.sub(r"[\d_].*", "", line.words[0])) for line in kinds]
    symbols = np.repeat(names, [line.whole() for line in kinds]).tolist()
    atoms = Atoms(symbols, positions, cell=_vectors(block, "primitive lattice", 3), pbc=True)
    atoms.info["system_name"] = " ".join(
        w for line in _rows(block, "system name") for w in line.words
    )
    (xx, yy, zz), (xy, yz, zx) = (_vectors(block, axes, 1)[0] for axes in ("xx yy zz", "xy yz zx"))
    return labelled(
        atoms,
        energy=_rows(block, "total energy", 1)[0].reals(1)[0],
        forces=_vectors(block, "forces", size),
        stress=-0.1 * units.GPa * np.array([xx, yy, zz, yz, zx, xy]),  # from VASP's kbar and sign
    )
