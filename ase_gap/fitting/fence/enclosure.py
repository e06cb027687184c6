"""The ellipsoid that encloses a sample of descriptor vectors, and how far out new ones fall."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from ase_gap._support.arrays import Floats
from ase_gap.model.novelty import Ellipsoid

RANK = 64
_WORKING_RANK = 3 * RANK
_REWEIGHTINGS = 5
_LEAST_VARIANCE, _RIDGE = 1e-12, 1e-6  # the latter beside the mean variance
HELD_OUT_SHARE = 0.99


def enclosing(vectors: Floats) -> Ellipsoid:
    """Return an ellipsoid for (I, D) vectors that leaves none of them far more novel than the rest.

    Their plain covariance would make outliers of the rare ones, such as isolated atoms and
    surfaces. So each vector's weight is multiplied by its s² a few times, which leads towards the
    enclosing ellipsoid of least volume.
    """
    mean, basis, coordinates, beyond = _reduced(vectors)
    found = _reweighted(coordinates, beyond)
    return Ellipsoid(mean=mean + basis @ found.mean, axes=basis @ found.axes)


def of_full_covariance(vectors: Floats) -> Ellipsoid:
    """Return the ellipsoid whose novelty is the Mahalanobis distance of short (I, D) vectors."""
    variances, directions = linalg.eigh(np.cov(vectors.T, bias=True))
    least = _RIDGE * variances.mean() + _LEAST_VARIANCE
    lengths = np.sqrt(1 - least / (variances.clip(0) + least))
    return Ellipsoid(mean=vectors.mean(axis=0), axes=directions * lengths)


def held_out_novelty(folds: Sequence[Floats]) -> float:
    """Return by cross-validation the novelty that 99% of new vectors will stay within.

    Each of the `folds`, (I, D), is measured by the ellipsoid of all the others.
    """
    _, _, coordinates, beyond = _reduced(np.concatenate(folds))
    fold_of, squares = np.repeat(np.arange(len(folds)), [len(fold) for fold in folds]), []
    for held in (fold_of == fold for fold in np.unique(fold_of)):
        if not held.all():
            others = _reweighted(coordinates[~held], beyond[~held])
            squares.append(others.novelty(coordinates[held]) ** 2 + beyond[held])
    return float(np.sqrt(np.quantile(np.concatenate(squares or [[0]]), HELD_OUT_SHARE)))


def _reduced(vectors: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Go over to the leading principal components, in which the reweighting costs little.

    Return the mean, the (D, K) basis, the (I, K) coordinates, and the (I,) squares left beyond.
    """
    offsets = vectors - (mean := vectors.mean(axis=0))
    if len(offsets) >= offsets.shape[1]:
        basis = linalg.eigh(offsets.T @ offsets, driver="evd")[1][:, -_WORKING_RANK:]
    else:
        leading = linalg.eigh(offsets @ offsets.T, driver="evd")[1][:, : -_WORKING_RANK - 1 : -1]
        basis = linalg.qr(offsets.T @ leading, mode="economic")[0]
    coordinates = offsets @ basis
    beyond = np.sum(offsets**2, axis=1) - np.sum(coordinates**2, axis=1)
    return mean, basis, coordinates, beyond.clip(0)


def _reweighted(coordinates: Floats, beyond: Floats) -> Ellipsoid:
    """Return the enclosing ellipsoid of (I, K) coordinates. The (I,) squares `beyond` count too."""
    weights = np.ones(len(coordinates))
    for _ in range(_REWEIGHTINGS):
        squares = _of_covariance(coordinates, weights).novelty(coordinates) ** 2 + beyond
        weights *= squares + _LEAST_VARIANCE
        weights = weights / weights.mean() + 1e-4  # no vector is ever dropped for good
    return _of_covariance(coordinates, weights)


def _of_covariance(vectors: Floats, weights: Floats) -> Ellipsoid:
    """Return the ellipsoid of the weighted covariance of (I, D) vectors.

    Distances along each of its leading eigenvectors, of variance λ, are scaled by √(λ′ / λ), where
    λ′ is the largest variance among the other directions. The axis for that has the length √(1 - λ′
    / λ).
    """
    mean = np.average(vectors, axis=0, weights=weights)
    scaled = (vectors - mean) * np.sqrt(weights / weights.sum())[:, None]
    variances, directions = linalg.eigh(scaled.T @ scaled, driver="evd")
    variances = variances[::-1].clip(_LEAST_VARIANCE)
    # A short vector has few independent components, and some must be left to show novelty.
    rank = RANK if len(variances) >= 2 * RANK else len(variances) // 3
    lengths = np.sqrt(1 - variances[rank] / variances[:rank])
    return Ellipsoid(mean=mean, axes=directions[:, ::-1][:, :rank] * lengths)
