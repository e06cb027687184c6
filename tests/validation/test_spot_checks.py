"""What a few calls tell of a reference, against its properties as many calls find them."""

from types import SimpleNamespace

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.calculator import Calculator
from ase.calculators.emt import EMT
from ase.calculators.mixing import LinearCombinationCalculator
from ase.md.langevin import Langevin

from ase_gap import GAPModel
from ase_gap.baselines import StillingerWeber
from ase_gap.validation.crystals import elastic_constants, relaxed
from ase_gap.validation.phonons import phonons_of
from ase_gap.validation.probes.barostat import STEPS_BETWEEN_MOVES, Barostat
from ase_gap.validation.spot_checks import PHONON, Comparison, compared, structures_to_check
from ase_gap.validation.verdict import against_the_reference
from tests.support import label


def checked(unit, model, reference, pressure=0.0, properties=("energy", "forces", "stress")):
    unit = relaxed(unit, model, cell_too=True, pressure=pressure)
    setting = pressure, 16, 7, "stress" in properties, np.random.default_rng(0)
    frames = [
        label(one, reference, properties) for one in structures_to_check(unit, model, *setting)
    ]
    return frames, compared(frames, model)


def test_five_calls_give_the_references_lattice_stiffness_and_phonons():
    model, reference = StillingerWeber(), StillingerWeber(sigma=2.098, lambda_=24)
    frames, found = checked(bulk("Si"), model, reference)
    rows = {row.name: row for row in found}
    assert len(frames) == 5 and [row.name for row in found[:4]] == ["a", "C11", "C12", "C44"]
    for side, calculator in ("model", model), ("reference", reference):
        cell = relaxed(bulk("Si", cubic=True), calculator, cell_too=True)
        assert getattr(rows["a"], side) == pytest.approx(cell.cell[0, 0], abs=1e-3)
        stiffness = elastic_constants(cell, calculator)[[0, 0, 3], [0, 1, 3]]
        assert [getattr(row, side) for row in found[1:4]] == pytest.approx(stiffness, rel=0.02)
        special = np.array([(0, 0, 0), (0.5, 0, 0.5), (0.5, 0.5, 0.5)])  # Γ, X and L
        exact = phonons_of(frames[0], calculator, 8.0, special).frequencies.ravel()[3:]
        ours = np.array([getattr(row, side) for row in found if row.kind == PHONON])
        misses = np.abs(ours[:, None] - exact)
        assert max(misses.min(axis=0).max(), misses.min(axis=1).max()) < 0.05
    assert rows["a"].error == pytest.approx(1 - 2.0951 / 2.098, rel=0.05)
    assert min(rows["C11"].error, max(row.error for row in found[4:])) > 0.02


def test_a_hexagonal_crystal_under_pressure_that_is_stiffer_by_a_known_factor():
    reference = LinearCombinationCalculator([EMT()], [1.21])
    frames, found = checked(bulk("Cu", "hcp", 2.54), EMT(), reference, pressure=5)
    assert len(frames) == 7
    assert [row.name for row in found[:8]] == ["a", "c", "C11", "C12", "C13", "C33", "C44", "C66"]
    cell = relaxed(frames[0], reference, cell_too=True, pressure=5).cell.lengths()[[0, 2]]
    assert [row.reference for row in found[:2]] == pytest.approx(cell, abs=2e-3)
    for row in found[2:]:
        assert row.reference / row.model == pytest.approx(1.1 if row.kind == PHONON else 1.21, 0.01)


def test_without_stresses_only_phonons_are_checked_and_without_symmetry_nothing():
    model = StillingerWeber()
    frames, found = checked(bulk("Si"), model, model, properties=("energy", "forces"))
    assert len(frames) == 2 and {row.kind for row in found} == {PHONON}
    assert max(row.error for row in found) < 1e-9 and not compared(frames[:1], model)
    disordered = bulk("Si").repeat(2)
    disordered.rattle(0.3)
    assert not structures_to_check(disordered, model, 0, 64, 7, True, np.random.default_rng(0))


@pytest.mark.parametrize(
    ("crystal", "error", "grades"),
    [("Si", 0.02, ["GOOD"]), ("Cu3Au", 0.04, ["CAUTION"]), ("LiCl", 0.02, ["GOOD", "CAUTION"])],
)
def test_the_verdict_doubts_a_large_miss_and_a_polar_crystal(crystal, error, grades):
    rows = [Comparison(crystal, PHONON, "mode 1", "THz", 3, 3.1, miss) for miss in (error, 0)]
    found = SimpleNamespace(comparisons=rows, model=GAPModel(terms=(), e0={"Si": 0}))
    assert [reason.grade.name for reason in against_the_reference(found)] == grades


class Springs(Calculator):
    """An ideal gas of dimers, whose bonds are far from their length at rest."""

    implemented_properties = ["energy", "forces", "stress"]

    def calculate(self, atoms, *_):
        bonds = atoms.positions[1::2] - atoms.positions[::2]
        forces = np.stack([bonds, -bonds], axis=1).reshape(-1, 3)
        stress = np.append((bonds**2).sum(axis=0), [0] * 3) / atoms.get_volume()
        self.results = {"energy": np.sum(bonds**2) / 2, "forces": forces, "stress": stress}


def test_the_barostat_gives_an_ideal_gas_of_molecules_its_volume_and_leaves_their_bonds():
    gas = Atoms("N20", np.random.default_rng(0).random((20, 3)) * 7, cell=[7] * 3, pbc=True)
    gas.calc, bonds = Springs(), np.diff(gas.positions, axis=0)[::2]
    barostat = Barostat(gas, [2] * 10, 1.0, 1500)
    for _ in range(150):
        barostat()
    assert gas.get_volume() == pytest.approx(10 * units.kB * 1500 / units.GPa, rel=1e-6)
    assert np.diff(gas.positions, axis=0)[::2] == pytest.approx(bonds)


def test_the_barostat_squeezes_a_warm_crystal_within_a_short_run():
    atoms = bulk("Si", cubic=True).repeat(2)
    atoms.calc, pressures = StillingerWeber(), []
    options = {"friction": 0.02 / units.fs, "fixcm": False, "rng": np.random.default_rng(0)}
    md = Langevin(atoms, 2 * units.fs, temperature_K=300, **options)
    md.attach(Barostat(atoms, [1] * len(atoms), 10.0, 300), STEPS_BETWEEN_MOVES)
    md.attach(lambda: pressures.append(-atoms.get_stress(include_ideal_gas=True)[:3].mean()))
    md.run(300)
    assert np.mean(pressures[150:]) / units.GPa == pytest.approx(10, abs=0.1)
