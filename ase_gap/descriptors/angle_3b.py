"""The triplet descriptor."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, ClassVar, Self

import numpy as np

from ase_gap._support.arrays import Bools, Floats, Ints
from ase_gap._support.compiled import compiled, inlined
from ase_gap._support.elements import element_mask, pair_mask, symbols
from ase_gap._support.grid import Grid, volume_at
from ase_gap.descriptors.base import Instances, Jacobian, SplineDomain
from ase_gap.descriptors.cutoff import CosineCutoffDescriptor
from ase_gap.geometry.groups import check_triplets
from ase_gap.geometry.neighbours import Neighbours


@dataclass(frozen=True, eq=False, kw_only=True)
class _Triplets(Instances):
    weight_slopes: Floats  # (L,) ∂c/∂r for the two bonds of each triplet


@dataclass(frozen=True, kw_only=True)
class Angle3b(CosineCutoffDescriptor, stored_as="angle_3b"):
    """A centre i with neighbours j and k: x = (r_ij + r_ik, (r_ij - r_ik)², r_jk).

    The weight is c = f(r_ij) f(r_ik); r_jk is not limited by the cutoff. Each angle counts
    twice, as in QUIP, and its energy belongs to the centre.

    Parameters
    ----------
    cutoff, cutoff_transition_width : r_c and w of the cosine cutoff f, in Å.
    elements : the centre's element, then the neighbours' in either order; "*" matches any.
        By default a fit makes one term for each such combination of the training elements.
    """

    elements: Sequence[str] | None = None

    multiplicity: ClassVar[int] = 2
    is_local: ClassVar[bool] = True
    element_field: ClassVar[str] = "elements"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.elements is not None:
            self._settle(elements=symbols("elements", self.elements, 3))

    @property
    def dimension(self) -> int:
        return 3

    def for_elements(self, elements: Sequence[str]) -> list[Self]:
        if self.elements is not None:
            return [self]
        return [
            replace(self, elements=(centre, *ends))
            for centre in elements
            for ends in combinations_with_replacement(elements, 2)
        ]

    def instances(self, neighbours: Neighbours, centres: Ints) -> Instances:
        bonds = neighbours.pairs_of(centres)
        check_triplets(neighbours.counts[centres])
        r = neighbours.distances[bonds]
        values, weights, weight_slopes, links = _triplets(
            neighbours.counts[centres],
            neighbours.numbers[neighbours.neighbour[bonds]],
            self._wanted_ends,
            neighbours.vectors[bonds],
            r,
            *self._fade(r),
        )
        pairs = bonds[links]
        return _Triplets(
            values=values,
            weights=weights,
            owners=neighbours.centre[pairs[::2], None],
            pairs=pairs,
            offsets=np.arange(0, len(pairs) + 1, 2),
            weight_slopes=weight_slopes,
        )

    def jacobian(self, neighbours: Neighbours, instances: Instances) -> Jacobian:
        assert isinstance(instances, _Triplets)
        return Jacobian(
            *_jacobian(
                instances.pairs,
                neighbours.vectors,
                neighbours.distances,
                instances.values,
                instances.weight_slopes,
            )
        )

    @property
    def spline_domain(self) -> SplineDomain:
        return SplineDomain(
            low=np.zeros(3),
            high=self.cutoff * np.array([2, self.cutoff, 2]),
            shortest_bond=lambda x: np.min(x[:, 0] - np.sqrt(np.abs(x[:, 1]))) / 2,
            knot_density=np.array([1, 1.7, 1]),  # (r - r′)² changes fastest as atoms move
        )

    def evaluate_spline(
        self, grid: Grid, neighbours: Neighbours, first: int, last: int
    ) -> tuple[Floats, Floats]:
        bonds, wanted = neighbours.bonds_between(first, last), self._wanted_centres
        return _evaluate_spline(grid, wanted, self._wanted_ends, *bonds, *self._fade(bonds[-1]))

    def find_centres(self, neighbours: Neighbours) -> Ints:
        return np.flatnonzero(self._wanted_centres[neighbours.numbers])

    def deciding_atoms(self, neighbours: Neighbours, instances: Instances) -> Ints:
        ends = neighbours.neighbour[instances.pairs].reshape(-1, 2)
        return np.column_stack([instances.owners, ends])

    def takes_elements(self, numbers: Ints) -> Bools:
        ends = self._wanted_ends[np.ix_(numbers, numbers)]
        return self._wanted_centres[numbers, None, None] & ends

    @cached_property
    def _wanted_centres(self) -> Bools:
        return element_mask(self.elements and self.elements[:1])

    @cached_property
    def _wanted_ends(self) -> Bools:
        return pair_mask(self.elements and self.elements[1:])


@inlined
def _triplet_vector(vectors: Floats, r: Floats, j: Any, k: Any) -> tuple[float, float, float]:
    square = 0.0
    for axis in range(3):
        square += (vectors[j, axis] - vectors[k, axis]) ** 2
    return r[j] + r[k], (r[j] - r[k]) ** 2, np.sqrt(square)


@inlined
def _chain_rule(
    this: float, other: float, span: float, by_sum: float, by_imbalance: float, by_span: float
) -> tuple[float, float, float]:
    """Turn the gradient of a function of x into its gradient in the bonds v and v′.

    The bonds have the lengths `this` and `other`. The results s, s′ and t give
    ∂/∂v = s v̂ + t (v - v′) and ∂/∂v′ = s′ v̂′ - t (v - v′).
    """
    skew = by_imbalance * 2 * (this - other)
    return by_sum + skew, by_sum - skew, by_span / span


@compiled
def _triplets(
    counts: Ints,
    numbers: Ints,
    wanted: Bools,
    vectors: Floats,
    r: Floats,
    fade: Floats,
    fade_slope: Floats,
) -> tuple[Floats, Floats, Floats, Ints]:
    """List the unordered pairs of bonds of each centre; bonds come centre by centre."""
    most = 0
    for count in counts:
        most += count * (count - 1) // 2
    values, weights = np.empty((most, 3)), np.empty(most)
    weight_slopes, links = np.empty(2 * most), np.empty(2 * most, dtype=np.int64)
    t = start = 0
    for count in counts:
        for j in range(start, start + count):
            for k in range(j + 1, start + count):
                if wanted[numbers[j], numbers[k]]:
                    values[t, 0], values[t, 1], values[t, 2] = _triplet_vector(vectors, r, j, k)
                    weights[t] = fade[j] * fade[k]
                    weight_slopes[2 * t] = fade_slope[j] * fade[k]
                    weight_slopes[2 * t + 1] = fade[j] * fade_slope[k]
                    links[2 * t], links[2 * t + 1] = j, k
                    t += 1
        start += count
    return values[:t], weights[:t], weight_slopes[: 2 * t], links[: 2 * t]


@compiled
def _jacobian(
    pairs: Ints, vectors: Floats, r: Floats, values: Floats, weight_slopes: Floats
) -> tuple[Floats, Floats]:
    of_values, of_weights = np.empty((len(pairs), 3, 3)), np.empty((len(pairs), 3))
    for link in range(len(pairs)):
        this, other = pairs[link], pairs[link ^ 1]
        per_bond = 1 / r[this]
        # With a unit gradient in the last two components, s and t are their own derivatives.
        stretch, _, per_span = _chain_rule(r[this], r[other], values[link // 2, 2], 0.0, 1.0, 1.0)
        for axis in range(3):
            direction = vectors[this, axis] * per_bond
            of_values[link, axis, 0] = direction
            of_values[link, axis, 1] = stretch * direction
            of_values[link, axis, 2] = (vectors[this, axis] - vectors[other, axis]) * per_span
            of_weights[link, axis] = weight_slopes[link] * direction
    return of_values, of_weights


@compiled
def _evaluate_spline(
    grid: Grid,
    wanted_centres: Bools,
    wanted_ends: Bools,
    offsets: Ints,
    centres: Ints,
    ends: Ints,
    vectors: Floats,
    r: Floats,
    fade: Floats,
    fade_slope: Floats,
) -> tuple[Floats, Floats]:
    """Return the centres' energies and ∂E/∂(pair vector), storing nothing for each triplet."""
    energies, gradient = np.zeros(len(centres)), np.zeros_like(vectors)
    radial = np.zeros(len(r))
    for i in range(len(centres)):
        stop = np.uint64(offsets[i + 1] if wanted_centres[centres[i]] else 0)
        for j in range(np.uint64(offsets[i]), stop):
            for k in range(j + np.uint64(1), stop):
                if wanted_ends[ends[j], ends[k]]:
                    total, imbalance, span = _triplet_vector(vectors, r, j, k)
                    local, by_sum, by_imbalance, by_span = volume_at(grid, total, imbalance, span)
                    weight = fade[j] * fade[k]
                    energies[i] += weight * local
                    on_j, on_k, across = _chain_rule(
                        r[j], r[k], span, by_sum, by_imbalance, by_span
                    )
                    radial[j] += weight * on_j + fade_slope[j] * fade[k] * local
                    radial[k] += weight * on_k + fade[j] * fade_slope[k] * local
                    for axis in range(3):
                        apart = weight * across * (vectors[j, axis] - vectors[k, axis])
                        gradient[j, axis] += apart
                        gradient[k, axis] -= apart
    for p in range(len(r)):
        for axis in range(3):
            gradient[p, axis] += radial[p] / r[p] * vectors[p, axis]
    return energies, gradient
