"""Kernels against their formulas."""

import numpy as np
import pytest

from ase_gap import GAPError
from ase_gap.kernels import Polynomial, SquaredExponential
from ase_gap.kernels.prior_draws import PriorDraws
from tests.support import assert_close

rng = np.random.default_rng(0)
X, Y = rng.random((5, 3)), rng.random((11, 3))


def test_squared_exponential():
    theta = np.array([0.5, 1, 2])
    kernel = SquaredExponential(delta=2, theta=theta, f0=0.3)
    expected = 4 * np.exp(-0.5 * (((X[:, None] - Y) / theta) ** 2).sum(axis=2)) + 0.09
    assert_close(kernel(X, Y), expected, 1e-14)
    assert_close(kernel.diagonal(X), np.diag(kernel(X, X)), 1e-14)


def test_the_inlined_exponential_is_accurate_at_every_scale():
    gaps = np.arange(24 * 64) / 64  # their squares are exact
    values = SquaredExponential(theta=1)([[0]], gaps[:, None])[0]
    np.testing.assert_allclose(values, np.exp(-0.5 * gaps**2), rtol=1e-15)
    assert 0 <= SquaredExponential(theta=1)([[0]], [[1e100]]) < 1e-100


@pytest.mark.parametrize("zeta", [1, 2, 4, 2.5])
def test_polynomial(zeta):
    kernel = Polynomial(delta=2, zeta=zeta, sigma0=0.3)
    assert_close(kernel(X, Y), 4 * (X @ Y.T + 0.09) ** zeta, 1e-12)
    assert_close(kernel.diagonal(X), np.diag(kernel(X, X)), 1e-12)


def test_theta_fac_scales_the_ranges():
    ranges = np.array([2.0, 0.0, 6.0])
    assert SquaredExponential(theta_fac=0.5).for_bounds(0 * ranges, ranges).theta == (1, 1, 3)
    assert SquaredExponential(theta_fac=(2, 3, 0.25)).for_bounds(0 * ranges, ranges).theta == (
        4,
        1,
        1.5,
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (SquaredExponential, "exactly one"),
        (lambda: SquaredExponential(theta=1, theta_fac=1), "exactly one"),
        (lambda: SquaredExponential(theta=(1, 0)), "greater than zero"),
        (lambda: SquaredExponential(theta=(1, 2))(X, Y), "2 values.*3 dimensions"),
        (lambda: SquaredExponential(theta=1)(X, Y[:, :2]), "shapes"),
        (lambda: Polynomial(zeta=0), "zeta"),
    ],
)
def test_bad_options_are_refused(build, message):
    with pytest.raises(GAPError, match=message):
        build()


def test_prior_draws_estimate_the_variance_that_points_leave():
    rng, kernel = np.random.default_rng(0), Polynomial(delta=2, zeta=3)
    x, points = (1 + 0.1 * rng.normal(size=(count, 20)) for count in (200, 60))
    draws, cross = PriorDraws(kernel, points), kernel(x, points)
    explained = np.sum(cross * np.linalg.solve(kernel(points, points), cross.T).T, axis=1)
    estimates = np.sum((draws.at(x) - cross @ draws.interpolants) ** 2, axis=1)
    assert np.quantile(estimates / (kernel.diagonal(x) - explained), [0.1, 0.9]) == pytest.approx(
        1, abs=0.4
    )
