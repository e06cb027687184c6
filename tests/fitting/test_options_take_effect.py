"""No option or label is ignored without a word."""

import pickle

import numpy as np
import pytest
from ase import Atoms
from ase.calculators.emt import EMT

from ase_gap import GAPCalculator, GAPTrainer, GAPWarning, Noise
from ase_gap.baselines import ZBL, StillingerWeber
from tests.fitting.test_automatic import alloy
from tests.support import PAIR, assert_close, assert_same_predictions, silicon, silicon_set


@pytest.mark.parametrize("e0", [None, "average"])
def test_another_baseline_gets_its_own_e0_however_often_the_fit_was_repeated(frames, e0):
    model = GAPTrainer([PAIR], noise=Noise(), e0=e0).fit(frames)
    repeated = pickle.loads(pickle.dumps(GAPTrainer.from_model(model))).fit(frames[:4])
    assert repeated.e0 == model.e0
    other = StillingerWeber(epsilon=1)
    expected = GAPTrainer([PAIR], noise=Noise(), e0=e0, baseline=other).fit(frames)
    for source in (model, repeated):
        found = GAPTrainer.from_model(source, baseline=other).fit(frames)
        assert_same_predictions(found, expected, silicon(99), 1e-9)
    assert GAPTrainer.from_model(expected, baseline=other).e0 == expected.e0


def test_a_given_e0_keeps_the_energy_of_a_lone_atom():
    frames = [alloy(seed) for seed in range(4)]
    model = GAPTrainer([PAIR], noise=Noise(), e0=1.5).fit(frames)
    assert GAPTrainer.from_model(model, baseline=ZBL()).e0 == {"Cu": 1.5, "Au": 1.5}
    for baseline in (EMT(), [ZBL(), GAPCalculator(model)]):
        found = GAPTrainer.from_model(model, baseline=baseline).fit(frames)
        assert_close(GAPCalculator(found).get_potential_energy(Atoms("Au")), 1.5, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("change", [{"preset": "default"}, {"energy_weight": 10}])
def test_what_was_automatic_is_chosen_anew(frames, change):
    model = GAPTrainer(preset="fast").fit(frames)
    found = GAPTrainer.from_model(model, **change).fit(frames)
    if "preset" in change:
        assert_same_predictions(found, GAPTrainer().fit(frames), silicon(99), 1e-9)
    else:
        assert found.settings["noise"]["energy"] < model.settings["noise"]["energy"] / 3


def test_options_that_cannot_act_say_so(frames):
    model = GAPTrainer([PAIR]).fit(frames)
    with pytest.warns(GAPWarning, match="preset='default' has no effect"):
        GAPTrainer.from_model(model, preset="default")
    with pytest.warns(GAPWarning, match="preset='fast' has no effect"):
        GAPTrainer([PAIR], preset="fast")


@pytest.mark.parametrize("exact", [False, True])
def test_energy_weight_acts_where_the_noise_is_not_tuned(exact):
    frames = silicon_set(4)
    frames[0].info["force_sigma"] = 0.2
    weighted = GAPTrainer([PAIR], energy_weight=10, exact=exact)
    expected = GAPTrainer([PAIR], noise=Noise(energy=0.0002), exact=exact).fit(frames)
    assert_same_predictions(weighted.fit(frames), expected, silicon(99), 1e-9)
    frames[1].info["energy_sigma"] = 0.01
    with pytest.warns(GAPWarning, match="does not apply to the 1 frames"):
        weighted.fit(frames)


@pytest.mark.parametrize(
    ("place", "name"),
    [
        ("info", "hessian"),
        ("arrays", "hessian1"),
        ("info", "REF_Hessian"),
        ("results", "hessian"),
        ("arrays", "local_property"),
    ],
)
def test_labels_that_are_not_supported_are_named(frames, place, name):
    getattr(frames[2].calc if place == "results" else frames[2], place)[name] = np.ones((8, 3))
    with pytest.warns(GAPWarning, match=f"'{name}' in frame 2 is not fitted"):
        GAPTrainer([PAIR], noise=Noise()).fit(frames)
