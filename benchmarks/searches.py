"""Random searches for holes in every kind of model, by another optimiser than the fit's own."""

import warnings

import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.filters import UnitCellFilter
from ase.optimize import LBFGS
from fence import common_molecules, training_frames
from front import main
from processes import print_table
from watching import loaded

from ase_gap import GAPCalculator
from ase_gap.geometry.copies import bare
from ase_gap.geometry.molecules import bonds_of
from ase_gap.geometry.packing import random_cell, random_liquid

ALLOYS = "Nb", "Mo", "Ta", "W", "MoTa", "NbW", "NbMoTaW"
CELLS, ARRANGEMENTS, STEPS = 12, 6, 200


def lowest_energy(model, atoms):
    """Relax the atoms and any cell in place, and return their energy per atom."""
    atoms.calc = GAPCalculator(model, threads=1)
    LBFGS(UnitCellFilter(atoms) if atoms.pbc.all() else atoms, logfile=None).run(0.02, STEPS)
    return atoms.get_potential_energy() / len(atoms)


def lowest_random_cell(model, formula, crystals, rng):
    """Return by how many eV/atom it lies above the lowest of the crystals."""
    ground = min(lowest_energy(model, crystal) for crystal in crystals)
    volume, found = crystals[0].get_volume() / len(crystals[0]), []
    for size in np.resize((4, 8), CELLS):
        numbers = np.resize(Atoms(formula).numbers, size)
        cell = random_cell(numbers, size * volume * rng.uniform(0.8, 1.3), rng)
        found.append(lowest_energy(model, cell))
    return f"{min(found) - ground:.2f}"


def on_bcc(formula, rng):
    """Return the ordered bcc crystal of a formula, and some in which the elements are shuffled."""
    crystals = [bulk("W", a=3.24, cubic=True).repeat((2, 2, 1)) for _ in range(ARRANGEMENTS)]
    for index, crystal in enumerate(crystals):
        numbers = np.resize(Atoms(formula).numbers, len(crystal))
        crystal.numbers = rng.permutation(numbers) if index else numbers
    return crystals


def solids(bench):
    rows = []
    for title, model in loaded(bench, "NbMoTaW").items():
        rng = np.random.default_rng(1)
        row = [lowest_random_cell(model, alloy, on_bcc(alloy, rng), rng) for alloy in ALLOYS]
        rows.append([title, *row])
    print_table("The lowest random cell (eV/atom above the crystal)", ["model", *ALLOYS], rows)


def packed(molecules, rng):
    """Return a random cell of about 50 atoms, in which no two of the molecules are entangled."""
    count = round(50 / len(molecules[0]))
    while True:
        chosen = [molecules[index] for index in rng.integers(len(molecules), size=count)]
        cell = random_liquid(chosen, rng)
        if len(bonds_of(cell, 1.3)) == sum(len(bonds_of(one, 1.3)) for one in chosen):
            return cell


def molecules(bench):
    rows = []
    for name in ("3BPA", "solvent"):
        kinds = common_molecules(training_frames(name))
        for title, model in loaded(bench, name).items():
            rng, whole, loose, reactions = np.random.default_rng(1), [], [], 0
            for kind in kinds:
                free = min(lowest_energy(model, bare(molecule)) for molecule in kind[:5])
                for _ in range(CELLS // len(kinds)):
                    bonds = bonds_of(cell := packed(kind, rng), 1.3)
                    whole.append(lowest_energy(model, cell) - free)
                    reactions += bool(bonds_of(cell, 1.1) - bonds or bonds - bonds_of(cell, 1.6))
                    cell = random_cell(kind[0].numbers, len(kind[0]) * rng.uniform(7, 12), rng)
                    loose.append(lowest_energy(model, cell) - free)
            found = f"{min(whole):.2f}", f"{reactions} of {len(whole)}", f"{min(loose):.2f}"
            rows.append([f"{name}, {title}", *found])
    header = ["model", "packed molecules", "of those, reacted", "their atoms at random"]
    print_table("The lowest random cell (eV/atom above the free molecule)", header, rows)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "this run leans on")
    main(__doc__, (solids, molecules), None)
