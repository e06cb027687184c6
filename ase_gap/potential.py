"""What models and baselines have in common, and its face towards ASE."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, PropertyNotImplementedError, all_changes
from ase.outputs import Properties, all_outputs

from ase_gap.arrays import Ints
from ase_gap.elements import N_ELEMENTS
from ase_gap.errors import GAPError
from ase_gap.geometry.neighbours import Structure
from ase_gap.geometry.patches import PATCH_SIZE, Patch, patch_centres
from ase_gap.options import StrictOptions
from ase_gap.storage.spec import Spec
from ase_gap.tally import DEVIATIONS, Prediction, Tally
from ase_gap.threads import map_sharing_threads, serial_blas

_NOTHING = np.empty(0)


class Part(NamedTuple):
    level: int
    name: str
    add_to: Callable[[Tally, Structure], None]


class Potential(Spec, ABC):
    """An immutable energy function. Potentials that add up share one neighbour search."""

    @abstractmethod
    def _reach_among(self, numbers: Ints) -> float:
        """Return the longest cutoff at which it reads the neighbour list of such atoms."""

    @abstractmethod
    def _add_to(self, tally: Tally, structure: Structure) -> None:
        """Add this potential's energy and gradients."""

    @abstractmethod
    def _summary(self) -> str:
        """Name it in one line."""

    @property
    def _by_centre(self) -> bool:
        """Whether it is a sum over atoms of what their own pairs give, and so can take a Patch."""
        return True

    def _check_elements(self, numbers: Ints) -> None:
        """Raise if it has no parameters for some of these atoms."""

    def _parts(self, level: int) -> Iterator[Part]:
        """Yield the summands whose energies can be told apart."""
        yield Part(level, self._summary(), self._add_to)

    def _below(self) -> tuple["Potential", ...]:
        """Return the potentials that this one includes."""
        return ()

    def _with_each_gap(self, change: Callable[[Any], Any]) -> "Potential":
        """Return it with `change` applied to every GAPModel within, the lowest first."""
        return self

    def _walk(self) -> Iterator["Potential"]:
        yield self
        for potential in self._below():
            yield from potential._walk()


def structure_for(potential: Potential, atoms: Atoms) -> Structure:
    known = atoms.numbers.clip(0, N_ELEMENTS - 1)  # the Structure refuses any others
    return Structure(atoms, potential._reach_among(known))


def tally_for(
    potential: Potential, structure: Structure, wanted: Collection[str] = (), threads: int = 1
) -> Tally:
    """Begin an evaluation, refusing the elements that any part does not know."""
    for part in potential._walk():
        part._check_elements(structure.numbers)
    return Tally(len(structure.numbers), wanted, threads)


def predict(
    potential: Potential, atoms: Atoms, wanted: Collection[str] = (), threads: int = 1
) -> Prediction:
    return evaluate(potential, structure_for(potential, atoms), wanted, threads)


def evaluate(
    potential: Potential, structure: Structure, wanted: Collection[str], threads: int
) -> Prediction:
    def of_patch(centres: Ints, own_threads: int) -> tuple[Ints, Prediction]:
        patch = Patch(structure, centres)
        potential._add_to(own := Tally(len(patch.members), wanted, own_threads), patch)
        return patch.members, own.unchecked()

    tally = tally_for(potential, structure, wanted, threads)
    with serial_blas():
        if _suits_patches(potential, structure, wanted):
            for found in map_sharing_threads(of_patch, patch_centres(structure), threads):
                tally.add_prediction(*found)
        else:
            potential._add_to(tally, structure)
    return tally.finish()


def _suits_patches(potential: Potential, structure: Structure, wanted: Collection[str]) -> bool:
    return (
        structure.n_evaluated > PATCH_SIZE
        and structure.reach > 0
        and all(part._by_centre for part in potential._walk())
        and not any(name in wanted for name in DEVIATIONS)  # they mix neighbouring centres
    )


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

    def set(self, **changes: Any) -> dict[str, Any]:
        if changes:
            raise GAPError(
                f"cannot set {', '.join(changes)}: a {type(self).__name__} does not change. "
                "Make a new one."
            )
        return {}

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        """Compare exactly, which is ten times faster than ASE's own comparison."""
        return list(all_changes) if self.atoms is None else exact_changes(self.atoms, atoms)

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] | None = None,
        system_changes: Sequence[str] = all_changes,
    ) -> None:
        if system_changes:
            self.results = {}
        super().calculate(atoms, properties, system_changes)
        if self.atoms is None:
            raise GAPError("the calculator has no atoms. Attach it with atoms.calc = calculator.")
        wanted = properties or ()
        asked = (*wanted, *self._always)
        prediction = predict(self._potential, self.atoms, asked, self._threads)
        results, gaps = _ase_results(prediction, self.atoms, wanted)
        self.results.update(results)
        for name in wanted:
            if name in gaps:
                raise PropertyNotImplementedError(f"cannot give {name}: {gaps[name]}.")


def exact_changes(old: Atoms, new: Atoms) -> list[str]:
    """Name what differs, bit for bit, among the things that ASE's calculators watch."""
    before, after = ({**x.arrays, "cell": x.cell.array, "pbc": x.pbc} for x in (old, new))
    return [
        name
        for name in all_changes
        if before.get(name, _NOTHING).tobytes() != after.get(name, _NOTHING).tobytes()
    ]


def _ase_results(
    prediction: Prediction, atoms: Atoms, wanted: Collection[str]
) -> tuple[dict[str, Any], dict[str, str]]:
    results = {
        "energy": prediction.energy,
        "free_energy": prediction.energy,
        "forces": prediction.forces,
        **prediction.deviations,
    }
    if "energies" in wanted and prediction.energies is not None:
        results["energies"] = prediction.energies
    volume = abs(np.linalg.det(atoms.cell.array))
    if volume == 0:
        reason = "the structure has no volume; give it three cell vectors"
        return results, prediction.gaps | {"stress": reason, "stresses": reason}
    for name, virial in (("stress", prediction.virial), ("stresses", prediction.virials)):
        if virial is not None:
            results[name] = -virial / volume
    return results, prediction.gaps
