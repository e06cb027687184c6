"""Baselines: right in themselves, added back, stored, and never silently missing."""

import copy
import pickle

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.calculator import PropertyNotImplementedError
from ase.calculators.emt import EMT
from ase.calculators.lj import LennardJones
from ase.calculators.morse import MorsePotential

from ase_gap import GAPCalculator, GAPError, GAPModel, GAPTrainer, Noise
from ase_gap.baselines import ZBL, PairTable, StillingerWeber
from ase_gap.baselines.adapters import as_potential
from ase_gap.formats.model_files import read_model
from tests.support import (
    PAIR,
    assert_close,
    assert_matches_finite_differences,
    assert_same_predictions,
    attach,
    awkward_cells,
    carbide,
    label,
    shaken,
    silicon,
)


class Doubled(LennardJones):
    """Shares its parent's parameters, but not its energies."""

    implemented_properties = ["energy", "forces"]

    def calculate(self, *args, **kwargs):
        super().calculate(*args, **kwargs)
        self.results = {name: 2 * self.results[name] for name in self.implemented_properties}


def doubled(epsilon=0.01):
    return Doubled(sigma=2.0, epsilon=epsilon, rc=4.0, smooth=True)


def matscipy_silicon():
    manybody = pytest.importorskip("matscipy.calculators.manybody")
    from matscipy.calculators.manybody.explicit_forms import stillinger_weber as forms

    return manybody.Manybody(**forms.StillingerWeber(forms.Stillinger_Weber_PRB_31_5262_Si))


def copper(seed):
    return shaken(bulk("Cu", cubic=True), seed, rattle=0.08, strain=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_stillinger_weber_matches_matscipy(seed):
    atoms = shaken(silicon(seed, repeat=2), seed, rattle=0.3)
    assert_same_predictions(StillingerWeber(), matscipy_silicon(), atoms, 1e-9)


def test_stillinger_weber_diamond_has_two_bonds_of_epsilon_per_atom():
    crystal = attach(bulk("Si", a=2.0951 * 2 ** (1 / 6) * 4 / 3**0.5), StillingerWeber())
    assert_close(crystal.get_potential_energies(), [-2 * 2.1683] * 2, 1e-8)


@pytest.mark.parametrize("cell", awkward_cells())
def test_stillinger_weber_matches_finite_differences(cell):
    atoms = awkward_cells()[cell]
    atoms.symbols[:] = "Ge"
    assert_matches_finite_differences(attach(atoms, StillingerWeber(element="Ge", q=0.5)), 1e-7)


def test_stillinger_weber_refuses_other_elements():
    with pytest.raises(GAPError, match="only Si.*holds Ge"):
        attach(bulk("Ge"), StillingerWeber()).get_potential_energy()


@pytest.mark.parametrize(
    "make",
    [
        lambda: StillingerWeber(element="Cu", epsilon=0.05, sigma=1.9),
        lambda: EMT(asap_cutoff=True),
        lambda: LennardJones(sigma=np.float64(2.3), epsilon=0.1, rc=5, smooth=True),
        lambda: MorsePotential(r0=2.6, epsilon=0.2, rho0=4),
    ],
)
def test_built_in_baselines_are_added_back_and_stored(make, tmp_path):
    model = GAPTrainer([PAIR], baseline=make()).fit([label(copper(n), EMT()) for n in range(5)])
    model.save(tmp_path / "model.h5")
    atoms = attach(copper(9), GAPCalculator(tmp_path / "model.h5"))
    parts = [attach(atoms, GAPModel(terms=model.terms, e0=model.e0)), attach(atoms, make())]
    for getter in ("get_potential_energy", "get_forces", "get_stress", "get_potential_energies"):
        assert_close(
            getattr(atoms, getter)(), sum(getattr(part, getter)() for part in parts), 1e-10
        )
    assert_matches_finite_differences(atoms, 1e-5)
    for clone in (pickle.loads(pickle.dumps(atoms)), copy.deepcopy(atoms)):
        assert_same_predictions(clone.calc, model, copper(10), 1e-10)

    assert_same_predictions(GAPCalculator(model, baseline=make()), model, copper(10), 1e-10)
    with pytest.raises(GAPError, match="fitted over the stored"):
        GAPCalculator(model, baseline=LennardJones())


def test_a_foreign_baseline_must_be_supplied_and_is_checked(frames, tmp_path):
    path = tmp_path / "model.h5"
    model = GAPTrainer([PAIR], baseline=doubled(), noise=Noise(virial=None)).fit(frames)
    model.save(path)
    for load in (GAPModel.load, GAPCalculator, lambda path: GAPCalculator(read_model(path))):
        with pytest.raises(GAPError, match="Doubled.*epsilon=0.01.*baseline="):
            load(path)
    with pytest.raises(GAPError, match="not the one.*probe"):
        GAPCalculator(path, baseline=doubled(0.0101))
    loaded = attach(silicon(99), GAPCalculator(path, baseline=doubled()))
    assert_close(loaded.get_forces(), attach(silicon(99), model).get_forces(), 1e-12)
    with pytest.raises(PropertyNotImplementedError, match="Doubled.*does not implement stress"):
        loaded.get_stress()


def test_virials_need_a_baseline_with_stress(frames):
    with pytest.raises(GAPError, match=r"frame 0 .*Noise\(virial=None\)"):
        GAPTrainer([PAIR], baseline=doubled()).fit(frames)


def test_a_baseline_that_needs_a_cell_gets_one():
    clusters = [Atoms("Si8", silicon(seed).positions) for seed in range(4)]
    frames = [label(atoms, StillingerWeber(), ("energy", "forces")) for atoms in clusters]
    model = GAPTrainer([PAIR], baseline=matscipy_silicon()).fit(frames)
    assert_same_predictions(model, StillingerWeber(), clusters[0], 1e-8)


def test_a_baseline_that_fails_names_the_frame(frames):
    with pytest.raises(GAPError, match="frame 0: the baseline .*EMT.* failed on Si8"):
        GAPTrainer([PAIR], baseline=EMT()).fit(frames)


def test_a_model_without_a_baseline_refuses_one(silicon_model):
    with pytest.raises(GAPError, match="no baseline"):
        GAPCalculator(silicon_model, baseline=StillingerWeber())


def test_per_atom_stresses_include_the_baseline(frames):
    baseline = LennardJones(sigma=2.0, epsilon=0.1)
    atoms = attach(silicon(99), GAPTrainer([PAIR], baseline=baseline).fit(frames))
    assert_close(atoms.get_stresses().sum(axis=0), atoms.get_stress(), 1e-12)


@pytest.mark.parametrize(
    "baseline",
    [StillingerWeber(), PairTable({"Si-Si": ([1, 2, 3], [1, 0.2, 0])})],
    ids=["StillingerWeber", "PairTable"],
)
def test_an_element_that_the_baseline_lacks_is_refused_on_every_path(baseline):
    over = GAPModel(terms=(), e0={"Si": 0, "C": 0}, baseline=as_potential(baseline, ()))
    for work in (
        lambda: GAPTrainer([PAIR], baseline=baseline).fit([label(carbide(), ZBL())]),
        lambda: attach(carbide(), over).get_forces(),
        lambda: over.split_energy(carbide()),
    ):
        with pytest.raises(GAPError, match="knows only Si, but the structure holds C"):
            work()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
def test_a_lammps_file_may_have_any_encoding(tmp_path, encoding):
    entry = "Si Si Si 2.1683 2.0951 1.8 21 1.2 -0.333333333333 7.049556277 0.6022245584 4 0 0"
    (tmp_path / "Si.sw").write_text(f"# in eV and Å\r\n{entry}\r\n", encoding)
    energy = StillingerWeber.from_lammps(tmp_path / "Si.sw").get_potential_energy(bulk("Si"))
    assert energy == pytest.approx(-4 * 2.1683, abs=1e-3)
