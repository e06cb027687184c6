"""Automatic fits of many elements, on channels that are learnt from the labels."""

import functools
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from ase.calculators.singlepoint import SinglePointCalculator
from front import METALS, OTHERS, alloy_frames, errors_of

from ase_gap import GAPCalculator, GAPModel, GAPTrainer, GAPWarning
from ase_gap.data.labels import read_examples
from ase_gap.data.scores import coverage, errors_and_deviations, predictions_for
from ase_gap.descriptors.mixed_soap import MixedSOAP
from ase_gap.fitting import automatic
from ase_gap.fitting.compact import channels
from ase_gap.fitting.fence import building
from ase_gap.fitting.fence.sampling import novelty_of_alloys, vectors_of
from ase_gap.fitting.finishing import finish
from ase_gap.fitting.fit import Fit
from ase_gap.learning import IncrementalFit
from ase_gap.potential import DEVIATIONS
from tests.support import assert_same_predictions, quippy_calculator

pytestmark = pytest.mark.slow

FEW = alloy_frames(METALS[:4], 52, 0)


@functools.cache
def alloy_model():
    return GAPTrainer(preset="fast").fit(alloy_frames(METALS, 150, 1))


@pytest.fixture
def hurried(monkeypatch):
    monkeypatch.setattr(channels, "steps_to_learn", lambda *_: 60)


def is_mixed(terms):
    return all(isinstance(term.descriptor, MixedSOAP) for term in terms)


def test_seven_elements_are_learnt_well_and_with_honest_deviations():
    test = alloy_frames(METALS, 30, 2)
    energy, forces = errors_of(alloy_model(), test)
    assert energy < 2 and forces < 0.016
    examples = read_examples(test)[0]
    found = errors_and_deviations(examples, predictions_for(alloy_model(), DEVIATIONS, examples, 1))
    assert coverage(found["forces"]) > 0.92 and coverage(found["energy"]) > 0.85
    assert found["forces"][1].mean() < 5 * forces


@pytest.mark.long
def test_the_fence_admits_an_alloy_that_was_learnt_from_its_binaries(monkeypatch):
    elements = ["Ag", "Au", "Pd", "Pt"]
    binaries = enumerate(combinations(elements, 2))
    frames = [one for seed, pair in binaries for one in alloy_frames(pair, 20, seed)]
    model, test = GAPTrainer(preset="fast").fit(frames), alloy_frames(elements, 10, 9)
    novelty = max(building.novelty_in_thresholds(model.fence, atoms) for atoms in test)
    assert is_mixed(model.terms) and 1 / 1.5 < novelty < 1
    assert max(GAPCalculator(model).get_property("grade", atoms).max() for atoms in test) > 1

    examples, part = read_examples(frames)[0], model.fence[0]
    usual = np.concatenate([vectors_of([part.descriptor], atoms)[0] for atoms in frames])
    of_alloys = novelty_of_alloys(part.boundary, examples, elements)
    assert of_alloys > np.quantile(part.ellipsoid.novelty(usual), 0.99)
    assert novelty_of_alloys(part.boundary, examples, ["Ag", "O"]) == 0
    monkeypatch.setattr(building, "novelty_of_alloys", lambda *_: np.inf)
    widest = finish(model, examples, 1, fence=True).fence[0]
    assert widest.threshold == pytest.approx(2.5 / 1.5 * part.threshold)


def test_the_plan_does_not_grow_with_the_elements():
    plans = [
        Fit(GAPTrainer(preset="fast"), alloy_frames([*METALS, *OTHERS][:count], 52, 0)).plan
        for count in (4, 20)
    ]
    assert {term.descriptor.dimension for plan in plans for term in plan.terms} == {98}
    assert [len(plan.terms) for plan in plans] == [4, 20] and sum(plans[1].sizes) <= 1000


@pytest.mark.parametrize(
    ("count", "frames", "mixed"), [(3, 52, 0), (4, 52, 1), (4, 40, 0), (8, 9, 1)]
)
def test_few_elements_or_few_labels_keep_the_plain_soap(count, frames, mixed):
    data = alloy_frames([*METALS, *OTHERS][:count], frames, 0)
    assert is_mixed(Fit(GAPTrainer(preset="fast"), data).plan.terms) == mixed


@pytest.mark.parametrize(
    ("elements", "frames", "mixed"), [("H O", 85, 1), ("H O", 75, 0), ("H Pd", 85, 0)]
)
@pytest.mark.filterwarnings("ignore:the nearest neighbours are")
def test_molecules_are_mixed_from_two_elements_on(elements, frames, mixed, hurried):
    data = alloy_frames(METALS[:2], frames, 0)
    for atoms in data:
        labels, is_first = atoms.calc.results, atoms.symbols == METALS[0]
        atoms.symbols = np.where(is_first, *elements.split())
        atoms.calc = SinglePointCalculator(atoms, **labels)
    assert is_mixed((fit := Fit(GAPTrainer(preset="fast"), data)).plan.terms) == mixed
    if mixed:
        assert fit.run().fence[-1].descriptor.type_name == "overbonding"


@pytest.mark.long
def test_its_settings_repeat_the_fit_and_quippy_runs_its_xml(hurried, tmp_path):
    (model := GAPTrainer(preset="fast").fit(FEW)).save(tmp_path / "model.h5")
    loaded = GAPModel.load(tmp_path / "model.h5")
    assert is_mixed(loaded.terms) and loaded.settings["gap"].startswith("mixed_soap")
    assert_same_predictions(GAPTrainer.from_model(loaded).fit(FEW), model, FEW[0], 1e-5)
    with pytest.warns(GAPWarning, match="cannot express the fence"):
        model.save(tmp_path / "gap.xml")
    assert_same_predictions(quippy_calculator(tmp_path / "gap.xml"), model, FEW[0], 1e-6)


def test_a_checkpoint_holds_the_channels(hurried, tmp_path, monkeypatch):
    trainer = GAPTrainer(preset="fast", checkpoint=tmp_path / "checkpoint.h5")
    model = trainer.fit(FEW)
    monkeypatch.setattr(channels, "train", None)
    assert_same_predictions(trainer.fit(FEW), model, FEW[0], 1e-8)


def test_a_checkpoint_from_before_the_channels_goes_on_without_them(tmp_path, monkeypatch):
    trainer = GAPTrainer(preset="fast", fence=False, checkpoint=tmp_path / "checkpoint.h5")
    with monkeypatch.context() as earlier:
        earlier.setattr(automatic, "suits_mixing", lambda data: False)
        model = trainer.fit(FEW)
    assert not is_mixed(model.terms)
    assert_same_predictions(trainer.fit(FEW), model, FEW[0], 1e-8)


def test_added_frames_get_a_fence_that_bounds_the_new_terms(hurried):
    growing = IncrementalFit(GAPTrainer(preset="fast"))
    before, after = growing.add(FEW), growing.add(FEW[:2])
    assert growing.n_restarts == 1 and after.terms[0].descriptor == before.terms[0].descriptor
    assert not np.array_equal(after.terms[0].coefficients, before.terms[0].coefficients)
    assert [own.term for own in after.fence] == list(after.terms)
    assert all(0 < own.clamp < own.threshold for own in after.fence)


def test_forces_alone_or_energies_alone_are_enough(hurried):
    for kept in ("energy", "forces"):
        examples = [replace(own, labels={kept: own.labels[kept]}) for own in read_examples(FEW)[0]]
        fit = Fit(GAPTrainer(preset="fast"), FEW)
        learnt = channels.learn_channels(fit.plan.terms, examples, fit.noise, 0, fit.report)
        assert sorted(learnt) == [0, 1, 2, 3]


@pytest.mark.long
def test_deviations_stay_useful_where_every_atom_could_be_a_sparse_point():
    model = GAPTrainer().fit(FEW)
    examples = read_examples(alloy_frames(METALS[:4], 10, 2))[0]
    found = errors_and_deviations(examples, predictions_for(model, DEVIATIONS, examples, 1))
    assert coverage(found["forces"]) > 0.9
    assert found["forces"][1].mean() < 5 * found["forces"][0].mean()
