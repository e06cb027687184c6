"""Warnings about doubtful data, and limits. Any other warning would fail these tests."""

import copy

import ase.io
import numpy as np
import pytest
from ase import Atoms

from ase_gap import GAPError, GAPTrainer, GAPWarning, Term, read_frames
from ase_gap.cli import main
from ase_gap.descriptors import SOAP, Angle3b
from ase_gap.fitting.fit import Fit
from ase_gap.kernels import Polynomial, SquaredExponential
from tests.support import PAIR, PAIR_STRING, attach, public_data, random_model, silicon, silicon_set


def duplicate(frames):
    frames.append(copy.deepcopy(frames[2]))
    frames[-1].calc.results["energy"] += 0.1


def drop_forces(frames):
    for atoms in frames:
        del atoms.calc.results["forces"]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (
            lambda frames: frames[3].calc.results["forces"][:2].fill(0),
            "not sum to zero in frame 3\\.",
        ),
        (duplicate, "frame 8 repeats frame 2"),
        (lambda frames: frames[1].info.update(virial=np.eye(3)), "virial disagree in frame 1,"),
        (lambda frames: frames[5].calc.results.update(energy=0.0), "per atom of frame 5 is far"),
        (drop_forces, "no forces at all"),
    ],
)
def test_doubtful_data_are_named_before_the_fit(frames, spoil, message):
    spoil(frames)
    with pytest.warns(GAPWarning, match=message):
        Fit(GAPTrainer([PAIR]), frames)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Si_train", "Mo_train", "solvent_train", "water_dimer_train"])
def test_sound_data_get_no_warning(name):
    frames = read_frames(public_data(f"{name}.xyz"))
    assert Fit(GAPTrainer(), frames).data.n_atoms == sum(map(len, frames))


def test_a_dry_run_plans_and_a_shared_frame_is_named(frames, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ase.io.write("train.xyz", frames)
    ase.io.write("test.xyz", silicon_set(2, first=7))
    line = ["fit", "train.xyz", "-o", "model.h5", "--test", "test.xyz", "--gap", PAIR_STRING]
    assert main([*line, "--dry-run"]) == 0
    out, err = capsys.readouterr()
    assert "248 labels to fit" in out and "Estimated peak memory: 0." in out
    assert "training set (test.xyz, frame 0)" in err and not (tmp_path / "model.h5").exists()


def test_limits_are_refused_before_anything_is_allocated(frames):
    soap = SOAP(cutoff=4, n_max=4, l_max=3, atom_sigma=0.5)
    with pytest.raises(GAPError, match=r"500,000 sparse points would need [\d,.]+ GB"):
        GAPTrainer([Term(soap, Polynomial(zeta=2), n_sparse=500_000)]).fit(
            [Atoms(silicon(repeat=5), info={"energy": -4000.0})] * 600 + frames[:1]
        )
    model = random_model(Angle3b(cutoff=3.5), SquaredExponential(theta=1))
    with pytest.raises(GAPError, match="limit for three-body terms is 1500"):
        attach(Atoms("Si", cell=[0.4] * 3, pbc=True), model).get_forces()
    with pytest.raises(GAPError, match="limit is 200000"):
        SOAP(cutoff=4, n_max=30, l_max=30, atom_sigma=0.5, species=["H", "C", "N", "O"])
