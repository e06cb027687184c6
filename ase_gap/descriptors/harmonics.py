"""Real spherical harmonics and their gradients, for a lane of neighbours at a time.

Y_lm = Q_lm(z) Re (x + iy)^m and Y_l,-m = Q_lm(z) Im (x + iy)^m on the unit sphere, where
the polynomials Q_lm = a_lm z Q_l-1,m - b_lm Q_l-2,m carry the normalisation. Y_lm has the
index l² + l + m.
"""

import numpy as np

from ase_gap._support.arrays import Floats
from ase_gap._support.compiled import compiled, inlined
from ase_gap._support.compiled.lanes import WIDTH, Lanes, full, load, store


def recurrence_table(l_max: int) -> Floats:
    """Return (a_lm, b_lm) at [l, m] for l > m, and the constant Q_mm at [m, m, 0]."""
    table = np.zeros((l_max + 1, l_max + 1, 2))
    diagonal = 1 / np.sqrt(4 * np.pi)
    for m in range(l_max + 1):
        if m > 0:
            diagonal *= np.sqrt((2 * m + 1) / (2 * m))
        table[m, m, 0] = diagonal * (np.sqrt(2) if m > 0 else 1)
        for l in range(m + 1, l_max + 1):
            a = np.sqrt((4 * l * l - 1) / (l * l - m * m))
            table[l, m] = a, 0 if l == m + 1 else a / table[l - 1, m, 0]
    return table


@compiled
def fill_harmonics(recurrence: Floats, bonds: Floats, with_gradients: bool, out: Floats) -> None:
    """Evaluate the harmonics of WIDTH bonds.

    Parameters
    ----------
    bonds : (4, WIDTH) the three components of the unit vectors, then 1/r.
    out : ((l_max + 1)², 4, WIDTH) receives Y, then its gradient in the bond vector (1/Å).
    """
    x, y, z = load(bonds, (0, 0)), load(bonds, (1, 0)), load(bonds, (2, 0))
    real, imaginary = full(1.0), full(0.0)  # (x + iy)^m
    real_slope, imaginary_slope = full(0.0), full(0.0)  # m (x + iy)^(m - 1)
    for m in range(len(recurrence)):
        q, q_slope = full(recurrence[m, m, 0]), full(0.0)
        previous, previous_slope = full(0.0), full(0.0)
        for l in range(m, len(recurrence)):
            if l > m:
                a, b = recurrence[l, m, 0], recurrence[l, m, 1]
                q_slope, previous_slope = a * (q + z * q_slope) - b * previous_slope, q_slope
                q, previous = a * z * q - b * previous, q
            cosine, sine = l * l + l + m, l * l + l - m
            # The sine goes first: for m = 0 the two share an index, and the cosine is right.
            store(out, (sine, 0, 0), q * imaginary)
            store(out, (cosine, 0, 0), q * real)
            if with_gradients:
                along, across = q * real_slope, q * imaginary_slope
                _store_gradient(bonds, across, along, q_slope * imaginary, out, sine)
                _store_gradient(bonds, along, -1.0 * across, q_slope * real, out, cosine)
        real_slope, imaginary_slope = (m + 1) * real, (m + 1) * imaginary
        real, imaginary = x * real - y * imaginary, x * imaginary + y * real


@inlined
def _store_gradient(
    bonds: Floats, by_x: Lanes, by_y: Lanes, by_z: Lanes, out: Floats, index: int
) -> None:
    """Store the gradient of Y. It depends on direction alone, so the radial part is removed."""
    x, y, z = load(bonds, (0, 0)), load(bonds, (1, 0)), load(bonds, (2, 0))
    radial, per_r = x * by_x + y * by_y + z * by_z, load(bonds, (3, 0))
    store(out, (index, 1, 0), (by_x - radial * x) * per_r)
    store(out, (index, 2, 0), (by_y - radial * y) * per_r)
    store(out, (index, 3, 0), (by_z - radial * z) * per_r)


@inlined
def harmonics_scratch(recurrence: Floats) -> tuple[Floats, Floats]:
    """Allocate the `bonds` and `out` of `fill_harmonics`."""
    return np.zeros((4, WIDTH)), np.empty((len(recurrence) ** 2, 4, WIDTH))
