"""Train a student by stochastic gradient descent, on a few labelled frames at a step."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.random import Generator

from ase_gap._support.arrays import Floats
from ase_gap._support.threads import serial_blas
from ase_gap.data.labels import Example
from ase_gap.fitting.compact.batches import Batch, Outputs, endless_batches
from ase_gap.fitting.compact.optimiser import RotatedAdam
from ase_gap.fitting.compact.student import Student
from ase_gap.fitting.report import Reporter

_ATOMS_IN_A_BATCH = 250
_MIXING_RATE, _POINTS_RATE = 0.015, 0.003
_CONSTANT_RATE = 0.01  # Å, times the typical force
_WARM_UP = 50  # steps
_FEWEST_STEPS = 300
# The weights of errors per atom, in 1/Å, beside that of the error in an atom's force:
_ENERGY_WEIGHTS, _VIRIAL_WEIGHT = (1.0, 8.0), 0.3  # at the first step and at the last
_ENERGY_WIDTH, _VIRIAL_WIDTH = 0.08, 0.4  # Å, times the width for forces
_SMALL_FRAME = 16  # atoms; the energy of a smaller frame counts as much as if it had so many


def steps_for(n_atoms: float, n_frames: int, passes: float, most: float) -> int:
    """Return how many steps make so many `passes` through data of this size, within limits.

    A batch holds whole frames. So large frames make each step dearer, and get fewer than the
    `most`.
    """
    in_a_batch = _ATOMS_IN_A_BATCH + n_atoms / n_frames
    affordable = most * min(2 * _ATOMS_IN_A_BATCH / in_a_batch, 1)
    return int(max(min(passes * n_atoms / in_a_batch, affordable), _FEWEST_STEPS))


def train(
    student: Student,
    examples: Sequence[Example],
    n_steps: int,
    rng: Generator,
    report: Reporter,
    title: str,
    decay: float = 0.0,
) -> None:
    """Take `n_steps`, with a learning rate that rises for 50 steps and then falls to zero.

    `decay` is the weight decay, which draws the mixing and the points towards zero against
    overfitting.
    """
    rates = _MIXING_RATE, _POINTS_RATE, _CONSTANT_RATE * student.force_scale
    optimisers = list(map(RotatedAdam, student.parameters, rates, (decay, decay, 0.0)))
    batches = endless_batches(examples, _ATOMS_IN_A_BATCH, student.cutoff, rng)
    steps = report.progress(range(n_steps), n_steps, title)
    with serial_blas():
        for step, batch in zip(steps, batches, strict=False):
            slopes = partial(loss_slopes, batch, student.force_scale, step / n_steps)
            pace = min((step + 1) / _WARM_UP, 1 - step / n_steps)
            for optimiser, gradient in zip(
                optimisers, student.loss_gradient(batch, slopes), strict=True
            ):
                optimiser.step(gradient, pace)


def loss_slopes(batch: Batch, scale: float, progress: float, outputs: Outputs) -> Outputs:
    """Return the gradient of the loss in a batch's energies, forces and virials.

    Each error e, times its label's `trust`, adds √(e² + w²) to the loss (a pseudo-Huber loss). The
    width w follows the batch's mean force error, so larger errors count only by their size, and no
    frame can outweigh the rest. A frame whose forces have the root mean square F is weighted by
    1 / √(1 + F² / scale²), where `scale` is the typical force in eV/Å. The energies gain weight as
    the `progress` goes from 0 to 1, since the long early steps would only shake them.
    """
    sizes, trust = batch.sizes[:, None], batch.trust
    squares = batch.by_frame(np.nan_to_num(batch.forces) ** 2).mean(axis=1, keepdims=True) / sizes
    weights = 1 / np.sqrt(1 + squares / scale**2)
    misses = outputs.forces - batch.forces
    width = np.nanmean(np.append(np.linalg.norm(trust.forces * misses, axis=1), 0.01 * scale))
    per_atom = (outputs.energies - batch.energies)[:, None] / sizes
    energies = _slopes(per_atom, trust.energies[:, None], _ENERGY_WIDTH * width)
    energy_weight = np.interp(progress**2, (0, 1), _ENERGY_WEIGHTS)
    energies *= energy_weight * np.maximum(1, _SMALL_FRAME / sizes)
    per_atom = (outputs.virials - batch.virials) / sizes
    virials = _slopes(per_atom, trust.virials, _VIRIAL_WIDTH * width)
    return Outputs(
        energies=(weights * energies)[:, 0],
        forces=weights[batch.frames] * _slopes(misses, trust.forces, width),
        virials=_VIRIAL_WEIGHT * weights * virials,
    )


def _slopes(errors: Floats, trust: Floats, width: float) -> Floats:
    """Return the gradient of √(|trust × error|² + width²) by row, and 0 for a missing label."""
    errors = np.where(np.isnan(errors), 0, trust * errors)
    return trust * errors / np.sqrt(np.sum(errors**2, axis=1, keepdims=True) + width**2)
