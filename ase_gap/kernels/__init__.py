"""Covariance functions. They know nothing of atoms."""

from ase_gap.kernels.base import Kernel
from ase_gap.kernels.piecewise_polynomial import PiecewisePolynomial
from ase_gap.kernels.polynomial import Polynomial
from ase_gap.kernels.squared_exponential import SquaredExponential
from ase_gap.kernels.symmetrised import Symmetrised

__all__ = ["Kernel", "PiecewisePolynomial", "Polynomial", "SquaredExponential", "Symmetrised"]
