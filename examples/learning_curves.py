"""Needs training and test files of silicon, such as those of docs/accuracy.md.

It shows what a baseline is worth: one SOAP term over nothing, over SW, and over SW plus a GAP.

python learning_curves.py Si_train.xyz Si_test.xyz
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

from ase_gap import GAPCalculator, GAPTrainer, Noise, Term, read_frames
from ase_gap.baselines import StillingerWeber
from ase_gap.descriptors import SOAP, Angle3b, Distance2b
from ase_gap.kernels import Polynomial, SquaredExponential

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("train")
parser.add_argument("test")
parser.add_argument("--sizes", type=int, nargs="+", default=[5, 15, 50, 200], help="in frames")
arguments = parser.parse_args()
train, test = read_frames(arguments.train), read_frames(arguments.test)
train = [train[index] for index in np.random.default_rng(0).permutation(len(train))]

FEW_BODY = [
    Term(Distance2b(cutoff=5.0), SquaredExponential(theta=1.0), n_sparse=25),
    Term(Angle3b(cutoff=3.5), SquaredExponential(delta=0.1, theta=1.0), n_sparse=200),
]
SMOOTH = SOAP(cutoff=5.0, n_max=8, l_max=6, atom_sigma=0.5)
MANY_BODY = [Term(SMOOTH, Polynomial(zeta=4), n_sparse=600)]


def fit(terms, frames, baseline):
    trainer = GAPTrainer(terms, baseline=baseline, noise=Noise(force=0.1, virial=None))
    return GAPCalculator(trainer.fit(frames))


def errors(calculator):
    energy = [
        (calculator.get_potential_energy(a) - a.get_potential_energy()) / len(a) for a in test
    ]
    forces = np.concatenate([calculator.get_forces(atoms) - atoms.get_forces() for atoms in test])
    return 1000 * np.abs(energy).mean(), np.abs(forces).mean()


BASELINES = {
    "no baseline": lambda frames: None,
    "over SW": lambda frames: StillingerWeber(),
    "over SW + 2+3-body GAP": lambda frames: fit(FEW_BODY, frames, StillingerWeber()),
}
figure, panels = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for name, baseline_for in BASELINES.items():
    curve = []
    for size in arguments.sizes:
        curve.append(errors(fit(MANY_BODY, train[:size], baseline_for(train[:size]))))
        print(f"{name:<24}{size:4} frames {curve[-1][0]:7.2f} meV/atom {curve[-1][1]:7.4f} eV/Å")
    for panel, values in zip(panels, np.transpose(curve), strict=True):
        panel.loglog(arguments.sizes, values, "o-", label=name)
for panel, title in zip(panels, ("energy MAE (meV/atom)", "force MAE (eV/Å)"), strict=True):
    panel.set(xlabel="training frames", ylabel=title)
panels[0].legend()
figure.savefig("learning_curves.png", dpi=130)
