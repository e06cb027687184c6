"""Adam, in the eigenvectors of the gradients' covariance.

The entries of a weight matrix are strongly correlated, which makes plain gradient descent crawl.
Here the rows and the columns are each rotated to where their gradients are uncorrelated, and
Adam's steps are taken there (Vyas et al., arXiv:2409.11321, who call it SOAP as well).
"""

from typing import Any, NamedTuple

import numpy as np

from ase_gap._support.arrays import Floats

_FIRST_STEPS = 5  # at each of which the rotations are renewed
_ENTRIES_WORTH_THOSE = 200_000  # rotations with more entries are renewed less often


class Habits(NamedTuple):
    """How an optimiser keeps its statistics.

    Attributes
    ----------
    momentum, memory : how much of their past the mean and the second moments keep at a step.
    interval : the steps between renewals of the rotations, or 0 for plain Adam with none. Five
        gradients of each interval go into their covariance.
    tied : whether the matrices along the first axis share their rotations.
    precision : the type of the statistics. The values themselves keep theirs.
    """

    momentum: float = 0.93
    memory: float = 0.95
    interval: int = 5
    tied: bool = False
    precision: Any = np.float64


_USUAL = Habits()


class RotatedAdam:
    """Updates a stack of matrices, (…, R, C), in place.

    A step of full length also shrinks the values by the share `rate` × `decay`.
    """

    def __init__(
        self, values: Floats, rate: float, decay: float = 0.0, habits: Habits = _USUAL
    ) -> None:
        self.values, self._rate, self._decay, self._habits = values, rate, decay, habits
        self._steps = np.zeros((), dtype=int)
        self._mean, self._square = np.zeros((2, *values.shape), habits.precision)
        sides = values.shape[-2:] if habits.interval else (0, 0)
        stack = np.ones((*values.shape[habits.tied : -2], 1, 1), habits.precision)
        self._left, self._right = (stack * np.eye(side, dtype=stack.dtype) for side in sides)
        self._of_rows, self._of_columns = 0 * self._left, 0 * self._right
        entries = max(self._left.size, self._right.size)
        self._interval = habits.interval * (1 + entries // _ENTRIES_WORTH_THOSE)

    @property
    def state(self) -> list[np.ndarray]:
        """All that changes from step to step, for a checkpoint to copy out or to write into."""
        moments = self._mean, self._square, self._of_rows, self._of_columns
        return [self.values, self._steps, *moments, self._left, self._right]

    def step(self, gradient: Floats, pace: float) -> None:
        """Take one step against the gradient, at `pace` times the full learning rate."""
        self._steps += 1
        momentum, memory, _, _, precision = self._habits
        steps, gradient = int(self._steps), gradient.astype(precision, copy=False)
        if self._interval:
            if steps < _FIRST_STEPS or steps % max(self._habits.interval // 5, 1) == 0:
                self._observe(gradient)
            if steps < _FIRST_STEPS or steps % self._interval == 0:
                self._rotate()
            gradient = _transposed(self._left) @ gradient @ self._right
        self._mean += (1 - momentum) * (gradient - self._mean)
        self._square += (1 - memory) * (gradient**2 - self._square)
        size = np.sqrt(self._square)
        size += 1e-6 * size.max() + np.finfo(precision).tiny
        unbiased = (1 - memory**steps) ** 0.5 / (1 - momentum**steps)
        direction = self._mean / size
        if self._interval:
            direction = self._left @ direction @ _transposed(self._right)
        self.values -= pace * self._rate * unbiased * direction
        if self._decay:
            self.values *= 1 - pace * self._rate * self._decay

    def _observe(self, gradient: Floats) -> None:
        for covariance, rows in (
            (self._of_rows, gradient),
            (self._of_columns, _transposed(gradient)),
        ):
            if self._habits.tied:
                rows = np.concatenate(rows, axis=-1)
            covariance *= self._habits.memory
            covariance += rows @ _transposed(rows)

    def _rotate(self) -> None:
        """Renew the rotations, and carry the moments over to them."""
        left, right = np.linalg.eigh(self._of_rows)[1], np.linalg.eigh(self._of_columns)[1]
        to_left, to_right = _transposed(left) @ self._left, _transposed(self._right) @ right
        self._mean = to_left @ self._mean @ to_right
        self._square = to_left**2 @ self._square @ to_right**2
        self._left, self._right = left, right


def _transposed(matrices: Floats) -> Floats:
    return matrices.swapaxes(-1, -2)
