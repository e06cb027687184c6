"""A cluster of a few atoms, described by all of the distances between them."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from ase_gap._support.arrays import Floats, Ints, as_floats
from ase_gap._support.compiled import compiled
from ase_gap.descriptors.base import Instances, Jacobian
from ase_gap.descriptors.cutoff import CosineCutoffDescriptor
from ase_gap.geometry.groups import GroupLinks, Groups
from ase_gap.geometry.neighbours import Neighbours, Structure

_LINKS_WORTH_KEEPING = 30  # for so few, finding them is the larger part of a fit's work


@dataclass(frozen=True, eq=False, kw_only=True)
class _Clusters(Instances):
    """Instances with the measurements that their Jacobian needs."""

    lengths: Floats  # (I, S) the distances between atoms, then those between sites
    directions: Floats  # (I, S, 3)
    weight_slopes: Floats  # (I, S) ∂c/∂(length)


@dataclass(frozen=True, kw_only=True)
class ClusterDescriptor(CosineCutoffDescriptor, stored_as=""):
    """K atoms in one, two or three parts, each of which has a site at which the cutoff acts.

    With f₁₂ = f(distance between sites 1 and 2), the weight is 1 for one part and f₁₂ for two.
    For three it is f₁₂f₁₃ + f₁₂f₂₃ + f₁₃f₂₃ - 2 f₁₂f₁₃f₂₃, which asks for at least two contacts.
    """

    @abstractmethod
    def _find(self, structure: Structure) -> Groups:
        """Return the clusters of a structure."""

    @property
    @abstractmethod
    def _sites(self) -> Floats:
        """The weights, (parts, K), that make each part's site a mean of the atoms' positions."""

    @abstractmethod
    def _exchanges(self) -> Iterable[Sequence[int]]:
        """Yield the group of renumberings of the K atoms that leave the energy alone."""

    @property
    def _atom_pairs(self) -> Sequence[tuple[int, int]]:
        """The two atoms of each distance."""
        return list(combinations(range(self._sites.shape[1]), 2))

    def _transform(self, distances: Floats) -> Floats:
        """Turn the distances, (I, Q), into the vectors."""
        return distances

    def _transform_jacobian(self, distances: Floats, jacobian: Floats) -> Floats:
        """Turn the distances' derivatives, (I, links × 3, Q), into those of the vectors."""
        return jacobian

    def _combine_fades(self, fades: Floats) -> tuple[Floats, Floats]:
        """Return c, (I,), and ∂c/∂f from f for each two sites."""
        if fades.shape[1] < 3:
            return fades.prod(axis=1), np.ones_like(fades)
        after, before = fades[:, [1, 2, 0]], fades[:, [2, 0, 1]]
        weights = (fades * after).sum(axis=1) - 2 * fades.prod(axis=1)
        return weights, after + before - 2 * after * before

    @property
    def dimension(self) -> int:
        return len(self._atom_pairs)

    @property
    def describes_dimers(self) -> bool:
        return False

    @cached_property
    def permutations(self) -> Sequence[Sequence[int]]:
        position = {frozenset(pair): d for d, pair in enumerate(self._atom_pairs)}
        induced = {
            tuple(position[frozenset((exchange[a], exchange[b]))] for a, b in self._atom_pairs)
            for exchange in self._exchanges()
        }
        return tuple(sorted(induced))

    def instances(self, neighbours: Neighbours, centres: Ints) -> Instances:
        if not isinstance(neighbours, GroupLinks) or len(neighbours.centre) > _LINKS_WORTH_KEEPING:
            return self._measured(neighbours, centres)
        if (key := centres.tobytes()) not in neighbours.derived:
            neighbours.derived[key] = self._measured(neighbours, centres)
        return neighbours.derived[key]

    def _measured(self, neighbours: Neighbours, centres: Ints) -> Instances:
        pairs, links = neighbours.pairs_of(centres), self._spans.shape[1]
        lengths, directions = _measure(self._spans, neighbours.vectors, pairs)
        inner = self._inner
        between = lengths[:, inner:]
        fades, fade_slopes = (part.reshape(between.shape) for part in self._fade(between.ravel()))
        weights, by_fade = self._combine_fades(fades)
        weight_slopes = np.zeros_like(lengths)
        weight_slopes[:, inner:] = by_fade * fade_slopes
        others = neighbours.neighbour[pairs].reshape(-1, links)
        return _Clusters(
            values=as_floats(self._transform(lengths[:, :inner])),
            weights=as_floats(weights),
            owners=np.column_stack([neighbours.centre[pairs[::links]], others]),
            pairs=pairs,
            offsets=np.arange(0, len(pairs) + 1, links),
            lengths=lengths,
            directions=directions,
            weight_slopes=weight_slopes,
        )

    def jacobian(self, neighbours: Neighbours, instances: Instances) -> Jacobian:
        assert isinstance(instances, _Clusters)
        of_lengths = _length_jacobian(self._spans, instances.directions)
        inner = self._inner
        values = self._transform_jacobian(instances.lengths[:, :inner], of_lengths[..., :inner])
        weights = of_lengths @ instances.weight_slopes[:, :, None]
        return Jacobian(as_floats(values).reshape(-1, 3, values.shape[2]), weights.reshape(-1, 3))

    def find_neighbours(self, structure: Structure) -> Neighbours:
        links = structure.memo.get(self) or self._find(structure).as_neighbours(structure.numbers)
        if len(links.centre) <= _LINKS_WORTH_KEEPING:
            structure.memo[self] = links
        return links

    def estimate_links(self, neighbour_counts: Ints) -> Ints:
        return neighbour_counts

    @cached_property
    def _inner(self) -> int:
        return len(self._atom_pairs)

    @cached_property
    def _spans(self) -> Floats:
        """The weights, (S, K - 1), that make each measured vector from the first atom's links."""
        atoms = np.eye(self._sites.shape[1])
        ends = [*((atoms[a], atoms[b]) for a, b in self._atom_pairs), *combinations(self._sites, 2)]
        return as_floats([(second - first)[1:] for first, second in ends])


@compiled
def _measure(spans: Floats, vectors: Floats, pairs: Ints) -> tuple[Floats, Floats]:
    count, links = len(pairs) // spans.shape[1], spans.shape[1]
    lengths, directions = np.empty((count, len(spans))), np.zeros((count, len(spans), 3))
    for i in range(count):
        for s in range(len(spans)):
            square = 0.0
            for axis in range(3):
                for link in range(links):
                    directions[i, s, axis] += (
                        spans[s, link] * vectors[pairs[i * links + link], axis]
                    )
                square += directions[i, s, axis] ** 2
            lengths[i, s] = np.sqrt(square)
            for axis in range(3):
                directions[i, s, axis] /= lengths[i, s]
    return lengths, directions


@compiled
def _length_jacobian(spans: Floats, directions: Floats) -> Floats:
    jacobian = np.empty((len(directions), 3 * spans.shape[1], len(spans)))
    for i in range(len(directions)):
        for row in range(jacobian.shape[1]):
            for s in range(len(spans)):
                jacobian[i, row, s] = spans[s, row // 3] * directions[i, s, row % 3]
    return jacobian
