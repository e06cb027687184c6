"""By how many covalent bonds an atom exceeds every pattern of bonds that the data show."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from ase import Atoms

from ase_gap._support.arrays import Bools, Floats, Ints
from ase_gap._support.compiled import compiled
from ase_gap._support.compiled.layers import Sites
from ase_gap._support.elements import symbols
from ase_gap._support.errors import GAPError
from ase_gap._support.options import finite_array
from ase_gap._support.spec import OPTIONAL
from ase_gap.descriptors.base import Descriptor, Instances, Jacobian
from ase_gap.descriptors.bond_counts import BondCounter, count_bonds
from ase_gap.geometry.neighbours import Neighbours, PairArrays

_DISTINCT = 0.1  # bonds, by which an atom must exceed the patterns to become one
_TINY = 1e-30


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
            for atom in np.flatnonzero(~_has_room(_padded(known)[kinds], counts)):
                known[kinds[atom]] = _with_pattern(known[kinds[atom]], counts[atom])
        return replace(blank, patterns=known)

    @property
    def dimension(self) -> int:
        return 1

    @property
    def named_elements(self) -> Sequence[str]:
        return self.species

    def find_centres(self, neighbours: Neighbours) -> Ints:
        return self.takes_elements(neighbours.numbers).nonzero()[0]

    def takes_elements(self, numbers: Ints) -> Bools:
        return self.counter.types[numbers] >= 0

    def estimate_links(self, neighbour_counts: Ints) -> Ints:
        return neighbour_counts

    def instances(self, neighbours: Neighbours, centres: Ints) -> Instances:
        (layer,) = self.site_layers
        return Instances(
            values=layer.forward(Sites(centres, 0), neighbours.arrays)[0],
            weights=np.ones(len(centres)),
            owners=centres[:, None],
            pairs=neighbours.pairs_of(centres),
            offsets=np.append(0, neighbours.counts[centres].cumsum()),
        )

    def jacobian(self, neighbours: Neighbours, instances: Instances) -> Jacobian:
        (layer,), centres = self.site_layers, instances.owners.ravel()
        by_count = layer.forward(Sites(centres, 0), neighbours.arrays)[1][1]
        gradients = count_bonds(self.counter, neighbours.arrays, centres, by_count)[1]
        return Jacobian(gradients[:, :, None], np.zeros_like(gradients))

    @cached_property
    def counter(self) -> BondCounter:
        return BondCounter.of(self.species, self.contacts)

    @cached_property
    def site_layers(self) -> tuple["ExcessLayer"]:
        return (ExcessLayer(self.cutoff, self.counter, _padded(self.patterns)),)


class ExcessLayer(NamedTuple):
    """The layer from a neighbour list to the (I, 1) x of `Overbonding`, with (S, P, K) patterns."""

    cutoff: float
    counter: BondCounter
    patterns: Floats

    @property
    def parameters(self) -> dict[str, Floats]:
        return {}

    def forward(self, sites: Sites, near: PairArrays) -> tuple[Floats, Any]:
        counts = count_bonds(self.counter, near, sites.centres, np.empty((0, 0)))[0]
        kinds = self.counter.types[near.numbers[sites.centres]]
        x, by_count = _least_excesses(counts, kinds, self.patterns)
        return x, (near, by_count)

    def pull_back(
        self, sites: Sites, saved: Any, by_x: Floats, by_parameter: Floats
    ) -> tuple[Ints, Floats]:
        return _by_pair(self.counter, saved[0], sites.centres, saved[1], by_x)


@compiled
def _least_excesses(counts: Floats, kinds: Ints, patterns: Floats) -> tuple[Floats, Floats]:
    """Return x, (I, 1), and ∂x/∂n, (I, K), for the counts of atoms of these species."""
    x, by_count = np.empty((len(counts), 1)), np.zeros_like(counts)
    for i, kind in enumerate(kinds):
        total = 0.0
        for pattern in patterns[kind]:
            square = _TINY
            for k, known in enumerate(pattern):
                square += max(counts[i, k] - known, 0.0) ** 2
            total += 1 / square**2
            for k, known in enumerate(pattern):
                by_count[i, k] += max(counts[i, k] - known, 0.0) / square**3
        x[i, 0] = total**-0.25
        by_count[i] *= x[i, 0] / total
    return x, by_count


@compiled
def _by_pair(
    counter: BondCounter, near: PairArrays, centres: Ints, slopes: Floats, by_x: Floats
) -> tuple[Ints, Floats]:
    """Return the pairs of the centres on which E depends, and ∂E/∂(their vectors)."""
    taken = by_x[:, 0].nonzero()[0]
    gradient = count_bonds(counter, near, centres[taken], slopes[taken] * by_x[taken, :1])[1]
    pairs, count = np.empty(len(gradient), dtype=np.int64), 0
    for i in centres[taken]:
        for p in range(near.offsets[i], near.offsets[i + 1]):
            pairs[count] = p
            count += 1
    return pairs, gradient


def _has_room(known: Floats, counts: Floats) -> Bools:
    """Whether any of (..., P, K) patterns nearly has room for each of the (..., K) counts."""
    excesses = np.maximum(counts[..., None, :] - known, 0)
    return np.sum(excesses**2, axis=-1).min(axis=-1) <= _DISTINCT**2


def _with_pattern(known: Floats, new: Floats) -> Floats:
    """Add a pattern unless a known one nearly has room for it, and drop those that it contains."""
    return known if _has_room(known, new) else np.vstack([known[(known > new).any(axis=1)], new])


def _padded(patterns: Sequence[Any]) -> Floats:
    """Return an (S, P, K) table, whose spare rows any atom exceeds by too much to matter."""
    table = np.full((len(patterns), max(map(len, patterns)), len(patterns) + 1), -1e4)
    for rows, known in zip(table, patterns, strict=True):
        rows[: len(known)] = known
    return table
