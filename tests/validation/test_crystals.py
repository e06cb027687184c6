"""Crystals are found in the data, and their properties are those of other sources."""

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk, fcc111
from ase.calculators.emt import EMT

from ase_gap.baselines import StillingerWeber
from ase_gap.validation.crystals import crystals_in
from tests.support import assert_close, attach, crystal_frames, shaken
from tests.validation.test_check import landmarks_of, model_of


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
