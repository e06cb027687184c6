"""SOAP's compiled kernels for the density: from bonds to its coefficients C, and back.

Coefficients have the shape (I, (l_max + 1)², columns). A bond adds its radial functions times its
harmonics to a run of columns. The harmonics of WIDTH bonds are worked out at once.
"""

from typing import NamedTuple

import numpy as np

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.compiled import compiled, inlined
from ase_gap._support.compiled.lanes import (
    WIDTH,
    Lanes,
    add_to,
    full,
    lane,
    leading,
    load,
    repeated,
    store,
    transpose,
)
from ase_gap._support.compiled.layers import Sites
from ase_gap.descriptors.bonds import (
    BondLayer,
    Bonds,
    bonds_around,
    directions_from,
    end_of_run,
)
from ase_gap.descriptors.harmonics import across, fill_harmonics
from ase_gap.descriptors.radial import RadialTable, locate, radial_lanes
from ase_gap.geometry.neighbours import PairArrays

_BONDS_AT_ONCE = 4 * WIDTH


class DensityLayer(NamedTuple):
    """The layer from `Bonds` to the coefficients of the neighbour density around each site:

        C_alm = c_a δ_l0 + Σ_j W(r_j) g_al(r_j) Y_lm(r̂_j)

    Its parameters are the table of the radial functions g, and the centre's own share c.

    Attributes
    ----------
    recurrence : that of the harmonics Y.
    centre : c, with a row for each atomic number.
    n_columns : the length of the coefficients' last axis, in whole lanes.
    """

    table: RadialTable
    recurrence: Floats
    centre: Floats
    n_columns: int

    @property
    def parameters(self) -> dict[str, Floats]:
        return {"radial": self.table.polynomials, "centre": self.centre}

    def forward(self, sites: Sites, bonds: Bonds) -> tuple[Floats, Bonds]:
        return coefficients_of(self, bonds, np.full(len(sites.centres), sites.number)), bonds

    def pull_back(
        self, sites: Sites, bonds: Bonds, by_coefficient: Floats, by_parameter: Floats
    ) -> Floats:
        if len(by_parameter):
            radial = self.table.polynomials
            by_radial = by_parameter[: radial.size].reshape(radial.shape)
            _add_table_gradient(self, bonds, by_coefficient, by_radial)
            by_centre = by_parameter[radial.size :].reshape(self.centre.shape)[sites.number]
            for i in range(len(by_coefficient)):
                for column in range(len(by_centre)):
                    by_centre[column] += by_coefficient[i, 0, column]
        return by_bond_vector(self, bonds, by_coefficient)


@compiled
def around(
    first: BondLayer, layer: DensityLayer, near: PairArrays, centres: Ints
) -> tuple[Ints, Bonds, Floats]:
    """Return the pairs of some centres of any elements, their bonds, and their coefficients."""
    pairs, bonds = bonds_around(first.routes, first.weighting, near, centres)
    return pairs, bonds, coefficients_of(layer, bonds, near.numbers[centres])


@compiled
def coefficients_of(layer: DensityLayer, bonds: Bonds, numbers: Ints) -> Floats:
    """Return the coefficients of centres that have these bonds and these atomic numbers."""
    coefficients = np.zeros((len(numbers), len(layer.recurrence) ** 2, layer.n_columns))
    for i, number in enumerate(numbers):
        for column, value in enumerate(layer.centre[number]):
            coefficients[i, 0, column] = value
    _expand(layer.table, layer.recurrence, bonds, coefficients)
    return coefficients


@inlined
def fill_radial(
    table: RadialTable, bonds: Bonds, start: int, stop: int, with_slopes: bool, out: Floats
) -> None:
    """Write W g of some bonds to the rows of ``out[0]``, and its slope to those of ``out[1]``."""
    for link in range(np.uint64(start), np.uint64(stop)):
        interval, t = locate(table, bonds.distances[link])
        weight, weight_slope, row = bonds.weights[link], bonds.weight_slopes[link], link - start
        for first in range(0, table.polynomials.shape[3], WIDTH):
            g, slope = radial_lanes(table, bonds.sets[link], interval, t, first)
            store(out, (0, row, first), weight * g)
            if with_slopes:
                store(out, (1, row, first), weight * slope + weight_slope * g)


@compiled
def _expand(table: RadialTable, recurrence: Floats, bonds: Bonds, coefficients: Floats) -> None:
    """Add Σ_j W(r_j) g_l(r_j) Y_lm(r̂_j) to the coefficients."""
    radial = np.zeros((1, _BONDS_AT_ONCE, table.polynomials.shape[3] + WIDTH))
    harmonics = np.zeros((1, len(recurrence) ** 2 + 3, _BONDS_AT_ONCE))
    for i in range(len(coefficients)):
        start, last = bonds.offsets[i], bonds.offsets[i + 1]
        while start < last:
            stop = end_of_run(bonds, start, last, _BONDS_AT_ONCE)
            fill_radial(table, bonds, start, stop, False, radial)
            for bond in range(0, stop - start, WIDTH):
                fill_harmonics(
                    recurrence, directions_from(bonds, start + bond), False, harmonics, bond
                )
            for l in range(len(recurrence)):
                for first in range(table.starts[l], table.starts[l + 1], WIDTH):
                    keep = leading(table.starts[l + 1] - first)
                    column = bonds.columns[start] + first - table.starts[l]
                    for lm in range(l * l, (l + 1) ** 2, 4):
                        # Four sums at once keep the processor busy. Any beyond this l are dropped.
                        a = b = c = d = full(0.0)
                        for bond in range(stop - start):
                            g = load(radial, (0, bond, first))
                            a += g * repeated(harmonics, (0, lm, bond))
                            b += g * repeated(harmonics, (0, lm + 1, bond))
                            c += g * repeated(harmonics, (0, lm + 2, bond))
                            d += g * repeated(harmonics, (0, lm + 3, bond))
                        for n, running in enumerate((a, b, c, d)):
                            if lm + n < (l + 1) ** 2:
                                add_to(coefficients, (i, lm + n, column), keep * running)
            start = stop


@compiled
def by_bond_vector(layer: DensityLayer, bonds: Bonds, by_coefficient: Floats) -> Floats:
    """Turn ∂E/∂C into ∂E/∂(bond vector), (L, 3), forming no Jacobian. Each lane is one bond."""
    table, recurrence = layer.table, layer.recurrence
    n_functions = table.polynomials.shape[3]
    radial, by_bond = np.zeros((2, WIDTH, n_functions)), np.empty((2, n_functions, WIDTH))
    harmonics = np.empty((4, len(recurrence) ** 2, WIDTH))
    gradient = np.empty((len(bonds.distances), 3))
    for i in range(len(by_coefficient)):
        start, last = bonds.offsets[i], bonds.offsets[i + 1]
        while start < last:
            stop, direction = end_of_run(bonds, start, last, WIDTH), directions_from(bonds, start)
            fill_radial(table, bonds, start, stop, True, radial)
            transpose(radial, by_bond)
            fill_harmonics(recurrence, direction, True, harmonics, 0)
            sums = full(0.0), full(0.0), full(0.0), full(0.0)
            for l in range(len(recurrence)):
                first, after = table.starts[l], table.starts[l + 1]
                shift = bonds.columns[np.uint64(start)] - first
                for lm in range(l * l, (l + 1) ** 2, 2):
                    # Two harmonics at once share the loads. The last of an l has no partner.
                    other = min(lm + 1, (l + 1) ** 2 - 1)
                    a = a_slope = b = b_slope = full(0.0)
                    for function in range(first, after):
                        g, slope = load(by_bond, (0, function, 0)), load(by_bond, (1, function, 0))
                        entry = repeated(by_coefficient, (i, lm, shift + function))
                        a, a_slope = a + entry * g, a_slope + entry * slope
                        entry = repeated(by_coefficient, (i, other, shift + function))
                        b, b_slope = b + entry * g, b_slope + entry * slope
                    sums = _with_harmonic(sums, harmonics, lm, a, a_slope)
                    if other > lm:
                        sums = _with_harmonic(sums, harmonics, other, b, b_slope)
            by_r, by_x, by_y, by_z = sums
            by_x, by_y, by_z = across(
                direction, load(bonds.directions, (3, start)), (by_x, by_y, by_z)
            )
            by_x, by_y = by_x + by_r * direction[0], by_y + by_r * direction[1]
            by_z += by_r * direction[2]
            for bond in range(np.uint64(stop - start)):
                link = np.uint64(start) + bond
                gradient[link, 0], gradient[link, 1] = lane(by_x, bond), lane(by_y, bond)
                gradient[link, 2] = lane(by_z, bond)
            start = stop
    return gradient


@inlined
def _with_harmonic(
    sums: tuple[Lanes, ...], harmonics: Floats, lm: int, factor: Lanes, slope: Lanes
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Add the derivatives of factor(r) × Y_lm to those in r and in the three directions."""
    return (
        sums[0] + slope * load(harmonics, (0, lm, 0)),
        sums[1] + factor * load(harmonics, (1, lm, 0)),
        sums[2] + factor * load(harmonics, (2, lm, 0)),
        sums[3] + factor * load(harmonics, (3, lm, 0)),
    )


@compiled
def _add_table_gradient(
    layer: DensityLayer, bonds: Bonds, by_coefficient: Floats, out: Floats
) -> None:
    """Add ∂E/∂(the table's polynomials) to `out`, which has their shape, so as to learn them."""
    table, recurrence = layer.table, layer.recurrence
    n_functions = table.polynomials.shape[3]
    by_bond, radial = np.zeros((1, n_functions, WIDTH)), np.empty((1, WIDTH, n_functions))
    harmonics = np.empty((1, len(recurrence) ** 2, WIDTH))
    for i in range(len(by_coefficient)):
        start, last = bonds.offsets[i], bonds.offsets[i + 1]
        while start < last:
            stop = end_of_run(bonds, start, last, WIDTH)
            fill_harmonics(recurrence, directions_from(bonds, start), False, harmonics, 0)
            for l in range(len(recurrence)):
                shift = bonds.columns[np.uint64(start)] - table.starts[l]
                for function in range(table.starts[l], table.starts[l + 1]):
                    running = full(0.0)
                    for lm in range(l * l, (l + 1) ** 2):
                        entry = repeated(by_coefficient, (i, lm, shift + function))
                        running += entry * load(harmonics, (0, lm, 0))
                    store(by_bond, (0, function, 0), running)
            transpose(by_bond, radial)
            for link in range(np.uint64(start), np.uint64(stop)):
                interval, t = locate(table, bonds.distances[link])
                for first in range(0, n_functions, WIDTH):
                    term = bonds.weights[link] * load(radial, (0, link - start, first))
                    for power in range(out.shape[2] - 1, -1, -1):
                        add_to(out, (bonds.sets[link], interval, power, first), term)
                        term *= t
            start = stop
