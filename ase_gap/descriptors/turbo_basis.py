"""The radial functions of soap_turbo (Caro, Phys. Rev. B 100, 024112).

Lengths are in units of the hard cutoff here. A neighbour at u has the radial profile
exp(-(t - u)² / 2s²), which a Gaussian filter cuts off beyond the soft cutoff. Its overlaps b with
the primitives √(2α + 5) (1 - t)^(α + 2) are orthonormalised by O^(-1/2), where O is the overlap of
the primitives. In the basis "poly3gauss" the last primitive is a Gaussian at the centre.

O is nearly singular, so b is worked out in extended precision where the machine has that.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special

from ase_gap._support.arrays import Floats
from ase_gap._support.errors import GAPError
from ase_gap.descriptors.radial import RadialBasis, scaled_bessel

#: QUIP drops the overlap of two Gaussians that are further apart than so many widths.
_FAR = 4


class TurboDensity(NamedTuple):
    """The options of one element's density, as in `SOAPTurbo`, with lengths in Å.

    `overlap_width` is that of the central Gaussian in O, in units of the cutoff.
    """

    cutoff: float
    soft_cutoff: float
    has_gaussian: bool
    nf: float
    radial_enhancement: int
    n_max: int
    sigma_r: float
    sigma_r_scaling: float
    sigma_t: float
    sigma_t_scaling: float
    overlap_width: float

    @property
    def switches(self) -> tuple[float, float]:
        """Where the filtered part begins to count, and where the central Gaussian ceases to."""
        sigma, growth = _FAR * self.sigma_r, _FAR * self.sigma_r_scaling
        gaussian = 2 * sigma / (1 - growth) if self.has_gaussian and growth < 1 else np.inf
        return (self.soft_cutoff - sigma) / (1 + growth), gaussian


@functools.lru_cache(maxsize=32)
def turbo_bases(
    density: TurboDensity, l_max: int, n_columns: int, width: float
) -> list[RadialBasis]:
    """Tabulate a density's functions, less their amplitude, padded to `n_columns` with zeros.

    They jump a little at the two `switches`, which no polynomial could follow. So there are four
    smooth bases: for before both, past the first, past the second, and past both.
    """
    overlap = _overlap(density)
    root = np.pad(_inverse_root(overlap), [(0, 0), (0, n_columns - density.n_max)])

    def from_overlaps(r: Floats, overlaps: Any) -> Floats:
        u, s = r / density.cutoff, (density.sigma_r + density.sigma_r_scaling * r) / density.cutoff
        enhanced = 1.0, u + s * np.sqrt(2 / np.pi), u**2 + s**2 + u * s * np.sqrt(8 / np.pi)
        tau = density.sigma_t + density.sigma_t_scaling * r
        factor = (
            4 * np.pi * density.cutoff**2.5 * enhanced[density.radial_enhancement] / (s * tau**2)
        )
        by_l = np.stack([factor * scaled_bessel(l, (r / tau) ** 2) for l in range(l_max + 1)], -1)
        return by_l[..., None] * (overlaps @ root).astype(float)[..., None, :]

    def functions(filtered: bool, central: bool, r: Floats) -> Floats:
        return from_overlaps(r, _overlaps(density, r, filtered, central))

    origin = np.zeros(1)
    if density.has_gaussian:
        at_origin = overlap[-1:] / _gaussian_norm(density.sigma_r / density.cutoff)
    else:
        at_origin = _overlaps(density, origin, density.switches[0] < 0, False)
    centre = from_overlaps(origin, at_origin)[0, 0] / np.sqrt(4 * np.pi)
    return [
        RadialBasis.of(
            functools.partial(functions, filtered, central), density.cutoff, width, centre
        )
        for central in (True, False)
        for filtered in (False, True)
    ]


def _overlaps(density: TurboDensity, r: Floats, filtered: bool, central: bool) -> Any:
    """Return b along a new last axis, with or without its two parts that can be dropped."""
    u, soft = (
        r.astype(np.longdouble) / density.cutoff,
        np.longdouble(density.soft_cutoff) / density.cutoff,
    )
    s = density.sigma_r / density.cutoff + density.sigma_r_scaling * u
    overlaps = _with_primitives(density.n_max, u, s, 0.0, soft)
    if filtered:  # the profile times the filter is another Gaussian
        decay = (1 - soft) / density.nf
        both = s**2 + decay**2
        mean, width = (s**2 * soft + decay**2 * u) / both, s * decay / np.sqrt(both)
        height = np.exp(-((soft - u) ** 2) / (2 * both))
        overlaps += height[..., None] * _with_primitives(density.n_max, mean, width, soft, 1.0)
    if density.has_gaussian:
        s0 = density.sigma_r / density.cutoff
        joint = np.hypot(s, s0)
        size = _gaussian_norm(s0) * np.sqrt(np.pi / 2) * s * s0 / joint
        inside = 1 + _erf(s0 * u / (np.sqrt(2) * s * joint))
        overlaps[..., -1] = central * size * np.exp(-(u**2) / (2 * joint**2)) * inside
    return overlaps


def _with_primitives(count: int, mean: Any, width: Any, low: Any, high: Any) -> Any:
    """Return ∫ φ_α(t) exp(-(t - mean)² / 2 width²) dt from `low` to `high`, for α = 1 … count.

    Integration by parts gives each moment of 1 - t from the two before. As in QUIP, the boundary
    term at t = 1 is left out even from the first step, where it is not quite zero.
    """
    ends = [(end - mean) / (width * np.sqrt(2)) for end in (low, high)]
    at_low, at_high = np.exp(-(ends[0] ** 2)), np.exp(-(ends[1] ** 2)) * (high < 1)
    moments = [0.0, width * np.sqrt(np.pi / 2) * (_erf(ends[1]) - _erf(ends[0]))]
    for k in range(count + 2):
        boundary = (1 - high) ** k * at_high - (1 - low) ** k * at_low
        moments.append((1 - mean) * moments[-1] + width**2 * (k * moments[-2] + boundary))
    return np.stack(moments[4:], axis=-1) * np.sqrt(2.0 * np.arange(1, count + 1) + 5)


def _erf(x: Any) -> Any:
    return special.erf(np.asarray(x, dtype=float))


def _gaussian_norm(width: float) -> float:
    return np.pi**-0.25 * np.sqrt(2 / width)


def _overlap(density: TurboDensity) -> Floats:
    alpha = np.arange(1.0, density.n_max + 1)
    overlap = np.sqrt(np.outer(2 * alpha + 5, 2 * alpha + 5)) / (np.add.outer(alpha, alpha) + 5)
    if density.has_gaussian:
        width = density.overlap_width
        crossed = _gaussian_norm(width) * _with_primitives(density.n_max, 0.0, width, 0.0, 1.0)
        overlap[-1], overlap[:, -1], overlap[-1, -1] = crossed, crossed, 1.0
    return overlap


def _inverse_root(overlap: Floats) -> Floats:
    """Return O^(-1/2) by the steps that QUIP takes, since its round-off is part of its models."""
    left, values, right = linalg.svd(overlap, lapack_driver="gesvd")
    factor, failure = linalg.lapack.dpotrf(left @ np.diag(np.sqrt(values)) @ right)
    if failure:
        raise GAPError(
            f"{len(overlap)} radial functions are linearly dependent. Lower their number."
        )
    upper = np.triu(linalg.lapack.dpotri(factor)[0])
    return upper + np.triu(upper, 1).T
