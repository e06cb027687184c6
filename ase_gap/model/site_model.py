"""The site model: an atom's energy as a chain of layers, which is run as one compiled call.

    pair vectors → bonds → densities → invariants → read-out, with its fence and its grade

Training, prediction and the fence all go through this chain. A pair term has a shorter one, whose
read-out takes the bonds. A chain takes a few atoms at a time, so that everything between the layers
stays in the processor's cache.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ase_gap._support.arrays import Bools, Floats, Ints
from ase_gap._support.compiled import compiled
from ase_gap._support.compiled.layers import (
    NOT_WANTED,
    Layer,
    chained,
    count_parameters,
    forward,
    handle_for,
    next_sites,
    pull_back,
)
from ase_gap._support.elements import element_mask
from ase_gap._support.threads import ordered_map
from ase_gap.geometry.neighbours import Neighbours, PairArrays, Structure
from ase_gap.kernels.polynomial import PolynomialReadOut, PolynomialSum
from ase_gap.model.boundary import Boundary, GradedReadOut
from ase_gap.model.fence import FenceTerm
from ase_gap.model.fence_layer import FencedReadOut, Fences
from ase_gap.potential import Tally

#: The C outputs of a site model: an atom's energy and the fence's share of it in eV, and its grade.
ENERGY, FENCE, GRADE = 0, 1, 2
_N_COLUMNS = 3
# The atoms of a block, which is one thread's task, and those that go through the chain together.
# A large read-out comes from memory anew for each few, so there more of them go together.
_SMALL, _LARGE, _MOST_IN_A_SMALL_READ_OUT = (256, 48), (72, 72), 40_000
_ALL_ELEMENTS = element_mask(None)


class SiteModel:
    """A chain of layers from the pairs around an atom to its outputs.

    The first layer takes the pairs within its `cutoff`. The last gives (I, C) outputs, and may
    leave out the later columns. `takes` says, by atomic number, which atoms have an energy.
    """

    def __init__(self, layers: Sequence[Any], takes: Bools = _ALL_ELEMENTS) -> None:
        self.chain: Layer = chained(layers)
        self._handle, self._cutoff = handle_for(self.chain), layers[0].cutoff
        is_small = count_parameters(layers[-1]) <= _MOST_IN_A_SMALL_READ_OUT
        self._takes, (self._block, self._at_once) = takes, _SMALL if is_small else _LARGE

    def add_to(self, tally: Tally, structure: Structure) -> None:
        """Add its energies and gradient, and note the fence's share and the grades."""
        near, count = structure.neighbours(self._cutoff), structure.n_evaluated
        outputs, gradient = np.zeros((_N_COLUMNS, count)), tally.pair_gradient(near)
        centres = _by_element(near.numbers[:count], self._takes)

        def run(block: Ints) -> None:  # each writes to its own atoms and their own pairs
            arrays = NOT_WANTED, NOT_WANTED, outputs, gradient
            _evaluate(self._handle, near.arrays, block, self._at_once, *arrays)

        if len(centres) <= self._block:
            run(centres)
        else:
            blocks = np.array_split(centres, -(-len(centres) // self._block))
            list(ordered_map(run, blocks, tally.threads))
        tally.add_atom_energies(outputs[ENERGY])
        if np.count_nonzero(outputs[FENCE]):
            tally.note_fence(np.arange(count), outputs[FENCE])
        if tally.grades is not None:
            tally.note_grades(np.arange(count), outputs[GRADE])

    def evaluate(
        self, near: Neighbours, weights: Floats = NOT_WANTED, by_parameter: Floats = NOT_WANTED
    ) -> tuple[Floats, Floats]:
        """Return the atoms' (C, N) outputs, and ∂E/∂(pair vector), (P, 3).

        E is Σ_i w_i ε_i, with (N,) `weights` that are 1 by default. Its gradient in the chain's
        parameters is added to `by_parameter`, if that is given.
        """
        found = np.zeros((_N_COLUMNS, len(near.numbers))), np.zeros(near.vectors.shape)
        centres = _by_element(near.numbers, self._takes)
        _evaluate(self._handle, near.arrays, centres, self._at_once, weights, by_parameter, *found)
        return found


def read_out_for(
    sums: Sequence[PolynomialSum],
    copy_for: Ints,
    fence: Sequence[FenceTerm] = (),
    boundaries: Sequence[Boundary] = (),
) -> Layer:
    """Return the last layer for environments, with one of each part for each element.

    It is of one type whether or not it has a fence and boundaries, so it is compiled only once.
    """
    fenced = FencedReadOut(PolynomialReadOut.of(sums, copy_for), Fences.of(fence))
    return GradedReadOut.of(fenced, copy_for, boundaries)


def _by_element(numbers: Ints, takes: Bools) -> Ints:
    """Return the atoms that are taken, with those of one element together."""
    order = numbers.argsort(kind="stable")
    return order[takes[numbers[order]]]


@compiled
def _evaluate(
    handle: Any,
    near: PairArrays,
    centres: Ints,
    at_once: int,
    weights: Floats,
    by_parameter: Floats,
    outputs: Floats,
    gradient: Floats,
) -> None:
    """Write the outputs of some centres, and add to the gradient of their pairs."""
    chain, start = handle[0], 0
    while start < len(centres):
        sites = next_sites(near.numbers, centres[start:], at_once)
        found, saved = forward(chain, sites, near)
        by_output = np.zeros_like(found)
        for i, atom in enumerate(sites.centres):
            by_output[i, ENERGY] = weights[atom] if len(weights) else 1.0
            for column in range(found.shape[1]):
                outputs[column, atom] = found[i, column]
        pairs, by_vector = pull_back(chain, sites, saved, by_output, by_parameter)
        for link, pair in enumerate(pairs):
            for axis in range(3):
                gradient[np.uint64(pair), axis] += by_vector[link, axis]
        start += len(found)
