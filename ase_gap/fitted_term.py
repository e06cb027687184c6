"""A term with its sparse points and coefficients."""

from dataclasses import dataclass
from functools import cached_property

from ase_gap.arrays import Floats, as_floats
from ase_gap.errors import GAPError
from ase_gap.kernels.base import Basis, Kernel
from ase_gap.options import finite_array
from ase_gap.summand import Summand


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedTerm(Summand, name="fitted_term"):
    """ε(x) = Σ_s α_s c_s k(x, x_s).

    Attributes
    ----------
    sparse_points : (M, D) the vectors x_s.
    sparse_weights : (M,) their cutoff weights c_s.
    coefficients : (M,) α_s, in 1/eV.
    """

    kernel: Kernel
    sparse_points: Floats
    sparse_weights: Floats
    coefficients: Floats

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.kernel, Kernel):
            raise GAPError("a fitted term needs a kernel.")
        self.kernel._check_dimension(self.descriptor.dimension)
        points = finite_array("sparse_points", self.sparse_points, None, self.descriptor.dimension)
        self._settle(
            sparse_points=points,
            sparse_weights=finite_array("sparse_weights", self.sparse_weights, len(points)),
            coefficients=finite_array("coefficients", self.coefficients, len(points)),
        )

    @property
    def _size(self) -> int:
        return len(self.coefficients)

    def _local(self, x: Floats) -> tuple[Floats, Floats]:
        return self._basis.combine(x, self._heights)

    @cached_property
    def _basis(self) -> Basis:
        return self.kernel._basis(self.sparse_points)

    @cached_property
    def _heights(self) -> Floats:
        return as_floats(self.descriptor.multiplicity * self.coefficients * self.sparse_weights)
