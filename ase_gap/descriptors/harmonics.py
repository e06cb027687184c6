"""Real spherical harmonics and their gradients, for a lane of neighbours at a time.

Y_lm = Q_lm(z) Re (x + iy)^m and Y_l,-m = Q_lm(z) Im (x + iy)^m on the unit sphere, where
the polynomials Q_lm = a_lm z Q_l-1,m - b_lm Q_l-2,m carry the normalisation. The slope of
Q_l,m-1 is m c_lm Q_lm. Y_lm has the index l² + l + m.
"""

import functools

import numpy as np

from ase_gap._support.arrays import Floats
from ase_gap._support.compiled import inlined
from ase_gap._support.compiled.lanes import Lanes, full, repeated, store

Vector = tuple[Lanes, Lanes, Lanes]


@functools.cache
def recurrence_table(l_max: int) -> Floats:
    """Return (a_lm, b_lm, c_lm) at [l, m]. The constant Q_mm stands in the place of a_mm."""
    table = np.zeros((l_max + 1, l_max + 1, 3))
    diagonal = 1 / np.sqrt(4 * np.pi)
    for m in range(l_max + 1):
        if m > 0:
            diagonal *= np.sqrt((2 * m + 1) / (2 * m))
        table[m, m, 0] = diagonal * (np.sqrt(2) if m > 0 else 1)
        for l in range(m + 1, l_max + 1):
            a = np.sqrt((4 * l * l - 1) / (l * l - m * m))
            table[l, m, :2] = a, 0 if l == m + 1 else a / table[l - 1, m, 0]
            table[l, m + 1, 2] = np.sqrt((l - m) * (l + m + 1) / (1 if m else 2)) / (m + 1)
    return table


@inlined
def fill_harmonics(
    recurrence: Floats, direction: Vector, with_gradients: bool, out: Floats, bond: int
) -> None:
    """Evaluate the harmonics of WIDTH bonds with these unit vectors.

    They go to ``out[0, lm, bond:]``, and the gradients of their polynomials to ``out[1:4]``.
    Only the part of such a gradient that is `across` the bond has a meaning.
    """
    x, y, z = direction
    real, imaginary = full(1.0), full(0.0)  # (x + iy)^m
    real_slope, imaginary_slope = full(0.0), full(0.0)  # m (x + iy)^(m - 1)
    for m in range(len(recurrence)):
        q, previous = repeated(recurrence, (m, m, 0)), full(0.0)
        if with_gradients:  # Q_mm has no slope
            store(out, (3, m * m, bond), previous)
            store(out, (3, m * m + 2 * m, bond), previous)
        for l in range(m, len(recurrence)):
            if l > m:
                a, b = repeated(recurrence, (l, m, 0)), repeated(recurrence, (l, m, 1))
                q, previous = a * z * q - b * previous, q
            cosine, sine = l * l + l + m, l * l + l - m
            # The sine goes first: for m = 0 the two share an index, and the cosine is right.
            store(out, (0, sine, bond), q * imaginary)
            store(out, (0, cosine, bond), q * real)
            if with_gradients:
                along, aside = q * real_slope, q * imaginary_slope
                store(out, (1, sine, bond), aside)
                store(out, (1, cosine, bond), along)
                store(out, (2, sine, bond), along)
                store(out, (2, cosine, bond), -1.0 * aside)
                if m > 0:
                    store(out, (3, sine + 1, bond), repeated(recurrence, (l, m, 2)) * aside)
                    store(out, (3, cosine - 1, bond), repeated(recurrence, (l, m, 2)) * along)
        real_slope, imaginary_slope = (m + 1) * real, (m + 1) * imaginary
        real, imaginary = x * real - y * imaginary, x * imaginary + y * real


@inlined
def across(direction: Vector, per_r: Lanes, gradient: Vector) -> Vector:
    """Turn a gradient with respect to the unit vector into one with respect to the bond."""
    (x, y, z), (by_x, by_y, by_z) = direction, gradient
    along = x * by_x + y * by_y + z * by_z
    return (by_x - along * x) * per_r, (by_y - along * y) * per_r, (by_z - along * z) * per_r
