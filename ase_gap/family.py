"""The copies of one term for all combinations of elements, evaluated together.

Their instances are found in one pass, sorted by element and pulled back in one pass, where
each copy on its own would go over all of the pairs again.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from ase.data import atomic_numbers

from ase_gap.arrays import Ints
from ase_gap.descriptors.base import Descriptor, Instances
from ase_gap.elements import type_table
from ase_gap.fitted_term import FittedTerm
from ase_gap.geometry.neighbours import Neighbours
from ase_gap.summand import Contribution, Summand


class Family(Contribution):
    """`table` says which member takes an instance, by the `types` of its atoms."""

    def __init__(
        self, descriptor: Descriptor, members: Sequence[Summand], types: Ints, table: Ints
    ) -> None:
        self.descriptor, self._members, self._types, self._table = descriptor, members, types, table

    @property
    def _size(self) -> int:
        return sum(member._size for member in self._members)

    def _centres(self, neighbours: Neighbours) -> Ints:
        """Sort them by element, so that a block's products are few and large."""
        return neighbours.numbers.argsort(kind="stable")

    def _split(
        self, neighbours: Neighbours, instances: Instances
    ) -> Iterator[tuple[Summand, Ints]]:
        atoms = self.descriptor._atoms_of(neighbours, instances)
        takers = self._table[tuple(self._types[neighbours.numbers[atoms]].T)]
        order, start = takers.argsort(kind="stable"), 0
        for member, count in zip(self._members, np.bincount(takers).tolist(), strict=False):
            if count:
                yield member, order[start : start + count]
                start += count


def in_families(terms: Sequence[Summand], elements: Sequence[str]) -> list[Contribution]:
    """Join those terms that between them take each instance among `elements` exactly once."""
    kin: dict[object, list[Summand]] = {}
    for index, term in enumerate(terms):
        own = term.descriptor
        joins = isinstance(term, FittedTerm) and own._filter and own._built_in()
        lifted: dict[str, Any] = {own._filter: None}
        kin.setdefault(replace(own, **lifted) if joins else index, []).append(term)

    joined: list[Contribution] = []
    numbers = np.array([atomic_numbers[element] for element in elements], dtype=int)
    for common, members in kin.items():
        named = {name for member in members for name in member.descriptor._elements_named}
        # A model from QUIP may list the whole periodic table, too many elements to tabulate.
        if isinstance(common, Descriptor) and len(members) > 1 and len(elements) <= len(named):
            takes = np.array([member.descriptor._takes(numbers) for member in members])
            if (takes.sum(axis=0) == 1).all():
                table = takes.argmax(axis=0).astype(np.uint16)  # which sorts by counting
                joined.append(Family(common, members, type_table(elements), table))
                continue
        joined += members
    return joined
