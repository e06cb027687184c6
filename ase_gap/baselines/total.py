"""Sums of baselines."""

import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, ClassVar

from ase_gap._support.arrays import Ints
from ase_gap._support.errors import GAPError
from ase_gap.geometry.neighbours import Structure
from ase_gap.geometry.ranges import Range
from ase_gap.potential import Potential, Tally


@dataclass(frozen=True, eq=False)
class SumPotential(Potential, stored_as="sum"):
    """Several baselines, added up."""

    members: tuple[Potential, ...]

    is_composite: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not self.members or not all(isinstance(member, Potential) for member in self.members):
            raise GAPError("a sum of baselines needs at least one baseline.")

    def summary(self) -> str:
        return " + ".join(member.summary() for member in self.members)

    def reach_among(self, numbers: Ints) -> float:
        return max(member.reach_among(numbers) for member in self.members)

    @property
    def is_local(self) -> bool:
        return all(member.is_local for member in self.members)

    def range_among(self, numbers: Ints) -> Range:
        return Range.of_sum(member.range_among(numbers) for member in self.members)

    def add_to(self, tally: Tally, structure: Structure) -> None:
        for member in self.members:
            member.add_to(tally, structure)

    def below(self) -> tuple[Potential, ...]:
        return self.members

    def with_each_gap(self, change: Callable[[Any], Any]) -> Potential:
        members = tuple(member.with_each_gap(change) for member in self.members)
        return self if all(map(operator.is_, members, self.members)) else SumPotential(members)

    def with_long_range(self, change: Callable[[Any], Any]) -> Potential | None:
        if not self.long_range_parts:
            return self
        return sum_of([member.with_long_range(change) for member in self.members])


def sum_of(potentials: Iterable[Potential | None]) -> Potential | None:
    """Return the sum of those that are not None: None, the only one, or a `SumPotential`."""
    members = tuple(filter(None, potentials))
    return SumPotential(members) if members[1:] else next(iter(members), None)
