"""Turn the terms that a user asks for into one per combination of elements, and check them."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ase_gap._support.arrays import Floats
from ase_gap._support.errors import GAPError, located
from ase_gap._support.spec import has_user_code
from ase_gap.data.labels import Example
from ase_gap.data.spool import spread_over
from ase_gap.descriptors import Descriptor
from ase_gap.descriptors.base import warn_of_round_off
from ase_gap.descriptors.blocks import instances_by_block
from ase_gap.descriptors.guards import check_against_finite_differences, check_pull_back
from ase_gap.formats.quip.descriptors import warn_if_numbering_matters
from ase_gap.geometry.neighbours import Neighbours
from ase_gap.kernels import Kernel
from ase_gap.kernels.symmetrised import Symmetrised
from ase_gap.model import Term

_FRAMES_CHECKED = 3
_STEP, _TOLERANCE = 1e-6, 1e-4


def expand_terms(terms: Sequence[Term], elements: Sequence[str]) -> tuple[list[Term], list[int]]:
    """Return the copies, and for each the index of the term that it came from."""
    warn_of_round_off(term.descriptor for term in terms)
    expanded, origins = [], []
    for index, term in enumerate(terms):
        with located(f"term {index} ({type(term.descriptor).__name__})"):
            for descriptor in term.descriptor.for_elements(elements):
                term.kernel.check_dimension(descriptor.dimension)
                warn_if_numbering_matters(descriptor)
                given = term.sparse_points
                if given is not None and given.shape[1] != descriptor.dimension:
                    raise GAPError(
                        f"sparse_points must have {descriptor.dimension} columns, the "
                        f"descriptor's dimension, not {given.shape[1]}."
                    )
                kernel = symmetric_kernel(term.kernel, descriptor)
                expanded.append(replace(term, descriptor=descriptor, kernel=kernel))
                origins.append(index)
    return expanded, origins


def symmetric_kernel(kernel: Kernel, descriptor: Descriptor) -> Kernel:
    """Return the kernel with at least the symmetry that the descriptor needs."""
    needed = descriptor.permutations
    if len(needed) < 2:
        return kernel
    if not isinstance(kernel, Symmetrised):
        return Symmetrised(kernel, needed)
    if not set(kernel.permutations).issuperset(map(tuple, needed)):
        raise GAPError(
            "the kernel lacks some of the descriptor's permutations, so energies would depend on "
            "the order of atoms. Give the plain kernel, which the fit symmetrises."
        )
    return kernel


def check_own_code(terms: Sequence[Term], examples: Sequence[Example]) -> None:
    """Test the derivatives and shortcuts of the descriptors and kernels that the user wrote."""
    for term in filter(has_user_code, terms):
        checked = 0
        for example in itertools.chain(spread_over(examples, _FRAMES_CHECKED), examples):
            with located(example.place):
                checked += _check_on(term, term.descriptor.neighbours_in(example.atoms))
            if checked == _FRAMES_CHECKED:
                break


def _check_on(term: Term, neighbours: Neighbours) -> bool:
    """Check one term on one frame, and return whether the frame held anything to check."""
    descriptor = term.descriptor
    if not check_against_finite_differences(descriptor, neighbours):
        return False
    check_pull_back(descriptor, neighbours, Descriptor.pull_back)
    blocks = (found.values for found, _ in instances_by_block(descriptor, neighbours))
    vectors = next(filter(len, blocks))
    kernel = term.kernel.for_vectors(vectors)
    if has_user_code(kernel):
        _check_own_kernel(kernel.kernel if isinstance(kernel, Symmetrised) else kernel, vectors)
    return True


def _check_own_kernel(kernel: Kernel, vectors: Floats) -> None:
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
