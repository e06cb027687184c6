"""Relax the atoms and the cell of strained copper together."""

from ase.build import bulk
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS
from copper import fit_copper

from ase_gap import GAPCalculator

atoms = bulk("Cu", a=3.6, cubic=True)
atoms.set_cell(atoms.cell * [1.04, 0.98, 1.02], scale_atoms=True)
atoms.rattle(0.05)
atoms.calc = GAPCalculator(fit_copper())

BFGS(FrechetCellFilter(atoms)).run(fmax=1e-3)
print(f"Relaxed to the lattice constant {atoms.cell.lengths().mean():.3f} Å (EMT's own is 3.590)")
