"""Crystals are found in the data, and their properties are those of other sources."""

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk, fcc111
from ase.calculators.emt import EMT
from scipy.special import erfc

from ase_gap import GAPCalculator, GAPTrainer
from ase_gap.baselines import PairTable, StillingerWeber
from ase_gap.validation import phonons
from ase_gap.validation.crystals import crystals_in
from tests.support import assert_close, attach, crystal_frames, label, shaken
from tests.validation.test_check import landmarks_of, model_of

pytestmark = pytest.mark.slow


def crystals_of(calculator, frames):
    elements = {name for atoms in frames for name in atoms.symbols}
    return crystals_in(landmarks_of(model_of(calculator, elements), frames), 1)


def test_warm_silicon_has_the_closed_forms_of_stillinger_weber():
    """At its minimum the potential has two force constants, for stretching and for bending."""
    (crystal,) = crystals_of(StillingerWeber(), crystal_frames()[:3])
    assert crystal.name == "Si (Fd-3m)" and crystal.is_cubic and crystal.is_stable
    bond = 2 ** (1 / 6) * 2.0951
    assert_close(crystal.cell.cell.lengths(), a := 4 * bond / 3**0.5, 1e-4)
    pair = [
        StillingerWeber().get_forces(Atoms("Si2", [(0, 0, 0), (bond + d, 0, 0)]))
        for d in (-1e-4, 1e-4)
    ]
    stretch = (pair[0] - pair[1])[1, 0] / 2e-4
    bend = 2.1683 * 21 * np.exp(2 * 1.2 / (2 ** (1 / 6) - 1.8))  # times (cos θ + 1/3)²
    bulk_modulus, shear = stretch / (3 * a), 512 * bend / (9 * a**3)
    c11, c12 = crystal.stiffness[0, :2] * units.GPa
    assert_close([(c11 + 2 * c12) / 3 / bulk_modulus, (c11 - c12) / shear], 1, 2e-3)
    assert crystal.bulk_modulus * units.GPa == pytest.approx(bulk_modulus, rel=0.01)
    optical = np.sqrt(2 * (4 * stretch / 3 + 512 * bend / (27 * bond**2)) / 28.085)
    terahertz = optical * 1000 * units.fs / (2 * np.pi)
    assert_close(crystal.frequencies[0], [0, 0, 0, terahertz, terahertz, terahertz], 0.03)


def test_a_hexagonal_crystal_has_matscipys_elastic_constants():
    elasticity = pytest.importorskip("matscipy.elasticity")
    from ase.optimize import BFGS

    (crystal,) = crystals_of(EMT(), [shaken(bulk("Cu", "hcp", 2.55).repeat(2), 0, 0.02, 0.003)])
    assert crystal.name == "Cu (P6_3/mmc)" and not crystal.is_cubic
    options = {"delta": 1e-3, "optimizer": BFGS, "fmax": 1e-5, "logfile": None, "verbose": False}
    expected = elasticity.fit_elastic_constants(attach(crystal.cell, EMT()), **options)[0]
    assert_close(crystal.stiffness, expected / units.GPa, 0.5)


def test_slabs_vacancies_and_clusters_are_no_crystals_and_an_unstable_one_is_told():
    slab, vacancy = fcc111("Cu", (1, 1, 4), vacuum=6, periodic=True), bulk("Cu").repeat(3)[1:]
    frames = [slab, vacancy, Atoms(vacancy.numbers, vacancy.positions), bulk("Cu", "sc", 2.4)]
    for index, atoms in enumerate(frames):
        atoms.info["config_type"] = str(index)
    (crystal,) = crystals_of(EMT(), frames)
    assert crystal.name == "Cu (Pm-3m)" and not crystal.is_stable


def rock_salt_frames():
    """Born and Mayer's repulsion, with a screened Coulomb term."""
    r = np.linspace(1, 9, 400)
    coulomb = 14.4 * erfc(0.15 * r) / r * (1 - (r / 9) ** 4) ** 3
    walls = {"Na-Na": 424, "Na-Cl": 1256, "Cl-Cl": 3485}
    curves = {
        pair: (r, wall * np.exp(-r / 0.317) + (-1 if pair == "Na-Cl" else 1) * coulomb)
        for pair, wall in walls.items()
    }
    crystal = bulk("NaCl", "rocksalt", 5.64).repeat(3)
    return [label(shaken(crystal, seed, 0.08, 0.02), PairTable(curves)) for seed in range(8)]


def phonopys(crystal, calculator, repeats, waves):
    phonopy = pytest.importorskip("phonopy")
    cell = phonopy.structure.atoms.PhonopyAtoms(
        crystal.get_chemical_symbols(),
        cell=crystal.cell[:],
        positions=crystal.positions,
        masses=crystal.get_masses(),
    )
    peer = phonopy.Phonopy(cell, np.diag(repeats), np.eye(3), is_symmetry=False)
    peer.generate_displacements(1e-3, is_plusminus=True)
    peer.forces = [
        calculator.get_forces(Atoms(one.symbols, one.positions, cell=one.cell, pbc=True))
        for one in peer.supercells_with_displacements
    ]
    peer.produce_force_constants()
    peer.run_qpoints(waves)
    return peer.qpoints.frequencies


def test_rock_salt_is_stable_and_has_phonopys_phonons():
    frames = rock_salt_frames()
    model = GAPTrainer(preset="fast").fit(frames)
    (crystal,) = crystals_in(landmarks_of(model, frames), 1)
    assert crystal.name == "NaCl (Fm-3m)" and crystal.is_stable and crystal.is_converged
    primitive = Atoms("NaCl", cell=crystal.path.cell, pbc=True)
    primitive.set_scaled_positions([(0, 0, 0), (0.5, 0.5, 0.5)])
    expected = phonopys(primitive, GAPCalculator(model), (8, 8, 8), crystal.path.kpts)
    assert_close(crystal.frequencies, expected, 0.005)


@pytest.mark.parametrize("most_atoms", [3000, 30])
def test_phonons_of_unknown_range_converge_or_say_that_they_have_not(most_atoms, monkeypatch):
    monkeypatch.setattr(phonons, "_MOST_ATOMS", most_atoms)
    alloy = bulk("CuAu", "cesiumchloride", 3.0)
    alloy.set_cell([(2.8, 0, 0), (2.8, 2.8, 0), (0, 0, 3.6)])  # which is not the shortest basis
    alloy.positions[1] = 1.4, 1.4, 1.8
    waves = np.random.default_rng(0).uniform(-0.5, 0.5, (5, 3))
    found = phonons.phonons_of(alloy, EMT(), np.inf, waves)
    miss = np.abs(found.frequencies - phonopys(alloy, EMT(), (8, 8, 6), waves)).max()
    assert found.is_converged == (miss < 0.02) == (most_atoms > 30) and found.softest > -0.01
