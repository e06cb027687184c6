"""The loss of a batch, and its gradient in a model's parameters."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ase_gap._support.arrays import Floats, Ints
from ase_gap.fitting.descent.batches import Batch, Outputs
from ase_gap.geometry.chain_rule import spread_gradient


class Swept(NamedTuple):
    """What an evaluation of E = Σ_i w_i ε_i gives.

    Attributes
    ----------
    energies : (N,) the site energies ε.
    pairs, gradient : the L pairs that it read, and ∂E/∂(their vectors), (L, 3).
    forces, virials : (N, 3) and (B, 6), what E gives other than through those pairs.
    """

    energies: Floats
    pairs: Ints
    gradient: Floats
    forces: Floats | float = 0.0
    virials: Floats | float = 0.0


#: Given a batch and (N,) weights w that are equal within a frame, it evaluates E and adds ∂E/∂θ to
#: a sum of its own. The last argument says whether the derivatives in the positions will be used.
Sweep = Callable[[Batch, Floats, bool], Swept]

_STEP = 1e-6  # Å
# The weights of errors per atom, in 1/Å, beside that of the error in an atom's force:
_ENERGY_WEIGHTS, _VIRIAL_WEIGHT = (1.0, 8.0), 0.3  # at the first step and at the last
_ENERGY_WIDTH, _VIRIAL_WIDTH = 0.08, 0.4  # Å, times the width for forces
_SMALL_FRAME = 16  # atoms; the energy of a smaller frame counts as much as if it had so many


def backpropagate(sweep: Sweep, batch: Batch, by_output: Callable[[Outputs], Outputs]) -> Floats:
    """Make the two sweeps whose gradients add up to that of a loss L, and return ∂L/∂ε, (N,).

    `by_output` gives ∂L/∂(outputs) from the outputs. Forces and virials are derivatives of the
    energy. So for a tiny h, the part of L that they give changes with a parameter as
    [E(r - h ∂L/∂F) - E(r)] / h does, and the same for strains. The gradient is then that of a
    weighted sum of energies, and needs no second derivatives.
    """
    slopes = by_output(outputs_of(sweep, batch, -1 / _STEP))
    by_energy = slopes.energies[batch.frames]
    moved = batch.moved(-_STEP * slopes.forces, -_STEP * slopes.virials)
    sweep(moved, by_energy + 1 / _STEP, False)
    return by_energy


def outputs_of(sweep: Sweep, batch: Batch, weight: float = 1.0) -> Outputs:
    """Predict for a batch, by one sweep in which all atoms have this weight."""
    n_atoms = len(batch.frames)
    found = sweep(batch, np.full(n_atoms, weight), True)
    forces, virials = np.zeros((n_atoms, 3, 1)), np.zeros((n_atoms, 6, 1))
    wanted = virials if np.isfinite(batch.virials).any() else virials[:0]
    spread_gradient(batch.near, found.pairs, found.gradient[..., None] / weight, forces, wanted)
    return Outputs(
        energies=batch.by_frame(found.energies),
        forces=forces[..., 0] + found.forces / weight,
        virials=batch.by_frame(virials[..., 0]) + found.virials / weight,
    )


def loss_slopes(
    batch: Batch,
    scale: float,
    progress: float,
    outputs: Outputs,
    width: float | None = None,
    energy_width: float = _ENERGY_WIDTH,
) -> Outputs:
    """Return the gradient of the loss in a batch's energies, forces and virials.

    Each error e, times its label's `trust`, adds √(e² + w²) to the loss (a pseudo-Huber loss). So
    errors beyond the `width` w count only by their size, and no frame can outweigh the rest. By
    default w is the batch's mean force error, and for energies it is multiplied by `energy_width`,
    in Å. A frame whose forces have the root mean square F is weighted by 1 / √(1 + F² / scale²),
    where `scale` is the typical force in eV/Å. The energies gain weight as the `progress` goes from
    0 to 1, since the long early steps only shake them.
    """
    sizes, trust = batch.sizes[:, None], batch.trust
    squares = batch.by_frame(np.nan_to_num(batch.forces) ** 2).mean(axis=1, keepdims=True) / sizes
    weights = 1 / np.sqrt(1 + squares / scale**2)
    width = width or mean_force_error(batch, outputs, scale)
    per_atom = (outputs.energies - batch.energies)[:, None] / sizes
    energies = _slopes(per_atom, trust.energies[:, None], energy_width * width)
    energy_weight = np.interp(progress**2, (0, 1), _ENERGY_WEIGHTS)
    energies *= energy_weight * np.maximum(1, _SMALL_FRAME / sizes)
    per_atom = (outputs.virials - batch.virials) / sizes
    virials = _slopes(per_atom, trust.virials, _VIRIAL_WIDTH * width)
    return Outputs(
        energies=(weights * energies)[:, 0],
        forces=weights[batch.frames] * _slopes(outputs.forces - batch.forces, trust.forces, width),
        virials=_VIRIAL_WEIGHT * weights * virials,
    )


def mean_force_error(batch: Batch, outputs: Outputs, scale: float) -> float:
    """Return the mean length of the trusted force errors, or 1% of `scale` if there are none."""
    lengths = np.linalg.norm(batch.trust.forces * (outputs.forces - batch.forces), axis=1)
    return float(np.nanmean(np.append(lengths, 0.01 * scale)))


def _slopes(errors: Floats, trust: Floats, width: float) -> Floats:
    """Return the gradient of √(|trust × error|² + width²) by row, and 0 for a missing label."""
    errors = np.where(np.isnan(errors), 0, trust * errors)
    return trust * errors / np.sqrt(np.sum(errors**2, axis=1, keepdims=True) + width**2)
