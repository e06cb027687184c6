"""The site model: an atom's energy as a chain of layers, which is run as one compiled call.

    pair vectors → bonds → densities → invariants → read-out, with its fence and its grade

Training, prediction and the fence all go through this chain. It takes a few atoms at a time, so
that everything between the layers stays in the processor's cache.
"""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.compiled import compiled
from ase_gap._support.compiled.layers import (
    NOT_WANTED,
    Layer,
    chained,
    forward,
    handle_for,
    next_sites,
    pull_back,
)
from ase_gap._support.elements import N_ELEMENTS
from ase_gap.descriptors import Descriptor
from ase_gap.geometry.neighbours import Neighbours, PairArrays
from ase_gap.kernels.polynomial import PolynomialReadOut
from ase_gap.model.boundary import Boundary, GradedReadOut
from ase_gap.model.bounding_fence import FencedReadOut
from ase_gap.model.fence import FenceTerm
from ase_gap.model.terms import ModelTerm

#: The C outputs of a site model: an atom's energy and the fence's share of it in eV, and its grade.
ENERGY, FENCE, GRADE = 0, 1, 2
_N_COLUMNS = 3
_ATOMS_AT_ONCE = 48


class SiteModel:
    """A chain of layers from the pairs around an atom to its outputs.

    The first layer takes `PairArrays`, and pulls back to the pairs that it read and to ∂E/∂(their
    vectors). The last gives (I, C) outputs, and may leave out the later columns. Both methods are
    fastest if `centres` of one element follow each other.
    """

    def __init__(self, layers: Sequence[Layer]) -> None:
        self.chain = chained(layers)
        self._handle = handle_for(self.chain)

    @classmethod
    def of(
        cls,
        descriptor: Descriptor,
        terms: Sequence[ModelTerm],
        fence: Sequence[FenceTerm],
        boundaries: Sequence[Boundary] = (),
    ) -> Self | None:
        """Return the site model of a term's copies for each element, if all parts have layers."""
        forms: list[Any] = [term.polynomial for term in terms]
        if not descriptor.site_layers or not forms or not all(forms):
            return None
        if not all(part.bounds(term) for part, term in zip(fence, terms, strict=False)):
            return None
        takes = [term.descriptor.takes_elements(np.arange(N_ELEMENTS)) for term in terms]
        read_out = PolynomialReadOut.of(forms, np.argmax(takes, axis=0))
        last: Layer = FencedReadOut.of(read_out, fence) if fence else read_out
        if boundaries:
            last = GradedReadOut.of(last, read_out.copy_for, boundaries)
        return cls([*descriptor.site_layers, last])

    def evaluate(
        self,
        near: Neighbours,
        centres: Ints,
        weights: Floats = NOT_WANTED,
        by_parameter: Floats = NOT_WANTED,
    ) -> tuple[Floats, Ints, Floats]:
        """Return the centres' (C, I) outputs, their L pairs, and ∂E/∂(pair vector), (L, 3).

        E is Σ_i w_i ε_i, with (I,) `weights` that are 1 by default. Its gradient in the chain's
        parameters is added to `by_parameter`, if that is given.
        """
        return _evaluate(self._handle, near.arrays, centres, weights, by_parameter)


@compiled
def _evaluate(
    handle: Any, near: PairArrays, centres: Ints, weights: Floats, by_parameter: Floats
) -> tuple[Floats, Ints, Floats]:
    chain = handle[0]
    most = (near.offsets[centres + 1] - near.offsets[centres]).sum()
    pairs, gradient = np.empty(most, dtype=np.int64), np.empty(3 * most)
    outputs, start, count = np.zeros((_N_COLUMNS, len(centres))), 0, 0
    while start < len(centres):
        sites = next_sites(near.numbers, centres[start:], _ATOMS_AT_ONCE)
        found, saved = forward(chain, sites, near)
        by_output = np.zeros_like(found)
        for i in range(len(found)):
            by_output[i, ENERGY] = weights[start + i] if len(weights) else 1.0
            for column in range(found.shape[1]):
                outputs[column, start + i] = found[i, column]
        read, by_vector = pull_back(chain, sites, saved, by_output, by_parameter)
        _copy(read, pairs[count:])
        _copy(by_vector.ravel(), gradient[3 * count :])
        start, count = start + len(found), count + len(read)
    return outputs, pairs[:count], gradient[: 3 * count].reshape(count, 3)


@compiled
def _copy(source: Any, target: Any) -> None:
    """Copy to the start of `target`, many times faster than numba assigns to a slice."""
    for index in range(len(source)):
        target[index] = source[index]
