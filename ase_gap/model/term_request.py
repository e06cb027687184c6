"""A term as the user asks for it."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

from ase_gap._support.errors import GAPError
from ase_gap._support.options import finite_array, freeze, one_of, whole
from ase_gap._support.spec import Spec
from ase_gap.descriptors import Descriptor
from ase_gap.kernels import Kernel

SPARSE_METHODS = ("pivoted_cholesky", "cur_points", "uniform", "kmeans", "random")


@dataclass(frozen=True, eq=False)
class Term(Spec, stored_as="term"):
    """A term to be fitted: a descriptor, a kernel, and how to choose its sparse points.

    With several elements a fit makes one copy per combination of them, unless the
    descriptor names its elements. Every copy gets `n_sparse` points, or the given ones.

    Parameters
    ----------
    n_sparse : how many points to choose. If fewer are distinct, all of those are taken.
        A dictionary gives a number for each ``config_type``, and "default" for all others.
        By default it follows from the amount of data.
    sparse_method : "pivoted_cholesky", "cur_points", "uniform", "kmeans" or "random".
    sparse_points : (M, D) descriptor vectors to use, instead of `n_sparse`.
    sparse_weights : (M,) their cutoff weights, by default 1.
    sparse_indices : instead, which instances to use, counted from 0 through all the frames.
    """

    descriptor: Descriptor
    kernel: Kernel
    _: KW_ONLY
    n_sparse: int | Mapping[str, int] | None = None
    sparse_method: str = "pivoted_cholesky"
    sparse_points: Any = None
    sparse_weights: Any = None
    sparse_indices: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.descriptor, Descriptor) or not isinstance(self.kernel, Kernel):
            raise GAPError(
                "a Term takes a descriptor and then a kernel, as in "
                "Term(Distance2b(cutoff=5), SquaredExponential(theta=1), n_sparse=30)."
            )
        one_of("sparse_method", self.sparse_method, SPARSE_METHODS)
        if sum(x is not None for x in (self.n_sparse, self.sparse_points, self.sparse_indices)) > 1:
            raise GAPError("a Term takes only one of n_sparse, sparse_points and sparse_indices.")
        if isinstance(self.n_sparse, Mapping):
            counts = {str(key): whole("n_sparse", n, 0) for key, n in self.n_sparse.items()}
            self._settle(n_sparse=freeze(counts))
        elif self.n_sparse is not None:
            self._settle(n_sparse=whole("n_sparse", self.n_sparse, 1))
        if self.sparse_indices is not None:
            indices = finite_array("sparse_indices", self.sparse_indices, None)
            if (indices < 0).any() or (indices % 1).any():
                raise GAPError("sparse_indices must count instances: from 1 in QUIP's files.")
            self._settle(sparse_indices=indices.astype(int))
        if self.sparse_points is None:
            if self.sparse_weights is not None:
                raise GAPError("sparse_weights go with sparse_points. Give both, or neither.")
            return
        points = finite_array("sparse_points", self.sparse_points, None, None)
        self._settle(sparse_points=points)
        if self.sparse_weights is not None:
            weights = finite_array("sparse_weights", self.sparse_weights, len(points))
            self._settle(sparse_weights=weights)

    @property
    def max_points(self) -> int | None:
        """The most sparse points that it can get, or None if that is left to the fit."""
        if isinstance(self.n_sparse, Mapping):
            return sum(self.n_sparse.values())
        given = self.sparse_indices if self.sparse_points is None else self.sparse_points
        return self.n_sparse if given is None else len(given)
