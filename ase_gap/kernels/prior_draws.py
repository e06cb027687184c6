"""How much of a polynomial kernel's prior a set of points cannot represent.

That variance, k(x, x) - kᵀ K⁻¹ k, costs M² and is a small difference of large numbers. It is
also the mean square by which interpolation at the points misses a function drawn from the
prior, and a few such draws are cheap: a product of ζ random linear forms has covariance k.
"""

from typing import Any

import numpy as np
from scipy import linalg

from ase_gap._support.arrays import Floats
from ase_gap._support.compiled.packed import PackedMatrix

_DRAWS = 48
_JITTER = 1e-8


class PriorDraws:
    """R functions drawn from a polynomial kernel's prior.

    `interpolants`, (M, R), are the weights of k(·, s) that match the draws at the points.
    """

    def __init__(self, kernel: Any, points: Floats) -> None:
        rng, count = np.random.default_rng(0), int(kernel.zeta) * _DRAWS
        forms = rng.choice([-1.0, 1.0], (points.shape[1], count))
        offsets = kernel.sigma0 * rng.choice([-1.0, 1.0], count)
        # Along the mean vector a sign is as good as a random size, and tames the products' tails.
        mean = points.mean(axis=0)
        mean /= np.linalg.norm(mean) + 1e-300
        forms += np.outer(mean, rng.choice([-1.0, 1.0], count) - mean @ forms)
        self._forms = PackedMatrix(forms)
        self._offsets, self._scale = offsets, kernel.delta / _DRAWS**0.5

        covariance = kernel(points, points)
        covariance[np.diag_indices_from(covariance)] += (
            _JITTER * covariance.diagonal().max() + 1e-300
        )
        cholesky = linalg.cho_factor(covariance.T, overwrite_a=True, check_finite=False)
        self.interpolants = linalg.cho_solve(cholesky, self.at(points), check_finite=False)

    def at(self, x: Floats) -> Floats:
        """Return the draws at (I, D) vectors, (I, R), scaled so that squares sum to a mean."""
        forms = self._forms.times(x) + self._offsets
        return self._scale * forms.reshape(len(x), forms.shape[1] // _DRAWS, _DRAWS).prod(axis=1)
