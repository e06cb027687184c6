"""By how many covalent bonds an atom exceeds every pattern of bonds that the data show."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from ase import Atoms
from ase.data import covalent_radii

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.elements import numbers_of, symbols, type_table
from ase_gap._support.errors import GAPError
from ase_gap._support.options import finite_array
from ase_gap.descriptors.base import Descriptor, Instances, Jacobian
from ase_gap.descriptors.cutoff import cosine_cutoff
from ase_gap.descriptors.one_per_atom import RadialInstances
from ase_gap.geometry.neighbours import Neighbours

_SLACK, _FADE = 0.1, 0.75  # Å; saved models rest on these
_DISTINCT = 0.1  # bonds, by which an atom must exceed the patterns to become one
_TINY = 1e-30


@dataclass(frozen=True, kw_only=True)
class Overbonding(Descriptor, stored_as="overbonding"):
    """One number x for each atom, which is 0 if some known pattern has room for all of its bonds.

    A neighbour counts as one bond up to 0.1 Å beyond the sum of the two covalent radii, and fades
    to none as a cosine over the next 0.75 Å. An atom has S + 1 counts n: its bonds to each of the
    `species`, and last their total. Protons move easily, so a bond with hydrogen at either end
    counts in the total alone. Other elements neither count nor are counted.

    Its excess over a pattern p is e_p = |max(n - p, 0)|, and x = (Σ_p e_p⁻⁴)^(-1/4) is a smooth
    minimum of that over the patterns of its element.

    Attributes
    ----------
    patterns : for each of the species, its (P, S + 1) known counts.
    """

    species: Sequence[str]
    patterns: Sequence[Any]

    is_local: ClassVar[Any] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._settle_by(species=symbols)
        if len(self.patterns) != len(self.species) or not all(map(len, self.patterns)):
            raise GAPError("an overbonding descriptor needs patterns for each of its species.")
        known = (finite_array("patterns", p, None, len(self.species) + 1) for p in self.patterns)
        self._settle(patterns=tuple(tuple(map(tuple, rows.tolist())) for rows in known))

    @classmethod
    def beyond(cls, frames: Iterable[Atoms], species: Sequence[str]) -> Self:
        """Return one with few patterns, for which no atom of the frames has an x above 0.1."""
        cutoff = float(2 * covalent_radii[numbers_of(species)].max() + _SLACK + _FADE)
        known = [np.zeros((1, len(species) + 1)) for _ in species]
        counter = cls(cutoff=cutoff, species=species, patterns=known)
        for atoms in frames:
            near = counter.neighbours_in(atoms)
            centres = counter.find_centres(near)
            kinds, counts = counter._types[near.numbers[centres]], counter._count(near, centres)[0]
            excess = _square_excesses(counts, _padded(known)[kinds])[0].min(axis=1)
            for atom in np.flatnonzero(excess > _DISTINCT**2):
                known[kinds[atom]] = _with_pattern(known[kinds[atom]], counts[atom])
        return replace(counter, patterns=known)

    @property
    def dimension(self) -> int:
        return 1

    @property
    def named_elements(self) -> Sequence[str]:
        return self.species

    def find_centres(self, neighbours: Neighbours) -> Ints:
        return (self._types[neighbours.numbers] >= 0).nonzero()[0]

    def estimate_links(self, neighbour_counts: Ints) -> Ints:
        return neighbour_counts

    def instances(self, neighbours: Neighbours, centres: Ints) -> Instances:
        counts, pairs, places, slopes = self._count(neighbours, centres)
        patterns = self._table[self._types[neighbours.numbers[centres]]]
        squares, excesses = _square_excesses(counts, patterns)
        x = np.sum(squares**-2, axis=1) ** -0.25
        by_count = np.einsum("ip,ipk->ik", x[:, None] ** 5 / squares**3, excesses)
        by_count[:, :-1] += by_count[:, -1:]
        return RadialInstances(
            values=x[:, None],
            weights=np.ones(len(centres)),
            owners=centres[:, None],
            pairs=pairs,
            offsets=np.append(0, neighbours.counts[centres].cumsum()),
            slopes=by_count.ravel()[places] * slopes,
        )

    def jacobian(self, neighbours: Neighbours, instances: Instances) -> Jacobian:
        assert isinstance(instances, RadialInstances)
        return instances.jacobian(neighbours)

    def counts_of(self, centre: int, end: int, r: Floats) -> tuple[Floats, Floats]:
        """Return what bonds of P lengths between two atomic numbers add to n, and the slopes."""
        bonds, slopes, column = self._bonds(centre, end, r)
        counted = np.isin(np.arange(len(self.species) + 1), [column, len(self.species)])
        return np.outer(bonds, counted), np.outer(slopes, counted)

    def kinks(self, centre: int, end: int) -> Floats:
        """Return the lengths at which such a bond begins to fade, and has faded."""
        return self._radii[centre] + self._radii[end] + _SLACK + np.array([0, _FADE])

    def _bonds(self, centres: Any, ends: Any, r: Floats) -> tuple[Floats, Floats, Any]:
        """Return how much of a bond each pair is, the slope of that, and which count it adds to."""
        stretches = r - self._radii[centres] - self._radii[ends]
        has_hydrogen = np.minimum(centres, ends) == 1
        columns = np.where(has_hydrogen, len(self.species), self._types[ends].clip(0))
        return *cosine_cutoff(stretches, _SLACK + _FADE, _FADE), columns

    def _count(self, near: Neighbours, centres: Ints) -> tuple[Floats, Ints, Ints, Floats]:
        """Return the (I, S + 1) counts and the L links, with each one's flat index and slope."""
        pairs, size = near.pairs_of(centres), len(self.species) + 1
        ends = near.numbers[near.centre[pairs]], near.numbers[near.neighbour[pairs]]
        bonds, slopes, columns = self._bonds(*ends, near.distances[pairs])
        places = np.repeat(size * np.arange(len(centres)), near.counts[centres]) + columns
        counts = np.bincount(places, bonds, len(centres) * size).astype(float).reshape(-1, size)
        counts[:, -1] = counts.sum(axis=1)
        return counts, pairs, places, slopes

    @cached_property
    def _types(self) -> Ints:
        return type_table(self.species)

    @cached_property
    def _radii(self) -> Floats:
        """By atomic number, in Å. Those of other elements are negative, so that they never bond."""
        return np.where(self._types >= 0, covalent_radii[: len(self._types)], -self.cutoff)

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
