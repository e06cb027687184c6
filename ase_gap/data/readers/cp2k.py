"""CP2K's trajectories: positions in one XYZ file, and forces, cells and stresses in others."""

import re
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from ase import Atoms
from ase.stress import full_3x3_to_voigt_6_stress

from ase_gap._support.arrays import Floats
from ase_gap._support.errors import GAPError, abridge, located, warn
from ase_gap._support.text import read_table, real_number
from ase_gap.data.readers.options import ReadOptions
from ase_gap.data.readers.records import labelled
from ase_gap.data.readers.xyz import xyz_frames

HEADER = re.compile(r"\s*i\s*=\s*(\d+)\s*,(?:\s*time\s*=[^,]*,)?\s*E\s*=\s*(\S+)\s*$")
#: The units in which CP2K writes unless it is told otherwise. Its stress is a pressure.
UNITS = "energy=hartree,force=hartree/bohr,length=angstrom,stress=-bar"
_ROLE = re.compile(r"(.*)(?<![a-z])(pos|frc|vel)(?![a-z])(.*)", re.IGNORECASE | re.DOTALL)


def positions_file(name: str) -> Path:
    """Return the file with the positions, given either file of a pair."""
    return _partner(Path(name), "pos") or Path(name)


def cp2k_frames(name: str, options: ReadOptions) -> Iterator[Atoms]:
    """Yield the positions' frames, with what the files beside them hold for the same steps."""
    path = positions_file(name)
    if (role := _ROLE.fullmatch(Path(name).name)) and role[2].lower() == "vel":
        raise GAPError("it holds CP2K's velocities. Leave it out, and give the -pos- file.")
    if not path.is_file():
        raise GAPError(f"it holds CP2K's forces, but no positions. Put {path.name} beside it.")
    forces_path, forces = _partner(path, "frc"), {}
    if forces_path and forces_path.is_file():
        with located(forces_path.name):
            forces = {step: (own.numbers, own.positions) for step, own in _steps(forces_path)}
    cells, stresses = _tensors(path, "cell"), _tensors(path, "stress")
    if cells is None and options.cell is None:
        warn(
            f"{name}: there is no .cell file beside it, so its frames are read as lone clusters. "
            "If the run was periodic, give the cell with --cell, or cell= in read_frames."
        )
    lacking = []
    for index, ((step, energy), atoms) in enumerate(_steps(path)):
        with located(f"frame {index}"):
            numbers, own_forces = forces.get((step, energy), (atoms.numbers, None))
            if list(numbers) != list(atoms.numbers):
                raise GAPError("the forces are for other atoms. Give the two files of one run.")
            if (cell := _cell_at(step, cells, options)) is not None:
                atoms.cell, atoms.pbc = cell, True
        lacking += [index] * (own_forces is None)
        stress = None if cell is None else (stresses or {}).get(step)
        stress = None if stress is None else full_3x3_to_voigt_6_stress(stress)
        yield labelled(atoms, energy=energy, forces=own_forces, stress=stress)
    if lacking:
        warn(
            f"{name}: there are no forces for frame {abridge(lacking)}. They are looked for in "
            f"{forces_path.name if forces_path else 'a file with frc for pos in its name'}, by "
            "the step and the energy."
        )


def _partner(path: Path, role: str) -> Path | None:
    if not (match := _ROLE.fullmatch(path.name)):
        return None
    return path.with_name(match[1] + (role.upper() if match[2].isupper() else role) + match[3])


def _steps(path: Path) -> Iterator[tuple[tuple[int, float], Atoms]]:
    """Yield each frame with its step and energy. A restart can repeat a step, but not both."""
    with closing(xyz_frames(str(path), _header)) as frames:
        for atoms in frames:
            yield (atoms.info["i"], atoms.info.pop("E")), atoms


def _header(line: str) -> dict[str, Any]:
    if not (match := HEADER.match(line)):
        raise GAPError(f"expected CP2K's 'i = …, E = …', not {line[:60]!r}. Mend it.")
    return {"i": int(match[1]), "E": real_number(match[2])}


def _tensors(positions: Path, suffix: str) -> dict[int, Floats] | None:
    """Return the (3, 3) rows of NAME-1.cell or NAME-1.stress by step, if that file is there."""
    path = positions.with_name(re.sub(r"-pos(-\d+)\..*", rf"\1.{suffix}", positions.name))
    if path == positions or not path.is_file():
        return None
    with located(path.name):
        if (table := read_table(path)).shape[1] < 11:
            raise GAPError("each line needs the step, the time and nine numbers. Copy it again.")
    return {int(row[0]): row[2:11].reshape(3, 3) for row in table}


def _cell_at(step: int, cells: dict[int, Floats] | None, options: ReadOptions) -> Any:
    if cells is None:
        return options.cell
    if step in cells:
        return cells[step]
    first = next(iter(cells.values()))
    if len(cells) == 1 or any((cell != first).any() for cell in cells.values()):
        raise GAPError(
            f"the .cell file lacks step {step}. Print the cell as often as the positions."
        )
    return first
