"""An ASE calculator as a part of a model."""

import threading
from abc import abstractmethod
from functools import partial
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import PropertyNotImplementedError
from ase.geometry import complete_cell
from ase.stress import full_3x3_to_voigt_6_stress

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.errors import GAPError
from ase_gap._support.threads import on_this_thread
from ase_gap.baselines.asking import energy_and_forces, stress_of
from ase_gap.geometry.neighbours import Structure
from ase_gap.geometry.ranges import Range
from ase_gap.potential import Potential, Tally

_VACUUM = 30.0
# ASE calculators hold state, and models that share one may be used from several threads.
_ONE_AT_A_TIME = threading.RLock()


class ASEPotential(Potential, stored_as=""):
    """A calculator that finds its own neighbours."""

    @property
    @abstractmethod
    def _calculator(self) -> Any: ...

    def reach_among(self, numbers: Ints) -> float:
        return 0.0

    def range_among(self, numbers: Ints) -> Range:
        return Range.whole_system(
            f"the baseline {self.summary()} is an ASE calculator, which needs the whole system. "
            "Fit over StillingerWeber, ZBL, PairTable, a GAP or a sum of those."
        )

    def add_to(self, tally: Tally, structure: Structure) -> None:
        if len(structure.atoms) == 0:
            return
        atoms = _boxed(structure.atoms)
        wanted = {*tally.wanted, "stress"} if atoms.pbc.all() else tally.wanted
        with _ONE_AT_A_TIME, on_this_thread():  # the calculator may itself run a GAP
            found = self._ask(atoms, wanted, tally.unavailable)
        tally.energy += found["energy"]
        tally.forces += found["forces"]
        if "energies" in found:
            tally.energies += found["energies"]
        if "stress" in found:
            tally.virial -= atoms.get_volume() * _voigt(found["stress"], 2)
        if "stresses" in found:
            tally.virials -= atoms.get_volume() * _voigt(found["stresses"], 3)

    def _ask(self, atoms: Atoms, wanted: Any, unavailable: dict[str, str]) -> dict[str, Any]:
        """Return the calculator's results, and note in `unavailable` why any others are missing."""
        optional: dict[str, Any] = {
            "stresses": atoms.get_stresses,
            "stress": partial(stress_of, atoms),
            "energies": atoms.get_potential_energies,
        }
        found: dict[str, Any] = {}
        try:
            atoms.calc = self._calculator
            for name, getter in optional.items():
                if name not in wanted:
                    unavailable.setdefault(name, "it was not asked for")
                    continue
                try:
                    found[name] = getter()
                except (PropertyNotImplementedError, AttributeError):
                    unavailable[name] = f"the baseline {self.summary()} does not implement {name}"
            found |= energy_and_forces(atoms)
        except Exception as error:
            if atoms.calc is None and isinstance(error, GAPError):
                raise
            if hasattr(atoms.calc, "reset"):
                atoms.calc.reset()  # or it may take its half-made state for this structure's
            raise GAPError(
                f"the baseline {self.summary()} failed on {atoms.get_chemical_formula()} "
                f"({type(error).__name__}: {error}). Use one that covers this structure."
            ) from error
        return found


def _boxed(atoms: Atoms) -> Atoms:
    """Copy without constraints, with three cell vectors, which some calculators insist on."""
    copy = atoms.copy()
    copy.constraints = []
    if abs(np.linalg.det(copy.cell.array)) == 0:
        cell = complete_cell(copy.cell.array * copy.pbc[:, None])
        cell[~copy.pbc] *= np.linalg.norm(np.ptp(copy.positions, axis=0)) + _VACUUM
        copy.cell = cell
    return copy


def _voigt(stress: Any, full_rank: int) -> Floats:
    return full_3x3_to_voigt_6_stress(stress) if np.ndim(stress) == full_rank else stress


def runs_an_ase_calculator(potential: Potential | None) -> bool:
    """Whether any part of it is one, which may be slow."""
    return potential is not None and any(isinstance(p, ASEPotential) for p in potential.walk())
