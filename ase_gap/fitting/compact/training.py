"""Train a student by stochastic gradient descent, on a few labelled frames at a step."""

from collections.abc import Sequence
from functools import partial

from numpy.random import Generator

from ase_gap._support.threads import serial_blas
from ase_gap.data.labels import Example
from ase_gap.fitting.compact.student import Student
from ase_gap.fitting.descent.batches import Batch, Extras, endless_draws, no_extras
from ase_gap.fitting.descent.loss import loss_slopes
from ase_gap.fitting.descent.optimiser import RotatedAdam
from ase_gap.fitting.report import Reporter

_ATOMS_IN_A_BATCH = 250
_MIXING_RATE, _POINTS_RATE = 0.015, 0.003
_CONSTANT_RATE = 0.01  # Å, times the typical force
_WARM_UP = 50  # steps
_FEWEST_STEPS = 300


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
    extras: Extras = no_extras,
) -> None:
    """Take `n_steps`, with a learning rate that rises for 50 steps and then falls to zero.

    `decay` is the weight decay, which draws the mixing and the points towards zero against
    overfitting.
    """
    rates = _MIXING_RATE, _POINTS_RATE, _CONSTANT_RATE * student.force_scale
    optimisers = list(map(RotatedAdam, student.parameters, rates, (decay, decay, 0.0)))
    draws = endless_draws([len(example.atoms) for example in examples], _ATOMS_IN_A_BATCH, rng)
    steps = report.progress(range(n_steps), n_steps, title)
    with serial_blas():
        for step, chosen in zip(steps, draws, strict=False):
            batch = Batch.of([examples[index] for index in chosen] + extras(step), student.cutoff)
            slopes = partial(loss_slopes, batch, student.force_scale, step / n_steps)
            pace = min((step + 1) / _WARM_UP, 1 - step / n_steps)
            for optimiser, gradient in zip(
                optimisers, student.loss_gradient(batch, slopes), strict=True
            ):
                optimiser.step(gradient, pace)
