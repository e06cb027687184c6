"""SOAP's compiled kernels: neighbours → coefficients → power spectrum, and back.

Coefficients have the shape (I, (l_max + 1)², K). The last axis holds the radial indices of
one density channel after another, each padded to whole lanes.
"""

from typing import NamedTuple

import numpy as np

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.compiled import compiled, inlined
from ase_gap._support.compiled.lanes import WIDTH, Lanes, add_to, full, load, store, total
from ase_gap.descriptors.harmonics import fill_harmonics, harmonics_scratch
from ase_gap.descriptors.radial import RadialTable, locate, radial_lanes


class Bonds(NamedTuple):
    """The neighbours of I centres, one per link."""

    offsets: Ints  # (I + 1,)
    vectors: Floats  # (L, 3)
    distances: Floats  # (L,)
    weights: Floats  # (L,) W(r)
    weight_slopes: Floats  # (L,) W′(r)
    columns: Ints  # (L,) where the neighbour's channel starts along K


class Layout(NamedTuple):
    """Component q (l_max + 1) + l is scale[q, l] Σ_m C[lm, first[q]] C[lm, second[q]]."""

    first: Ints
    second: Ints
    scale: Floats


@inlined
def _gather(bonds: Bonds, start: int, stop: int, lane: Floats) -> None:
    for link in range(start, stop):
        per_r = 1 / bonds.distances[link]
        for axis in range(3):
            lane[axis, link - start] = bonds.vectors[link, axis] * per_r
        lane[3, link - start] = per_r


@inlined
def _weighted_radial(
    table: RadialTable, bonds: Bonds, link: int, interval: int, t: float, l: int, n: int
) -> tuple[Lanes, Lanes]:
    """Return W g_l and its slope."""
    g, slope = radial_lanes(table, interval, t, l, n)
    return bonds.weights[link] * g, bonds.weights[link] * slope + bonds.weight_slopes[link] * g


@inlined
def _project(
    harmonics: Floats, bond: int, table: Floats, l: int, column: int
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Return Σ_m table[lm] Y_lm, and the same with the three components of ∇Y_lm."""
    value, by_x, by_y, by_z = full(0.0), full(0.0), full(0.0), full(0.0)
    for lm in range(l * l, (l + 1) ** 2):
        entry = load(table, (lm, column))
        value += harmonics[lm, 0, bond] * entry
        by_x += harmonics[lm, 1, bond] * entry
        by_y += harmonics[lm, 2, bond] * entry
        by_z += harmonics[lm, 3, bond] * entry
    return value, by_x, by_y, by_z


@compiled
def expand(table: RadialTable, recurrence: Floats, bonds: Bonds, coefficients: Floats) -> None:
    """Add Σ_j W(r_j) g_l(r_j) Y_lm(r̂_j) to the coefficients."""
    lane, harmonics = harmonics_scratch(recurrence)
    for i in range(len(coefficients)):
        for start in range(bonds.offsets[i], bonds.offsets[i + 1], WIDTH):
            stop = min(start + WIDTH, bonds.offsets[i + 1])
            _gather(bonds, start, stop, lane)
            fill_harmonics(recurrence, lane, False, harmonics)
            for link in range(start, stop):
                interval, t = locate(table, bonds.distances[link])
                for n in range(0, table.polynomials.shape[3], WIDTH):
                    column = bonds.columns[link] + n
                    for l in range(len(recurrence)):
                        g, _ = _weighted_radial(table, bonds, link, interval, t, l, n)
                        for lm in range(l * l, (l + 1) ** 2):
                            add_to(
                                coefficients, (i, lm, column), harmonics[lm, 0, link - start] * g
                            )


@compiled
def power_spectrum(layout: Layout, coefficients: Floats, out: Floats) -> None:
    """Write the unnormalised power spectra into the leading columns of `out`, (I, D)."""
    n_l, size = layout.scale.shape[1], coefficients.shape[2]
    gram = np.empty((n_l, size, size))
    for i in range(len(coefficients)):
        for l in range(n_l):
            for a in range(size):
                for b in range(0, a + 1, WIDTH):
                    running = full(0.0)
                    for lm in range(l * l, (l + 1) ** 2):
                        running += coefficients[i, lm, a] * load(coefficients, (i, lm, b))
                    store(gram, (l, a, b), running)
        for q in range(len(layout.first)):
            a, b = layout.first[q], layout.second[q]
            for l in range(n_l):
                out[i, q * n_l + l] = layout.scale[q, l] * gram[l, a, b]


@compiled
def _by_coefficient(
    layout: Layout, coefficients: Floats, by_spectrum: Floats, form: Floats, out: Floats
) -> None:
    """Turn one centre's ∂E/∂p into ∂E/∂C = form · C, where `form` is symmetric."""
    n_l, size = layout.scale.shape[1], coefficients.shape[1]
    for q in range(len(layout.first)):
        a, b = layout.first[q], layout.second[q]
        for l in range(n_l):
            entry = (2 if a == b else 1) * layout.scale[q, l] * by_spectrum[q * n_l + l]
            form[l, a, b] = form[l, b, a] = entry
    for l in range(n_l):
        for lm in range(l * l, (l + 1) ** 2):
            for a in range(0, size, WIDTH):
                running = full(0.0)
                for b in range(size):
                    running += coefficients[lm, b] * load(form, (l, b, a))
                store(out, (lm, a), running)


@compiled
def pull_back(
    table: RadialTable,
    recurrence: Floats,
    layout: Layout,
    bonds: Bonds,
    coefficients: Floats,
    by_spectrum: Floats,
) -> Floats:
    """Turn ∂E/∂p, (I, D), into ∂E/∂(bond vector), (L, 3), forming no Jacobian."""
    _, n_lm, size = coefficients.shape
    lane, harmonics = harmonics_scratch(recurrence)
    form, adjoint = np.zeros((len(recurrence), size, size)), np.empty((n_lm, size))
    gradient = np.empty_like(bonds.vectors)
    for i in range(len(coefficients)):
        _by_coefficient(layout, coefficients[i], by_spectrum[i], form, adjoint)
        for start in range(bonds.offsets[i], bonds.offsets[i + 1], WIDTH):
            stop = min(start + WIDTH, bonds.offsets[i + 1])
            _gather(bonds, start, stop, lane)
            fill_harmonics(recurrence, lane, True, harmonics)
            for link in range(start, stop):
                interval, t = locate(table, bonds.distances[link])
                bond = link - start
                by_r, by_x, by_y, by_z = full(0.0), full(0.0), full(0.0), full(0.0)
                for n in range(0, table.polynomials.shape[3], WIDTH):
                    for l in range(len(recurrence)):
                        g, slope = _weighted_radial(table, bonds, link, interval, t, l, n)
                        u = _project(harmonics, bond, adjoint, l, bonds.columns[link] + n)
                        by_r += slope * u[0]
                        by_x += g * u[1]
                        by_y += g * u[2]
                        by_z += g * u[3]
                gradient[link, 0] = total(by_x + lane[0, bond] * by_r)
                gradient[link, 1] = total(by_y + lane[1, bond] * by_r)
                gradient[link, 2] = total(by_z + lane[2, bond] * by_r)
    return gradient


@compiled
def spectrum_jacobian(
    table: RadialTable,
    recurrence: Floats,
    layout: Layout,
    bonds: Bonds,
    coefficients: Floats,
    out: Floats,
) -> None:
    """Write ∂p/∂(bond vector) into the leading columns of `out`, (L, 3, D)."""
    n_l, size = len(recurrence), coefficients.shape[2]
    lane, harmonics = harmonics_scratch(recurrence)
    # Per column and l: W g and its slope (zero outside the bond's channel), then `_project`.
    factors = np.empty((n_l, 6, size))
    for i in range(len(coefficients)):
        own = coefficients[i]
        for start in range(bonds.offsets[i], bonds.offsets[i + 1], WIDTH):
            stop = min(start + WIDTH, bonds.offsets[i + 1])
            _gather(bonds, start, stop, lane)
            fill_harmonics(recurrence, lane, True, harmonics)
            for link in range(start, stop):
                interval, t = locate(table, bonds.distances[link])
                for l in range(n_l):
                    for column in range(0, size, WIDTH):
                        n = column - bonds.columns[link]
                        g, slope = full(0.0), full(0.0)
                        if 0 <= n < table.polynomials.shape[3]:
                            g, slope = _weighted_radial(table, bonds, link, interval, t, l, n)
                        u = _project(harmonics, link - start, own, l, column)
                        for row, lanes in enumerate((g, slope, *u)):
                            store(factors, (l, row, column), lanes)
                _product_rule(layout, factors, lane, link - start, out[link])


@inlined
def _product_rule(layout: Layout, factors: Floats, lane: Floats, bond: int, out: Floats) -> None:
    """Write d(Σ_m C_a C_b) = Σ_m (dC_a C_b + C_a dC_b) for one bond."""
    n_l = len(factors)
    for q in range(len(layout.first)):
        a, b = np.uint64(layout.first[q]), np.uint64(layout.second[q])
        for l in range(n_l):
            radial = factors[l, 1, a] * factors[l, 2, b] + factors[l, 1, b] * factors[l, 2, a]
            g_a, g_b = factors[l, 0, a], factors[l, 0, b]
            for axis in range(3):
                angular = g_a * factors[l, 3 + axis, b] + g_b * factors[l, 3 + axis, a]
                out[axis, q * n_l + l] = layout.scale[q, l] * (radial * lane[axis, bond] + angular)


@compiled
def normalise(spectra: Floats) -> Floats:
    """Divide each row by its length, and return 1 / length. An empty density gives zeros."""
    per_norm = np.zeros(len(spectra))
    for i, row in enumerate(spectra):
        square = 0.0
        for d in range(len(row)):
            square += row[d] * row[d]
        per_norm[i] = scale = 1 / np.sqrt(square) if square > 0 else 0.0
        for d in range(len(row)):
            row[d] *= scale
    return per_norm


@compiled
def through_normalisation(units: Floats, per_norm: Floats, offsets: Ints, rows: Floats) -> None:
    """Apply ∂x/∂p = (1 - x xᵀ) / |p| in place, to the rows ``offsets[i]:offsets[i + 1]``.

    The matrix is symmetric, so this serves Jacobians and gradients alike. The last column
    is SOAP's constant, and is left alone.
    """
    for i in range(len(units)):
        for row in range(offsets[i], offsets[i + 1]):
            vector, unit, along = rows[row], units[i], 0.0
            for d in range(len(unit) - 1):
                along += unit[d] * vector[d]
            for d in range(len(unit) - 1):
                vector[d] = (vector[d] - along * unit[d]) * per_norm[i]
