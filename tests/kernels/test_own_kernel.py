"""Kernels that users write. tests/descriptors/test_contracts.py takes one through the contracts."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from ase_gap import GAPCalculator, GAPError, GAPModel, GAPTrainer, Noise, Term
from ase_gap.descriptors import Angle3b
from ase_gap.descriptors.distance_nb import Distance3b
from ase_gap.kernels import Kernel, Polynomial, SquaredExponential, Symmetrised
from tests.support import PAIR, assert_close, assert_same_predictions, silicon


@dataclass(frozen=True, kw_only=True)
class PlainGaussian(Kernel):
    """The built-in kernel written the slow way, which makes that its oracle."""

    delta: float = 0.5

    def matrix(self, x, y):
        return self.delta**2 * np.exp(-0.5 * np.sum((x[:, None] - y) ** 2, axis=2))

    def gradient(self, x, y):
        return self.matrix(x, y)[..., None] * (y - x[:, None])


def fit(kernel, frames, descriptor=PAIR.descriptor, **options):
    term = Term(descriptor, kernel, n_sparse=12, sparse_method="random")
    return GAPTrainer([term], noise=Noise(), **options).fit(frames)


@pytest.mark.slow
@pytest.mark.parametrize("descriptor", [PAIR.descriptor, Angle3b(cutoff=3), Distance3b(cutoff=3)])
def test_it_fits_saves_loads_and_tabulates_as_the_built_in_one_does(descriptor, frames, tmp_path):
    built_in = fit(SquaredExponential(delta=0.5, theta=1), frames, descriptor)
    fit(PlainGaussian(), frames, descriptor).save(tmp_path / "model.h5")
    own = GAPModel.load(tmp_path / "model.h5")
    assert_same_predictions(own, built_in, silicon(99), 1e-7)
    assert_same_predictions(own.tabulate(tolerance=0.02), built_in, silicon(99), 0.02)
    found, expected = (GAPCalculator(model, uncertainty=True) for model in (own, built_in))
    assert_close(*(one.get_property("forces_std", silicon(99)) for one in (found, expected)), 1e-4)


def test_a_subclass_of_a_built_in_kernel_is_not_bypassed(frames):
    class Quartered(SquaredExponential):
        def matrix(self, x, y):
            return super().matrix(x, y) / 4

        def gradient(self, x, y):
            return super().gradient(x, y) / 4

    expected = fit(SquaredExponential(theta=1, delta=0.5), frames)
    assert_same_predictions(fit(Quartered(theta=1), frames), expected, silicon(99), 1e-7)


@pytest.mark.parametrize(
    "kernel",
    [
        SquaredExponential(theta=0.7, f0=0.3),
        Polynomial(zeta=3, sigma0=0.2),
        Symmetrised(SquaredExponential(theta=0.7), [(0, 1), (1, 0)]),
    ],
)
def test_the_built_in_gradients_match_finite_differences(kernel):
    x, y, step = np.random.default_rng(0).random((3, 4, 2))
    slopes = (kernel.matrix(x + 1e-6 * step, y) - kernel.matrix(x - 1e-6 * step, y)) / 2e-6
    assert_close(np.einsum("imd,id->im", kernel.gradient(x, y), step), slopes, 1e-8)


@pytest.mark.parametrize(
    ("member", "wrong", "message"),
    [
        ("gradient", lambda self, x, y: -PlainGaussian.gradient(self, x, y), "gradient disagrees"),
        ("gradient", lambda self, x, y: self.matrix(x, y), "must have the shape"),
        ("diagonal", lambda self, x: np.ones(len(x)), "diagonal disagrees"),
        ("__call__", lambda self, x, y: self.matrix(x, y) / 2, "overrides __call__"),
    ],
)
def test_mistakes_in_it_are_caught(member, wrong, message, frames):
    with pytest.raises(GAPError, match=message):
        fit(type("Faulty", (PlainGaussian,), {member: wrong})(), frames)


def test_what_it_cannot_do_is_named(frames, tmp_path, monkeypatch):
    with pytest.raises(GAPError, match="second derivatives of PlainGaussian"):
        fit(PlainGaussian(), frames[:1], exact=True)
    model = fit(PlainGaussian(), frames)
    with pytest.raises(GAPError, match="cannot express the kernel PlainGaussian"):
        model.save(tmp_path / "model.xml")
    model.save(tmp_path / "model.h5")
    matrix = PlainGaussian.matrix
    monkeypatch.setattr(PlainGaussian, "matrix", lambda k, *a: matrix(replace(k, delta=0.6), *a))
    with pytest.raises(GAPError, match="kernel of your own has changed"):
        GAPModel.load(tmp_path / "model.h5")
