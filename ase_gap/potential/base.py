"""The contract of anything with an energy, and the steps of one evaluation."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from ase import Atoms

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.elements import N_ELEMENTS, numbers_of
from ase_gap._support.errors import GAPError
from ase_gap._support.spec import Spec, drop_bypassing_shortcuts
from ase_gap._support.threads import map_sharing_threads, serial_blas
from ase_gap.geometry.neighbours import Structure
from ase_gap.geometry.patches import PATCH_SIZE, Patch, patch_centres
from ase_gap.geometry.ranges import Range
from ase_gap.potential.tally import DEVIATIONS, Prediction, Tally

_ATOMIC_NUMBERS = np.arange(N_ELEMENTS)


class Potential(Spec, ABC, stored_as=""):
    """An immutable energy function. Potentials that add up share one neighbour search.

    A model and every baseline is one. A subclass supplies `reach_among`, `add_to` and `summary`.
    """

    #: Whether it is a GAP or a sum, and so not among the `plain_parts`.
    is_composite: ClassVar[bool] = False
    #: Whether it is a sum over atoms of what their own pairs give. This is the short way to
    #: declare its range; callers ask `range_among`.
    is_local: ClassVar[Any] = False
    #: Whether it has no cutoff, as charges and dispersion have none. Such a part is evaluated for
    #: the whole system, which leaves the `short_range` rest free to be divided.
    is_long_range: ClassVar[bool] = False
    #: Whether it is itself a set of charges.
    has_charges: ClassVar[bool] = False

    def __init_subclass__(cls, name: str | None = None, stored_as: str | None = None) -> None:
        super().__init_subclass__(name, stored_as)
        if not cls.is_built_in:
            drop_bypassing_shortcuts(cls, Potential, ("add_to",), ("is_local", "range_among"))

    @abstractmethod
    def reach_among(self, numbers: Ints) -> float:
        """Return the longest cutoff at which it reads the neighbour list of such atoms."""

    @abstractmethod
    def add_to(self, tally: Tally, structure: Structure) -> None:
        """Add this potential's energy and gradients."""

    @abstractmethod
    def summary(self) -> str:
        """Name it in one line."""

    def range_among(self, numbers: Ints) -> Range:
        """Return whether, among such atoms, it is local, needs a halo, or needs the whole system.

        Patches, the threads that share them, LAMMPS's ranks and the phonons' supercell go by this.
        """
        if self.is_local:
            return Range.local(self.reach_among(numbers))
        return Range.whole_system(
            f"the baseline {self.summary()} may need the whole system. If each atom's energy comes "
            "from its own pairs, set is_local = True in its class."
        )

    @property
    def hides_a_gap(self) -> bool:
        """Whether a GAP runs within it that is not among its `levels`."""
        return False

    @property
    def columns(self) -> Sequence[str]:
        """The names of the integer arrays of the atoms that its energy depends on."""
        return [name for part in self.below() for name in part.columns]

    def check_elements(self, numbers: Ints) -> None:
        """Raise if it has no parameters for some of these atoms."""

    def knows(self, element: str) -> bool:
        """Whether it has parameters for an element. The potentials below it are not asked."""
        try:
            self.check_elements(numbers_of([element]))
        except GAPError:
            return False
        return True

    def require_energy(self) -> None:
        """Raise if any GAP within it gives a per-atom property, and so is no potential."""
        for part in self.below():
            part.require_energy()

    def below(self) -> tuple["Potential", ...]:
        """Return the potentials that this one includes."""
        return ()

    def levels(self) -> list[Any]:
        """Return every GAPModel within it, from the top down."""
        return [level for part in self.below() for level in part.levels()]

    def plain_parts(self) -> list["Potential"]:
        """Return the potentials within it that are neither GAPs nor sums."""
        return [part for part in self.walk() if not part.is_composite]

    def with_each_gap(self, change: Callable[[Any], Any]) -> "Potential":
        """Return it with `change` applied to every GAPModel within, the lowest first."""
        return self

    def with_long_range(self, change: Callable[[Any], Any]) -> Any:
        """Return it with `change` applied to each long-range part, which None removes."""
        return change(self) if self.is_long_range else self

    @cached_property
    def long_range_parts(self) -> list["Potential"]:
        return [part for part in self.walk() if part.is_long_range]

    @cached_property
    def short_range(self) -> Any:
        """All but its long-range parts, or None if it has nothing else."""
        return self.with_long_range(lambda part: None)

    def without_fence(self) -> Any:
        """Return it as a baseline takes it, with no fence and no grades in any GAPModel within."""
        return self.with_each_gap(
            lambda gap: (
                replace(gap, fence=(), boundaries=(), calibration=None) if gap.has_grades else gap
            )
        )

    def walk(self) -> Iterator["Potential"]:
        """Yield this potential, and then all that it includes, to any depth."""
        yield self
        for potential in self.below():
            yield from potential.walk()


def structure_for(potential: Potential, atoms: Atoms) -> Structure:
    """Prepare one neighbour search that reaches far enough for all of a potential."""
    known = _ATOMIC_NUMBERS.take(atoms.numbers, mode="clip")  # the Structure refuses any others
    return Structure(atoms, potential.reach_among(known))


def tally_for(
    potential: Potential, structure: Structure, wanted: Collection[str] = (), threads: int = 1
) -> Tally:
    """Begin an evaluation, refusing the elements that any part does not know."""
    if (numbers := structure.numbers.tobytes()) != vars(potential).get("_last_checked"):
        for part in potential.walk():
            part.check_elements(structure.numbers)
        vars(potential)["_last_checked"] = numbers  # MD brings the same atoms at every step
    return Tally(len(structure.numbers), wanted, threads)


def predict(
    potential: Potential, atoms: Atoms, wanted: Collection[str] = (), threads: int = 1
) -> Prediction:
    """Return the energy, forces and virial, and whichever ASE properties are `wanted` besides."""
    return evaluate(potential, structure_for(potential, atoms), wanted, threads)


def evaluate(
    potential: Potential, structure: Structure, wanted: Collection[str], threads: int
) -> Prediction:
    """Predict for a structure whose search is prepared, in patches if it is large."""
    tally = tally_for(potential, structure, wanted, threads)
    with serial_blas():
        if structure.n_evaluated > PATCH_SIZE and _suits_patches(potential, structure, wanted):
            add_patches(potential.short_range, tally, structure, patch_centres(structure))
            for part in potential.long_range_parts:
                part.add_to(tally, structure)
        else:
            potential.add_to(tally, structure)
    return tally.finish()


def add_patches(
    potential: Potential, tally: Tally, structure: Structure, patches: Sequence[Ints]
) -> None:
    """Add what a local potential gives for the centres of each patch, in a fixed order."""

    def of_patch(centres: Ints, own_threads: int) -> tuple[Ints, Prediction]:
        patch = Patch(structure, centres)
        potential.add_to(
            partial_sums := Tally(len(patch.members), tally.wanted, own_threads), patch
        )
        return patch.members, partial_sums.unchecked()

    for found in map_sharing_threads(of_patch, patches, tally.threads):
        tally.add_prediction(*found)


def _suits_patches(potential: Potential, structure: Structure, wanted: Collection[str]) -> bool:
    return (
        structure.reach > 0
        and potential.short_range is not None
        and potential.short_range.range_among(structure.numbers).is_local
        and not any(name in wanted for name in DEVIATIONS)  # they mix neighbouring centres
    )


def dimer_curve(potential: Potential, numbers: Sequence[int], r: Floats) -> tuple[Floats, Floats]:
    """Return the energy of two lone atoms at each of the distances r, and their repulsion."""
    positions = np.zeros((len(r), 2, 3))
    positions[:, 1, 0] = r
    if not potential.range_among(np.array(numbers)).is_local:
        each = [predict(potential, Atoms(numbers, dimer)) for dimer in positions]
        return np.array([one.energy for one in each]), np.array([one.forces[1, 0] for one in each])
    # All the dimers go in one structure, out of each other's reach.
    positions[..., 1] = (potential.reach_among(np.array(numbers)) + 1) * np.arange(len(r))[:, None]
    found = predict(potential, Atoms([*numbers] * len(r), positions.reshape(-1, 3)))
    return np.asarray(found.energies).reshape(-1, 2).sum(axis=1), found.forces[1::2, 0]
