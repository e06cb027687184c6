"""Fits with nothing given."""

import functools
import re
import shlex

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.emt import EMT

from ase_gap import GAPCalculator, GAPModel, GAPTrainer, Noise, Term, read_frames
from ase_gap.baselines import ZBL
from ase_gap.cli import main
from ase_gap.data.labels import read_examples
from ase_gap.data.scores import remainders, score
from ase_gap.descriptors import Distance2b
from ase_gap.kernels import SquaredExponential
from tests.support import (
    PAIR,
    assert_close,
    assert_same_predictions,
    attach,
    label,
    leans_on_the_fence,
    public_data,
    shaken,
    silicon_set,
)


def alloy(seed, periodic=True):
    rng = np.random.default_rng(seed)
    atoms = shaken(bulk("Cu", a=3.8, cubic=True).repeat((2, 1, 1)), seed, strain=0.02)
    atoms.symbols[rng.random(8) < 0.5] = "Au"
    if not periodic:
        return label(Atoms(atoms.numbers, atoms.positions), EMT(), ("energy", "forces"))
    return label(atoms, EMT())


@functools.cache
def alloy_model(**options):
    return GAPTrainer(preset="fast", **options).fit(map(alloy, range(40)))


def errors(model, frames):
    found = score(remainders(model, read_examples(frames)[0], 1))["overall"]
    return found["energy"]["mae"], found["forces"]["mae"]


@pytest.mark.slow
@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.long
def test_an_alloy_is_learnt(periodic):
    fresh = [alloy(seed, periodic) for seed in range(100, 110)]
    model = GAPTrainer().fit(alloy(seed, periodic) for seed in range(200, 350))
    energy, force = errors(model, fresh)
    assert energy < 0.1 * np.std([atoms.get_potential_energy() / 8 for atoms in fresh])
    assert force < 0.05 * np.abs([atoms.get_forces() for atoms in fresh]).mean()


@pytest.mark.slow
@pytest.mark.parametrize("pair", ["Cu2", "CuAu", "Au2"])
@leans_on_the_fence
def test_the_core_is_a_wall_below_the_data(pair):
    def energy(r):
        return attach(Atoms(pair, [(0, 0, 0), (r, 0, 0)]), alloy_model()).get_potential_energy()

    assert (np.diff([energy(r) for r in np.arange(0.3, 1.9, 0.05)]) < 0).all()
    assert energy(1.2) > energy(2.5) + 20


def test_the_stored_settings_repeat_the_fit(tmp_path):
    alloy_model().save(tmp_path / "model.h5")
    again = GAPTrainer.from_model(GAPModel.load(tmp_path / "model.h5"))
    assert_same_predictions(again.fit(map(alloy, range(40))), alloy_model(), alloy(99), 1e-6)


@pytest.mark.slow
def test_the_printed_options_repeat_the_fit(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ase.io.write("train.xyz", [alloy(seed) for seed in range(12)])
    assert main(["fit", "train.xyz", "-o", "first.h5", "--preset", "fast"]) == 0
    options = shlex.split(re.search("repeat the fit:\n(.*)", capsys.readouterr().out)[1])
    assert (
        main(["fit", "train.xyz", "-o", "second.h5", *options]) == main(["info", "first.h5"]) == 0
    )
    assert_same_predictions(GAPCalculator("first.h5"), GAPCalculator("second.h5"), alloy(99), 1e-6)
    assert main(["convert", "first.h5", "first.xml"]) == 0


def test_what_is_given_is_kept():
    frames, noise = [alloy(seed) for seed in range(8)], Noise(energy=0.03, force=0.3, virial=None)
    model = GAPTrainer(noise=noise, e0=1.0, baseline=ZBL(), preset="fast").fit(frames)
    assert GAPTrainer.from_model(model).noise == noise and set(model.e0.values()) == {1}
    assert model.baseline.summary() == "ZBL"
    model = GAPTrainer([Term(PAIR.descriptor, SquaredExponential(theta=1, delta=0.7))]).fit(frames)
    assert {(term.kernel.delta, term.size) for term in model.terms} == {(0.7, 24)}


@pytest.mark.parametrize("sigma", [0.02, 0.3])
def test_the_noise_that_is_there_is_found(sigma):
    rng, term = np.random.default_rng(0), Term(Distance2b(cutoff=4), PAIR.kernel, n_sparse=15)
    frames = silicon_set(40, GAPCalculator(GAPTrainer([term]).fit(silicon_set())))
    for atoms in frames:
        jitter = rng.normal(0, sigma * (8 / 7) ** 0.5, (8, 3))
        atoms.calc.results["forces"] += jitter - jitter.mean(axis=0)
    found = GAPTrainer([term]).fit(frames).settings["noise"]["force"]
    assert found * 2**0.5 == pytest.approx(sigma, rel=0.1)  # in a frame of typical forces


@pytest.mark.slow
def test_energy_weight_trades_energies_against_forces():
    light, heavy = (alloy_model(energy_weight=weight).errors["overall"] for weight in (0.01, 100))
    assert heavy["energy"]["rmse"] < light["energy"]["rmse"] / 3
    assert heavy["forces"]["rmse"] > light["forces"]["rmse"]


def test_one_perfect_crystal_is_enough_to_start_from():
    crystal = label(bulk("Cu", cubic=True), EMT())
    model = GAPTrainer().fit([crystal])
    assert_close(
        attach(crystal, model).get_potential_energy(), crystal.get_potential_energy(), 1e-3
    )


@pytest.mark.slow
@pytest.mark.long
def test_real_silicon_and_its_calibration():
    model = GAPTrainer(preset="fast").fit(read_frames(public_data("Si_train.xyz"))[::2])
    test = read_frames(public_data("Si_test.xyz"))
    energy, force = errors(model, test)
    assert energy < 0.004 and force < 0.08
    calculator, covered = GAPCalculator(model, uncertainty=True), []
    for atoms in test:
        misses = np.abs(calculator.get_forces(atoms) - atoms.get_forces())
        covered += (misses < 2 * calculator.results["forces_std"]).ravel().tolist()
    assert 0.9 < np.mean(covered) < 0.99
