"""The density of embedded-atom potentials."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.elements import N_ELEMENTS, element_mask
from ase_gap._support.errors import GAPError
from ase_gap._support.options import non_negative, one_of, positive
from ase_gap.descriptors.base import Instances, Jacobian, SplineDomain
from ase_gap.descriptors.cutoff import cosine_cutoff
from ase_gap.descriptors.one_per_atom import AtomDescriptor, RadialInstances
from ase_gap.geometry.neighbours import Neighbours

_PAIR_FUNCTIONS = "FSgen", "polycutoff", "coscutoff"
#: The factor A, from the atomic numbers of the centre and the neighbour.
_MODES: dict[str, Callable[[Floats, Floats], Floats]] = {
    "blind": lambda centre, other: np.ones_like(centre * other),
    "EAM": lambda centre, other: np.ones_like(centre) * np.sqrt(other) / 10,
    "FSsym": lambda centre, other: np.sqrt(centre * other) / 40,
    "FSgen": lambda centre, other: centre**0.1 * np.sqrt(other) / 10,
}
_DENSEST = 1.0  # atoms per Å³, which is over five times as many as in diamond
_NEAREST = 4  # the neighbours that are taken to give a density


@dataclass(frozen=True, kw_only=True)
class EAMDensity(AtomDescriptor, stored_as="eam_density"):
    """One number for each atom: x = Σ_j A ψ(r_ij), with the weight 1.

    Parameters
    ----------
    cutoff : r_c, in Å.
    pair_function : "FSgen" is ψ = (1 - r / r_c)^order. "polycutoff" and "coscutoff" fall from 1 at
        `rmin` to 0 at r_c, as a quintic and as a cosine.
    mode : A is 1 for "blind", √Z_j / 10 for "EAM", √(Z_i Z_j) / 40 for "FSsym", and
        Z_i^0.1 √Z_j / 10 for "FSgen".
    centres : the elements to describe; "*" matches any. By default a fit makes one term for each
        training element.
    species : the elements that count as neighbours, by default all.
    """

    pair_function: str = "FSgen"
    order: float = 3.0
    rmin: float = 0.0
    mode: str = "blind"
    centres: Sequence[str] | None = None
    species: Sequence[str] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._settle(
            pair_function=one_of("pair_function", self.pair_function, _PAIR_FUNCTIONS),
            order=positive("order", self.order),
            rmin=non_negative("rmin", self.rmin),
            mode=one_of("mode", self.mode, _MODES),
        )
        if self.order < 1 or self.rmin >= self.cutoff:
            raise GAPError("order must be at least 1, and rmin below the cutoff. Correct them.")

    @property
    def dimension(self) -> int:
        return 1

    def for_elements(self, elements: Sequence[str]) -> list[Self]:
        return [self] if self.centres else [replace(self, centres=(name,)) for name in elements]

    def instances(self, neighbours: Neighbours, centres: Ints) -> Instances:
        pairs, counts = neighbours.pairs_of(centres), neighbours.counts[centres]
        ends = neighbours.centre[pairs], neighbours.neighbour[pairs]
        numbers = neighbours.numbers[ends[0]], neighbours.numbers[ends[1]]
        shares, slopes = self.shares(*numbers, neighbours.distances[pairs])
        owners = np.repeat(np.arange(len(centres)), counts)
        return RadialInstances(
            values=np.bincount(owners, shares, len(centres)).astype(float)[:, None],
            weights=np.ones(len(centres)),
            owners=centres[:, None],
            pairs=pairs,
            offsets=np.append(0, np.cumsum(counts)),
            slopes=slopes,
        )

    def jacobian(self, neighbours: Neighbours, instances: Instances) -> Jacobian:
        assert isinstance(instances, RadialInstances)
        return instances.jacobian(neighbours)

    def shares(self, centres: Any, ends: Any, r: Floats) -> tuple[Floats, Floats]:
        """Return A ψ(r) and its slope, for bonds between these atomic numbers."""
        factors, (values, slopes) = self._factors[centres, ends], self._shape(r)
        return factors * values, factors * slopes

    def _shape(self, r: Floats) -> tuple[Floats, Floats]:
        """Return ψ(r) and ψ′(r)."""
        width = self.cutoff - self.rmin
        if self.pair_function == "coscutoff":
            return cosine_cutoff(r, self.cutoff, width)
        if self.pair_function == "polycutoff":
            t = np.maximum(r - self.rmin, 0) / width
            return 1 - t**3 * (10 - 15 * t + 6 * t**2), -30 / width * (t * (1 - t)) ** 2
        lower = (left := 1 - r / self.cutoff) ** (self.order - 1)
        return lower * left, -self.order / self.cutoff * lower

    @property
    def spline_domain(self) -> SplineDomain:
        """A density has no limit, so the spline covers far denser matter than exists."""
        r = np.linspace(0, self.cutoff, 200)
        shares = self._factors[self._wanted_centres].max() * self._shape(r)[0]
        highest = _NEAREST * shares[0] + _DENSEST * 4 * np.pi * r[1] * (r**2 @ shares)
        return SplineDomain(
            low=np.zeros(1),
            high=np.array([highest]),
            shortest_bond=lambda x: float(np.interp(-x.max() / _NEAREST, -shares, r)),
        )

    @cached_property
    def _factors(self) -> Floats:
        numbers = np.arange(float(N_ELEMENTS))
        return _MODES[self.mode](numbers[:, None], numbers) * element_mask(self.species)
