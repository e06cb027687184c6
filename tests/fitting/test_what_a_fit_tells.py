"""Held-out frames, the estimate of time, and the account of the errors."""

import itertools
import re
from collections import Counter

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

from ase_gap import GAPCalculator, GAPError, GAPModel, GAPTrainer, Noise
from ase_gap.baselines import StillingerWeber
from ase_gap.cli import main
from ase_gap.data.holdout import held_out
from ase_gap.data.labels import read_examples
from ase_gap.data.scores import remainders, score
from ase_gap.data.spreads import force_errors_by_element, shares_of_spread
from ase_gap.fitting import time_estimate
from tests.support import (
    PAIR_STRING,
    assert_same_predictions,
    carbide,
    label,
    silicon,
    silicon_set,
)

LONE = label(Atoms("Si"), StillingerWeber(), ["energy"])


@pytest.fixture
def fit(tmp_path, monkeypatch, capsys):
    def run(frames, *options, status=0):
        ase.io.write("train.xyz", frames)
        given = ["--gap", PAIR_STRING, "--noise", "0.01", "0.1", "0.1"]
        assert main(["fit", "train.xyz", "-o", "model.h5", *given, *options]) == status
        return "".join(capsys.readouterr())

    monkeypatch.chdir(tmp_path)
    return run


def test_held_out_frames_are_scored_and_not_fitted(fit):
    printed, frames = fit(silicon_set(20), "--validate", "0.2"), ase.io.read("train.xyz", ":")
    model, aside = GAPModel.load("model.h5"), held_out(frames, 0.2, 0)
    kept = [atoms for index, atoms in enumerate(frames) if index not in aside]
    trainer = GAPTrainer(PAIR_STRING, noise=Noise(energy=0.01, force=0.1, virial=0.1))
    assert_same_predictions(model, trainer.fit(kept), silicon(99), 1e-9)
    expected = score(remainders(model, read_examples([frames[index] for index in aside])[0], 1))
    assert len(aside) == 4 and model.errors["validation"] == expected
    assert f"{expected['overall']['forces']['rmse']:.4f}" in printed.split("held-out frames:")[1]
    assert main(["info", "model.h5"]) == 0


def test_what_must_stay_together_or_in_the_fit():
    frames = [silicon(seed % 30) for seed in range(60)] + [Atoms("Si"), carbide()]
    for index, atoms in enumerate(frames):
        atoms.info["config_type"] = "rare" if index % 30 < 10 else "usual"
    drawn = [held_out(frames, 0.3, seed) for seed in range(8)]
    assert len(set(map(tuple, drawn))) == 8
    for aside in drawn:
        assert max(aside) < 60 and set(Counter(index % 30 for index in aside).values()) == {2}
        assert sum(index < 10 for index in aside) in (2, 3, 4) and len(aside) in (16, 18)


@pytest.mark.parametrize("fraction", ["0", "1", "10", "nan"])
def test_a_fraction_that_is_none_is_refused(fit, fraction):
    assert "between 0 and 1" in fit(silicon_set(4), "--validate", fraction, status=1)


def test_one_frame_cannot_be_split():
    for frames in ([silicon()] * 3, [Atoms("Si")]):
        with pytest.raises(GAPError, match="too few distinct frames"):
            held_out(frames, 0.5, 0)


def test_many_config_types_are_cut_to_the_worst(fit, capsys):
    frames = silicon_set(30)
    for index, atoms in enumerate(frames):
        atoms.info["config_type"] = f"type{index}"
    frames[17].calc.results["forces"] *= 3
    names = re.findall(r"^  (type\d+|overall) ", printed := fit(frames), re.MULTILINE)
    assert len(names) == 9 and (names[0], names[-1]) == ("type17", "overall")
    assert "the worst 8 of 30 config_types" in printed
    assert main(["eval", "model.h5", "train.xyz"]) == 0
    assert len(re.findall(r"^  type\d+ ", capsys.readouterr().out, re.MULTILINE)) == 30


def test_it_says_when_dissociation_means_nothing(fit):
    assert "no isolated atom of Si, so the model's dissociation" in fit(silicon_set(4))
    assert "dissociation" not in fit([*silicon_set(4), LONE])


def test_it_says_when_the_force_error_is_large(fit):
    assert "That is large for forces" in fit(silicon_set(6))  # a pair term cannot follow angles
    printed = fit(silicon_set(6, GAPCalculator("model.h5")))
    assert "share of the labels' own spread" in printed and "That is large" not in printed


def test_shares_have_their_closed_form():
    """Energies are 5 eV for each Si and -9 for each C, and ±0.1 eV/atom beside that."""
    frames = []
    for symbols, sign in itertools.product(["Si2", "SiC"], [1, -1]):
        atoms = Atoms(symbols, [(0, 0, 0), (2, 0, 0)])
        energy = {"Si2": 10, "SiC": -4}[symbols] + 0.2 * sign
        forces = sign * np.outer([1, -1], [2.0, 2, 2])
        atoms.calc = SinglePointCalculator(atoms, energy=energy, forces=forces)
        frames.append(atoms)
    examples = read_examples([*frames, LONE])[0]
    errors = {"overall": {"energy": {"rmse": 0.01}, "forces": {"rmse": 0.5}}}
    assert shares_of_spread(errors, examples) == pytest.approx({"energy": 0.1, "forces": 0.25})
    misses = [
        one.less({"forces": one.labels.get("forces", 0) - [[0.2], [1.0]]}) for one in examples[:4]
    ]
    found = force_errors_by_element(examples[:4], misses)
    assert found["C"] == pytest.approx({"atoms": 2, "mae": 1, "rmse": 1, "share": 0.5})
    assert found["Si"]["mae"] == pytest.approx((4 * 0.2 + 2 * 1) / 6)


@pytest.mark.parametrize(("exact", "growth"), [(False, 2), (True, 4)])
def test_the_estimate_of_time_follows_the_work(exact, growth, fit, monkeypatch):
    """On a machine where each piece of work takes 1000 s for an atom, and algebra no time."""
    monkeypatch.setattr(time_estimate, "_seconds_per_atom", lambda work, on: (work(on[0]), 1e3)[1])
    monkeypatch.setattr(time_estimate, "_operations_per_second", lambda: 1e30)
    options = ["--dry-run", "--no-uncertainty", *["--exact"] * exact]
    short, long = (
        float(re.search(r"Estimated time: (\S+) h", fit(silicon_set(count), *options))[1])
        for count in (40, 80)
    )
    assert long / short == pytest.approx(growth, rel=0.1)


def test_durations_in_words():
    found = list(map(time_estimate.in_words, (3.14, 119, 1234, 1e6)))
    assert found == ["3.1 s", "120 s", "21 min", "280 h"]
