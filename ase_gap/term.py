"""A term as the user asks for it."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from ase_gap.descriptors.base import Descriptor
from ase_gap.errors import GAPError
from ase_gap.kernels.base import Kernel
from ase_gap.options import finite_array, one_of, whole
from ase_gap.storage.spec import Spec

SPARSE_METHODS = ("pivoted_cholesky", "cur_points", "uniform", "kmeans", "random")


@dataclass(frozen=True, eq=False)
class Term(Spec, name="term"):
    """One summand of a GAP: a descriptor, a kernel, and how to choose its sparse points.

    With several elements a fit makes one copy per combination of them, unless the
    descriptor names its elements. Every copy gets `n_sparse` points, or the given ones.

    Parameters
    ----------
    n_sparse : how many points to choose. If fewer are distinct, all of those are taken.
    sparse_method : "pivoted_cholesky", "cur_points", "uniform", "kmeans" or "random".
    sparse_points : (M, D) descriptor vectors to use, instead of `n_sparse`.
    sparse_weights : (M,) their cutoff weights, by default 1.
    """

    descriptor: Descriptor
    kernel: Kernel
    _: KW_ONLY
    n_sparse: int | None = None
    sparse_method: str = "pivoted_cholesky"
    sparse_points: Any = None
    sparse_weights: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.descriptor, Descriptor) or not isinstance(self.kernel, Kernel):
            raise GAPError(
                "a Term takes a descriptor and then a kernel, as in "
                "Term(Distance2b(cutoff=5), SquaredExponential(theta=1), n_sparse=30)."
            )
        one_of("sparse_method", self.sparse_method, SPARSE_METHODS)
        if self.n_sparse is not None:
            self._settle(n_sparse=whole("n_sparse", self.n_sparse, 1))
            if self.sparse_points is not None:
                raise GAPError("a Term takes n_sparse or sparse_points, not both.")
        if self.sparse_points is None:
            if self.sparse_weights is not None:
                raise GAPError("sparse_weights go with sparse_points. Give both, or neither.")
            return
        points = finite_array("sparse_points", self.sparse_points, None, None)
        self._settle(sparse_points=points)
        if self.sparse_weights is not None:
            weights = finite_array("sparse_weights", self.sparse_weights, len(points))
            self._settle(sparse_weights=weights)
