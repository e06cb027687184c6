"""Fits that learn charges, or stand on fixed ones."""

import functools
from dataclasses import replace

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.calculators.calculator import Calculator
from ase.calculators.emt import EMT
from ase.calculators.mixing import SumCalculator
from ase.calculators.singlepoint import SinglePointCalculator
from molten_salt import rigid_ions

from ase_gap import GAPCalculator, GAPError, GAPModel, GAPTrainer, GAPWarning, Noise, Term
from ase_gap.baselines import ZBL, Coulomb
from ase_gap.baselines.charge_potential import charges_in
from ase_gap.cli import common, main
from ase_gap.data.labels import read_examples
from ase_gap.data.scores import remainders, score
from ase_gap.descriptors import Distance2b
from ase_gap.electrostatics.sharing import Sharing
from ase_gap.fitting import network_stage
from ase_gap.fitting.charges import refinement, stage
from ase_gap.fitting.charges.electronegativity import ELECTRONEGATIVITY
from ase_gap.fitting.charges.labels import ChargeLabels
from ase_gap.fitting.charges.recipe import Lengths, networks_for
from ase_gap.fitting.charges.responses import IncrementResponse, NetworkResponse
from ase_gap.fitting.charges.student import ChargeStudent
from ase_gap.fitting.deep import recipe, schedule, training
from ase_gap.fitting.descent.batches import Batch, Outputs
from ase_gap.fitting.descent.loss import backpropagate, outputs_of
from ase_gap.fitting.running import checkpoint
from ase_gap.kernels import SquaredExponential
from ase_gap.learning import IncrementalFit
from ase_gap.potential import DEVIATIONS, PotentialCalculator, predict
from ase_gap.validation.probes.landmarks import Landmarks
from tests.support import (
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
PAIRS = [Term(Distance2b(cutoff=5.3), SquaredExponential(delta=3, theta=0.6), n_sparse=20)]
QUIET = Noise(energy=1e-3, force=0.01, virial=0.01)


def salt(seed):
    rng, atoms = np.random.default_rng(seed), bulk("NaCl", "rocksalt", 6.2, cubic=True)
    atoms = shaken(atoms.repeat((3, 1, 1)), seed, 0.25, 0.02)
    swapped = rng.choice(len(atoms), 2, replace=False)
    atoms.numbers[swapped] = atoms.numbers[swapped[::-1]]
    atoms.pbc = {6: (True, True, False), 7: False}.get(seed % 8, True)  # a slab, and a cluster
    return label(atoms, rigid_ions())


def cluster(seed):
    """One geometry in three states. The added charge spreads evenly, and costs 6 eV or gives 2."""
    lattice, total = bulk("NaCl", "rocksalt", 5.6, cubic=True), seed % 3 - 1
    atoms = shaken(Atoms(lattice.numbers, lattice.positions), seed // 3, 0.15)
    ions = Coulomb({"Na": 0.8 + total / 8, "Cl": -0.8 + total / 8}, width=0)
    frame = label(atoms, SumCalculator([rigid_ions().mixer.calcs[0], ions]), ("energy", "forces"))
    frame.calc.results["energy"] += {1: 6, 0: 0, -1: -2}[total]
    frame.info = {"total_charge": total, "REF_dipole": ions.get_dipole_moment(atoms)}
    return frame


FRAMES, UNSEEN = [salt(seed) for seed in range(24)], [salt(seed) for seed in range(100, 106)]
CLUSTERS = [cluster(seed) for seed in range(75)]


def train_for(monkeypatch, steps):
    monkeypatch.setattr(stage, "steps_for_charges", lambda _: steps)


@pytest.fixture(autouse=True)
def small_and_short(monkeypatch):
    monkeypatch.setattr(recipe, "architecture_for", lambda _: small_network())
    monkeypatch.setattr(schedule, "_WARM_UP", 10)
    monkeypatch.setattr(training, "_ATOMS_IN_A_SHARD", 16)
    monkeypatch.setattr(refinement, "_ATOMS", 240)
    train_for(monkeypatch, 40)


@functools.cache
def fitted():
    return GAPTrainer(preset="fast", charges=True).fit(FRAMES)


def errors_of(model, frames=UNSEEN):
    found = score(remainders(model.unfenced, read_examples(frames)[0], 1))["overall"]
    return found["energy"]["rmse"], found["forces"]["rmse"]


def test_the_charges_of_a_salt_are_found_from_its_forces_with_their_signs():
    model, atoms = fitted(), UNSEEN[0]
    found = predict(model, atoms, DEVIATIONS)
    assert_close(found.extras["charges"], np.where(atoms.symbols == "Na", 1, -1), 0.05)
    assert 5 * errors_of(model)[1] < errors_of(GAPTrainer(preset="fast").fit(FRAMES))[1]
    misses = np.abs(found.forces - atoms.get_forces())
    assert np.mean(misses < 2 * found.deviations["forces_std"]) > 0.85
    assert model.fence and model.joined_core and model.has_grades
    assert not charges_in(model).read_out.any()  # constant ones do, so no network has to run


@leans_on_the_fence
def test_far_from_the_data_the_charges_stay_bounded_and_the_forces_exact():
    crushed = attach(shaken(FRAMES[0][:8], 0, 0.5, 0), fitted())
    crushed.positions[1] = crushed.positions[0] + 0.6
    assert_matches_finite_differences(crushed, 1e-5)
    assert crushed.calc.results["fence_energy"] > 0 and np.abs(crushed.get_charges()).max() < 3


def test_charged_cells_with_masked_forces_give_the_charges_too():
    frames = [label(atoms[atoms.positions[:, 0].argsort()][1:], rigid_ions()) for atoms in FRAMES]
    for atoms in frames:
        atoms.info["charge"] = int(np.sum(np.where(atoms.symbols == "Na", 1, -1)))
        atoms.arrays["force_mask"] = np.arange(len(atoms)) < 3
        atoms.calc.results["forces"][:3] = 0
    found = predict(GAPTrainer(PAIRS, noise=QUIET, charges=True).fit(frames), frames[0]).extras
    assert_close(found["charges"], np.where(frames[0].symbols == "Na", 1, -1), 0.1)


def test_with_no_forces_it_warns_that_the_charges_are_unsure():
    with pytest.warns(GAPWarning, match="charges may come out too small, since under 10 frames"):
        GAPTrainer(PAIRS, noise=Noise(force=None, virial=None), charges=True).fit(FRAMES)


@pytest.mark.parametrize("most_elements", [0, 8], ids=["a network", "increments"])
def test_a_variation_that_adds_nothing_is_dropped(most_elements, monkeypatch):
    monkeypatch.setattr(stage, "_MOST_ELEMENTS_FOR_INCREMENTS", most_elements)
    monkeypatch.setattr(refinement, "_NEGLIGIBLE", 0)
    found = charges_in(GAPTrainer(PAIRS, noise=QUIET, charges=True).fit(FRAMES))
    assert not found.read_out.any() and found.increments is None
    assert_close(np.diff(found.offsets[:, 0]), -2, 0.1)


def test_charge_that_flows_along_bonds_is_found_with_no_network(monkeypatch, tmp_path):
    constant, flow = charges_in(fitted()), np.multiply.outer([[0, 1], [-1, 0]], [-0.2, 0.1, 0.0])
    truth = replace(constant, increments=flow)
    walls = rigid_ions().mixer.calcs[0]
    frames = [label(one, SumCalculator([walls, PotentialCalculator(truth)])) for one in FRAMES]
    monkeypatch.setattr(stage, "Training", None)
    GAPTrainer(PAIRS, noise=QUIET, charges=True).fit(frames).save(tmp_path / "model.h5")
    found, true = (
        predict(one, UNSEEN[0]).extras["charges"]
        for one in (GAPModel.load(tmp_path / "model.h5"), truth)
    )
    assert np.abs(true).std() > 0.04
    assert_close(found, true, 0.03)


def test_the_wrong_sign_is_turned_round():
    right = charges_in(fitted())
    flow = np.multiply.outer([[0, 1], [-1, 0]], [-0.2, 0.1, 0.0])
    right, wrong = (replace(right, offsets=k * right.offsets, increments=k * flow) for k in (1, -1))
    turned = stage._with_usual_signs(wrong, FRAMES[:2])
    assert_close(*(predict(one, UNSEEN[0]).extras["charges"] for one in (turned, right)), 1e-12)
    assert_close(ELECTRONEGATIVITY[[1, 9, 17, 36, 55, 79]], [2.2, 3.98, 3.16, 3, 0.79, 2.54], 0)


@pytest.mark.long
def test_a_compact_model_keeps_the_charges():
    small = fitted().compact(FRAMES, tolerance=0.02)
    assert charges_in(small) is charges_in(fitted()) and small.joined_core and small.has_deviations
    assert errors_of(small)[1] < 0.04


def test_a_deep_model_learns_them_too(monkeypatch):
    monkeypatch.setattr(network_stage, "steps_to_train", lambda *_: 300)
    model = GAPTrainer(preset="deep", charges=True, fence=False).fit(FRAMES)
    assert_close(*(predict(m, UNSEEN[0]).extras["charges"] for m in (model, fitted())), 0.05)
    assert errors_of(model)[1] < 0.1


@pytest.mark.parametrize("is_network", [False, True])
def test_one_model_fits_three_charge_states_and_their_dipoles(is_network, monkeypatch, capsys):
    monkeypatch.setattr(stage, "_MOST_ELEMENTS_FOR_INCREMENTS", 0 if is_network else 8)
    train_for(monkeypatch, 500)
    lone = [Atoms(name, info={"charge": q}) for name in ("Na", "Cl") for q in (0, 1)]
    for atoms in lone:
        atoms.calc = SinglePointCalculator(atoms, energy=6.0 * atoms.info["charge"])
    model = GAPTrainer(PAIRS, noise=QUIET, charges=True, verbose=True).fit(CLUSTERS + lone)
    printed, unseen = capsys.readouterr().out, [cluster(seed) for seed in range(300, 312)]
    assert "total charges from -1 to 1; dipole of 75 frames, from 'REF_dipole'" in printed
    assert model.e0 == {"Na": 0, "Cl": 0}
    assert (charges_in(model).sharing_increments is None) == is_network
    assert "RMSE of the dipole is 0.0" in printed
    with pytest.warns(GAPWarning, match="different electronic states.*--charges"):
        blind = GAPTrainer(PAIRS, noise=QUIET).fit(CLUSTERS)
    assert (5 * np.array(errors_of(model, unseen)) < errors_of(blind, unseen)).all()
    landmarks = Landmarks(model, read_examples(CLUSTERS)[0], 1)
    floors = [8 * landmarks.floor(unseen[0].numbers, total) for total in (-1, 0, 1)]
    assert floors[0] + 0.5 < floors[1] < floors[2] - 3  # so that no anion passes for a hole
    for atoms in unseen:
        assert_close(predict(model, atoms).extras["dipole"], atoms.info["REF_dipole"], 0.15)


@pytest.mark.parametrize("response", [NetworkResponse, IncrementResponse])
def test_the_gradient_of_a_training_is_that_of_its_loss(response):
    """On a crystal, a slab and clusters of each charge, with dipoles and reference charges."""
    frames = [FRAMES[0].copy(), FRAMES[1].copy(), *(atoms.copy() for atoms in CLUSTERS[:3])]
    frames[1].pbc[0], frames[0].info["charge"] = False, 1
    frames[3].arrays["charges"] = np.linspace(-1, 1, 8)
    examples = [replace(one, labels={"virial": np.zeros(6)}) for one in read_examples(frames)[0]]
    labels = ChargeLabels.find(examples, GAPTrainer(charges=True))
    batch, rng = Batch.of(list(map(labels.lesson, examples)), 4.0), np.random.default_rng(0)
    student = ChargeStudent(
        *networks_for(["Na", "Cl"], Lengths(0.9, 4, 1, 3.5), False), 0.9, batch, rng, response
    )
    for optimiser in student.optimisers[-2:]:
        optimiser.values += rng.normal(0, 0.3, optimiser.values.shape)
    slopes = Outputs(
        *(rng.normal(size=part.shape) for part in outputs_of(student.sweep_for(), batch))
    )

    def loss():
        outputs = outputs_of(student.sweep_for(), batch)
        total = sum(np.sum(slope * output) for slope, output in zip(slopes, outputs, strict=True))
        values = student.network().charges(batch.near.where(batch.near.distances < 3.5)).values
        for atoms, (place, *_) in zip(batch.atoms, batch.geometries(), strict=True):
            charges = Sharing(values[place], atoms.info["total_charge"]).charges
            if "dipole" in atoms.info:
                miss = np.linalg.norm(charges @ atoms.positions - atoms.info["dipole"])
                total += 4 * np.hypot(miss, 0.05)
            if "charges" in atoms.arrays:
                total += 0.5 * np.hypot(charges - atoms.arrays["charges"], 0.05).sum()
            if not atoms.info["total_charge"]:
                total += 2 * len(atoms) * values[place, 0].mean() ** 2
        return total

    backpropagate(student.sweep_for(flat := student.blank_gradient()), batch, lambda _: slopes)
    for optimiser, gradient in zip(student.optimisers, student.gradients(flat), strict=True):
        direction, sides = rng.normal(size=optimiser.values.shape), []
        for step in (1e-5, -2e-5):
            optimiser.values += step * direction
            sides.append(loss())
        optimiser.values += 1e-5 * direction
        expected = (sides[0] - sides[1]) / 2e-5
        assert np.sum(gradient() * direction) == pytest.approx(expected, rel=2e-3, abs=2e-3)


class Killed(BaseException):
    pass


@pytest.mark.parametrize("most_elements", [8, 0], ids=["today's", "an earlier release's network"])
def test_a_killed_fit_goes_on_with_its_charges(most_elements, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(stage, "_MOST_ELEMENTS_FOR_INCREMENTS", most_elements)
    trainer = GAPTrainer(PAIRS, noise=QUIET, charges=True, threads=2)
    expected, step, calls = trainer.fit(CLUSTERS), training.Training._step, []

    def mortal(self, shards):
        calls.append(1)
        if len(calls) == 25:
            raise Killed
        step(self, shards)

    monkeypatch.setattr(training.Training, "_step", mortal)
    monkeypatch.setattr(checkpoint, "_LEAST_INTERVAL", 0.0)
    monkeypatch.setattr(checkpoint, "_WORK_PER_SAVE", 1)
    trainer = replace(trainer, checkpoint=tmp_path / "progress.h5", threads=1, verbose=True)
    with pytest.raises(Killed):
        trainer.fit(CLUSTERS)
    monkeypatch.setattr(stage, "_MOST_ELEMENTS_FOR_INCREMENTS", 8)
    assert_same_predictions(trainer.fit(CLUSTERS), expected, CLUSTERS[0], 1e-7)
    assert "Resuming the training at" in capsys.readouterr().out and len(calls) < 55
    calls.clear()
    assert_same_predictions(trainer.fit(CLUSTERS), expected, CLUSTERS[0], 1e-7)
    assert not calls
    other = [cluster(0), *CLUSTERS[1:]]
    other[0].info["total_charge"] = -2
    with pytest.raises(GAPError, match="the checkpoint of a fit with other"):
        trainer.fit(other)


def test_the_fit_is_repeated_from_its_model_and_takes_more_frames(tmp_path):
    trainer = GAPTrainer(PAIRS, baseline="core", noise=QUIET, charges=True, dipole_key="REF_dipole")
    model = (fit := IncrementalFit(trainer)).add(CLUSTERS[:72])
    again = GAPTrainer.from_model(model)
    assert again.charges and again.baseline == "core" and again.dipole_key == "REF_dipole"
    assert_same_predictions(again.fit(CLUSTERS[:72]), model, CLUSTERS[0], 1e-8)
    assert GAPTrainer.from_model(model, charges=False).baseline == "core"
    assert fit.holds([CLUSTERS[0], CLUSTERS[72]]) == [True, False]
    fit.save(tmp_path / "fit.h5")
    loaded = IncrementalFit.load(tmp_path / "fit.h5")
    assert_same_predictions(loaded.add(CLUSTERS[72:]), fit.add(CLUSTERS[72:]), CLUSTERS[0], 1e-8)
    assert_same_predictions(loaded.restart(), trainer.fit(CLUSTERS), CLUSTERS[0], 1e-8)


class Mine(Calculator):
    implemented_properties = ["energy", "forces"]

    def calculate(self, atoms, *_):
        self.results = {name: ZBL().get_property(name, atoms) for name in ("energy", "forces")}


def test_charges_go_over_a_calculator_that_no_file_can_hold(tmp_path):
    model = GAPTrainer(PAIRS, baseline=Mine(), noise=QUIET, charges=True).fit(CLUSTERS)
    model.save(tmp_path / "model.h5")
    with pytest.raises(GAPError, match="Pass that calculator"):
        GAPCalculator(tmp_path / "model.h5")
    again = GAPCalculator(tmp_path / "model.h5", baseline=Mine())
    assert_same_predictions(again, model, CLUSTERS[0])


def test_an_automatic_fit_over_fixed_charges_gets_a_core_and_can_be_repeated():
    ions = Coulomb({"Na": 1, "Cl": -1})
    model = GAPTrainer(preset="fast", baseline=ions).fit(FRAMES)
    assert model.joined_core and errors_of(model)[1] < 0.01
    assert_same_predictions(GAPTrainer.from_model(model).fit(FRAMES), model, UNSEEN[0], 1e-5)
    assert GAPCalculator(model, baseline=ions).model is model


def changed(change):
    frames = [cluster(seed) for seed in range(63)]
    for atoms in frames:
        change(atoms)
    return frames


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda a: a.info.update(dipole_xtb=np.ones(3)), {}, "several labels could be the dipole"),
        (lambda a: a.info.update(REF_dipole=1.0), {}, "frame 0: the label 'REF_dipole' must be 3"),
        (lambda a: a.info.update(net_charge=5), {}, "net_charge=5. Rename that total_charge"),
        (lambda a: a.info.update(total_charge="one"), {}, "Give the total charge as a number"),
        (lambda a: None, {"dipole_key": "ref_dipole"}, "no frame has the dipole.*REF_dipole"),
        (lambda a: None, {"dipole_key": "REF_dipole", "charges": False}, "Give charges=True"),
    ],
)
def test_bad_labels_are_refused_before_any_work(change, options, message):
    with pytest.raises(GAPError, match=message):
        GAPTrainer(**{"charges": True} | options).fit(changed(change))


def test_too_few_frames_are_refused_with_the_way_round():
    with pytest.raises(GAPError, match="at least 20 distinct frames.*coulomb:"):
        GAPTrainer(charges=True).fit(FRAMES[:5])


def test_only_sound_dipoles_and_charges_are_used():
    boxed, wrapped, trainer = cluster(1), cluster(4), GAPTrainer(charges=True)
    for atoms in (boxed, wrapped):
        atoms.calc, atoms.cell, atoms.pbc = None, [12] * 3, True
        atoms.positions -= 1
        atoms.set_initial_charges(np.ones(8))
    wrapped.wrap()
    examples = read_examples([boxed, wrapped])[0]
    assert ChargeLabels.find(examples, trainer).counts == {"dipole": 1}
    assert not ChargeLabels.find(examples, replace(trainer, dipole_key="")).counts
    boxed.arrays["mulliken_charges"] = np.ones(8)
    with pytest.warns(GAPWarning, match="'mulliken_charges' do not add up to the total charge"):
        assert ChargeLabels.find(examples, trainer).counts["charges"] == 1


@leans_on_the_fence
def test_the_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ase.io.write("train.xyz", FRAMES)
    fit = ["fit", "train.xyz", "--charges", "--preset", "fast"]
    assert main([*fit, "-o", "model.xml"]) != 0 and "learnt charges" in capsys.readouterr().err
    assert main([*fit, "-o", "model.h5", "--dry-run"]) == 0
    assert main([*fit, "-o", "model.h5"]) == 0
    assert "--baseline core --charges --fence" in capsys.readouterr().out
    assert main(["eval", "model.h5", "train.xyz", "-o", "out.xyz"]) == 0
    expected, written = (
        predict(GAPModel.load("model.h5"), FRAMES[-1]).extras,
        ase.io.read("out.xyz"),
    )
    assert_close(written.arrays["gap_charges"], expected["charges"], 1e-6)
    assert_close(written.info["gap_dipole"], expected["dipole"], 1e-5)
    monkeypatch.setattr(common, "PROBE_SECONDS", 0)
    assert main(["check", "model.h5", "train.xyz"]) == 0
    assert main(["info", "model.h5"]) == 0 and "learnt charges" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("info", "arrays", "l_max"),
    [({}, {}, 1), ({"dipole": np.ones(3)}, {}, 1), ({"charge": 1}, {}, 3), ({}, {"charges": 0}, 3)],
    ids=["plain", "dipoles", "ions", "reference charges"],
)
def test_molecules_get_the_large_network_only_for_ions_and_reference_charges(info, arrays, l_max):
    atoms = label(shaken(molecule("H2O"), 0), EMT(), ("energy", "forces"))
    atoms.info |= info
    atoms.arrays |= {name: np.full(3, value, float) for name, value in arrays.items()}
    labels = ChargeLabels.find(examples := read_examples([atoms])[0], GAPTrainer(charges=True))
    student = stage._student([labels.lesson(examples[0])], labels, Lengths(0.9, 4, 1, 3.5), 0)
    assert student.learnt(labels.totals).descriptor.architecture.l_max == (l_max,)
    assert student.learnt(labels.totals).width == 0.9


@pytest.mark.parametrize(("frames", "width"), [(FRAMES, 0.9), (CLUSTERS, 1.01)])
def test_only_a_salt_whose_increments_are_trained_gets_wider_gaussians(frames, width):
    labels = ChargeLabels.find(examples := read_examples(frames)[0], GAPTrainer(charges=True))
    student = stage._student(list(map(labels.lesson, examples)), labels, Lengths(0.9, 4, 1, 3.5), 0)
    assert student.learnt(labels.totals).width == width
