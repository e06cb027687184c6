"""Run NVE dynamics of copper from a saved model, and write a trajectory."""

import numpy as np
from ase import units
from ase.build import bulk
from ase.md import VelocityVerlet
from copper import fit_copper

from ase_gap import GAPCalculator

fit_copper().save("copper.h5")

atoms = bulk("Cu", a=3.6, cubic=True).repeat(3)
atoms.calc = GAPCalculator("copper.h5")
thermal = np.sqrt(atoms.get_masses()[:, None] * units.kB * 1000)
atoms.set_momenta(thermal * np.random.default_rng(0).standard_normal((len(atoms), 3)))

start = atoms.get_total_energy()
VelocityVerlet(atoms, 2 * units.fs, trajectory="copper.traj", logfile="-", loginterval=50).run(500)
drift = 1000 * abs(atoms.get_total_energy() - start) / len(atoms)
print(f"In 1 ps the total energy drifted by {drift:.3f} meV/atom")
