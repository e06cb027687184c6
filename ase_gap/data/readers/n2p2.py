"""The input.data of n2p2 and RuNNer, with its numbers as they stand."""

import re
from collections.abc import Iterator
from contextlib import closing

import numpy as np
from ase import Atoms

from ase_gap._support.elements import symbol
from ase_gap._support.errors import located
from ase_gap.data.readers.options import ReadOptions
from ase_gap.data.readers.records import Line, frames_between, labelled, worded_lines

_USUAL_COLUMNS = {"charge": 1, "atom_energy": 1, "force": 3}
_ARRAYS = {"charge": "initial_charges", "magmom": "initial_magmoms"}


def n2p2_frames(name: str, options: ReadOptions) -> Iterator[Atoms]:
    with closing(worded_lines(name)) as lines:
        yield from frames_between(lines, "begin", "end", _frame)


def _frame(block: list[Line]) -> Atoms:
    """Build a frame from the lines between begin and end, each of which starts with a keyword."""
    begin, lines = block[0], dict[str, list[Line]]()
    for line in block[1:]:
        lines.setdefault(line.words[0].lower(), []).append(line)
    for word, counts in (("lattice", (0, 3)), ("energy", (0, 1)), ("charge", (0, 1))):
        if len(lines.setdefault(word, [])) not in counts:
            raise lines[word][-1].fault(f"a frame has {counts[1]} {word} lines, or none. Mend it.")
    if "atom" not in lines:
        raise begin.fault("the frame has no atoms. Remove it.")
    columns = _columns(begin)
    symbols, table = zip(
        *(_atom(line, sum(columns.values())) for line in lines["atom"]), strict=True
    )
    positions, *parts = np.split(np.array(table), np.cumsum([3, *columns.values()])[:-1], axis=1)
    cell = [line.reals(3, skip=1) for line in lines["lattice"]]
    atoms = Atoms(symbols, positions, cell=cell or None, pbc=bool(cell))
    arrays = {
        key: column[:, 0] if column.shape[1] == 1 else column
        for key, column in zip(columns, parts, strict=True)
    }
    forces = arrays.pop("force", None)
    atoms.arrays.update(
        {_ARRAYS.get(key, key): column for key, column in arrays.items() if key != "atom_energy"}
    )
    for line in lines["charge"]:
        atoms.info["total_charge"] = line.reals(1, skip=1)[0]
    for line in lines.get("comment", ()):
        atoms.info["comment"] = " ".join(line.words[1:])
    atoms.info.update(word.split("=", 1) for word in begin.words if word.startswith("set="))
    for word in lines.keys() - {"atom", "lattice", "energy", "charge", "comment"}:
        line = lines[word][0]
        atoms.info[word] = line.reals(max(len(line.words) - 1, 1), skip=1).squeeze()[()]
    energy = next((line.reals(1, skip=1)[0] for line in lines["energy"]), None)
    return labelled(atoms, energy=energy, forces=forces)


def _columns(begin: Line) -> dict[str, int]:
    """Return the widths of the columns after the element, which RuNNer 2 may list after begin."""
    if "element" not in begin.words:
        return _USUAL_COLUMNS
    listed = re.findall(r"([\w-]+)(?:\(([1-9])\))?", " ".join(begin.words[3:]))
    return {re.sub("^(force|charge)s$", r"\1", name): int(width or 1) for name, width in listed}


def _atom(line: Line, width: int) -> tuple[str, np.ndarray]:
    numbers = Line(line.number, line.words[1:4] + line.words[5:]).reals(3 + width)
    with located(f"line {line.number}"):
        return symbol("".join(line.words[4:5]).capitalize()), numbers
