"""By what factor one kind of label differs from what another kind implies.

A model is fitted to the source kind alone, and predicts the target kind. The given targets are then
regressed on the predictions. A wrong unit or sign shows as a close relation whose slope is not 1,
and a model that is too small only as a loose one.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ase_gap._support.arrays import Floats
from ase_gap.fitting.cross_check.rows import Rows

_FEWEST_LABELS = 7
#: Trial ratios of the source's variance to the prior's, for each row. The least keeps the model
#: from leaning on forces that symmetry makes tiny.
_RIDGES = 10.0 ** np.arange(-7, 1.1, 0.5)
#: Trial ratios of the target's variance to the source's.
_VARIANCES = 10.0 ** np.arange(-2, 3.1, 0.5)
_SIGNIFICANT = 5.0  # standard errors between the slope and zero
_FIRM = 0.1  # how much the source's misfit must grow if the predictions are forced to zero
_CLOSE = 0.9, 15.0  # the share of the variance that a close relation explains, and its significance
#: The slopes that sound labels can give, where the relation is close and where it is not.
_SOUND_IF_CLOSE, _SOUND = (0.35, 1.6), (0.2, 4.0)


class Slope(NamedTuple):
    """Two bounds on the factor between given and predicted labels, which have the same sign.

    They are the slopes of two regressions, which put all the scatter on the one side or on the
    other.
    """

    least: float
    greatest: float
    is_close: bool

    @property
    def estimate(self) -> float:
        return float(np.sign(self.least) * np.sqrt(self.least * self.greatest))

    @property
    def is_off(self) -> bool:
        low, high = _SOUND_IF_CLOSE if self.is_close else _SOUND
        return self.greatest < low or self.least > high

    def distance_to(self, factor: float) -> float:
        """Return the logarithm of the ratio by which a factor lies outside the bounds."""
        if factor * self.least <= 0:
            return np.inf
        return float(np.log(max(self.least / factor, factor / self.greatest, 1)))


def slope_between(source: Rows, target: Rows) -> Slope | None:
    """Return the factor in the target's labels, or None if these data cannot tell it."""
    count = len(target.labels)
    if min(count, len(source.labels)) < _FEWEST_LABELS:
        return None
    predicted, covariance, misfit = _predict(source, target.features)
    # Along these axes the predictions' errors are independent. What the source leaves open, as
    # forces do the pressure at one volume, has a large variance and so counts for little.
    variances, axes = linalg.eigh(covariance)
    x, y, variances = axes.T @ predicted, axes.T @ target.labels, variances.clip(0)
    if not (x.any() and y.any()):
        return None
    weights = 1 / (variances + _VARIANCES[:, None])
    xx, xy, yy = weights @ (x * x), weights @ (x * y), weights @ (y * y)
    left = np.maximum(yy - xy**2 / xx, 1e-14 * yy)
    best = np.argmin(count * np.log(left) - np.log(weights).sum(axis=1))  # the likeliest
    explained = 1 - left[best] / yy[best]
    significance = np.sqrt((count - 1) * max(explained, 0) / (left[best] / yy[best]))
    if significance < _SIGNIFICANT or max(xx[best], x**2 @ (1 / (variances + 1))) < _FIRM * misfit:
        return None
    is_close = explained > _CLOSE[0] and significance > _CLOSE[1]
    return Slope(float(xy[best] / xx[best]), float(yy[best] / xy[best]), bool(is_close))


def _predict(source: Rows, features: Floats) -> tuple[Floats, Floats, float]:
    """Return predictions for these features, their covariance, and the source's sum of squares.

    The ridge maximises the marginal likelihood. The covariance is in units of the noise's variance.
    """
    count, total = len(source.labels), source.labels @ source.labels
    values, modes = linalg.eigh(source.features.T @ source.features)
    pulls = modes.T @ (source.features.T @ source.labels)
    ridges = count * _RIDGES[:, None]
    precisions = values.clip(0) + ridges
    misfits = np.maximum(total - (pulls**2 / precisions).sum(axis=1), 1e-14 * total + 1e-300)
    best = np.argmin(count * np.log(misfits) + np.log(precisions / ridges).sum(axis=1))
    seen = features @ modes
    return seen @ (pulls / precisions[best]), seen / precisions[best] @ seen.T, misfits[best]
