"""Terms whose local energy ε is a spline. Cutoff functions stay exact."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ase_gap.arrays import Bools, Floats, Ints
from ase_gap.compiled import compiled
from ase_gap.descriptors import Angle3b, Distance2b
from ase_gap.descriptors.angle_3b import bond_jacobian, triplet_vector
from ase_gap.descriptors.base import Descriptor
from ase_gap.descriptors.distance_nb import Distance3b
from ase_gap.errors import GAPError
from ase_gap.geometry.neighbours import Neighbours, Structure
from ase_gap.options import finite_array
from ase_gap.summand import Job, Observers, Summand
from ase_gap.tabulation.grid import Grid, curve_at, volume_at
from ase_gap.tally import Tally

_PAIRS_PER_JOB = 8000
_SHORTEST_FOR_POWERS = 0.05  # Å


def domain(descriptor: Descriptor) -> tuple[Floats, Floats] | None:
    """Return the corners of a box that holds every r or x, or None if it is not tabulated."""
    cutoff = descriptor.cutoff
    if not descriptor._built_in():
        return None
    if isinstance(descriptor, Distance2b):
        singular = any(power < 0 or power % 1 for power in descriptor.exponents)
        return np.array([singular * _SHORTEST_FOR_POWERS]), np.array([cutoff])
    if isinstance(descriptor, Angle3b):
        return np.zeros(3), cutoff * np.array([2, cutoff, 2])
    if isinstance(descriptor, Distance3b):
        return np.zeros(3), cutoff * np.array([1.0, 1, 2] if descriptor.compact else [2.0, 2, 2])
    return None


@dataclass(frozen=True, eq=False, kw_only=True)
class SplineTerm(Summand, name="spline_term"):
    """multiplicity × ε as B-spline coefficients on an even grid from `low` to `high`.

    The grid is in r for a pair, and in the descriptor's vector for a triplet.
    """

    low: Floats
    high: Floats
    coefficients: Floats

    def __post_init__(self) -> None:
        super().__post_init__()
        if (corners := domain(self.descriptor)) is None:
            raise GAPError(f"{self._name} cannot be a spline.")
        rank = len(corners[0])
        self._settle(
            low=finite_array("low", self.low, rank),
            high=finite_array("high", self.high, rank),
            coefficients=finite_array("coefficients", self.coefficients, *[None] * rank),
        )
        covers = (self.low <= corners[0]).all() and (self.high >= corners[1]).all()
        if min(self.coefficients.shape) < 4 or not covers:
            raise GAPError(f"the spline of {self._name} does not cover its cutoff.")

    @property
    def _size(self) -> int:
        return self.coefficients.size

    @cached_property
    def _grid(self) -> Grid:
        return Grid.of(self.low, self.high, self.coefficients)

    def _local(self, x: Floats) -> tuple[Floats, Floats]:
        return _volume(self._grid, x)

    def _jobs(self, structure: Structure, observers: Observers) -> list[Job]:
        if isinstance(self.descriptor, Distance3b):
            return super()._jobs(structure, observers)
        near, atoms = self.descriptor._neighbours(structure), structure.n_evaluated
        step = 1 + atoms // (1 + len(near.centre) // _PAIRS_PER_JOB)
        return [
            partial(self._evaluate_range, near, first, min(first + step, atoms))
            for first in range(0, atoms, step)
        ]

    def _evaluate_range(self, near: Neighbours, first: int, last: int) -> Callable[[Tally], None]:
        """Go from bonds to their gradients in one kernel, storing nothing per instance."""
        descriptor, own = self.descriptor, slice(near.offsets[first], near.offsets[last])
        r = near.distances[own]
        bonds: Any = (
            near.offsets[first : last + 1] - own.start,
            near.numbers[first:last],
            near.numbers[near.neighbour[own]],
            near.vectors[own],
            r,
        )
        if isinstance(descriptor, Angle3b):
            wanted = descriptor._wanted_centres, descriptor._wanted_ends
            bonds += descriptor._fade(r)
            energies, gradient = _triplets(self._grid, *wanted, *bonds)
        else:
            assert isinstance(descriptor, Distance2b)
            bonds += descriptor._weights(r)
            energies, gradient = _pairs(self._grid, descriptor._wanted, *bonds)

        def add(tally: Tally) -> None:
            tally.add_atom_energies(energies, first)
            tally.pair_gradient(near)[own] += gradient

        return add


@compiled
def _volume(grid: Grid, x: Floats) -> tuple[Floats, Floats]:
    values, gradients = np.empty(len(x)), np.empty_like(x)
    for i in range(len(x)):
        found = volume_at(grid, x[i, 0], x[i, 1], x[i, 2])
        values[i], gradients[i, 0], gradients[i, 1], gradients[i, 2] = found
    return values, gradients


@compiled
def _pairs(
    grid: Grid,
    wanted: Bools,
    offsets: Ints,
    centres: Ints,
    ends: Ints,
    vectors: Floats,
    r: Floats,
    weights: Floats,
    weight_slopes: Floats,
) -> tuple[Floats, Floats]:
    """Each atom takes half of each of its pairs."""
    energies, gradient = np.zeros(len(centres)), np.zeros_like(vectors)
    for i in range(len(centres)):
        for p in range(offsets[i], offsets[i + 1]):
            if wanted[centres[i], ends[p]]:
                local, slope = curve_at(grid, r[p])
                energies[i] += 0.5 * weights[p] * local
                pull = 0.5 * (weights[p] * slope + weight_slopes[p] * local) / r[p]
                for axis in range(3):
                    gradient[p, axis] = pull * vectors[p, axis]
    return energies, gradient


@compiled
def _triplets(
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
    energies, gradient = np.zeros(len(centres)), np.zeros_like(vectors)
    radial = np.zeros(len(r))
    for i in range(len(centres)):
        stop = np.uint64(offsets[i + 1] if wanted_centres[centres[i]] else 0)
        for j in range(np.uint64(offsets[i]), stop):
            for k in range(j + np.uint64(1), stop):
                if wanted_ends[ends[j], ends[k]]:
                    total, imbalance, span = triplet_vector(vectors, r, j, k)
                    local, by_total, by_imbalance, by_span = volume_at(grid, total, imbalance, span)
                    weight = fade[j] * fade[k]
                    energies[i] += weight * local
                    stretch, per_span = bond_jacobian(r[j], r[k], span)
                    skew = by_imbalance * stretch
                    radial[j] += weight * (by_total + skew) + fade_slope[j] * fade[k] * local
                    radial[k] += weight * (by_total - skew) + fade[j] * fade_slope[k] * local
                    for axis in range(3):
                        apart = weight * by_span * per_span * (vectors[j, axis] - vectors[k, axis])
                        gradient[j, axis] += apart
                        gradient[k, axis] -= apart
    for p in range(len(r)):
        for axis in range(3):
            gradient[p, axis] += radial[p] / r[p] * vectors[p, axis]
    return energies, gradient
