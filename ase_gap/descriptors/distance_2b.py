"""The pair descriptor."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import ClassVar, Self

import numpy as np
from scipy.special import erf

from ase_gap.arrays import Bools, Floats, Ints
from ase_gap.descriptors.base import Instances, Jacobian
from ase_gap.descriptors.cutoff import CosineCutoffDescriptor
from ase_gap.elements import pair_mask, symbols
from ase_gap.errors import GAPError
from ase_gap.geometry.neighbours import Neighbours
from ase_gap.options import finite_array, positive, whole


@dataclass(frozen=True, kw_only=True)
class Distance2b(CosineCutoffDescriptor, name="distance_2b"):
    """A pair of atoms: x = (r), with weight c = f(r). Each pair counts twice, as in QUIP.

    Parameters
    ----------
    cutoff, cutoff_transition_width : r_c and w of the cosine cutoff f, in Å.
    elements : the two elements, in either order; "*" matches any. By default a fit makes
        one term for each pair of the training elements.
    exponents : (p₁, p₂, …), to use x = (r^p₁, r^p₂, …).
    tail_exponent, tail_range : q and a (1/Å), to use c = f(r) (erf(a r) / r)^q.
    """

    elements: Sequence[str] | None = None
    exponents: Sequence[float] = (1.0,)
    tail_exponent: int = 0
    tail_range: float = 1.0

    multiplicity: ClassVar[int] = 2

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

    @property
    def dimension(self) -> int:
        return len(self.exponents)

    def for_elements(self, elements: Sequence[str]) -> list[Self]:
        if self.elements is not None:
            return [self]
        return [replace(self, elements=pair) for pair in combinations_with_replacement(elements, 2)]

    def instances(self, neighbours: Neighbours, centres: Ints) -> Instances:
        pairs = neighbours.pairs_of(centres)
        pairs = pairs[neighbours.forward[pairs]]
        owners = np.column_stack([neighbours.centre[pairs], neighbours.neighbour[pairs]])
        numbers = neighbours.numbers[owners]
        wanted = self._wanted[numbers[:, 0], numbers[:, 1]]
        pairs = pairs[wanted]
        r = neighbours.distances[pairs]
        return Instances(
            values=r[:, None] ** np.array(self.exponents),
            weights=self._weights(r)[0],
            owners=owners[wanted],
            pairs=pairs,
            offsets=np.arange(len(pairs) + 1),
        )

    def jacobian(self, neighbours: Neighbours, instances: Instances) -> Jacobian:
        r = neighbours.distances[instances.pairs]
        directions = neighbours.vectors[instances.pairs] / r[:, None]
        slopes = instances.values * np.array(self.exponents) / r[:, None]
        return Jacobian(
            values=directions[:, :, None] * slopes[:, None, :],
            weights=directions * self._weights(r)[1][:, None],
        )

    def _weights(self, r: Floats) -> tuple[Floats, Floats]:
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
    def _wanted(self) -> Bools:
        return pair_mask(self.elements)

    def _link_counts(self, neighbour_counts: Ints) -> Ints:
        return neighbour_counts // 2
