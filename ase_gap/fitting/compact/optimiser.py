"""Adam, in the eigenvectors of the gradients' covariance.

The entries of a weight matrix are strongly correlated, which makes plain gradient descent crawl.
Here the rows and the columns are each rotated to where their gradients are uncorrelated, and
Adam's steps are taken there (Vyas et al., arXiv:2409.11321, who call it SOAP as well).
"""

import numpy as np

from ase_gap._support.arrays import Floats

_MOMENTUM, _MEMORY = 0.93, 0.95  # how much of their past the mean and the second moments keep
_STEPS_BETWEEN_ROTATIONS = 5
_ENTRIES_WORTH_THOSE = 200_000  # rotations with more entries are renewed less often


class RotatedAdam:
    """Updates a stack of matrices, (…, R, C), in place. Each has its own rotations.

    A step of full length also shrinks the values by the share `rate` × `decay`.
    """

    def __init__(self, values: Floats, rate: float, decay: float = 0.0) -> None:
        self._values, self._rate, self._decay, self._steps = values, rate, decay, 0
        self._mean, self._square = np.zeros((2, *values.shape))
        self._left, self._right = (np.eye(size) for size in values.shape[-2:])
        self._of_rows = self._of_columns = np.zeros(1)
        entries = values.size // min(values.shape[-2:]) * max(values.shape[-2:])
        self._interval = _STEPS_BETWEEN_ROTATIONS * (1 + entries // _ENTRIES_WORTH_THOSE)

    def step(self, gradient: Floats, pace: float) -> None:
        """Take one step against the gradient, at `pace` times the full learning rate."""
        self._steps += 1
        self._of_rows = _MEMORY * self._of_rows + gradient @ _transposed(gradient)
        self._of_columns = _MEMORY * self._of_columns + _transposed(gradient) @ gradient
        if self._steps < _STEPS_BETWEEN_ROTATIONS or self._steps % self._interval == 0:
            self._rotate()
        self._mean += (1 - _MOMENTUM) * (gradient - self._mean)
        self._square += (1 - _MEMORY) * (self._rotated(gradient) ** 2 - self._square)
        mean = self._rotated(self._mean) / (1 - _MOMENTUM**self._steps)
        size = np.sqrt(self._square / (1 - _MEMORY**self._steps))
        direction = self._left @ (mean / (size + 1e-6 * size.max() + 1e-300))
        self._values -= pace * self._rate * direction @ _transposed(self._right)
        self._values *= 1 - pace * self._rate * self._decay

    def _rotated(self, matrices: Floats) -> Floats:
        return _transposed(self._left) @ matrices @ self._right

    def _rotate(self) -> None:
        """Renew the rotations, and carry the second moments over to them."""
        left, right = np.linalg.eigh(self._of_rows)[1], np.linalg.eigh(self._of_columns)[1]
        to_left, to_right = _transposed(left) @ self._left, _transposed(self._right) @ right
        self._square = to_left**2 @ self._square @ to_right**2
        self._left, self._right = left, right


def _transposed(matrices: Floats) -> Floats:
    return matrices.swapaxes(-1, -2)
