"""The HTML report, and the figures of `ase-gap eval` that it must agree with."""

import html
import re

import ase.io
import pytest
from ase import Atoms
from ase.calculators.emt import EMT

from ase_gap import read_frames
from ase_gap.baselines import StillingerWeber
from ase_gap.cli import main
from tests.model.test_fence import molten
from tests.model.test_uncertainty import deviations
from tests.support import assert_close, copper, crystal_frames, crystal_model, label, warm_silicon
from tests.validation.test_check import model_of

pytestmark = pytest.mark.slow


def test_eval_and_the_report(cold, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    cold.save("model.h5")
    frames, name = (
        [label(copper(seed), EMT()) for seed in (80, 81)],
        "<script>alert(1)</script>&$x^$",
    )
    frames[0].info["config_type"] = name
    ase.io.write("<b>.xyz", frames)
    assert main(["eval", "model.h5", "<b>.xyz", "--uncertainty", "--split", "-o", "out.xyz"]) == 0
    written = read_frames("out.xyz")[1]
    assert_close(written.arrays["gap_forces_std"], deviations(cold, written)["forces_std"], 1e-7)
    share = re.search(r"forces within two deviations: (\S+)", capsys.readouterr().out)[1]

    assert main(["report", "model.h5", "<b>.xyz", "--seconds", "0"]) == 0
    page = (tmp_path / "report.html").read_text()
    assert html.escape(name) in page and "<script" not in page and "<b>" not in page
    assert re.findall(r'(?:src|href)="(.{14})', page) == ["data:image/png"] * 5
    assert f"{share} of the errors of the forces" in page
    assert "Cu (Fm-3m)" in page and "C44" in page


@pytest.fixture
def report(tmp_path, monkeypatch):
    def run(model, frames, *options):
        """Return the page's text, without its markup."""
        model.save("model.h5")
        ase.io.write("data.xyz", frames)
        assert main(["report", "model.h5", "data.xyz", "--seconds", "0", *options]) == 0
        body = (tmp_path / "report.html").read_text().partition("</h1>")[2]
        return html.unescape(re.sub(r"<[^>]+>", "", body)).strip()

    monkeypatch.chdir(tmp_path)
    return run


def fresh_silicon(count=6):
    return [label(warm_silicon(100 + seed), StillingerWeber()) for seed in range(count)]


def test_it_opens_with_a_verdict_that_follows_the_probes(report):
    text = report(crystal_model(), fresh_silicon(), "--temperature", "300")
    assert text.startswith("Verdict: Nothing here speaks against it")
    assert "Good: None of 19 probes" in text and "dissociation and cohesive" in text
    text = report(crystal_model().unfenced, fresh_silicon())
    assert re.match(
        r"Verdict: Do not trust it yet\.\s*Problem: \d+ of 19 probes found a hole", text
    )


def test_training_frames_and_leaning_call_for_care(report):
    text = report(crystal_model(), crystal_frames(), "--temperature", "5000")
    assert text.startswith("Verdict: Use it with care.")
    assert "These are its training frames" in text and "MD at 5000 K leaned on the fence" in text


def test_frames_outside_the_fence_are_counted(report):
    text = report(crystal_model(), [*fresh_silicon(2), label(molten(), StillingerWeber())])
    assert "Caution: The fence's bias is in the errors of 1 of these 3 frames" in text


def test_large_errors_are_said_and_traced_to_their_element(report):
    """The model is Stillinger-Weber itself, and the labels of Ge's forces are doubled."""
    pair = {"epsilon": 2.17, "sigma": 2.1, "a": 1.8, "A": 7.05, "B": 0.602, "p": 4, "q": 0}
    triplet = {"epsilon": 2.17, "lambda": 21, "gamma": 1.2, "cos_theta0": -1 / 3}
    ends = ["Ge-Ge", "Ge-Si", "Si-Si"]
    potential = StillingerWeber.from_tables(
        pairs=dict.fromkeys(ends, pair),
        triplets={f"{centre}-{own}": triplet for centre in ("Si", "Ge") for own in ends},
    )
    frames = []
    for seed in range(14):
        atoms = warm_silicon(seed)
        atoms.symbols[:2], atoms.info["config_type"] = "Ge2", f"type{seed}"
        frames.append(label(atoms, potential))
        frames[-1].calc.results["forces"][:2] *= 2
    text = report(model_of(potential, ["Si", "Ge"]), frames)
    assert "On Ge atoms the force error is 50%" in text and "On Si atoms" not in text
    assert "The config_types with the largest errors" in text and "no uncertainties" in text
    for atoms in frames:
        atoms.calc.results["forces"][2:] *= 2
    text = report(model_of(potential, ["Si", "Ge"]), frames)
    assert "Problem: The error of the forces is 50.0% of the forces' own size" in text


@pytest.mark.parametrize("labels", [["energy"], ["forces"]])
def test_one_frame_with_one_label_is_enough(report, labels):
    cluster = Atoms("Si4", warm_silicon(0).positions[:4])
    assert report(crystal_model(), [label(cluster, StillingerWeber(), labels)]).startswith(
        "Verdict"
    )
