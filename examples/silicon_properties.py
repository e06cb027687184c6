"""Needs a model of silicon, such as `ase-gap fit` writes.

It prints the lattice constant, the elastic constants and the vacancy energy, and then runs hot MD.

python silicon_properties.py si.h5
"""

import argparse

import numpy as np
from ase import units
from ase.build import bulk
from ase.filters import FrechetCellFilter
from ase.md import Langevin
from ase.neighborlist import neighbor_list
from ase.optimize import BFGS
from ase.stress import voigt_6_to_full_3x3_strain

from ase_gap import GAPCalculator

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("model")
parser.add_argument("--picoseconds", type=int, default=20)
arguments = parser.parse_args()
calculator = GAPCalculator(arguments.model)


def relaxed(atoms, cell_too=False):
    atoms.calc = calculator
    BFGS(FrechetCellFilter(atoms) if cell_too else atoms, logfile=None).run(fmax=1e-3, steps=500)
    return atoms


def stiffness(crystal, component, amount=0.005):
    stresses = []
    for sign in (1, -1):
        strained = crystal.copy()
        deformation = voigt_6_to_full_3x3_strain(sign * amount * np.eye(6)[component])
        strained.set_cell(crystal.cell @ deformation, scale_atoms=True)
        stresses.append(relaxed(strained).get_stress())
    return (stresses[0] - stresses[1]) / (2 * amount) / units.GPa


crystal = relaxed(bulk("Si", cubic=True), cell_too=True)
per_atom = crystal.get_potential_energy() / len(crystal)
print(f"Lattice constant {crystal.cell.lengths().mean():.3f} Å")
stretch, shear = stiffness(crystal, 0), stiffness(crystal, 3)
print(f"C11 {stretch[0]:.0f}, C12 {stretch[1]:.0f}, C44 {shear[3]:.0f} GPa")

vacancy = crystal.repeat(3)[1:]
vacancy.rattle(0.02)
print(f"Vacancy energy {relaxed(vacancy).get_potential_energy() - len(vacancy) * per_atom:.2f} eV")

hot = crystal.repeat(3)
hot.calc, rng = calculator, np.random.default_rng(0)
dynamics = Langevin(
    hot, 2 * units.fs, temperature_K=2500, friction=0.01 / units.fs, fixcm=False, rng=rng
)
for picosecond in range(1, arguments.picoseconds + 1):
    closest = np.inf
    for _ in range(10):
        dynamics.run(50)
        closest = min(closest, neighbor_list("d", hot, 2.6).min())
    print(
        f"{picosecond:3} ps: {hot.get_temperature():5.0f} K, closest pair {closest:.2f} Å, "
        f"{hot.get_potential_energy() / len(hot) - per_atom:.3f} eV/atom above the crystal"
    )
