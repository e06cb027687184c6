"""A kernel of your own: the rational quadratic, whose tails are longer than a Gaussian's."""

from dataclasses import dataclass

import numpy as np
from copper import copper_frames

from ase_gap import GAPModel, GAPTrainer, Noise, Term
from ase_gap.descriptors import Distance2b
from ase_gap.kernels import Kernel


@dataclass(frozen=True, kw_only=True)
class RationalQuadratic(Kernel):
    """k(x, y) = δ² / (1 + |x - y|² / θ²)."""

    delta: float = 1.0
    theta: float = 1.0

    def matrix(self, x, y):
        return self.delta**2 / (1 + np.sum((x[:, None] - y) ** 2, axis=2) / self.theta**2)

    def gradient(self, x, y):
        factor = -2 * (self.matrix(x, y) / (self.delta * self.theta)) ** 2
        return factor[:, :, None] * (x[:, None] - y)


if __name__ == "__main__":
    term = Term(Distance2b(cutoff=5.0), RationalQuadratic(theta=1.5), n_sparse=20)
    GAPTrainer([term], noise=Noise()).fit(copper_frames()).save("own_kernel.h5")
    model = GAPModel.load("own_kernel.h5")
    print(f"Force RMSE: {model.errors['overall']['forces']['rmse']:.4f} eV/Å")
