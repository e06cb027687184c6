"""Checks on kernels written by users, whose mistakes would give wrong forces."""

import numpy as np

from ase_gap._support.arrays import Floats
from ase_gap._support.errors import GAPError
from ase_gap.kernels.base import Kernel

_STEP, _TOLERANCE = 1e-6, 1e-4


def check_own_kernel(kernel: Kernel, vectors: Floats) -> None:
    """Test a kernel's shapes, its gradient and its basis on some (I, D) vectors of the data."""
    name, x, y = type(kernel).__name__, vectors[:8], vectors[-5:]
    if type(kernel).__call__ is not Kernel.__call__:
        raise GAPError(
            f"{name} overrides __call__, which predictions do not use. Override `matrix` and "
            "`gradient` instead."
        )
    values, gradients, shape = kernel.matrix(x, y), kernel.gradient(x, y), (len(x), *y.shape)
    if np.shape(values) != shape[:2] or np.shape(gradients) != shape:
        raise GAPError(f"{name}.matrix must have the shape {shape[:2]}, and its gradient {shape}.")
    step = np.random.default_rng(0).normal(size=x.shape)
    slopes = (kernel.matrix(x + _STEP * step, y) - kernel.matrix(x - _STEP * step, y)) / (2 * _STEP)
    combined = np.column_stack(kernel.basis(y).combine(x, np.ones(len(y))))
    for member, found, expected in (
        ("gradient", np.einsum("imd,id->im", gradients, step), slopes),
        ("basis", combined, np.column_stack([values.sum(axis=1), gradients.sum(axis=1)])),
        ("diagonal", kernel.diagonal(x), np.diagonal(kernel.matrix(x, x))),
    ):
        scale = np.abs(expected).max() + np.abs(values).max()
        if not np.abs(found - expected).max() <= _TOLERANCE * scale:
            raise GAPError(f"{name}.{member} disagrees with its matrix, or is NaN. Correct it.")
