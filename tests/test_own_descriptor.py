"""Descriptor vectors for users, and descriptors by users."""

import subprocess
import sys
from dataclasses import dataclass, replace

import ase.io
import numpy as np
import pytest
from ase.stress import voigt_6_to_full_3x3_strain
from support import (
    ROOT,
    assert_close,
    assert_matches_finite_differences,
    assert_same_predictions,
    attach,
    carbide,
    molecular_box,
    random_model,
    silicon,
    silicon_set,
)

from ase_gap import GAPCalculator, GAPError, GAPModel, GAPTrainer, Noise, Term
from ase_gap.cli import main
from ase_gap.kernels import SquaredExponential
from ase_gap.quip.gap_string import parse_descriptor

sys.path.append(str(ROOT / "examples"))
from own_descriptor import Density  # noqa: E402


def fit(descriptor, frames, **options):
    term = Term(descriptor, SquaredExponential(theta_fac=0.5), n_sparse=8)
    return GAPTrainer([term], **options).fit(frames)


@pytest.mark.parametrize("exact", [False, True])
def test_it_is_fitted_saved_and_loaded(tmp_path, exact):
    truth = random_model(Density(cutoff=3.5, power=4), SquaredExponential(theta=0.2), [silicon()])
    frames = silicon_set(8, GAPCalculator(truth))
    model = fit(Density(cutoff=3.5, power=4), frames, exact=exact, noise=Noise(force=0.01))
    assert_close(
        attach(silicon(99), model).get_forces(), attach(silicon(99), truth).get_forces(), 0.02
    )
    assert_matches_finite_differences(attach(silicon(99), model))
    model.save(tmp_path / "model.h5")
    loaded = GAPModel.load(tmp_path / "model.h5")
    assert loaded.terms[0].descriptor == Density(cutoff=3.5, power=4)
    assert_same_predictions(loaded, model, silicon(99))


def test_loading_needs_the_same_code(frames, tmp_path, monkeypatch):
    fit(Density(cutoff=3.5), frames).save(tmp_path / "model.h5")
    command = [sys.executable, "-m", "ase_gap", "info", tmp_path / "model.h5"]
    assert "import the module" in subprocess.run(command, capture_output=True, text=True).stderr

    original = Density.instances
    monkeypatch.setattr(Density, "instances", lambda self, *a: original(replace(self, power=2), *a))
    with pytest.raises(GAPError, match="has changed since the fit"):
        GAPModel.load(tmp_path / "model.h5")


def test_mistakes_in_it_are_caught(frames):
    @dataclass(frozen=True, kw_only=True)
    class WrongSign(Density):
        def jacobian(self, neighbours, instances):
            right = super().jacobian(neighbours, instances)
            return right._replace(values=-right.values)

    class OutOfBounds(Density):
        def instances(self, neighbours, centres):
            return replace(super().instances(neighbours, centres), owners=centres[:, None] + 1)

    with pytest.raises(GAPError, match="WrongSign.jacobian disagrees with finite differences"):
        fit(WrongSign(cutoff=3.5), frames)
    with pytest.raises(GAPError, match="owners must be indices from 0 to 7"):
        fit(OutOfBounds(cutoff=3.5), frames)


@pytest.mark.parametrize(
    "text",
    [
        "distance_2b cutoff=3.3",
        "angle_3b cutoff=3.1",
        "soap cutoff=3.5 n_max=3 l_max=2 atom_sigma=0.6",
        "molecules formulae={OH2 OH2} cutoff=5.3",
    ],
)
def test_jacobians_of_a_structure_match_finite_differences(text):
    descriptor, rng = parse_descriptor(text), np.random.default_rng(0)
    atoms = molecular_box(["H2O"] * 3, 0) if "molecules" in text else carbide()
    step, strain = rng.normal(size=(len(atoms), 3)), rng.normal(size=6)

    def moved(amount):
        copy = atoms.copy()
        copy.positions += amount * step
        copy.set_cell(copy.cell @ voigt_6_to_full_3x3_strain(amount * strain), scale_atoms=True)
        return descriptor.compute(copy)

    jacobian = descriptor.compute(atoms, jacobian=True).jacobian
    for name in ("values", "weights"):
        analytic = np.einsum("is...,s->i...", getattr(jacobian, f"{name}_by_strain"), strain)
        by_atom = np.einsum("ga...,ga->g...", getattr(jacobian, name), step[jacobian.atoms])
        np.add.at(analytic, jacobian.instances, by_atom)
        assert_close(
            analytic, (getattr(moved(1e-6), name) - getattr(moved(-1e-6), name)) / 2e-6, 1e-6
        )


def test_the_command_writes_text_and_arrays(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ase.io.write("in.traj", [carbide(0), carbide(1)])
    text = "angle_3b cutoff=2.8"
    last = parse_descriptor(text).compute(carbide(1), jacobian=True)

    assert main(["descriptors", text, "in.traj"]) == 0
    table = np.loadtxt(capsys.readouterr().out.splitlines())
    assert_close(table[table[:, 0] == 1, 1:], np.c_[last.owners, last.weights, last.values], 1e-13)
    assert main(["descriptors", text, "in.traj", "--jacobian"]) == 0
    slopes = capsys.readouterr().out.splitlines()[-1].split()
    assert_close(np.array(slopes[-3:], dtype=float), last.jacobian.values[-1, 2], 1e-13)

    assert main(["descriptors", text, "in.traj", "--jacobian", "-o", "out.npz"]) == 0
    with np.load("out.npz") as arrays:
        assert_close(arrays["values"][arrays["frames"] == 1], last.values, 0)
        in_last = arrays["frames"][arrays["jacobian_instances"]] == 1
        assert_close(arrays["jacobian_values"][in_last], last.jacobian.values, 0)
