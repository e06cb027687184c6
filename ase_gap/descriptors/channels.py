"""From each density's radial functions to the channels whose power spectrum is taken.

Channels either keep the densities apart, or are mixtures of all their functions. A mixture is made
once, in the table, so that it costs a bond no more than a plain function does.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ase_gap._support.arrays import Floats, Ints
from ase_gap.descriptors.bonds import Routes
from ase_gap.descriptors.radial import RadialBasis, RadialTable


class Channels(NamedTuple):
    """How bonds add to the columns of the coefficients.

    `centres`, (densities, columns), holds the l = 0 coefficients of an atom at the origin.
    """

    table: RadialTable
    routes: Routes
    centres: Floats


def kept_apart(bases: Sequence[RadialBasis], densities: Ints, count: int) -> Channels:
    """Give each of `count` densities its own run of columns.

    `densities` gives each atomic number's density, or -1. One basis may serve them all. Otherwise
    each has as many as the others, of which a bond starts with the first.
    """
    polynomials, each = np.array([basis.polynomials for basis in bases]), len(bases) // count
    *_, n_l, n = polynomials.shape
    table = RadialTable.of(
        polynomials.reshape(*polynomials.shape[:3], -1), bases[0].spacing, [n] * n_l
    )
    routes = Routes(np.maximum(n * densities, -1), n * np.arange(count), each * densities.clip(0))
    centres = np.eye(count)[..., None] * [bases[each * species].centre for species in range(count)]
    return Channels(table, routes, centres.reshape(count, -1))


def mixed(
    bases: Sequence[RadialBasis], densities: Ints, mixing: Floats, widths: Sequence[int]
) -> Channels:
    """Make the channels C′_a = Σ_(z,n) U_(z,n),a C_(z,n), of which each l has its width.

    `mixing`, (densities, n, Σ widths), is U for one l after another.
    """
    each = max(len(bases) // len(mixing), 1)
    bases = bases if len(bases) >= len(mixing) else [*bases] * len(mixing)
    *pieces, _, n = bases[0].polynomials.shape
    table = RadialTable.of(np.zeros((len(bases), *pieces, 1)), bases[0].spacing, widths)
    flat = table.polynomials.reshape(len(bases), -1, table.polynomials.shape[-1])
    for l, functions in enumerate(map(slice, table.starts, table.starts[1:])):
        for index, basis in enumerate(bases):
            weights = mixing[index // each, :, functions]
            flat[index, :, functions] = basis.polynomials[:, :, l].reshape(-1, n) @ weights
    routes = Routes(np.minimum(densities, 0), np.zeros(1, dtype=np.int64), each * densities)
    centres = [bases[each * z].centre @ weights[:, : widths[0]] for z, weights in enumerate(mixing)]
    return Channels(table, routes, np.array(centres))


def mixed_alike(bases: Sequence[RadialBasis], densities: Ints, mixing: Floats) -> Channels:
    """Mix every l by the same U, (densities, n, channels)."""
    n_l = bases[0].polynomials.shape[2]
    return mixed(bases, densities, np.tile(mixing, n_l), [mixing.shape[2]] * n_l)
