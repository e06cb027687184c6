"""The properties by which benchmarks/learning.py judges a potential against its reference."""

import numpy as np
from ase import units
from ase.build import bulk, surface
from ase.calculators.emt import EMT
from ase.md.langevin import Langevin

from ase_gap.baselines import StillingerWeber
from ase_gap.validation.crystals import elastic_constants, relaxed

TEMPERATURE = 2000.0  # K
_STEP, _STEPS_BETWEEN_SAMPLES = 2 * units.fs, 250
_MELTING_STEPS, _MELTING_HEAT = 1000, 2.0  # at this many times the temperature
_FLOWED = 3.0  # Å, further than the atoms of a solid move


def alloy(host, guest, a):
    """Return the L1₂ crystal host₃guest."""
    atoms = bulk(host, "fcc", a, cubic=True)
    atoms.symbols[0] = guest
    return atoms


#: The cubic cell to start from, and the reference.
MATERIALS = {
    "Cu3Au": (alloy("Cu", "Au", 3.75), EMT),
    "Si": (bulk("Si", cubic=True), StillingerWeber),
    "Ni3Al": (alloy("Ni", "Al", 3.57), EMT),
}


def static_properties(start, calculator):
    """Return the relaxed crystal's properties by name, in Å, GPa, eV and J/m².

    Defects are relaxed in 3 × 3 × 3 cells, which are larger than any that `learn` labels. Each
    atom that is added or taken away counts for the crystal's mean energy.
    """
    cell = relaxed(start, calculator, cell_too=True)
    per_atom = cell.get_potential_energy() / len(cell)

    def excess(atoms):
        return relaxed(atoms, calculator, cell_too=False, force=2e-3).get_potential_energy() - (
            per_atom * len(atoms)
        )

    stiffness = elastic_constants(cell, calculator)
    found = {"lattice constant": cell.cell[0, 0], "C11": stiffness[0, 0], "C12": stiffness[0, 1]}
    found["C44"] = stiffness[3, 3]
    host = cell.repeat(3)
    sites = {name: host.get_chemical_symbols().index(name) for name in sorted(set(host.symbols))}
    for name, site in sites.items():
        found[f"vacancy {name}"] = excess(host[np.arange(len(host)) != site])
        for other in sites.keys() - {name}:
            antisite = host.copy()
            antisite.symbols[site] = other
            found[f"antisite {other} on {name}"] = excess(antisite)
    if len(sites) == 2:
        pair = host.copy()
        pair.numbers[list(sites.values())] = host.numbers[list(sites.values())[::-1]]
        found["antisite pair"] = excess(pair)
    shifted = cell.copy()
    shifted.positions -= 0.01  # so that diamond is cut between its double layers
    slab = surface(shifted, (1, 1, 1), 8, vacuum=8.0, periodic=True)
    found["surface (111)"] = excess(slab) / (2 * slab.cell.area(2)) * units.m**2 / units.J
    return {name: float(value) for name, value in found.items()}


def melt_of(start, calculator, reference, picoseconds=20.0):
    """Melt over 100 atoms with the calculator, run them, and return snapshots with true forces."""
    atoms, snapshots = start.repeat(3 if len(start) < 8 else (3, 3, 2)), []
    atoms.calc = calculator
    options = {"friction": 0.01 / units.fs, "fixcm": False, "rng": np.random.default_rng(0)}
    heat = _MELTING_HEAT * TEMPERATURE
    Langevin(atoms, _STEP, temperature_K=heat, **options).run(_MELTING_STEPS)
    md = Langevin(atoms, _STEP, temperature_K=TEMPERATURE, **options)
    md.run(_STEPS_BETWEEN_SAMPLES)
    for _ in range(round(picoseconds * 1000 * units.fs / _STEP / _STEPS_BETWEEN_SAMPLES)):
        md.run(_STEPS_BETWEEN_SAMPLES)
        snapshots.append((atoms.copy(), reference.get_forces(atoms)))
    moved = np.linalg.norm(snapshots[-1][0].positions - snapshots[0][0].positions, axis=1)
    assert np.median(moved) > _FLOWED, "it has not melted"
    return snapshots


def force_error(calculator, snapshots):
    errors = [calculator.get_forces(atoms) - forces for atoms, forces in snapshots]
    return float(np.sqrt(np.mean(np.square(errors))))
