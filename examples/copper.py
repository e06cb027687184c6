"""A small copper GAP for the other examples, with ASE's EMT standing in for DFT."""

import numpy as np
from ase.build import bulk
from ase.calculators.emt import EMT

from ase_gap import GAPTrainer, Noise, Term
from ase_gap.descriptors import SOAP, Distance2b
from ase_gap.kernels import Polynomial, SquaredExponential


def copper_frames():
    rng = np.random.default_rng(0)
    frames = []
    for _ in range(60):
        atoms = bulk("Cu", a=3.6, cubic=True).repeat((2, 2, 1))
        atoms.set_cell(atoms.cell @ (np.eye(3) + rng.normal(0, 0.02, (3, 3))), scale_atoms=True)
        atoms.rattle(rng.uniform(0.02, 0.15), rng=rng)
        atoms.calc = EMT()
        atoms.get_stress()  # the calculator now holds energy, forces and stress
        frames.append(atoms)
    return frames


def fit_copper():
    terms = [
        Term(Distance2b(cutoff=5.0), SquaredExponential(theta=0.8), n_sparse=25),
        Term(SOAP(cutoff=4.5, n_max=6, l_max=4, atom_sigma=0.5), Polynomial(zeta=2), n_sparse=150),
    ]
    noise = Noise(energy=0.001, force=0.02, virial=0.02)
    return GAPTrainer(terms, noise=noise).fit(copper_frames())
