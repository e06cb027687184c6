"""Fit the Morse curves under a network to the forces, by regularised least squares."""

from dataclasses import replace

import numpy as np

from ase_gap._support.elements import type_table
from ase_gap.descriptors.deep.descriptor import DeepDescriptor
from ase_gap.descriptors.deep.morse import add_along_pairs
from ase_gap.fitting.deep.priors import element_modes, pair_modes
from ase_gap.fitting.descent.batches import Batch
from ase_gap.geometry.chain_rule import spread_gradient

_MOST_MODES = 36
_USUAL_STRENGTH = 2.0  # eV, the prior's standard deviation
_LABELS_TO_A_FACT = 30  # since the errors of a pair potential are far from independent


def with_morse(descriptor: DeepDescriptor, sample: Batch) -> DeepDescriptor:
    """Return the descriptor with the strengths that suit the forces of a sample of the frames.

    Pairs that the sample says little about follow the pairs of like elements. No strength is
    negative, so each curve has a wall and a well, or is zero.
    """
    elements, near = descriptor.named_elements, sample.near
    count, types = len(elements), type_table(elements)[near.numbers]
    modes = pair_modes(element_modes(elements, 1.0), _MOST_MODES).reshape(count, count, -1)
    modes = (modes + modes.swapaxes(0, 1)) / 2
    forces = np.zeros((len(types), 3, 2, modes.shape[2]))
    for kind, mode in np.ndindex(forces.shape[2:]):
        strengths = modes[..., mode, None] * np.eye(2)[kind]
        slopes = replace(descriptor, morse=strengths).morse_curves.energies(near)[1]
        gradient, found = np.zeros((len(slopes), 3)), np.zeros((len(types), 3, 1))
        add_along_pairs(near, np.ones(len(types)), slopes, gradient)
        spread_gradient(
            near, np.arange(len(slopes)), gradient[..., None], found, np.zeros((0, 6, 1))
        )
        forces[:, :, kind, mode] = found[..., 0]
    known, trust = np.isfinite(sample.forces), sample.trust.forces
    design = (trust[..., None, None] * forces)[known].reshape(-1, forces[0, 0].size)
    ridge = (
        _LABELS_TO_A_FACT * (sample.typical_force / _USUAL_STRENGTH) ** 2 * np.eye(design.shape[1])
    )
    solution = np.linalg.solve(design.T @ design + ridge, design.T @ (trust * sample.forces)[known])
    return replace(descriptor, morse=(modes @ solution.reshape(2, -1).T).clip(0))
