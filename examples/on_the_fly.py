"""Melt copper, learning the forces on the way. ASE's EMT stands in for DFT."""

import numpy as np
from ase import units
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.md import Langevin

from ase_gap import GAPCalculator
from ase_gap.learning import LearningCalculator

rng = np.random.default_rng(0)
atoms = bulk("Cu", a=3.75, cubic=True).repeat(2)
atoms.calc = learner = LearningCalculator(EMT(), "copper_learnt.xyz")

dynamics = Langevin(
    atoms, 5 * units.fs, temperature_K=300, friction=0.005 / units.fs, fixcm=False, rng=rng
)
for temperature in range(300, 3001, 300):
    dynamics.set_temperature(temperature_K=temperature)
    start = atoms.get_positions()
    dynamics.run(300)
    moves = atoms.positions - start
    spread = np.sqrt(moves.var(axis=0).sum())
    print(f"{temperature:5} K: moved {spread:.2f} Å, {learner.n_reference_calls} reference calls")
print(
    f"The reference was called on {learner.n_reference_calls / learner.n_calls:.1%} of the steps."
)

atoms.calc, misses = GAPCalculator(learner.model), []
for _ in range(20):
    dynamics.run(25)
    misses.append(atoms.get_forces() - EMT().get_forces(atoms))
print(f"Force RMSE on fresh frames of the liquid: {np.sqrt(np.mean(np.square(misses))):.4f} eV/Å")
