"""Covariance functions. They know nothing of atoms."""

from ase_gap.kernels.base import Kernel
from ase_gap.kernels.polynomial import Polynomial
from ase_gap.kernels.stationary import PiecewisePolynomial, SquaredExponential
from ase_gap.kernels.symmetrised import Symmetrised

__all__ = ["Kernel", "PiecewisePolynomial", "Polynomial", "SquaredExponential", "Symmetrised"]
