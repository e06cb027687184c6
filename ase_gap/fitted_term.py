"""A term with its sparse points and coefficients, and how it predicts."""

from dataclasses import dataclass
from functools import cached_property

from ase_gap.arrays import Floats, Ints, as_floats
from ase_gap.descriptors.base import Descriptor
from ase_gap.errors import GAPError
from ase_gap.geometry.neighbours import Neighbours
from ase_gap.kernels.base import Basis, Kernel
from ase_gap.options import finite_array
from ase_gap.storage.spec import Spec

# About 64 SOAP environments a block: enough for GEMM, and few enough for the cache.
_BLOCK_BUDGET = 700_000
_OVERHEAD_PER_LINK = 20


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedTerm(Spec, name="fitted_term"):
    """E = multiplicity × Σ_instances c Σ_s α_s c_s k(x, x_s).

    Attributes
    ----------
    sparse_points : (M, D) the vectors x_s.
    sparse_weights : (M,) their cutoff weights c_s.
    coefficients : (M,) α_s, in 1/eV.
    """

    descriptor: Descriptor
    kernel: Kernel
    sparse_points: Floats
    sparse_weights: Floats
    coefficients: Floats

    def __post_init__(self) -> None:
        if not isinstance(self.descriptor, Descriptor) or not isinstance(self.kernel, Kernel):
            raise GAPError("a fitted term needs a descriptor and a kernel.")
        self.kernel._check_dimension(self.descriptor.dimension)
        points = finite_array("sparse_points", self.sparse_points, None, self.descriptor.dimension)
        self._settle(
            sparse_points=points,
            sparse_weights=finite_array("sparse_weights", self.sparse_weights, len(points)),
            coefficients=finite_array("coefficients", self.coefficients, len(points)),
        )

    def _blocks(self, neighbours: Neighbours) -> list[Ints]:
        if len(self.coefficients) == 0:
            return []
        per_link = self.descriptor.dimension + _OVERHEAD_PER_LINK
        return self.descriptor._blocks(neighbours, per_link, 0, _BLOCK_BUDGET)

    def _evaluate(self, neighbours: Neighbours, centres: Ints) -> tuple[Ints, Floats, Ints, Floats]:
        """Return the owners and energies of a block's instances, and its links' gradients."""
        instances = self.descriptor.instances(neighbours, centres)
        local, by_value = self._basis.combine(instances.values, self._heights)
        by_value *= instances.weights[:, None]
        gradient = self.descriptor._pull_back(neighbours, instances, by_value, local)
        return instances.owners, instances.weights * local, instances.pairs, gradient

    @cached_property
    def _basis(self) -> Basis:
        return self.kernel._basis(self.sparse_points)

    @cached_property
    def _heights(self) -> Floats:
        return as_floats(self.descriptor.multiplicity * self.coefficients * self.sparse_weights)
