"""A descriptor of your own: a smooth count of neighbours, as in embedded-atom potentials."""

from dataclasses import dataclass

import numpy as np
from copper import copper_frames

from ase_gap import GAPCalculator, GAPTrainer, Noise, Term
from ase_gap.descriptors import Descriptor, Distance2b, Instances, Jacobian
from ase_gap.kernels import SquaredExponential


@dataclass(frozen=True, kw_only=True)
class Density(Descriptor):
    """x = Σ_j (1 - r_j / cutoff)^power, once for each atom."""

    power: float = 3.0

    @property
    def dimension(self):
        return 1

    def instances(self, neighbours, centres):
        pairs, counts = neighbours.pairs_of(centres), neighbours.counts[centres]
        shares = (1 - neighbours.distances[pairs] / self.cutoff) ** self.power
        density = np.bincount(np.repeat(range(len(centres)), counts), shares, len(centres))
        return Instances(
            values=density[:, None],
            weights=np.ones(len(centres)),
            owners=centres[:, None],
            pairs=pairs,
            offsets=np.append(0, np.cumsum(counts)),
        )

    def jacobian(self, neighbours, instances):
        r = neighbours.distances[instances.pairs, None]
        slopes = -self.power / self.cutoff * (1 - r / self.cutoff) ** (self.power - 1)
        gradients = slopes * neighbours.vectors[instances.pairs] / r
        return Jacobian(values=gradients[:, :, None], weights=np.zeros_like(gradients))


if __name__ == "__main__":
    frames = copper_frames()
    pair = Term(Distance2b(cutoff=5.0), SquaredExponential(theta=0.8), n_sparse=25)
    density = Term(Density(cutoff=4.5, power=4), SquaredExponential(theta_fac=1), n_sparse=10)
    for name, terms in (("pairs alone", [pair]), ("with the density", [pair, density])):
        GAPTrainer(terms, noise=Noise(force=0.01)).fit(frames[:50]).save("cu.h5")
        calculator = GAPCalculator("cu.h5")
        misses = [calculator.get_forces(atoms) - atoms.get_forces() for atoms in frames[50:]]
        print(f"Test force MAE {name}: {np.abs(misses).mean():.4f} eV/Å")
