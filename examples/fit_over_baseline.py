"""Fit the same data with and without a Stillinger-Weber baseline.

A stiffer, slightly larger Stillinger-Weber silicon stands in for DFT, so that nothing needs
downloading. For your own data, use ``frames = read_frames("train.xyz")``.
"""

import numpy as np
from ase.build import bulk

from ase_gap import GAPCalculator, GAPTrainer, Noise, Term
from ase_gap.baselines import StillingerWeber
from ase_gap.descriptors import SOAP, Distance2b
from ase_gap.kernels import Polynomial, SquaredExponential

reference = StillingerWeber(sigma=2.11, lambda_=23.0)
rng = np.random.default_rng(0)
frames = []
for _ in range(50):
    atoms = bulk("Si", a=rng.uniform(5.3, 5.6), cubic=True).repeat((2, 1, 1))
    atoms.rattle(0.12, rng=rng)
    atoms.info["energy"] = reference.get_potential_energy(atoms)
    atoms.info["stress"] = reference.get_stress(atoms)
    atoms.arrays["forces"] = reference.get_forces(atoms)
    frames.append(atoms)
train, test = frames[:40], frames[40:]

terms = [
    Term(Distance2b(cutoff=4.5), SquaredExponential(delta=1.0, theta=0.6), n_sparse=25),
    Term(SOAP(cutoff=4.5, n_max=6, l_max=4, atom_sigma=0.5), Polynomial(zeta=4), n_sparse=200),
]
noise = Noise(energy=0.001, force=0.02, virial=0.02)
for name, baseline in (("with no baseline", None), ("over Stillinger-Weber", StillingerWeber())):
    GAPTrainer(terms, baseline=baseline, noise=noise).fit(train).save("si.h5")
    calculator = GAPCalculator("si.h5")  # the file holds the baseline too
    misses = [calculator.get_forces(atoms) - atoms.arrays["forces"] for atoms in test]
    print(f"Test force MAE {name}: {np.abs(misses).mean():.4f} eV/Å")
