"""The ase-gap command."""

import shlex
from pathlib import Path

import ase.io
import pytest
from ase.calculators.lj import LennardJones

from ase_gap import GAPModel, GAPTrainer, Noise, read_frames
from ase_gap.baselines import StillingerWeber
from ase_gap.cli import main
from ase_gap.fitting.fit import Fit
from tests.support import (
    PAIR_STRING,
    assert_close,
    assert_same_predictions,
    attach,
    carbide,
    silicon,
    silicon_set,
)

FIT = f"fit train.xyz -o model.h5 --gap '{PAIR_STRING}'"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, frames):
    monkeypatch.chdir(tmp_path)
    ase.io.write("train.xyz", frames)
    ase.io.write("test.xyz", silicon_set(2, first=50))
    ase.io.write("carbide.xyz", [silicon(), carbide()])

    def run(line, status=0):
        assert main(shlex.split(line)) == status
        return capsys.readouterr()

    return run


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        (
            "--e0 -1e-1 --noise 0.01 0.2 none",
            {"e0": -0.1, "noise": Noise(energy=0.01, force=0.2, virial=None)},
        ),
        ("--e0 Si=-2 --seed 3 --jitter 1e-4", {"e0": -2, "seed": 3, "jitter": 1e-4}),
        ("--baseline 'sw epsilon=1' --threads 1", {"baseline": StillingerWeber(epsilon=1)}),
        ("--baseline 'lj sigma=2 smooth=T'", {"baseline": LennardJones(sigma=2, smooth=True)}),
    ],
)
def test_fit_is_the_librarys(run, flags, options):
    assert run(f"{FIT} -q {flags}") == ("", "")
    expected = GAPTrainer(PAIR_STRING, **options).fit(read_frames("train.xyz"))
    assert_same_predictions(GAPModel.load("model.h5"), expected, silicon(99), 1e-10)


def test_fit_eval_and_info_agree(run):
    fitted = run(f"{FIT.replace('train.xyz', 'train.xyz train.xyz')} --test test.xyz").out
    assert "Labels in 16 frames" in fitted
    assert fitted.splitlines()[-1] in run("eval model.h5 test.xyz -o out.xyz").out
    described = run("info model.h5").out
    assert "Distance2b Si-Si" in described and described.splitlines()[-1] in fitted

    written, original = ase.io.read("out.xyz"), ase.io.read("test.xyz")
    predicted = attach(original, GAPModel.load("model.h5"))
    assert_close(written.get_forces(), original.get_forces(), 0)
    assert_close(written.info["gap_energy"], predicted.get_potential_energy(), 1e-10)
    assert_close(written.arrays["gap_forces"], predicted.get_forces(), 1e-8)
    assert_close(written.info["gap_stress"], predicted.get_stress(voigt=False), 1e-10)


def test_eval_without_labels_prints_the_energies(run):
    run(FIT)
    ase.io.write("bare.xyz", silicon())
    energy = attach(ase.io.read("bare.xyz"), GAPModel.load("model.h5")).get_potential_energy()
    assert f"{energy:.8f}" in run("eval model.h5 bare.xyz").out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (FIT.replace("train.xyz", "absent.xyz"), "absent.xyz: No such file"),
        (FIT.replace("train.xyz", "carbide.xyz"), "no labels in carbide.xyz, frame 0"),
        (FIT.replace("model.h5", "absent/model.h5"), "cannot write"),
        (FIT.replace("model.h5", "train.xyz"), "would be lost"),
        (f"{FIT} --test carbide.xyz", "carbide.xyz, frame 1 holds C"),
        (f"{FIT} --baseline emtt", "Did you mean 'emt'"),
        (f"{FIT} --baseline 'lj sigm=2'", "Did you mean 'sigma'"),
        ("eval model.h5 carbide.xyz", "carbide.xyz, frame 1: the model knows only Si"),
        ("info train.xyz", "not an ase_gap model"),
    ],
)
def test_errors_are_one_line_and_come_before_any_work(run, line, message):
    run(f"{FIT} -q")
    before = Path("model.h5").read_bytes()
    out, err = run(line, status=1)
    assert (out, err.count("\n")) == ("", 1) and message in err
    assert Path("model.h5").read_bytes() == before


def test_a_second_gap_adds_its_terms_and_other_repeats_are_named(run):
    angles = "angle_3b cutoff=3 n_sparse=9 covariance_type=ard_se theta_uniform=1 delta=1"
    err = run(f"{FIT} --gap '{angles}' --seed 1 --seed 2 --threads 1 --threads 1 -q").err
    assert [term.size for term in GAPModel.load("model.h5").terms] == [15, 9]
    assert err == "ase-gap: warning: --seed is given twice, so 1 is ignored and 2 used. Keep one.\n"


@pytest.mark.parametrize(
    "options",
    [
        "--gap 'molecules formulae={N2} monomer_cutoff=2 n_sparse=5 covariance_type=ard_se "
        "theta_uniform=1 delta=1'",
        f"--gap '{PAIR_STRING}' --exact",
        f"--gap '{PAIR_STRING}' --baseline lj",
    ],
)
def test_what_xml_cannot_hold_is_refused_before_the_fit(run, options, monkeypatch):
    monkeypatch.setattr(Fit, "run", lambda self: pytest.fail("the fit began"))
    assert "model.xml: QUIP cannot express" in run(f"fit train.xyz -o model.xml {options}", 1).err


def test_a_model_that_cannot_be_written_is_kept_elsewhere(run, monkeypatch):
    fit = Fit.run

    def take_the_name(self):
        Path("model.h5").mkdir()
        return fit(self)

    monkeypatch.setattr(Fit, "run", take_the_name)
    kept = run(f"{FIT} -q", 1).err.partition("is kept in ")[2].removesuffix(".\n")
    monkeypatch.setattr(Fit, "run", fit)
    expected = GAPTrainer(PAIR_STRING).fit(read_frames("train.xyz"))
    assert_same_predictions(GAPModel.load(kept), expected, silicon(99))
