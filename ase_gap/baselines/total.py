"""Sums of baselines."""

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from ase_gap.arrays import Ints
from ase_gap.errors import GAPError
from ase_gap.geometry.neighbours import Structure
from ase_gap.potential import Part, Potential
from ase_gap.tally import Tally


@dataclass(frozen=True, eq=False)
class SumPotential(Potential, name="sum"):
    members: tuple[Potential, ...]

    def __post_init__(self) -> None:
        if not self.members or not all(isinstance(member, Potential) for member in self.members):
            raise GAPError("a sum of baselines needs at least one baseline.")

    def _summary(self) -> str:
        return " + ".join(member._summary() for member in self.members)

    def _reach_among(self, numbers: Ints) -> float:
        return max(member._reach_among(numbers) for member in self.members)

    def _add_to(self, tally: Tally, structure: Structure) -> None:
        for member in self.members:
            member._add_to(tally, structure)

    def _parts(self, level: int) -> Iterator[Part]:
        for member in self.members:
            yield from member._parts(level)

    def _below(self) -> tuple[Potential, ...]:
        return self.members

    def _with_each_gap(self, change: Callable[[Any], Any]) -> Potential:
        members = tuple(member._with_each_gap(change) for member in self.members)
        return self if all(map(operator.is_, members, self.members)) else SumPotential(members)
