"""From the terms that a user asks for to one per combination of elements."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

from ase_gap.descriptors.base import Descriptor
from ase_gap.descriptors.guards import check_against_finite_differences
from ase_gap.errors import GAPError, located
from ase_gap.fitting.labels import Example
from ase_gap.fitting.spool import spread_over
from ase_gap.geometry.neighbours import Structure
from ase_gap.kernels.base import Kernel
from ase_gap.kernels.elementary import ElementaryKernel
from ase_gap.kernels.symmetrised import Symmetrised
from ase_gap.quip.descriptors import warn_if_numbering_matters
from ase_gap.term import Term

_FRAMES_CHECKED = 3


def expand_terms(terms: Sequence[Term], elements: Sequence[str]) -> tuple[list[Term], list[int]]:
    """Return the copies, and for each the index of the term that it came from."""
    expanded, origins = [], []
    for index, term in enumerate(terms):
        with located(f"term {index} ({type(term.descriptor).__name__})"):
            for descriptor in term.descriptor.for_elements(elements):
                term.kernel._check_dimension(descriptor.dimension)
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
        assert isinstance(kernel, ElementaryKernel)
        return Symmetrised(kernel, needed)
    if not set(kernel.permutations).issuperset(map(tuple, needed)):
        raise GAPError(
            "the kernel lacks some of the descriptor's permutations, so energies would depend on "
            "the order of atoms. Give the plain kernel, which the fit symmetrises."
        )
    return kernel


def check_own_descriptors(terms: Sequence[Term], examples: Sequence[Example]) -> None:
    """Test the Jacobians of the descriptors that the user wrote."""
    for descriptor in (term.descriptor for term in terms if not term.descriptor._built_in()):
        checked = 0
        for example in itertools.chain(spread_over(examples, _FRAMES_CHECKED), examples):
            with located(example.place):
                neighbours = descriptor._neighbours(Structure(example.atoms, descriptor._reach))
                checked += check_against_finite_differences(descriptor, neighbours)
            if checked == _FRAMES_CHECKED:
                break
