"""Needs training and test files of water dimers, such as those of docs/accuracy.md.

It fits the interaction of two molecules, and then sums it over the pairs of a larger cluster.

python water_dimers.py water_dimer_train.xyz water_dimer_test.xyz
"""

import argparse

import numpy as np
from ase import Atoms

from ase_gap import GAPCalculator, GAPTrainer, Noise, Term, read_frames
from ase_gap.descriptors import WaterDimer
from ase_gap.kernels import SquaredExponential

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("train")
parser.add_argument("test")
parser.add_argument("--n-sparse", type=int, default=2000)
arguments = parser.parse_args()
train, test = read_frames(arguments.train), read_frames(arguments.test)

# Inverse distances spend the kernel's resolution where the energy changes fastest.
term = Term(
    WaterDimer(cutoff=7.5, power=-1),
    SquaredExponential(delta=0.5, theta_fac=1.0),
    n_sparse=arguments.n_sparse,
)
noise = Noise(energy=0.0002, force=0.002)
calculator = GAPCalculator(GAPTrainer([term], noise=noise, e0=0, jitter=1e-10).fit(train))
energy = [calculator.get_potential_energy(atoms) - atoms.get_potential_energy() for atoms in test]
forces = [calculator.get_forces(atoms) - atoms.get_forces() for atoms in test]
print(
    f"Test MAE: {1000 * np.abs(energy).mean() / 6:.3f} meV/atom, {np.abs(forces).mean():.4f} eV/Å"
)

# A ring of six, in which each molecule gives a hydrogen bond to the next.
ring = Atoms()
for index in range(6):
    free = (0.72, 0.14, 0.62 * (-1) ** index)
    water = Atoms("OHH", np.add((2.8, 0, 0), [(0, 0, 0), (-0.485, 0.84, 0), free]))
    water.rotate(60 * index, "z")
    ring += water
print(
    f"Two-body binding energy of a cyclic hexamer: {calculator.get_potential_energy(ring):.3f} eV"
)
