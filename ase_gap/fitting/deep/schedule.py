"""The course of a network's training: how fast it learns, when it begins again, and when it ends.

The *progress* goes from 0 to 1, and the learning rate falls with it to zero. It goes evenly over
the planned steps, or faster if time is short or the validation error has long stalled. So a
training that is cut short still ends gently, which is where much of its accuracy comes from.

If the validation forces stop improving in the first half, the network is overfitting. It then
starts afresh, in the steps that remain, under a Gaussian prior on its coefficients. A prior from
the outset would spoil the fit of clean data, and one that is merely added does not undo what was
learnt by heart.
"""

from dataclasses import dataclass
from math import inf
from typing import NamedTuple

import numpy as np

from ase_gap.fitting.deep.validation import Validation

_WARM_UP, _FEWEST_STEPS = 100, 200  # steps; the last are taken whatever the time limit
_GAIN = 0.997  # what a check must bring the least error down to, so as to count
_PATIENCE, _HASTE = 12, 4.0  # checks with no gain, and how much faster the rest then goes
_SIGNS_OF_OVERFITTING, _LATEST_RESTART = 3, 0.5  # checks with no gain in the forces, and a progress
_SIGNS_WITH_COLLISIONS = 10  # their large gradients bring stalls that a lower rate will end
_PRIOR, _NOISIEST = 25.0, 0.15  # a factor on its weight, and the most relative error that raises it
_PACE_AFTER_A_RESTART = 0.45


class Budget(NamedTuple):
    """How long a training may last.

    Attributes
    ----------
    steps : how many it takes unless it is hurried.
    seconds : what it may take together with the work that follows it.
    passes_after : how long that work lasts, in passes of training through the data.
    """

    steps: int
    seconds: float = inf
    passes_after: float = 0.0


@dataclass
class Schedule:
    """Where a training stands. Checkpoints hold these numbers in this order.

    Attributes
    ----------
    error : the running mean length of the force errors in the batches, in eV/Å.
    prior : the prior's weight in the loss of a whole pass through the data, in eV/Å.
    least_loss, least_force_error : the best that the validation has given.
    stale_losses, stale_forces : for how many checks each of those has not improved.
    """

    error: float
    prior: float = 0
    steps: float = 0
    progress: float = 0
    seconds: float = 0
    steps_at_restart: float = 0
    progress_at_restart: float = 0
    least_loss: float = inf
    least_force_error: float = inf
    stale_losses: float = 0
    stale_forces: float = 0

    @property
    def age(self) -> float:
        """The steps since the coefficients were last set to their first values."""
        return self.steps - self.steps_at_restart

    @property
    def pace(self) -> float:
        """The share of the full learning rate."""
        left = (1 - self.progress) / (1 - self.progress_at_restart)
        highest = _PACE_AFTER_A_RESTART if self.steps_at_restart else 1
        return highest * min((self.age + 1) / _WARM_UP, left)

    def should_restart(self, has_collisions: bool) -> bool:
        is_early = not self.steps_at_restart and self.progress < _LATEST_RESTART
        signs = _SIGNS_WITH_COLLISIONS if has_collisions else _SIGNS_OF_OVERFITTING
        return is_early and self.stale_forces >= signs

    def advance(self, budget: Budget, lap: float, steps_in_a_pass: float) -> None:
        """Count a step, in a training whose steps take `lap` seconds."""
        self.steps += 1
        stride = (_HASTE if self.stale_losses >= _PATIENCE else 1) / budget.steps
        reserved = min(budget.passes_after * steps_in_a_pass * lap, budget.seconds / 2)
        left = budget.seconds - reserved - self.seconds
        affordable = max(left / lap, _FEWEST_STEPS - self.steps + 1, 1)
        self.progress += max(stride, (1 - self.progress) / affordable) + 1e-12

    def note(self, found: Validation) -> bool:
        """Take in the result of a check, and return whether it is the best so far."""
        if self.stale_losses < _PATIENCE:  # once it hurries, it does so to the end
            self.stale_losses = 0 if found.loss < _GAIN * self.least_loss else self.stale_losses + 1
        is_stale = found.force_error >= _GAIN * self.least_force_error  # never, with no forces
        self.stale_forces = self.stale_forces + 1 if is_stale else 0
        self.least_force_error = float(np.fmin(self.least_force_error, found.force_error))
        if is_best := bool(found.loss < self.least_loss):
            self.least_loss = float(found.loss)
        return is_best

    def restart(self, force_scale: float) -> None:
        """Begin again, under a prior that grows with the square of the validation error."""
        error = self.least_force_error
        self.prior = _PRIOR * error * min(error / force_scale, _NOISIEST)
        self.steps_at_restart, self.progress_at_restart = self.steps, self.progress
        self.error, self.least_loss, self.stale_losses = force_scale, inf, 0

    def ending(self, budget: Budget) -> str:
        """Return sentences that say how the training went, and why it has ended."""
        cause = "The validation error" if self.stale_losses >= _PATIENCE else "The time limit"
        end = f"{cause} ended it after {self.steps:,.0f} steps of the planned {budget.steps:,}."
        if self.steps >= budget.steps:
            end = f"It took the planned {budget.steps:,} steps."
        if not self.steps_at_restart:
            return end
        step = f"{self.steps_at_restart:,.0f}"
        return f"It was overfitting at step {step}, and began again with a prior. {end}"
