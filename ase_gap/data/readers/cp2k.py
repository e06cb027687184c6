"""CP2K's trajectories: positions in one XYZ file, and all else in the files beside it."""

import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms, units
from ase.stress import full_3x3_to_voigt_6_stress

from ase_gap._support.arrays import Bools, Floats
from ase_gap._support.errors import GAPError, abridge, located, warn
from ase_gap._support.text import open_lines, read_table, real_number
from ase_gap.data.readers.options import ReadOptions
from ase_gap.data.readers.records import labelled
from ase_gap.data.readers.xyz import xyz_frames
from ase_gap.data.units import Unit, parse_unit

HEADER = re.compile(r"\s*i\s*=\s*(\d+)\s*,(\s*time\s*=[^,]*,)?\s*E\s*=\s*(\S+)\s*$")
#: The units in which CP2K writes its XYZ files unless it is told otherwise.
UNITS = "energy=hartree,force=hartree/bohr,length=angstrom"
_ROLE = re.compile(r"(.*)(?<![a-z])(pos|frc|vel)(?![a-z])(.*)", re.IGNORECASE | re.DOTALL)
_KIND_SUFFIX = re.compile(r"^(\s*[A-Za-z]{1,2})[\d_+-]\S*")  # as in Fe1 or O_water
_NET_FORCE = 1e-6  # in the file's units; far above its rounding
_SAME_KINETIC_ENERGY = 2e-3  # tables of masses differ by less


class _Step(NamedTuple):
    number: int
    is_md: bool
    energy: float


class _Beside:
    """What another file holds for each of the positions' frames, which have these `keys`.

    A run that was restarted appends steps that the files already have. The n-th copy of a step then
    belongs to its n-th frame, provided that both files have equally many.
    """

    def __init__(self, keys: list[Any], entries: Iterable[tuple[Hashable, Any]]) -> None:
        self.copies: dict[Hashable, list[Any]] = defaultdict(list)
        for key, value in entries:
            self.copies[key].append(value)
        counts, seen, self._by_frame = Counter(keys), Counter[Hashable](), []
        for key in keys:
            found = self.copies.get(key, [None])
            if len(found) == counts[key]:
                self._by_frame.append(found[seen[key]])
            else:
                agree = all(np.array_equal(copy, found[0]) for copy in found)
                self._by_frame.append(found[0] if agree and len(found) > counts[key] else None)
            seen[key] += 1

    def __getitem__(self, index: int) -> Any:
        return self._by_frame[index]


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
    run, remarks = _Run(path, options), defaultdict(list)
    if not run.cells.copies and options.cell is None:
        warn(
            f"{name}: there is no .cell file beside it, so its frames are read as lone clusters. "
            "If the run was periodic, give the cell with --cell, or cell= in read_frames."
        )
    for index, (_, atoms) in enumerate(_steps(path)):
        with located(f"frame {index}"):
            for remark in run.complete(index, atoms):
                remarks[remark].append(index)
        yield atoms
    for remark, indices in remarks.items():
        warn(f"{name}: {remark.replace('{}', abridge(indices), 1)}")


class _Run:
    """The files beside the positions."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._path, self._options = path, options
        self._length = options.units.get("length", Unit(1.0)).size
        with open_lines(str(path)) as lines:
            self._steps = [_step(line) for line in lines if HEADER.match(line)]
        self.cells, self._cell_unit = self._table("cell", 9)
        self._stresses, self._stress_unit = self._table("stress", 9)
        self._forces = self._vectors("frc")
        if self._stresses.copies:
            self._velocities, self._kinetic = self._vectors("vel"), self._table("ener", 1)[0]

    def complete(self, index: int, atoms: Atoms) -> Iterator[str]:
        """Give a frame its cell and labels. Yield remarks, with {} where the frames are named."""
        if (cell := self._cell(index)) is not None:
            atoms.cell, atoms.pbc = cell, True
        if (forces := _for_atoms(self._forces[index], atoms, "forces")) is None:
            where = _partner(self._path, "frc")
            yield (
                "there are no forces for frame {}. They are looked for in "
                f"{where.name if where else 'a file with frc for pos in its name'}, by the step "
                "and the energy."
            )
        elif (fixed := _fixed(forces)).any():
            atoms.arrays["force_mask"] = fixed
            yield (
                "some forces are exactly zero in frame {}, as CP2K prints those of fixed atoms. "
                "A force_mask leaves those atoms' forces out."
            )
        pressure = None
        if cell is not None and self._steps[index].number in self._stresses.copies:
            pressure, fault = self._pressure(index, atoms)
            if fault:
                yield f"the stress of frame {{}} is left out, since {fault}"
        labelled(atoms, energy=self._steps[index].energy, forces=forces, stress=pressure)

    def _cell(self, index: int) -> Any:
        if not self.cells.copies:
            return self._options.cell
        if (cell := self.cells[index]) is None:
            cell, *others = (other for copies in self.cells.copies.values() for other in copies)
            if not others or any((other != cell).any() for other in others):
                raise GAPError(
                    f"the .cell file does not have step {self._steps[index].number} as often as "
                    "the positions do. Print the two equally often, and keep restarts apart."
                )
        size = parse_unit("length", self._cell_unit).size if self._cell_unit else self._length
        return cell.reshape(3, 3) * (size / self._length)

    def _pressure(self, index: int, atoms: Atoms) -> tuple[Floats | None, str]:
        """Return the potential's share of the pressure in the file's unit, or why it is unknown."""
        if (pressure := self._stresses[index]) is None:
            return None, "the .stress file has that step more or less often than the positions."
        if not pressure.any():
            return None, "it is printed as zero, as in a run that follows a given trajectory."
        unit = self._options.units.get("stress")
        if self._stress_unit or not unit:
            atoms.info["stress-unit"] = f"-{self._stress_unit or 'bar'}"
            unit = parse_unit("stress", atoms.info["stress-unit"])
        pressure, kinetic = pressure.reshape(3, 3), self._kinetic[index]
        if self._steps[index].is_md:
            if (velocities := _for_atoms(self._velocities[index], atoms, "velocities")) is None:
                return None, (
                    "in MD it includes the kinetic pressure. To have that removed, put the run's "
                    "-vel- file beside the positions."
                )
            velocities = velocities * (units.Bohr / units.AUT)
            motion = (atoms.get_masses() * velocities.T) @ velocities
            found = np.trace(motion) / 2 / units.Hartree
            if kinetic is not None and not np.isclose(found, kinetic[0], _SAME_KINETIC_ENERGY):
                return None, (
                    "its kinetic pressure is not known: the velocities do not give the kinetic "
                    "energy of the .ener file, as when a run has masses or units of its own."
                )
            volume = atoms.get_volume() * self._length**3
            pressure = pressure - motion / volume / abs(unit.factor(len(atoms), volume))
        return full_3x3_to_voigt_6_stress(pressure), ""

    def _vectors(self, role: str) -> _Beside:
        """Read the forces or the velocities, each row after its atom's number."""
        if not (path := _partner(self._path, role)) or not path.is_file():
            return _Beside(self._steps, ())
        with located(path.name):
            rows = ((step, np.c_[frame.numbers, frame.positions]) for step, frame in _steps(path))
            return _Beside(self._steps, rows)

    def _table(self, suffix: str, width: int) -> tuple[_Beside, str]:
        """Read NAME-1.cell or the like. Return its rows, and any unit that its heading gives."""
        name = re.sub(r"-pos(-\d+)\..*", rf"\1.{suffix}", self._path.name)
        numbers = [step.number for step in self._steps]
        if (path := self._path.with_name(name)) == self._path or not path.is_file():
            return _Beside(numbers, ()), ""
        with located(name), open_lines(str(path)) as lines:
            if (table := read_table(path)).shape[1] < 2 + width:
                raise GAPError(
                    f"each line needs the step, the time and {width} numbers. Copy it again."
                )
            named = {unit for line in lines for unit in re.findall(r"[Ax]x\s*\[(.*?)\]", line)}
            if len(named) > 1:
                raise GAPError(f"it has the units {abridge(sorted(named))}. Keep the runs apart.")
        rows = ((int(row[0]), row[2 : 2 + width]) for row in table)
        return _Beside(numbers, rows), next(iter(named), "")


def _for_atoms(rows: Floats | None, atoms: Atoms, what: str) -> Floats | None:
    if rows is not None and not np.array_equal(rows[:, 0], atoms.numbers):
        raise GAPError(f"the {what} are for other atoms. Give the files of one run.")
    return None if rows is None else rows[:, 1:]


def _fixed(forces: Floats) -> Bools:
    """Return the atoms that were fixed, wholly or along some axes.

    Symmetry can make a component zero too, but then the others along that axis still cancel.
    """
    zero, unbalanced = forces == 0, np.abs(forces.sum(axis=0)) > _NET_FORCE
    return np.array((zero.all(axis=1) & forces.any()) | (zero & unbalanced).any(axis=1))


def _partner(path: Path, role: str) -> Path | None:
    if not (match := _ROLE.fullmatch(path.name)):
        return None
    return path.with_name(match[1] + (role.upper() if match[2].isupper() else role) + match[3])


def _steps(path: Path) -> Iterator[tuple[_Step, Atoms]]:
    def header(line: str) -> dict[str, Any]:
        return {"i": (step := _step(line)).number, "step": step}

    with closing(xyz_frames(str(path), header, lambda row: _KIND_SUFFIX.sub(r"\1", row))) as frames:
        for atoms in frames:
            yield atoms.info.pop("step"), atoms


def _step(line: str) -> _Step:
    if not (match := HEADER.match(line)):
        raise GAPError(f"expected CP2K's 'i = …, E = …', not {line[:60]!r}. Mend it.")
    return _Step(int(match[1]), bool(match[2]), real_number(match[3]))
