"""Any ASE calculator as a baseline, and how it is described for saving."""

import importlib
import json
import threading
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from ase import Atoms
from ase.calculators.calculator import PropertyNotImplementedError
from ase.calculators.singlepoint import SinglePointCalculator
from ase.geometry import complete_cell
from ase.stress import full_3x3_to_voigt_6_stress

from ase_gap.arrays import Floats
from ase_gap.errors import GAPError, located
from ase_gap.geometry.neighbours import Structure
from ase_gap.options import freeze, one_of
from ase_gap.potential import Potential, PotentialCalculator, predict
from ase_gap.storage.spec import UNSAVED, Spec, same_spec
from ase_gap.tally import Tally

#: The only classes that a file can have rebuilt, by the name that it stores.
STORABLE = {
    "emt": ("ase.calculators.emt", "EMT"),
    "lj": ("ase.calculators.lj", "LennardJones"),
    "morse": ("ase.calculators.morse", "MorsePotential"),
}

_PROBE_TOLERANCE = 1e-6  # eV per atom and eV/Å
_VACUUM = 30.0
# ASE calculators hold state, and models that share one may be used from several threads.
_ONE_AT_A_TIME = threading.RLock()


class _ASEPotential(Potential):
    """A calculator that finds its own neighbours."""

    @property
    @abstractmethod
    def _calculator(self) -> Any: ...

    @property
    def _reach(self) -> float:
        return 0.0

    def _add_to(self, tally: Tally, structure: Structure) -> None:
        if len(structure.atoms) == 0:
            return
        atoms = _boxed(structure.atoms)
        wanted = {*tally.wanted, "stress"} if atoms.pbc.all() else tally.wanted
        with _ONE_AT_A_TIME:
            found = self._ask(atoms, wanted, tally.gaps)
        tally.energy += found["energy"]
        tally.forces += found["forces"]
        if "energies" in found:
            tally.energies += found["energies"]
        if "stress" in found:
            tally.virial -= atoms.get_volume() * _voigt(found["stress"], 2)
        if "stresses" in found:
            tally.virials -= atoms.get_volume() * _voigt(found["stresses"], 3)

    def _ask(self, atoms: Atoms, wanted: Any, gaps: dict[str, str]) -> dict[str, Any]:
        atoms.calc = self._calculator
        optional: dict[str, Any] = {
            "stresses": atoms.get_stresses,
            "stress": atoms.get_stress,
            "energies": atoms.get_potential_energies,
        }
        found: dict[str, Any] = {}
        try:
            for name, getter in optional.items():
                if name not in wanted:
                    gaps.setdefault(name, "it was not asked for")
                    continue
                try:
                    found[name] = getter()
                except (PropertyNotImplementedError, AttributeError):
                    gaps[name] = f"the baseline {self._summary()} does not implement {name}"
            found["forces"] = atoms.get_forces()
            try:  # the energy whose gradient the forces are
                found["energy"] = atoms.get_potential_energy(force_consistent=True)
            except (PropertyNotImplementedError, TypeError):
                found["energy"] = atoms.get_potential_energy()
        except Exception as error:
            if hasattr(atoms.calc, "reset"):
                atoms.calc.reset()  # or it may take its half-made state for this structure's
            raise GAPError(
                f"the baseline {self._summary()} failed on {atoms.get_chemical_formula()} "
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


def storable_class(name: str) -> Any:
    module, class_name = STORABLE[name]
    return getattr(importlib.import_module(module), class_name)


@dataclass(frozen=True)
class StoredCalculator(_ASEPotential, name="ase_calculator"):
    """One of the STORABLE calculators, rebuilt from its parameters."""

    name: str
    parameters: Mapping[str, Any]

    def __post_init__(self) -> None:
        one_of("stored calculator", self.name, STORABLE)
        self._settle(parameters=freeze(self.parameters))
        # Anything else would reach ASE's own keywords, some of which read and write files.
        if unknown := self.parameters.keys() - storable_class(self.name).default_parameters.keys():
            raise GAPError(f"{self._summary()} has no parameter {min(unknown)!r}.")

    @cached_property
    def _calculator(self) -> Any:
        return storable_class(self.name)(**self.parameters)

    def _summary(self) -> str:
        return STORABLE[self.name][1]


@dataclass(frozen=True, eq=False)
class Probe(Spec, name="probe"):
    """A structure, with the energy and forces that the baseline gave it."""

    numbers: np.ndarray
    positions: Floats
    cell: Floats
    pbc: np.ndarray
    tags: np.ndarray
    charges: Floats
    magmoms: Floats
    energy: float = 0.0
    forces: Any = None

    @classmethod
    def of(cls, potential: Potential, atoms: Atoms) -> Self:
        blank = cls(
            numbers=atoms.get_atomic_numbers(),
            positions=atoms.get_positions(),
            cell=atoms.cell.array.copy(),
            pbc=atoms.get_pbc(),
            tags=atoms.get_tags(),
            charges=atoms.get_initial_charges(),
            magmoms=atoms.get_initial_magnetic_moments(),
        )
        result = predict(potential, blank.atoms)
        return replace(blank, energy=result.energy, forces=result.forces)

    @property
    def atoms(self) -> Atoms:
        extras = {"tags": self.tags, "charges": self.charges, "magmoms": self.magmoms}
        present = {name: values for name, values in extras.items() if values.any()}
        return Atoms(self.numbers, self.positions, cell=self.cell, pbc=self.pbc, **present)

    def mismatch(self, potential: Potential) -> str | None:
        """Say how `potential` differs from the recorded one, if it does."""
        result = predict(potential, self.atoms)
        force_gap = np.abs(result.forces - self.forces).max()
        if max(abs(result.energy - self.energy) / len(self.numbers), force_gap) < _PROBE_TOLERANCE:
            return None
        return (
            f"on the probe structure it gives {result.energy:.6f} eV where {self.energy:.6f} eV "
            f"was recorded, and its forces differ by up to {force_gap:.2g} eV/Å"
        )


@dataclass(frozen=True, eq=False)
class ForeignCalculator(_ASEPotential, name="foreign_calculator"):
    """A calculator that a file cannot hold. The file records what it was and what it gave."""

    description: str
    probes: tuple[Probe, ...] = ()
    calculator: Any = field(default=None, metadata=UNSAVED)

    def attached(self, calculator: Any) -> Self:
        """Return this baseline running on `calculator`, once that has passed the probes."""
        if calculator is None:
            self._calculator  # noqa: B018  (raises unless one is attached already)
            return self
        check_calculator(calculator)
        candidate = replace(self, calculator=calculator)
        trial = replace(candidate, description=_describe(calculator))
        for probe in self.probes:
            if mismatch := probe.mismatch(trial):
                raise GAPError(
                    f"this baseline is not the one that the model was fitted over: {mismatch}. "
                    f"Pass baseline={self.description}, set up as it was for the fit."
                )
        return candidate

    @property
    def _calculator(self) -> Any:
        if self.calculator is None:
            raise GAPError(
                f"the model was fitted over the baseline {self.description}, which a file cannot "
                "hold. Pass that calculator as baseline= to GAPCalculator or GAPModel.load."
            )
        return self.calculator

    def _summary(self) -> str:
        return self.description


def check_calculator(calculator: Any) -> None:
    usable = hasattr(calculator, "get_potential_energy") and hasattr(calculator, "get_forces")
    if not usable or isinstance(calculator, type | Atoms | SinglePointCalculator):
        raise GAPError(
            "baseline must be an ASE calculator such as StillingerWeber(), EMT() or "
            f"GAPCalculator(model), not {calculator!r}."
        )


def as_potential(calculator: Any, frames: Mapping[str, Atoms]) -> Potential:
    """Describe a baseline so that it can be saved, whole if possible and else by probes."""
    stored = _storable(calculator)
    if isinstance(calculator, PotentialCalculator) and stored is not None:
        return stored
    foreign = ForeignCalculator(_describe(calculator), calculator=calculator)
    probes = []
    for place in _probe_frames(frames):
        with located(place):
            probes.append(Probe.of(foreign, frames[place]))
    if stored is not None and not any(probe.mismatch(stored) for probe in probes):
        return stored
    return replace(foreign, probes=tuple(probes))


def is_stored_as(baseline: Potential | None, calculator: Any) -> bool:
    """Whether `calculator` is the very baseline that a model holds already."""
    stored = _storable(calculator)
    return stored is not None and baseline is not None and same_spec(stored, baseline)


def _storable(calculator: Any) -> Potential | None:
    kind = type(calculator)
    if isinstance(calculator, PotentialCalculator):
        # A subclass that computes something else must not be saved as its parent.
        return calculator._potential if kind.calculate is PotentialCalculator.calculate else None
    for name, origin in STORABLE.items():
        if (kind.__module__, kind.__name__) == origin:
            try:
                stored = StoredCalculator(name, calculator.parameters)
                json.dumps(stored.parameters, allow_nan=False)
            except (TypeError, ValueError):
                return None
            return stored
    return None


def _describe(calculator: Any) -> str:
    parameters = getattr(calculator, "parameters", None)
    plain = parameters.items() if isinstance(parameters, Mapping) else ()
    # Numbers only: strings may be paths, which have no place in a file that people share.
    numbers = ", ".join(f"{key}={value}" for key, value in plain if isinstance(value, int | float))
    return f"{type(calculator).__module__}.{type(calculator).__qualname__}({numbers})"


def _probe_frames(frames: Mapping[str, Atoms]) -> list[str]:
    """Choose frames that between them hold every element, richest first."""

    def richness(place: str) -> tuple[int, int]:
        return len(set(frames[place].numbers)), min(len(frames[place]), 100)

    chosen: list[str] = []
    covered: set[int] = set()
    for place in sorted(frames, key=richness, reverse=True):
        if not covered.issuperset(frames[place].numbers):
            chosen.append(place)
            covered.update(frames[place].numbers)
    return chosen
