"""The contract that every term of a fitted model keeps."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ase_gap._support.arrays import Floats
from ase_gap._support.errors import GAPError
from ase_gap._support.grid import Grid
from ase_gap._support.spec import Spec
from ase_gap.descriptors import Descriptor
from ase_gap.kernels import Kernel
from ase_gap.kernels.polynomial import PolynomialSum

_FADING_POWER = 100


@dataclass(frozen=True, eq=False, kw_only=True)
class ModelTerm(Spec, ABC, stored_as=""):
    """A descriptor and a function ε of its vectors, which give E = multiplicity × Σ c ε(x)."""

    descriptor: Descriptor

    def __post_init__(self) -> None:
        if not isinstance(self.descriptor, Descriptor):
            raise GAPError("a fitted term needs a descriptor.")

    @property
    @abstractmethod
    def size(self) -> int:
        """How many points or knots ε is made of."""

    @abstractmethod
    def local_energy(self, x: Floats) -> tuple[Floats, Floats]:
        """Return multiplicity × ε(x), (I,), and its gradient, (I, D)."""

    @property
    def spline(self) -> Grid | None:
        """The same function as a spline, if it is one, for the descriptor's `evaluate_spline`."""
        return None

    @property
    def sparse(self) -> Any:
        """The same function as a `FittedTerm`, if it is one. Uncertainties and XML need that."""
        return None

    @property
    def polynomial(self) -> PolynomialSum | None:
        """The same function as a sum of powers of dot products, if it is one, for a site model."""
        return None

    @property
    def known_vectors(self) -> Floats | None:
        """The vectors of the data that ε is built on, if it can be tabulated from its kernel."""
        return None

    @property
    def delta(self) -> float:
        """δ, the energy scale of one instance, in eV. It is 1 for a term that does not know it."""
        return 1.0

    @property
    def display_name(self) -> str:
        return self.descriptor.display_name


def lasting(terms: Sequence[ModelTerm]) -> Sequence[ModelTerm]:
    """Leave out the terms of environments that fade, unless no other such term would be left.

    A normalised SOAP whose kernel has a very high power falls towards zero away from its sparse
    points. Far from the data it does nothing, so it needs no fence and says nothing of a grade.
    """
    kept = [term for term in terms if not _fades(term)]
    return kept if any(term.descriptor.is_environment for term in kept) else terms


def _fades(term: ModelTerm) -> bool:
    is_normalised = getattr(term.descriptor, "normalise", False)
    form = is_normalised and term.sparse and term.sparse.kernel.dot_product_form
    return bool(form and form[2] >= _FADING_POWER)


@dataclass(frozen=True, eq=False, kw_only=True)
class KernelTerm(ModelTerm, stored_as=""):
    """A term whose ε is a sum of kernel functions."""

    kernel: Kernel

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.kernel, Kernel):
            raise GAPError("a fitted term needs a kernel.")
        self.kernel.check_dimension(self.descriptor.dimension)

    @property
    def delta(self) -> float:
        return self.kernel.variance**0.5
