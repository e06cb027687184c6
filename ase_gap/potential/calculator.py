"""A potential's face towards ASE."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import (
    Calculator,
    PropertyNotImplementedError,
    all_changes,
    all_properties,
)
from ase.outputs import Properties, all_outputs

from ase_gap._support.arrays import as_floats
from ase_gap._support.errors import GAPError
from ase_gap._support.options import StrictOptions
from ase_gap.geometry.cell import volume_of
from ase_gap.geometry.total_charge import CHARGE_KEYS
from ase_gap.potential.base import Potential, predict
from ase_gap.potential.tally import OF_CHARGES, Prediction

_KNOWN_TO_ASE = frozenset(all_properties)
_NOTHING = np.empty(0)
_WATCHED = "cell", "pbc", *(name for name in all_changes if name not in ("cell", "pbc"))


class Results(dict[str, Any]):
    """Results whose `extras` are found by name, but are passed over when all are gone through.

    ASE's SinglePointCalculator refuses any name that it does not know, and users hand it
    ``**calculator.results``.
    """

    def __init__(self, results: Mapping[str, Any], /, **extras: Any) -> None:
        super().__init__(results)
        self.extras = extras
        for name in self.keys() - _KNOWN_TO_ASE:
            extras[name] = super().pop(name)

    def __missing__(self, name: str) -> Any:
        return self.extras[name]

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or name in self.extras

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def pop(self, name: str, *default: Any) -> Any:
        return super().pop(name, *default) if name not in self.extras else self.extras.pop(name)

    def __delitem__(self, name: str) -> None:
        self.pop(name)

    def clear(self) -> None:
        super().clear()
        self.extras.clear()

    def copy(self) -> "Results":
        return Results(self, **self.extras)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, ({**self, **self.extras},)  # so that pickles need no private name


class CalculatorWithExtras(StrictOptions, Calculator):
    """A calculator whose `results` may hold more than the properties that ASE defines."""

    def export_properties(self) -> Properties:
        """Serve ``atoms.get_properties``, whose table takes only ASE's own names."""
        return Properties({name: self.results[name] for name in self.results.keys() & all_outputs})


class PotentialCalculator(CalculatorWithExtras):
    """An ASE calculator for a Potential. One pass gives energy, forces and stress."""

    implemented_properties = ["energy", "free_energy", "forces", "stress", "energies", "stresses"]
    #: What is worked out even when it is not asked for.
    _always: Sequence[str] = ()

    def __init__(self, potential: Potential, threads: int = 1) -> None:
        self._potential, self._threads = potential, threads
        super().__init__()
        if any(part.has_charges for part in potential.long_range_parts):
            self.implemented_properties = [*self.implemented_properties, *OF_CHARGES]

    def set(self, **changes: Any) -> dict[str, Any]:
        if changes:
            raise GAPError(
                f"cannot set {', '.join(changes)}: a {type(self).__name__} does not change. "
                "Make a new one."
            )
        return {}

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        """Compare exactly, which is ten times faster than ASE's own comparison."""
        if self.atoms is None:
            return list(all_changes)
        changes = exact_changes(self.atoms, atoms)
        if self._potential.columns and _integers(self.atoms) != _integers(atoms):
            changes.append("arrays")
        if any(repr(self.atoms.info.get(key)) != repr(atoms.info.get(key)) for key in CHARGE_KEYS):
            changes.append("charge")
        return changes

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] | None = None,
        system_changes: Sequence[str] = all_changes,
    ) -> None:
        if system_changes:
            self.results = {}
        atoms, wanted = adopt(self, atoms), properties or ()
        prediction = predict(self._potential, atoms, (*wanted, *self._always), self._threads)
        results, unavailable = _ase_results(prediction, atoms, wanted)
        self.results.update(results)
        self._add_extras(prediction, atoms, wanted)
        for name in wanted:
            if name in unavailable:
                raise PropertyNotImplementedError(f"cannot give {name}: {unavailable[name]}.")

    def _add_extras(self, prediction: Prediction, atoms: Atoms, wanted: Collection[str]) -> None:
        """Let a subclass add to the `results` that any potential has."""


def potential_of(calculator: PotentialCalculator) -> Potential:
    """Return what a calculator runs. It is no attribute, since users subclass calculators."""
    return vars(calculator)["_potential"]


def adopt(calculator: CalculatorWithExtras, atoms: Atoms | None) -> Atoms:
    """Give a calculator a copy of the atoms, as ASE's calculators keep one, and return it."""
    if atoms is not None:
        state = vars(calculator)  # ASE clears its `atoms` whenever the structure has changed
        calculator.atoms = state["_last_copy"] = _copy_of(atoms, state.get("_last_copy"))
    if calculator.atoms is None:
        raise GAPError("the calculator has no atoms. Attach it with atoms.calc = calculator.")
    return calculator.atoms


def exact_changes(old: Atoms, new: Atoms) -> list[str]:
    """Name what differs, bit for bit, among the things that ASE's calculators watch."""
    before, after = _watched(old), _watched(new)
    if before == after:
        return []
    return [name for name, one, other in zip(_WATCHED, before, after, strict=True) if one != other]


def _watched(atoms: Atoms) -> list[bytes]:
    arrays = [atoms.arrays.get(name, _NOTHING).tobytes() for name in _WATCHED[2:]]
    return [atoms.cell.array.tobytes(), atoms.pbc.tobytes(), *arrays]


def _integers(atoms: Atoms) -> dict[str, bytes]:
    return {
        name: array.tobytes() for name, array in atoms.arrays.items() if array.dtype.kind in "iu"
    }


def _copy_of(atoms: Atoms, earlier: Atoms | None) -> Atoms:
    """Return ``atoms.copy()``, but spare ASE's slow constructor if only arrays have changed."""
    plain = type(atoms) is Atoms and not atoms.constraints
    if earlier is None or not plain or _setting(earlier) != _setting(atoms):
        return atoms.copy()
    fresh = object.__new__(Atoms)
    vars(fresh).update(vars(earlier))
    fresh.arrays = {name: values.copy() for name, values in atoms.arrays.items()}
    fresh.info = dict(atoms.info)
    return fresh


def _setting(atoms: Atoms) -> tuple[Any, ...]:
    cell = atoms.cell.array.tobytes(), atoms.get_celldisp().tobytes()
    return type(atoms), *cell, atoms.pbc.tobytes(), len(atoms.constraints)


def _ase_results(
    prediction: Prediction, atoms: Atoms, wanted: Collection[str]
) -> tuple[dict[str, Any], dict[str, str]]:
    results = {
        "energy": prediction.energy,
        "free_energy": prediction.energy,
        "forces": prediction.forces,
        **prediction.deviations,
        **prediction.extras,
    }
    if "energies" in wanted and prediction.energies is not None:
        results["energies"] = prediction.energies
    volume = volume_of(as_floats(atoms.cell.array))
    if volume == 0:
        reason = "the structure has no volume; give it three cell vectors"
        return results, prediction.unavailable | {"stress": reason, "stresses": reason}
    for name, virial in (("stress", prediction.virial), ("stresses", prediction.virials)):
        if virial is not None:
            results[name] = -virial / volume
    return results, prediction.unavailable
