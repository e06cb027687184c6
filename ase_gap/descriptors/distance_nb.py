"""QUIP's distance_Nb, of orders 2 and 3."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement, permutations
from typing import ClassVar, Self

import numpy as np
from ase.data import atomic_numbers

from ase_gap._support.arrays import Floats
from ase_gap._support.elements import ANY, symbols
from ase_gap._support.options import flag
from ase_gap.descriptors.base import SplineDomain
from ase_gap.descriptors.cluster import ClusterDescriptor
from ase_gap.descriptors.distance_2b import Distance2b
from ase_gap.geometry.groups import Groups, centred_triplets, connected_triplets
from ase_gap.geometry.neighbours import Structure


@dataclass(frozen=True, kw_only=True)
class SinglePair(Distance2b, stored_as="single_pair"):
    """A pair that counts once: order 2 without compact clusters."""

    multiplicity: ClassVar[int] = 1


@dataclass(frozen=True, kw_only=True)
class Distance3b(ClusterDescriptor, stored_as="distance_3b"):
    """Three atoms, as (r₁₂, r₁₃, r₂₃), in ascending order of element and then of index.

    If `compact`, atom 1 is instead a centre that both others neighbour, with the weight
    f₁₂ f₁₃. The permutations still assume the ascending order, as in QUIP. So with unlike
    elements the compact form depends on how atoms are numbered.
    """

    elements: Sequence[str] | None = None
    compact: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._settle_by(compact=flag)
        if self.elements is not None:
            names = symbols("elements", self.elements, 3)
            self._settle(elements=tuple(sorted(names, key=lambda n: atomic_numbers.get(n, 0))))

    def for_elements(self, elements: Sequence[str]) -> list[Self]:
        if self.elements is not None:
            return [self]
        return [replace(self, elements=trio) for trio in combinations_with_replacement(elements, 3)]

    @property
    def depends_on_numbering(self) -> bool:
        filtered = ANY not in self._names
        return len(set(self._names)) > 1 and (self.compact or not filtered)

    @property
    def spline_domain(self) -> SplineDomain:
        longest = [1.0, 1, 2] if self.compact else [2.0, 2, 2]
        return SplineDomain(np.zeros(3), self.cutoff * np.array(longest))

    @property
    def _names(self) -> Sequence[str]:
        return self.elements or (ANY,) * 3

    def _find(self, structure: Structure) -> Groups:
        near = structure.neighbours(self.cutoff)
        if self.compact:
            found = centred_triplets(near, structure.cell)
        else:
            found = connected_triplets(near, structure.cell, self.cutoff)
        if ANY in self._names:
            return found
        wanted = [atomic_numbers[name] for name in self._names]
        return found.where((np.sort(structure.numbers[found.members]) == wanted).all(axis=1))

    @cached_property
    def _sites(self) -> Floats:
        return np.eye(3)

    @property
    def instance_span(self) -> float:
        return 2 * self.cutoff

    def _exchanges(self) -> Iterator[Sequence[int]]:
        for order in permutations(range(3)):
            if [self._names[atom] for atom in order] == list(self._names):
                yield order

    def _combine_fades(self, fades: Floats) -> tuple[Floats, Floats]:
        if not self.compact:
            return super()._combine_fades(fades)
        return fades[:, 0] * fades[:, 1], fades[:, [1, 0, 2]] * [1, 1, 0]
