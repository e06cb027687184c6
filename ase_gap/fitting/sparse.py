"""Give each term its sparse points."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from ase_gap.arrays import Floats, Ints
from ase_gap.descriptors.base import Descriptor
from ase_gap.errors import GAPError, located
from ase_gap.fitted_term import FittedTerm
from ase_gap.fitting.labels import Example
from ase_gap.fitting.sparse_methods import METHODS, Candidates
from ase_gap.geometry.neighbours import Structure
from ase_gap.kernels.base import Kernel
from ase_gap.kernels.elementary import ElementaryKernel
from ase_gap.kernels.symmetrised import Symmetrised
from ase_gap.term import Term

_DUPLICATE = 1e-10
_BLOCK_BUDGET = 2_000_000


def expand_terms(terms: Sequence[Term], elements: Sequence[str]) -> list[Term]:
    """Return one term per combination of elements."""
    expanded = []
    for index, term in enumerate(terms):
        with located(f"term {index} ({type(term.descriptor).__name__})"):
            for descriptor in term.descriptor.for_elements(elements):
                term.kernel._check_dimension(descriptor.dimension)
                kernel = symmetric_kernel(term.kernel, descriptor)
                given = term.sparse_points
                if given is not None and given.shape[1] != descriptor.dimension:
                    raise GAPError(
                        f"sparse_points must have {descriptor.dimension} columns, the "
                        f"descriptor's dimension, not {given.shape[1]}."
                    )
                expanded.append(replace(term, descriptor=descriptor, kernel=kernel))
    return expanded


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


def describe_frame(terms: Sequence[Term], example: Example) -> list[list[tuple[Floats, Floats]]]:
    """Return, per term and in blocks, the vectors and weights of a frame's instances."""
    with located(example.place):
        structure = Structure(example.atoms, max(term.descriptor._reach for term in terms))
        return [list(_blocks_of_instances(term.descriptor, structure)) for term in terms]


def _blocks_of_instances(
    descriptor: Descriptor, structure: Structure
) -> Iterable[tuple[Floats, Floats]]:
    neighbours = descriptor._neighbours(structure)
    for centres in descriptor._blocks(neighbours, descriptor.dimension + 10, 0, _BLOCK_BUDGET):
        instances = descriptor.instances(neighbours, centres)
        yield instances.values, instances.weights


def sparsify(term: Term, blocks: list[tuple[Floats, Floats]], rng: Generator) -> FittedTerm:
    """Choose a term's points among its instances. Its coefficients start at zero."""
    dimension = term.descriptor.dimension
    values = np.concatenate([np.empty((0, dimension)), *(values for values, _ in blocks)])
    weights = np.concatenate([np.empty(0), *(weights for _, weights in blocks)])
    blocks.clear()  # frees their memory
    kernel = term.kernel._for_vectors(values)

    if term.n_sparse is None:
        values = term.sparse_points
        weights = np.ones(len(values)) if term.sparse_weights is None else term.sparse_weights
    else:
        kept = _distinct(values, weights)
        values, weights = values[kept], weights[kept]
        if len(values) > term.n_sparse:
            candidates = Candidates(values, weights, kernel)
            chosen = METHODS[term.sparse_method](candidates, term.n_sparse, rng)
            rest = np.setdiff1d(np.arange(len(values)), chosen, assume_unique=True)
            extra = rng.choice(rest, term.n_sparse - len(chosen), replace=False)
            kept = np.sort(np.concatenate([chosen, extra]))
            values, weights = values[kept], weights[kept]
    return FittedTerm(
        descriptor=term.descriptor,
        kernel=kernel,
        sparse_points=values,
        sparse_weights=weights,
        coefficients=np.zeros(len(values)),
    )


def _distinct(values: Floats, weights: Floats) -> Ints:
    """Return the first of each group of equal vectors, leaving out those of no weight.

    Sorting along a generic direction makes equal vectors adjacent, with no rounding that
    could put two of them on either side of an edge.
    """
    direction = np.random.default_rng(0).standard_normal(values.shape[1])
    weighted = np.flatnonzero(weights != 0)
    if len(weighted) == 0:
        return weighted
    order = weighted[np.argsort((values @ direction)[weighted], kind="stable")]
    starts_group = np.ones(len(order), dtype=bool)
    step = max(1, _BLOCK_BUDGET // values.shape[1])
    for start in range(0, len(order), step):
        gaps = np.abs(np.diff(values[order[start : start + step + 1]], axis=0)).max(axis=1)
        starts_group[start + 1 : start + step + 1] = gaps > _DUPLICATE
    return np.sort(np.minimum.reduceat(order, np.flatnonzero(starts_group)))
