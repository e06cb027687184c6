"""The materials of benchmarks/learning.py, and the properties by which it judges a potential."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.md.langevin import Langevin
from ase.spacegroup import crystal

from ase_gap.baselines import StillingerWeber
from ase_gap.cli.reference_option import FOUNDATION_MODELS
from ase_gap.geometry.copies import bare
from ase_gap.geometry.lattices import compact_supercell, primitive_of
from ase_gap.validation.crystals import elastic_constants, relaxed
from ase_gap.validation.probes.barostat import STEPS_BETWEEN_MOVES, Barostat

_STEP, _STEPS_BETWEEN_SAMPLES = 2 * units.fs, 200
_MELTING_STEPS, _MELTING_HEAT = 1000, 2.0  # at this many times the temperature
_FLOWED = 3.0  # Å, further than the atoms of a solid move
_ATOMS, _DISPLACEMENT = 110, 0.02  # more than any call has, and Å
SEVENNET = partial(FOUNDATION_MODELS["sevennet"][1], "")


class Case(NamedTuple):
    """A crystal, its reference, the temperature in K, and the mesh of its phonons."""

    start: Atoms
    reference: Callable
    temperature: float
    mesh: tuple


def alloy(host, guest, a):
    """Return the L1₂ crystal host₃guest."""
    atoms = bulk(host, "fcc", a, cubic=True)
    atoms.symbols[0] = guest
    return atoms


def perovskite(formula, a):
    places = [(0, 0, 0), (0.5, 0.5, 0.5), *(0.5 - 0.5 * np.eye(3))]
    return Atoms(formula, scaled_positions=places, cell=[a] * 3, pbc=True)


def spinel(elements, a, u):
    places = [(1 / 8,) * 3, (1 / 2,) * 3, (u,) * 3]
    return crystal(elements, places, spacegroup=227, setting=2, cellpar=[a] * 3 + [90] * 3)


MATERIALS = {
    "LiCl": Case(bulk("LiCl", "rocksalt", 5.14, cubic=True), SEVENNET, 1200, (6, 6, 6)),
    "MgO": Case(bulk("MgO", "rocksalt", 4.25, cubic=True), SEVENNET, 3400, (6, 6, 6)),
    "Si": Case(bulk("Si", cubic=True), SEVENNET, 2000, (6, 6, 6)),
    "Mg": Case(bulk("Mg"), SEVENNET, 1100, (6, 6, 4)),
    "BaZrO3": Case(perovskite("BaZrO3", 4.23), SEVENNET, 3200, (4, 4, 4)),
    "KMgF3": Case(perovskite("KMgF3", 4.05), SEVENNET, 1800, (4, 4, 4)),
    "MgAl2O4": Case(spinel("MgAlO", 8.16, 0.2635), SEVENNET, 3000, (2, 2, 2)),
    "Cu3Au": Case(alloy("Cu", "Au", 3.75), EMT, 2000, (4, 4, 4)),
    "SW": Case(bulk("Si", cubic=True), StillingerWeber, 2000, (6, 6, 6)),
}


def static_properties(case, calculator):
    """Return the relaxed crystal's properties, in Å, GPa, THz and eV.

    Each element's vacancy is relaxed, and the atom that it lacks counts for the mean energy.
    """
    cell = relaxed(case.start, calculator, cell_too=True, force=1e-3)
    unit = (
        primitive_of(case.start) if len(primitive_of(case.start)) < len(cell) else case.start.copy()
    )
    unit.set_cell(unit.cell @ np.linalg.solve(case.start.cell, cell.cell), scale_atoms=True)
    per_atom = cell.get_potential_energy() / len(cell)
    host, vacancies = compact_supercell(unit, _ATOMS), []
    for site in np.unique(host.numbers, return_index=True)[1]:
        atoms = relaxed(host[np.arange(len(host)) != site], calculator, cell_too=False, force=0.02)
        vacancies.append(atoms.get_potential_energy() - per_atom * len(atoms))
    stiffness = elastic_constants(cell, calculator, strain=0.01)
    return {
        "lattice": cell.cell.lengths(),
        "elastic": stiffness[[0, 0, 0, 2, 3], [0, 1, 2, 2, 3]],
        "phonons": phonons(unit, calculator, case.mesh),
        "vacancies": np.array(vacancies),
    }


def phonons(unit, calculator, mesh):
    """Return phonopy's frequencies at all the wave vectors that its supercell holds."""
    from phonopy import Phonopy
    from phonopy.structure.atoms import PhonopyAtoms

    cell = PhonopyAtoms(list(unit.symbols), cell=unit.cell[:], positions=unit.positions)
    phonopy = Phonopy(cell, np.diag(mesh), primitive_matrix=np.eye(3), symprec=1e-2)
    phonopy.generate_displacements(_DISPLACEMENT, is_plusminus=True)
    phonopy.forces = [
        calculator.get_forces(Atoms(one.symbols, one.positions, cell=one.cell, pbc=True))
        for one in phonopy.supercells_with_displacements
    ]
    phonopy.produce_force_constants()
    phonopy.symmetrize_force_constants()
    phonopy.run_qpoints(np.array(list(np.ndindex(*mesh))) / mesh)
    return phonopy.qpoints.frequencies


def melt_of(case, calculator, count=10, pressure=0.0):
    """Melt about 100 atoms with the calculator, and return snapshots at a pressure in GPa."""
    atoms = crystal_cell(case, calculator)
    atoms.set_cell(atoms.cell * 1.05, scale_atoms=True)
    heat = _MELTING_HEAT * case.temperature
    options = {"friction": 0.01 / units.fs, "fixcm": False, "rng": np.random.default_rng(0)}
    Langevin(atoms, _STEP, temperature_K=heat, **options).run(_MELTING_STEPS)
    snapshots = snapshots_of(atoms, case.temperature, count, options["rng"], pressure)
    first, last = (snapshots[n].get_scaled_positions(wrap=False) for n in (0, -1))
    assert np.linalg.norm((last - first) @ atoms.cell, axis=1).max() > _FLOWED, "it has not melted"
    return snapshots


def crystal_cell(case, calculator):
    atoms = compact_supercell(primitive_of(case.start), _ATOMS)
    atoms.calc = calculator
    return atoms


def snapshots_of(atoms, temperature, count, rng, pressure=0.0):
    """Run the atoms at this temperature and pressure, and return later snapshots."""
    options = {"friction": 0.01 / units.fs, "fixcm": False, "rng": rng}
    md, snapshots = Langevin(atoms, _STEP, temperature_K=temperature, **options), []
    md.attach(Barostat(atoms, [1] * len(atoms), pressure, temperature), STEPS_BETWEEN_MOVES)
    md.run(2 * _STEPS_BETWEEN_SAMPLES)
    for _ in range(count):
        md.run(_STEPS_BETWEEN_SAMPLES)
        snapshots.append(bare(atoms))
    return snapshots
