"""Standard deviations that are fitted to errors of a known distribution."""

import numpy as np
import pytest

from ase_gap.fitting.coverage import floor_and_gain, floor_gain_and_length


def test_cold_and_hot_frames_are_each_covered_where_errors_grow_with_the_forces():
    rng = np.random.default_rng(0)
    proxies, strengths = rng.lognormal(-8, 1, 6000), np.repeat([1e-3, 1e-3, 4.0], 2000)
    errors = rng.normal(0, np.sqrt(1e-4 + proxies + 0.01 * strengths))
    floor, gain, length = floor_gain_and_length(errors, proxies, strengths)
    stated = np.sqrt(floor**2 + gain**2 * (proxies + length**2 * strengths))
    assert gain * length == pytest.approx(0.1, rel=0.15)
    for part in np.split(np.abs(errors) < 2 * stated, [4000]):
        assert 0.92 < part.mean() < 0.98


def test_errors_that_do_not_grow_with_the_forces_get_no_length():
    rng = np.random.default_rng(0)
    proxies, strengths = rng.lognormal(0, 1, (2, 3000))
    assert floor_gain_and_length(rng.normal(0, np.sqrt(proxies)), proxies, strengths)[2] == 0


def test_a_few_errors_give_deviations_that_cover_new_ones():
    rng, covered = np.random.default_rng(0), []
    for errors in rng.normal(size=(200, 25)):
        floor, gain, _ = floor_and_gain(errors, np.ones(25))
        covered.append(np.mean(np.abs(rng.normal(size=200)) < 2 * np.hypot(floor, gain)))
    assert np.mean(covered) == pytest.approx(0.955, abs=0.012)


def test_one_wild_error_among_a_few_does_not_set_the_scale():
    rng, covered = np.random.default_rng(0), []
    for errors in rng.standard_t(3, size=(300, 25)):
        floor, gain, _ = floor_and_gain(errors, np.ones(25))
        covered.append(np.mean(np.abs(rng.standard_t(3, 2000)) < 2 * np.hypot(floor, gain)))
    assert np.mean(np.greater(covered, 0.99)) < 0.08  # the largest of 25 is that far out in 22%
    assert np.mean(covered) == pytest.approx(0.955, abs=0.012)
