"""Any smooth functions of one number, sampled into the piecewise polynomials that libgap reads.

Pair terms, cores and cutoff functions all go this way, so libgap repeats none of their formulas.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ase_gap._support.arrays import Floats
from ase_gap._support.errors import GAPError
from ase_gap.formats.exported.arrays import reals

#: From (P,) arguments to the values and the slopes of F functions, each (P, F) or (P,).
Functions = Callable[[Floats], tuple[Floats, Floats]]

_TOLERANCE = 1e-13  # in a value and in a slope
_NODES = np.sin(np.pi * np.arange(-3, 4) / 7)  # Chebyshev's, of which the middle one is 0
_CHECKS = np.array([-0.999, -0.62, 0.22, 0.62, 0.999])
_POWERS = np.arange(7, -1, -1)
_NARROWEST, _MOST_PIECES = 1e-9, 200_000


def curves(knots: Floats, polynomials: Floats) -> bytes:
    """Write K + 1 knots, and the (K, 8, F) polynomials in t = -1 … 1, highest power first."""
    return reals("knots", knots) + reals("polynomials", polynomials)


def sampled(functions: Functions, low: float, high: float, kinks: Any = ()) -> bytes:
    return curves(*pieces_of(functions, low, high, kinks))


def pieces_of(
    functions: Functions, low: float, high: float, kinks: Any = ()
) -> tuple[Floats, Floats]:
    """Return knots from `low` to `high`, and polynomials that match the functions to 1e-13.

    The first knots are the `kinks`, where some derivative jumps. A piece is then halved until it
    meets that tolerance, or the functions' own round-off if that is larger.
    """
    inner = np.unique(np.asarray(kinks, dtype=float))
    inner = inner[(np.diff(inner, prepend=low) > _NARROWEST) & (inner < high - _NARROWEST)]
    knots = np.concatenate([[low], inner[inner > low + _NARROWEST], [high]])
    starts, ends, all_starts, all_polynomials = knots[:-1], knots[1:], [], []
    while len(starts):
        if len(starts) > _MOST_PIECES:
            raise GAPError("a function of the model is too rough for a table. Use its HDF5 file.")
        polynomials, is_done = _interpolated(functions, starts, ends)
        all_starts.append(starts[is_done])
        all_polynomials.append(polynomials[is_done])
        starts, ends = starts[~is_done], ends[~is_done]
        middles = (starts + ends) / 2
        starts, ends = np.append(starts, middles), np.append(middles, ends)
    order = (starts := np.concatenate(all_starts)).argsort()
    return np.append(starts[order], high), np.concatenate(all_polynomials)[order]


def _interpolated(functions: Functions, starts: Floats, ends: Floats) -> tuple[Floats, Any]:
    """Return the polynomials of K pieces, and whether each is good enough.

    They interpolate the slopes and are then integrated. Interpolated values would give slopes that
    lose their digits in a narrow piece.
    """
    middles, halves = (starts + ends)[:, None] / 2, (ends - starts)[:, None, None] / 2

    def at(t: Floats, stretch: float = 1.0) -> Floats:
        """Return the values and the slopes at some t in each piece, (2, K, len(t), F)."""
        x = (middles + halves[:, 0] * t) * stretch
        return np.reshape(functions(x.ravel()), (2, *x.shape, -1))

    values, slopes = at(_NODES)
    of_slopes = np.linalg.solve(np.vander(_NODES), slopes)
    polynomials = np.hstack([of_slopes * halves / _POWERS[:-1, None], values[:, 3:4]])
    found = np.vander(_CHECKS, 8) @ polynomials, np.vander(_CHECKS, 7) @ of_slopes
    wanted = at(_CHECKS)
    jitter = np.abs(at(_CHECKS, 1 + 1e-15) - wanted)
    round_off = (jitter + 2e-15 * np.abs(wanted)).max(axis=2, keepdims=True)
    is_close = (np.abs(found - wanted) <= _TOLERANCE + 10 * round_off).all(axis=(0, 2, 3))
    return polynomials, is_close | (halves.ravel() < 1e-3 * _NARROWEST)
