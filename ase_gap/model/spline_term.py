"""Terms whose local energy ε is a spline. Cutoff functions stay exact."""

from dataclasses import dataclass
from functools import cached_property

from ase_gap._support.arrays import Floats
from ase_gap._support.errors import GAPError
from ase_gap._support.grid import Grid, curve_values, volume_values
from ase_gap._support.options import finite_array
from ase_gap.model.terms import ModelTerm


@dataclass(frozen=True, eq=False, kw_only=True)
class SplineTerm(ModelTerm, stored_as="spline_term"):
    """A term held as B-spline coefficients of multiplicity × ε, from `low` to `high`.

    The grid covers the descriptor's `spline_domain`: r for a pair, and the vector for a triplet.
    """

    low: Floats
    high: Floats
    coefficients: Floats

    def __post_init__(self) -> None:
        super().__post_init__()
        if (domain := self.descriptor.spline_domain) is None:
            raise GAPError(f"{self.display_name} cannot be a spline.")
        rank = len(domain.low)
        self._settle(
            low=finite_array("low", self.low, rank),
            high=finite_array("high", self.high, rank),
            coefficients=finite_array("coefficients", self.coefficients, *[None] * rank),
        )
        covers = (self.low <= domain.low).all() and (self.high >= domain.high).all()
        if min(self.coefficients.shape) < 4 or not covers:
            raise GAPError(f"the spline of {self.display_name} does not cover its cutoff.")

    @property
    def size(self) -> int:
        return self.coefficients.size

    @cached_property
    def spline(self) -> Grid:
        return Grid.of(self.low, self.high, self.coefficients)

    def local_energy(self, x: Floats) -> tuple[Floats, Floats]:
        if (x < self.low - 1e-9).any() or (x > self.high + 1e-9).any():
            raise GAPError(f"a vector of {self.display_name} lies outside its spline_domain.")
        return (curve_values if len(self.low) == 1 else volume_values)(self.spline, x)
