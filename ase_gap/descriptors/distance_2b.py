"""The pair descriptor."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import ClassVar, Self

import numpy as np
from scipy.special import erf

from ase_gap._support.arrays import Bools, Floats, Ints, as_ints
from ase_gap._support.compiled import compiled
from ase_gap._support.compiled.layers import Layer
from ase_gap._support.elements import N_ELEMENTS, pair_mask, symbols
from ase_gap._support.errors import GAPError
from ase_gap._support.grid import Grid, curve_at
from ase_gap._support.options import finite_array, one_of, positive, whole
from ase_gap._support.spec import OPTIONAL
from ase_gap.descriptors.base import Instances, Jacobian, SplineDomain
from ase_gap.descriptors.bonds import BondLayer, Routes, Weighting
from ase_gap.descriptors.cutoff import CosineCutoffDescriptor
from ase_gap.geometry.neighbours import Neighbours, Structure

_SHORTEST_FOR_POWERS = 0.05  # Å, where the spline of a negative or fractional power starts


@dataclass(frozen=True, kw_only=True)
class Distance2b(CosineCutoffDescriptor, stored_as="distance_2b"):
    """A pair of atoms: x = (r), with weight c = f(r). Each pair counts twice, as in QUIP.

    Parameters
    ----------
    cutoff, cutoff_transition_width : r_c and w of the cosine cutoff f, in Å.
    elements : the two elements, in either order; "*" matches any. By default a fit makes
        one term for each pair of the training elements.
    exponents : (p₁, p₂, …), to use x = (r^p₁, r^p₂, …).
    tail_exponent, tail_range : q and a (1/Å), to use c = f(r) (erf(a r) / r)^q.
    only, resid_name : "intra" keeps the pairs that have equal values in the integer array
        ``atoms.arrays[resid_name]``, such as the numbers of their molecules. "inter" keeps
        the rest.
    """

    elements: Sequence[str] | None = None
    exponents: Sequence[float] = (1.0,)
    tail_exponent: int = 0
    tail_range: float = 1.0
    only: str | None = field(default=None, metadata=OPTIONAL)
    resid_name: str | None = field(default=None, metadata=OPTIONAL)

    multiplicity: ClassVar[int] = 2
    element_field: ClassVar[str] = "elements"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._settle(
            elements=None if self.elements is None else symbols("elements", self.elements, 2),
            exponents=tuple(finite_array("exponents", self.exponents, None).tolist()),
            tail_exponent=whole("tail_exponent", self.tail_exponent, 0),
            tail_range=positive("tail_range", self.tail_range),
        )
        if not self.exponents:
            raise GAPError("exponents must hold at least one number.")
        is_name = isinstance(self.resid_name, str | None)
        if not is_name or (self.only is None) != (not self.resid_name):
            raise GAPError("only_intra and only_inter go with a resid_name. Give both, or neither.")
        if self.only is not None:
            one_of("value of only", self.only, ("intra", "inter"))

    @property
    def is_local(self) -> bool:
        return self.only is None

    @property
    def columns(self) -> Sequence[str]:
        return (self.resid_name,) if self.resid_name else ()

    def find_neighbours(self, structure: Structure) -> Neighbours:
        near = super().find_neighbours(structure)
        if not self.resid_name:
            return near
        residues = structure.column(self.resid_name)
        together = residues[near.centre] == residues[near.neighbour]
        return near.where(together == (self.only == "intra"))

    @property
    def dimension(self) -> int:
        return len(self.exponents)

    @property
    def site_layers(self) -> Sequence[Layer]:
        """A plain pair has one, whose bonds have their neighbours' atomic numbers as `sets`."""
        if self.exponents != (1.0,) or self.tail_exponent or self.only:
            return ()
        alike = np.zeros(N_ELEMENTS, dtype=np.int64)
        routes = Routes(columns=alike, used=alike[:1], sets=np.arange(N_ELEMENTS))
        fade = Weighting(self.cutoff, self.cutoff_transition_width, exponent=0, scale=1.0, rate=1.0)
        return (BondLayer(routes, fade),)

    def for_elements(self, elements: Sequence[str]) -> list[Self]:
        if self.elements is not None:
            return [self]
        return [replace(self, elements=pair) for pair in combinations_with_replacement(elements, 2)]

    def instances(self, neighbours: Neighbours, centres: Ints) -> Instances:
        near = neighbours
        pairs, owners, r = _select(
            self._wanted,
            as_ints(centres),
            near.numbers,
            near.offsets,
            near.neighbour,
            near.distances,
            near.forward,
        )
        return Instances(
            values=r[:, None] ** self._powers,
            weights=self.pair_weights(r)[0],
            owners=owners,
            pairs=pairs,
            offsets=np.arange(len(pairs) + 1),
        )

    def jacobian(self, neighbours: Neighbours, instances: Instances) -> Jacobian:
        pairs, x = instances.pairs, instances.values
        slopes = self.pair_weights(neighbours.distances[pairs])[1]
        return Jacobian(
            *_jacobian(self._powers, neighbours.vectors, neighbours.distances, pairs, x, slopes)
        )

    @property
    def spline_domain(self) -> SplineDomain:
        """The spline is in r, whatever the exponents."""
        singular = any(power < 0 or power % 1 for power in self.exponents)
        return SplineDomain(
            low=np.array([singular * _SHORTEST_FOR_POWERS]),
            high=np.array([self.cutoff]),
            shortest_bond=lambda x: np.min(np.abs(x[:, 0]) ** (1 / (self.exponents[0] or 1))),
            to_vectors=lambda r: r**self._powers,
        )

    def evaluate_spline(
        self, grid: Grid, neighbours: Neighbours, first: int, last: int
    ) -> tuple[Floats, Floats]:
        bonds = neighbours.bonds_between(first, last)
        return _evaluate_spline(grid, self._wanted, *bonds, *self.pair_weights(bonds[-1]))

    def pair_weights(self, r: Floats) -> tuple[Floats, Floats]:
        """Return c(r) and c′(r)."""
        fade, fade_slope = self._fade(r)
        q, a = self.tail_exponent, self.tail_range
        if q == 0:
            return fade, fade_slope
        screened = erf(a * r) / r
        screened_slope = (2 * a / np.sqrt(np.pi) * np.exp(-((a * r) ** 2)) - screened) / r
        tail, tail_slope = screened**q, q * screened ** (q - 1) * screened_slope
        return fade * tail, fade_slope * tail + fade * tail_slope

    @cached_property
    def _powers(self) -> Floats:
        return np.array(self.exponents)

    @cached_property
    def _wanted(self) -> Bools:
        return pair_mask(self.elements)

    def takes_elements(self, numbers: Ints) -> Bools:
        return self._wanted[np.ix_(numbers, numbers)]

    def estimate_links(self, neighbour_counts: Ints) -> Ints:
        return neighbour_counts // 2


@compiled
def _select(
    wanted: Bools,
    centres: Ints,
    numbers: Ints,
    offsets: Ints,
    neighbour: Ints,
    r: Floats,
    forward: Bools,
) -> tuple[Ints, Ints, Floats]:
    """Return the forward pairs of the wanted elements, their two atoms and their lengths."""
    most = 0
    for i in centres:
        most += offsets[i + 1] - offsets[i]
    pairs, owners, count = np.empty(most, dtype=np.int64), np.empty((most, 2), dtype=np.int64), 0
    for i in centres:
        for p in range(offsets[i], offsets[i + 1]):
            pairs[count], owners[count, 0], owners[count, 1] = p, i, neighbour[p]
            count += forward[p] & wanted[numbers[i], numbers[neighbour[p]]]
    return pairs[:count], owners[:count], r[pairs[:count]]


@compiled
def _jacobian(
    powers: Floats, vectors: Floats, r: Floats, pairs: Ints, x: Floats, weight_slopes: Floats
) -> tuple[Floats, Floats]:
    of_values, of_weights = np.empty((len(pairs), 3, len(powers))), np.empty((len(pairs), 3))
    for i, p in enumerate(pairs):
        per_r = 1 / r[p]
        for axis in range(3):
            direction = vectors[p, axis] * per_r
            of_weights[i, axis] = weight_slopes[i] * direction
            for d, power in enumerate(powers):
                of_values[i, axis, d] = power * x[i, d] * per_r * direction
    return of_values, of_weights


@compiled
def _evaluate_spline(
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
    """Return the centres' energies, each half of its pairs', and ∂E/∂(pair vector)."""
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
