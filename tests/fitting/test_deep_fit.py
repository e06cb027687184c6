"""The preset "deep", with a small network and a short training."""

import functools
import shutil
from dataclasses import replace
from itertools import combinations

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.calculators.emt import EMT
from ase.calculators.morse import MorsePotential
from ase.data import covalent_radii
from scipy.spatial.distance import pdist
from scipy.stats import spearmanr

from ase_gap import GAPCalculator, GAPError, GAPModel, GAPTrainer, read_frames
from ase_gap.baselines import ZBL
from ase_gap.cli import common, main
from ase_gap.data.labels import read_examples
from ase_gap.data.scores import coverage, errors_and_deviations, predictions_for, remainders, score
from ase_gap.descriptors.deep.descriptor import DeepDescriptor
from ase_gap.fitting import kernel_rival, network_stage
from ase_gap.fitting.compact import courses
from ase_gap.fitting.compact.teacher import Teacher
from ase_gap.fitting.deep import recipe, schedule, training
from ase_gap.fitting.deep.priors import are_alike, element_modes, nearest_element
from ase_gap.fitting.deep.student import DeepStudent, with_morse
from ase_gap.fitting.descent.batches import Batch, Outputs
from ase_gap.fitting.descent.loss import backpropagate, outputs_of
from ase_gap.fitting.fence.building import fence_for
from ase_gap.fitting.running import checkpoint
from ase_gap.learning import IncrementalFit, learn
from ase_gap.potential import DEVIATIONS, predict
from tests.support import (
    DATA,
    PAIR,
    assert_close,
    assert_matches_finite_differences,
    assert_same_predictions,
    attach,
    label,
    leans_on_the_fence,
    shaken,
    small_network,
)

pytestmark = pytest.mark.slow


def alloy(seed, elements=("Cu", "Ag", "Au")):
    atoms = shaken(bulk("Cu", a=3.9, cubic=True).repeat((2, 1, 1)), seed, 0.1, 0.02)
    atoms.symbols = np.random.default_rng(seed).choice(elements, len(atoms))
    return label(atoms, EMT())


FRAMES, UNSEEN = [alloy(seed) for seed in range(50)], [alloy(seed) for seed in range(100, 120)]


def train_for(monkeypatch, steps):
    monkeypatch.setattr(network_stage, "steps_to_train", lambda *_: steps)


@pytest.fixture(autouse=True)
def small_and_short(monkeypatch):
    monkeypatch.setattr(recipe, "architecture_for", lambda _: small_network())
    monkeypatch.setattr(schedule, "_WARM_UP", 10)
    monkeypatch.setattr(training, "_ATOMS_IN_A_SHARD", 16)
    train_for(monkeypatch, 300)


@functools.cache
def fitted():
    return GAPTrainer(preset="deep").fit(FRAMES)


def force_error(model, frames=UNSEEN):
    return score(remainders(model, read_examples(frames)[0], 1))["overall"]["forces"]["rmse"]


def test_it_learns_an_alloy_and_knows_how_well():
    model, examples = fitted(), read_examples(UNSEEN)[0]
    errors = score(remainders(model, examples, 1))["overall"]
    sizes = score(examples)["overall"]
    for kind in ("energy", "forces", "virial"):
        assert errors[kind]["rmse"] < 0.06 * sizes[kind]["rmse"], kind
    found = errors_and_deviations(examples, predictions_for(model, DEVIATIONS, examples, 1))
    assert 0.85 < coverage(found["forces"]) < 0.995
    assert model.fence and model.joined_core and force_error(model.unfenced) == force_error(model)


def test_its_grade_rises_with_the_heat_and_with_the_error():
    frames = [label(shaken(atoms, n, 0.02 * n, 0), EMT()) for n, atoms in enumerate(UNSEEN)]
    found = [predict(fitted().unfenced, atoms, ["grade"]) for atoms in frames]
    grades = np.concatenate([one.grades for one in found])
    misses = [one.forces - atoms.get_forces() for one, atoms in zip(found, frames, strict=True)]
    assert np.median(grades[:24]) < 1 < np.median(grades[-24:])
    assert spearmanr(grades, np.linalg.norm(np.concatenate(misses), axis=1)).statistic > 0.5


@pytest.mark.parametrize("fence", [True, False])
def test_a_mixture_that_no_frame_holds_has_high_grades_and_wide_deviations(fence, tmp_path):
    pairs = list(combinations(["Cu", "Ag", "Au"], 2))
    binaries = [alloy(seed, pairs[seed % 3]) for seed in range(60)]
    growing = IncrementalFit(GAPTrainer(preset="deep", fence=fence))
    growing.add(binaries[:-1])
    growing.add(binaries[-1:]).save(tmp_path / "model.h5")
    model = GAPModel.load(tmp_path / "model.h5")
    known, new = (
        predict(model, atoms, ["grade", *DEVIATIONS]) for atoms in (binaries[0], UNSEEN[0])
    )
    assert known.grades.max() < 1.1 and np.median(new.grades) > 2 and new.fence_energy == 0
    assert np.isfinite(predict(model, Atoms("Au"), ["grade"]).grades).all()
    narrow = replace(model, posterior=replace(model.posterior, follows_grades=False))
    ratios = (
        new.deviations["forces_std"]
        / predict(narrow, UNSEEN[0], DEVIATIONS).deviations["forces_std"]
    )
    assert_close(ratios, np.maximum(new.grades, 1)[:, None] * np.ones(3), 1e-9)
    assert not fitted().boundaries  # its frames hold every mixture


def test_the_deviation_of_an_energy_may_follow_those_of_the_forces():
    def deviations(length):
        posterior = replace(fitted().posterior, energy_length=length, follows_grades=False)
        return predict(replace(fitted(), posterior=posterior), FRAMES[0], DEVIATIONS).deviations

    plain, wide = deviations(0.0), deviations(0.2)
    gained = 0.04 * np.sum(plain["forces_std"] ** 2, axis=1)
    assert_close(wide["energies_std"] ** 2 - plain["energies_std"] ** 2, gained, 1e-12)
    assert_close(wide["energy_std"] ** 2 - plain["energy_std"] ** 2, gained.sum(), 1e-12)


def test_the_energy_that_a_network_is_trained_on_has_a_floor():
    batch, rng = Batch.of(read_examples(FRAMES[:2])[0], 4.0), np.random.default_rng(0)
    blank = DeepDescriptor(cutoff=4.0, architecture=small_network(), species=["Cu", "Ag", "Au"])
    term = DeepStudent(blank, None, batch, rng).model().terms[0]
    features = fitted().terms[0].descriptor.compute(shaken(FRAMES[0], 0, 0.5, 0)).values[:, :8]
    assert features.min() > -0.151 and term.coefficients[:8].min() > 0


@leans_on_the_fence
def test_far_from_the_data_the_fence_acts_and_the_forces_stay_exact():
    crushed = shaken(FRAMES[0], 0, 0.25, 0)
    crushed.set_cell(0.8 * crushed.cell, scale_atoms=True)
    assert_matches_finite_differences(crushed := attach(crushed, fitted()))
    assert crushed.calc.results["fence_energy"] > 0.1
    assert crushed.get_potential_energy() > FRAMES[0].get_potential_energy() + 8


@pytest.mark.parametrize("kind", range(3), ids=Outputs._fields)
def test_the_gradient_of_a_loss_matches_finite_differences(kind):
    batch, rng = Batch.of(read_examples(FRAMES[:2])[0], 4.0), np.random.default_rng(0)
    blank = DeepDescriptor(cutoff=4.0, architecture=small_network(), species=["Cu", "Ag", "Au"])
    student = DeepStudent(blank, None, batch, rng)
    outputs = outputs_of(student.sweep_for(), batch)
    found = predict(student.model(), FRAMES[0])
    assert_close(
        outputs[kind][: 8 if kind == 1 else 1].ravel(),
        np.ravel((found.energy, found.forces, found.virial)[kind]),
        1e-10,
    )

    slopes = Outputs(*(rng.normal(size=one.shape) * (n == kind) for n, one in enumerate(outputs)))
    backpropagate(student.sweep_for(flat := student.blank_gradient()), batch, lambda _: slopes)
    for optimiser, gradient in zip(student.optimisers, student.gradients(flat), strict=True):
        step, losses = 1e-5 * rng.normal(size=optimiser.values.shape), []
        for change in (step, -2 * step, step):
            optimiser.values += change
            losses.append(np.sum(slopes[kind] * outputs_of(student.sweep_for(), batch)[kind]))
        assert np.sum(gradient() * step) == pytest.approx((losses[0] - losses[1]) / 2, 1e-3, 1e-11)


def test_the_morse_curves_recover_a_bonds_depth_from_its_vibrations():
    length, rng = 1.52, np.random.default_rng(0)
    truth = MorsePotential(epsilon=4, r0=length, rho0=2 * length)
    dimers = [Atoms("C2", [(0, 0, 0), (0, 0, r)]) for r in rng.normal(length, 0.06, 1500)]
    batch = Batch.of(read_examples([label(one, truth, ["forces"]) for one in dimers])[0], 5.0)
    blank = DeepDescriptor(cutoff=5.0, architecture=small_network(), species=["C"])
    assert_close(with_morse(blank, batch).morse, 4, 0.15)


def test_a_molecule_does_not_break_cheaply_and_its_isolated_atoms_are_right():
    frames = [
        label(shaken(molecule("H2O"), n, 0.04), EMT(), ["energy", "forces"]) for n in range(110)
    ]
    lone = [label(Atoms(name), EMT(), ["energy"]) for name in "HO"]
    model = GAPTrainer(preset="deep", fence=False).fit(frames + lone)
    for atoms in lone:
        assert_close(predict(model, atoms).energy, atoms.get_potential_energy(), 0.02)
    assert model.settings["core"]["H-H"] == 2 * covalent_radii[1]  # and not where the data end
    torn = frames[0].copy()
    torn.positions[1] += 3 * (torn.positions[1] - torn.positions[0])
    assert predict(model, torn).energy > predict(model, frames[0]).energy + 1


@pytest.mark.filterwarnings("ignore:some labels have weights", "ignore:the forces do not sum")
def test_baselines_sigmas_weights_and_masks_are_heeded():
    frames = [label(atoms, EMT()) for atoms in FRAMES]
    for index, atoms in enumerate(frames[::2]):
        atoms.calc.results["forces"][:3] *= -1
        if index % 3 == 0:
            atoms.arrays["force_mask"] = np.arange(8) < 3
        elif index % 3 == 1:
            atoms.info["config_forces_weight"] = 1e-8
        else:
            atoms.arrays["force_atom_sigma"] = np.where(np.arange(8) < 3, 1e3, 0.1)
    e0 = {"Cu": 1.0, "Ag": 2.0, "Au": 3.0}
    trainer = GAPTrainer(preset="deep", baseline=ZBL(), e0=e0, fence=False, uncertainty=False)
    model = trainer.fit(frames)
    assert model.e0 == e0 and not model.joined_core
    assert force_error(model) < 1.5 * force_error(trainer.fit(FRAMES))


class Killed(Exception):
    pass


def test_a_killed_training_resumes_to_the_same_model_on_other_threads(
    tmp_path, monkeypatch, capsys
):
    expected, step, calls = fitted(), training.Training._step, []

    def mortal(self, shards):
        calls.append(shards)
        if len(calls) == 120:
            raise Killed
        step(self, shards)

    monkeypatch.setattr(training.Training, "_step", mortal)
    monkeypatch.setattr(checkpoint, "_LEAST_INTERVAL", 0.0)
    monkeypatch.setattr(checkpoint, "_WORK_PER_SAVE", 5)
    trainer = GAPTrainer(preset="deep", checkpoint=tmp_path / "progress.h5", threads=3)
    with pytest.raises(Killed):
        trainer.fit(FRAMES)
    with pytest.raises(GAPError, match="other settings"):
        replace(trainer, seed=1).fit(FRAMES)
    resumed = replace(trainer, threads=1, verbose=True).fit(FRAMES)
    assert "Resuming the training at" in capsys.readouterr().out and len(calls) < 360
    assert_same_predictions(resumed, expected, UNSEEN[0], 1e-7)
    calls.clear()
    assert_same_predictions(trainer.fit(FRAMES), expected, UNSEEN[0], 1e-7)
    assert not calls


def test_the_released_checkpoint_of_a_training_resumes(tmp_path, monkeypatch, capsys):
    """This file is never regenerated."""
    tiny = replace(small_network((1, 1)), hidden=8, intervals=8)
    monkeypatch.setattr(recipe, "architecture_for", lambda _: tiny)
    path = shutil.copy(DATA / "checkpoint_deep.h5", tmp_path)
    frames = read_frames(DATA / "checkpoint_deep.xyz")
    model = GAPTrainer(preset="deep", checkpoint=path, verbose=True).fit(frames)
    assert "Resuming the training at 50%" in capsys.readouterr().out
    assert force_error(model, frames) < 0.05


def test_the_clock_or_a_validation_error_that_stalls_ends_the_training(monkeypatch, capsys):
    train_for(monkeypatch, 10**6)
    monkeypatch.setattr(schedule, "_FEWEST_STEPS", 30)
    GAPTrainer(preset="deep", time_limit=1e-4, fence=False, verbose=True).fit(FRAMES)
    printed = capsys.readouterr().out
    assert "The time limit ended it after 30 steps" in printed and "overfitting" not in printed

    train_for(monkeypatch, 200)
    monkeypatch.setattr(training, "_STEPS_FOR_A_CHECK", 1)
    monkeypatch.setattr(schedule, "_LATEST_RESTART", 0)
    validate, kept = training.Training._validate, []

    def worse_and_worse(self, values):
        found = validate(self, values)
        kept.append(self._student.descriptor())
        return found._replace(loss=abs(len(kept) - 5))

    monkeypatch.setattr(training.Training, "_validate", worse_and_worse)
    model = GAPTrainer(preset="deep", fence=False, verbose=True).fit(FRAMES)
    # The 12th stale check is the 17th, at step 68, and the other 132 steps go four at a time.
    assert "The validation error ended it after 101 steps" in capsys.readouterr().out
    assert model.terms[0].descriptor == kept[4]


def with_noise(frames):
    noisy, rng = [label(atoms, EMT()) for atoms in frames], np.random.default_rng(0)
    for atoms in noisy:
        noise = rng.normal(0, 0.25, (len(atoms), 3))
        atoms.calc.results["forces"] += noise - noise.mean(axis=0)
    return noisy


@pytest.mark.long
def test_a_network_that_learns_noise_begins_again_with_a_prior(monkeypatch, capsys):
    noisy = with_noise(FRAMES)
    train_for(monkeypatch, 800)
    monkeypatch.setattr(training, "_STEPS_FOR_A_CHECK", 20)
    monkeypatch.setattr(kernel_rival, "_RIVALRY", 0.5)
    trainer = GAPTrainer(preset="deep", fence=False, uncertainty=False, verbose=True)
    with_prior = force_error(trainer.fit(noisy))
    assert "began again" in (printed := capsys.readouterr().out) and "stands alone" in printed
    monkeypatch.setattr(schedule, "_LATEST_RESTART", 0)
    assert with_prior < 0.9 * force_error(trainer.fit(noisy))


def test_kernel_terms_join_a_network_that_they_rival(tmp_path, monkeypatch, capsys):
    noisy = with_noise(alloy(seed, ["Cu"]) for seed in range(40))
    unseen = [alloy(seed, ["Cu"]) for seed in range(100, 110)]
    train_for(monkeypatch, 100)
    monkeypatch.setattr(schedule.Schedule, "should_restart", lambda now, _: now.steps == 50)
    trainer = GAPTrainer(preset="deep", checkpoint=tmp_path / "progress.h5", verbose=True)
    model = trainer.fit(noisy)
    assert "kernel terms join" in capsys.readouterr().out and force_error(model, unseen) < 0.1
    assert [term.descriptor.type_name for term in model.terms] == ["deep", "distance_2b", "soap"]
    assert_same_predictions(trainer.fit(noisy), model, unseen[0], 1e-7)
    assert "Resuming with 40 of 40" in capsys.readouterr().out
    assert len(GAPTrainer.from_model(model).terms) == 3 and not Teacher.of(model).kept

    monkeypatch.setattr(kernel_rival, "fit_seconds", lambda *_: 1e6)
    hurried = replace(trainer, checkpoint=None, start_from=model, time_limit=60).fit(noisy)
    assert len(hurried.terms) == 1 and "leaves no room" in capsys.readouterr().out


def test_a_training_goes_on_from_an_earlier_model_with_a_new_element(monkeypatch):
    earlier, elements = fitted(), ("Cu", "Ag", "Au", "Pd")
    more, unseen = ([alloy(seed, elements) for seed in range(n, n + 20)] for n in (200, 300))
    blank = recipe.deep_term(2.7, elements, earlier, 1).descriptor
    carried = recipe.carried_over(earlier.terms[0], blank)[0]
    before = earlier.terms[0].descriptor.compute(FRAMES[0]).values
    assert_close(carried.compute(FRAMES[0]).values[:, :8], before[:, :8], 1e-13)

    train_for(monkeypatch, 60)
    fresh, warm = (
        GAPTrainer(preset="deep", start_from=start).fit(FRAMES + more) for start in (None, earlier)
    )
    assert force_error(warm, unseen) < 0.8 * force_error(fresh, unseen)


def test_what_is_held_out_of_more_data_was_held_out_of_less():
    examples = read_examples([label(shaken(FRAMES[0], n), EMT(), ["energy"]) for n in range(400)])[
        0
    ]
    of_few, of_many = (set(recipe.validation_frames(examples[:n])) for n in (200, 400))
    assert 12 < len(of_many) < 40 and {n for n in of_many if n < 200} <= of_few
    rare = read_examples([*FRAMES, alloy(0, ["Pd"]), FRAMES[3]])[0]
    assert 50 not in (held := recipe.validation_frames(rare)) and (3 in held) == (51 in held)


def test_like_elements_share_what_they_learn():
    metals, organic = (element_modes(names.split(), 1.0) for names in ("Nb Mo Ta W", "H C N O"))
    assert_close(metals[:, 0], 1, 0)
    assert pdist(metals).max() < pdist(organic).min()
    assert are_alike(["Nb", "W", "Mo", "Ta"]).all() and are_alike([*"HCNO", "Si"]).sum() == 5
    known = ["H", "O", "Na", "Cu", "W"]
    assert [known[nearest_element(name, known)] for name in ("S", "K", "Ni", "Mo")] == known[1:]


def test_frames_can_be_added_and_the_fit_repeated(tmp_path, monkeypatch):
    train_for(monkeypatch, 60)
    growing = IncrementalFit(GAPTrainer(preset="deep", time_limit=60))
    first = growing.add(FRAMES)
    growing.save(tmp_path / "fit.h5")
    second = (growing := IncrementalFit.load(tmp_path / "fit.h5")).add(UNSEEN)
    assert growing.n_restarts == 1 and force_error(second) < force_error(first)
    again = GAPTrainer.from_model(first).fit(FRAMES)
    assert_same_predictions(again, first, UNSEEN[0], 1e-3)
    assert GAPTrainer.from_model(first, preset="fast").terms is None


@pytest.mark.long
def test_the_commands_take_a_deep_model(small_phonon_cells, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(common, "PROBE_SECONDS", 0)
    monkeypatch.setattr(courses, "_TRIAL", np.array([1.0, 5.0]))
    monkeypatch.setattr(courses, "_STEPS_OF_A_NETWORK", 1)
    monkeypatch.setattr(courses, "smaller_networks", lambda _: [small_network((2,))])
    fitted().save("deep.h5")
    train_for(monkeypatch, 50)
    ase.io.write("train.xyz", FRAMES)
    for line, printed in {
        "fit train.xyz -o x.h5 --preset deep --dry-run": "Estimated time",
        "fit train.xyz -o x.h5 --preset deep --from deep.h5 --time-limit 9": "validation RMSE is",
        "info deep.h5": "l_max=2,2",
        "report deep.h5 train.xyz -o report.html": "report.html",
        "compact deep.h5 train.xyz -o small.h5 --tolerance 0.08": "Chose 1 round",
    }.items():
        assert main(line.split()) == 0, line
        assert printed in capsys.readouterr().out, line
    small = GAPModel.load("small.h5")
    assert small.terms[0].descriptor.n_rounds == 1 and small.fence and force_error(small) < 0.06
    assert_close(small.terms[0].descriptor.morse, fitted().terms[0].descriptor.morse, 0)
    assert main(["fit", "train.xyz", "-o", "gap.xml", "--preset", "deep"]) == 1
    assert "learnt network" in capsys.readouterr().err


@pytest.mark.long
def test_active_learning_ends_in_a_deep_model(tmp_path):
    options = {"temperature": 600, "output": tmp_path / "model.h5", "max_atoms": 8}
    trainer, start = GAPTrainer(preset="deep"), bulk("Cu")
    with pytest.raises(GAPError, match="Raise the budget"):
        learn(start, EMT(), budget=10, trainer=trainer, **options)
    data = [alloy(seed, ["Cu"]) for seed in range(45)]
    model = learn([start, *data], EMT(), budget=5, trainer=trainer, **options).model
    assert model.settings["preset"] == "deep" and force_error(model, [alloy(99, ["Cu"])]) < 0.05
    assert GAPCalculator(tmp_path / "model.h5", uncertainty=True).model.fence


@pytest.mark.parametrize(
    ("options", "count", "message"),
    [
        ({"preset": "deep"}, 19, "at least 20 distinct frames.* Use the preset 'default'"),
        ({"preset": "deep"}, 30, "there are 30 and 930"),
        ({"preset": "deep", "terms": [PAIR]}, 50, "makes its own term"),
        ({"preset": "deep", "time_limit": 0}, 50, "greater than zero"),
        ({"preset": "deep", "start_from": GAPModel(terms=(), e0={"Cu": 0})}, 50, "only from a"),
        ({"preset": "deep", "start_from": "deep.h5"}, 50, "only from a"),
        ({"time_limit": 5}, 50, "Give the preset 'deep'"),
    ],
)
def test_what_cannot_be_trained_is_refused(options, count, message):
    with pytest.raises(GAPError, match=message):
        GAPTrainer(**options).fit(FRAMES[:count])


@pytest.mark.parametrize(("elements", "is_steep"), [("CHO", True), (("Cu", "Ag", "Au"), False)])
def test_the_fence_of_a_network_is_steep_only_among_molecules(elements, is_steep):
    examples = read_examples([alloy(seed, list(elements)) for seed in range(4)])[0]
    blank = DeepDescriptor(cutoff=4.0, architecture=small_network(), species=list(elements))
    model = DeepStudent(blank, None, Batch.of(examples, 4.0), np.random.default_rng(0)).model()
    fence = fence_for(model, examples, {}, 1, floors=False)[0]
    assert fence.slope / fence.far_slope == (1 if is_steep else 0.08)
