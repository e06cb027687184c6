"""By how many covalent bonds an atom exceeds every pattern of bonds that the data show."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from ase import Atoms

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.elements import symbols
from ase_gap._support.errors import GAPError
from ase_gap._support.options import finite_array
from ase_gap._support.spec import OPTIONAL
from ase_gap.descriptors.base import Descriptor, Instances, Jacobian
from ase_gap.descriptors.bond_counts import BondCounter
from ase_gap.geometry.neighbours import Neighbours

_DISTINCT = 0.1  # bonds, by which an atom must exceed the patterns to become one
_TINY = 1e-30


@dataclass(frozen=True, eq=False, kw_only=True)
class _Excesses(Instances):
    """Instances with the gradient of x in the pair vector of each link, (L, 3)."""

    gradients: Floats


@dataclass(frozen=True, kw_only=True)
class Overbonding(Descriptor, stored_as="overbonding"):
    """One number x for each atom, which is 0 if some known pattern has room for all of its bonds.

    An atom has the S + 1 counts n of a `BondCounter`. Its excess over a pattern p is
    e_p = |max(n - p, 0)|, and x = (Σ_p e_p⁻⁴)^(-1/4) is a smooth minimum of that over the patterns
    of its element.

    Attributes
    ----------
    patterns : for each of the species, its (P, S + 1) known counts.
    contacts : whether close contacts count too, as bonds in the making.
    """

    species: Sequence[str]
    patterns: Sequence[Any]
    contacts: bool = field(default=False, metadata=OPTIONAL)

    is_local: ClassVar[Any] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._settle_by(species=symbols)
        if len(self.patterns) != len(self.species) or not all(map(len, self.patterns)):
            raise GAPError("an overbonding descriptor needs patterns for each of its species.")
        known = (finite_array("patterns", p, None, len(self.species) + 1) for p in self.patterns)
        self._settle(patterns=tuple(tuple(map(tuple, rows.tolist())) for rows in known))

    @classmethod
    def beyond(
        cls, frames: Iterable[Atoms], species: Sequence[str], contacts: bool = False
    ) -> Self:
        """Return one with few patterns, for which no atom of the frames has an x above 0.1."""
        counter = BondCounter.of(species, contacts)
        known = [np.zeros((1, len(species) + 1)) for _ in species]
        blank = cls(cutoff=counter.cutoff, species=species, patterns=known, contacts=contacts)
        for atoms in frames:
            near = blank.neighbours_in(atoms)
            centres = blank.find_centres(near)
            kinds, counts = counter.types[near.numbers[centres]], counter.counts(near, centres)
            excess = _square_excesses(counts, _padded(known)[kinds])[0].min(axis=1)
            for atom in np.flatnonzero(excess > _DISTINCT**2):
                known[kinds[atom]] = _with_pattern(known[kinds[atom]], counts[atom])
        return replace(blank, patterns=known)

    @property
    def dimension(self) -> int:
        return 1

    @property
    def named_elements(self) -> Sequence[str]:
        return self.species

    def find_centres(self, neighbours: Neighbours) -> Ints:
        return (self.counter.types[neighbours.numbers] >= 0).nonzero()[0]

    def estimate_links(self, neighbour_counts: Ints) -> Ints:
        return neighbour_counts

    def instances(self, neighbours: Neighbours, centres: Ints) -> Instances:
        patterns = self._table[self.counter.types[neighbours.numbers[centres]]]
        squares, excesses = _square_excesses(self.counter.counts(neighbours, centres), patterns)
        x = np.sum(squares**-2, axis=1) ** -0.25
        by_count = np.einsum("ip,ipk->ik", x[:, None] ** 5 / squares**3, excesses)
        return _Excesses(
            values=x[:, None],
            weights=np.ones(len(centres)),
            owners=centres[:, None],
            pairs=neighbours.pairs_of(centres),
            offsets=np.append(0, neighbours.counts[centres].cumsum()),
            gradients=self.counter.pull_back(neighbours, centres, by_count),
        )

    def jacobian(self, neighbours: Neighbours, instances: Instances) -> Jacobian:
        assert isinstance(instances, _Excesses)
        return Jacobian(instances.gradients[:, :, None], np.zeros_like(instances.gradients))

    @cached_property
    def counter(self) -> BondCounter:
        return BondCounter.of(self.species, self.contacts)

    @cached_property
    def _table(self) -> Floats:
        return _padded(self.patterns)


def _square_excesses(counts: Floats, patterns: Floats) -> tuple[Floats, Floats]:
    """Return e_p², (I, P), and max(n - p, 0), for (I, K) counts and (I, P, K) patterns."""
    excesses = np.maximum(counts[:, None] - patterns, 0)
    return np.einsum("ipk,ipk->ip", excesses, excesses) + _TINY, excesses


def _with_pattern(known: Floats, new: Floats) -> Floats:
    """Add a pattern unless a known one nearly has room for it, and drop those that it contains."""
    if _square_excesses(new[None], known[None])[0].min() <= _DISTINCT**2:
        return known
    return np.vstack([known[(known > new).any(axis=1)], new])


def _padded(patterns: Sequence[Any]) -> Floats:
    """Return an (S, P, K) table, whose spare rows any atom exceeds by too much to matter."""
    table = np.full((len(patterns), max(map(len, patterns)), len(patterns) + 1), -1e4)
    for rows, known in zip(table, patterns, strict=True):
        rows[: len(known)] = known
    return table
