"""Fit standard deviations to measured errors, so that 95.5% of those lie within two of them."""

from typing import NamedTuple

import numpy as np

from ase_gap._support.arrays import Floats

_COVERAGE = 0.955  # as for a normal distribution
_FLOORS = np.geomspace(1e-2, 1e3, 26)  # squared, beside the median proxy
_SHARES_OF_STRENGTH = np.geomspace(1e-2, 1e2, 9)  # beside the median proxy
_MOST_OVER_MEAN = 3.5
_WORTH_A_PARAMETER = 0.02  # of log-likelihood for each error


class Scale(NamedTuple):
    """σ = √(floor² + gain² × proxy). `misfit` is minus the mean log-likelihood, shifted."""

    floor: float
    gain: float
    misfit: float = 0.0


def floor_and_gain(
    errors: Floats, proxies: Floats, least_gain: float = 0.0, may_lower: bool = False
) -> Scale:
    """Return the scale that suits these errors, whose variances the `proxies` estimate.

    For each trial floor, the gain is set so that 95.5% of the errors lie within 2σ. The trial with
    the greatest likelihood wins. The errors are taken to follow Laplace's distribution, so that a
    few large ones do not decide. `least_gain` is a lower limit on gain², which `may_lower` relaxes.
    """
    if len(errors) == 0 or not proxies.any():
        mean_square = np.sum(errors**2) / max(len(errors), 1)
        return Scale(float(np.sqrt(mean_square)), float(np.sqrt(least_gain)))
    if may_lower:  # to the gain that would just cover the errors with no floor
        least_gain = min(least_gain, _covering(np.abs(errors) / np.sqrt(proxies + 1e-300)) ** 2)
    best = np.inf, 0.0, 0.0
    for floor in np.median(proxies[proxies > 0]) * _FLOORS:
        shape = np.sqrt(floor + proxies)
        gain = _covering(ratios := np.abs(errors) / shape)
        penalty = 0.05 * max(0, np.log(least_gain / (gain**2 + 1e-300) + 1e-300))
        misfit = np.log(shape).mean() + np.log(ratios.mean() + 1e-300) + penalty
        best = min(best, (misfit, gain * np.sqrt(floor), gain))
    return Scale(float(best[1]), float(max(best[2], np.sqrt(least_gain))), float(best[0]))


def floor_gain_and_length(
    errors: Floats,
    proxies: Floats,
    strengths: Floats,
    least_gain: float = 0.0,
    may_lower: bool = False,
    kept_gain: float = 0.0,
) -> tuple[float, float, float]:
    """Return the best floor, gain and ℓ of σ = √(floor² + gain² × (proxy + ℓ² × strength)).

    ℓ is zero unless the errors clearly grow with the `strengths`, as in a set of cold and hot
    frames. The gain then keeps at least the share `kept_gain` of what it is without ℓ.
    """
    best, length = floor_and_gain(errors, proxies, least_gain, may_lower), 0.0
    lowest_gain = kept_gain * best.gain
    if proxies.any() and strengths.any():
        to_beat = best.misfit - _WORTH_A_PARAMETER
        for square in _SHARES_OF_STRENGTH * np.median(proxies[proxies > 0]) / strengths.mean():
            trial = floor_and_gain(errors, proxies + square * strengths, least_gain, may_lower)
            if trial.misfit < to_beat:
                best, length, to_beat = trial, float(np.sqrt(square)), trial.misfit
    gain = max(best.gain, lowest_gain)
    return best.floor, gain, length and length * best.gain / gain


def _covering(ratios: Floats) -> float:
    """Return half of the value that a new ratio will stay below, with a probability of 95.5%.

    A new one falls below the k-th of n with the probability k / (n + 1), and not k / n. That
    matters for energies, of which there may be only a few. Then the very largest would decide, so
    the value is kept within 3.5 times the mean. Laplace's distribution would put it at 3.1 times.
    """
    covering = float(np.quantile(ratios, _COVERAGE, method="weibull"))
    if _COVERAGE * (len(ratios) + 1) > len(ratios) - 1:
        covering = min(covering, _MOST_OVER_MEAN * float(ratios.mean()))
    return covering / 2
