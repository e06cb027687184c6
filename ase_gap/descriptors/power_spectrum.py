"""SOAP's compiled kernels for the power spectrum: from the coefficients C to p, and back."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ase_gap._support.arrays import Floats, Ints, as_ints
from ase_gap._support.compiled import compiled, inlined
from ase_gap._support.compiled.lanes import WIDTH, add_to, full, leading, load, repeated, store
from ase_gap._support.compiled.layers import Sites
from ase_gap.descriptors.bonds import Bonds, directions_from
from ase_gap.descriptors.density import fill_radial
from ase_gap.descriptors.harmonics import across, fill_harmonics
from ase_gap.descriptors.radial import RadialTable

_SPARSE_BELOW = 16


class Layout(NamedTuple):
    """Component q is scale[q] Σ_m C[lm, first[q]] C[lm, second[q]], where l = degree[q].

    `first` is never less than `second`. The harmonics of l have ``widths[l]`` columns in use.
    """

    degree: Ints
    first: Ints
    second: Ints
    scale: Floats
    widths: Ints

    @classmethod
    def of(
        cls, components: Ints, widths: Sequence[int], scale_by_l: bool, scales: Floats | None = None
    ) -> "Layout":
        """Make it from the (Q, 3) degree and two columns of each component, all distinct.

        By default `scales` is √2 for unlike columns, which stand for both of their orders.
        """
        degree, first, second = as_ints(components.T).astype(np.uint64)
        scales = np.where(first == second, 1, np.sqrt(2)) if scales is None else scales
        scales = scales * (2.0 * degree + 1) ** (-0.5 * scale_by_l)
        return cls(
            degree, np.maximum(first, second), np.minimum(first, second), scales, as_ints(widths)
        )

    @classmethod
    def for_every_l(
        cls, pairs: Ints, l_max: int, scale_by_l: bool, scales: Floats | None = None
    ) -> "Layout":
        """Make it from (P, 2) pairs of columns, each of which has a component for every l."""
        n_l = l_max + 1
        components = np.column_stack([np.tile(range(n_l), len(pairs)), pairs.repeat(n_l, axis=0)])
        scales = None if scales is None else scales.repeat(n_l)
        return cls.of(components, [pairs.max() + 1] * n_l, scale_by_l, scales)

    @property
    def is_sparse(self) -> bool:
        """Whether it takes so few of the products of two columns that each is best made alone."""
        return bool(_SPARSE_BELOW * len(self.scale) < self.widths @ self.widths)


class InvariantLayer(NamedTuple):
    """The layer from density coefficients to (I, D) vectors x that no rotation changes.

    They are the power spectrum p that the `layout` describes, followed by one `constant`. If it
    `normalises`, p / |p| takes the place of any p that is not zero.
    """

    layout: Layout
    constant: float
    normalises: bool

    @property
    def parameters(self) -> dict[str, Floats]:
        return {}

    def forward(self, sites: Sites, coefficients: Floats) -> tuple[Floats, Any]:
        x = np.zeros((len(coefficients), len(self.layout.scale) + 1))
        power_spectrum(self.layout, coefficients, x)
        per_norm = normalise(x, 0.0) if self.normalises else np.empty(0)
        for i in range(len(x)):
            x[i, -1] = self.constant
        return x, (coefficients, x, per_norm)

    def pull_back(self, sites: Sites, saved: Any, by_x: Floats, by_parameter: Floats) -> Floats:
        coefficients, x, per_norm = saved
        if self.normalises:
            by_x = by_x.copy()
            through_normalisation(x, per_norm, x.shape[1] - 1, np.arange(len(x) + 1), by_x)
        return by_coefficient(self.layout, coefficients, by_x)


@compiled
def power_spectrum(layout: Layout, coefficients: Floats, out: Floats) -> None:
    """Write the unnormalised power spectra into the leading columns of `out`, (I, D)."""
    size = coefficients.shape[2]
    gram = np.empty((len(layout.widths), size, size))
    for i in range(len(coefficients)):
        for l, width in enumerate(layout.widths):
            for a in range(0, width, 2):
                for b in range(0, a + 1, WIDTH):
                    one = other = full(0.0)
                    for lm in range(l * l, (l + 1) ** 2):
                        row = load(coefficients, (i, lm, b))
                        one += repeated(coefficients, (i, lm, a)) * row
                        other += repeated(coefficients, (i, lm, a + 1)) * row
                    store(gram, (l, a, b), one)
                    store(gram, (l, a + 1, b), other)
        for q in range(len(layout.scale)):
            out[i, q] = layout.scale[q] * gram[layout.degree[q], layout.first[q], layout.second[q]]


@compiled
def by_coefficient(layout: Layout, coefficients: Floats, by_spectrum: Floats) -> Floats:
    """Turn ∂E/∂p, (I, D), into ∂E/∂C = form · C, where each l has a symmetric `form`."""
    size, out = coefficients.shape[2], np.empty_like(coefficients)
    form = np.zeros((len(layout.widths), size, size))
    scale = layout.scale * (1 + (layout.first == layout.second))
    for i in range(len(coefficients)):
        for q in range(len(scale)):
            l, a, b = layout.degree[q], layout.first[q], layout.second[q]
            form[l, a, b] = form[l, b, a] = scale[q] * by_spectrum[i, q]
        for l, width in enumerate(layout.widths):
            for lm in range(l * l, (l + 1) ** 2):
                for a in range(0, width, WIDTH):
                    running = full(0.0)
                    for b in range(width):
                        running += repeated(coefficients, (i, lm, b)) * load(form, (l, b, a))
                    store(out, (i, lm, a), running)
    return out


@compiled
def sparse_spectrum(layout: Layout, coefficients: Floats, out: Floats) -> None:
    """Do what `power_spectrum` does, one component at a time."""
    for i in range(len(coefficients)):
        for q in range(len(layout.scale)):
            l, a, b, running = np.int64(layout.degree[q]), layout.first[q], layout.second[q], 0.0
            for lm in range(l * l, (l + 1) ** 2):
                running += coefficients[i, lm, a] * coefficients[i, lm, b]
            out[i, q] = layout.scale[q] * running


@compiled
def sparse_by_coefficient(layout: Layout, coefficients: Floats, by_spectrum: Floats) -> Floats:
    """Do what `by_coefficient` does, one component at a time."""
    out = np.zeros_like(coefficients)
    for i in range(len(coefficients)):
        for q in range(len(layout.scale)):
            l, a, b = np.int64(layout.degree[q]), layout.first[q], layout.second[q]
            factor = layout.scale[q] * by_spectrum[i, q]
            for lm in range(l * l, (l + 1) ** 2):
                out[i, lm, a] += factor * coefficients[i, lm, b]
                out[i, lm, b] += factor * coefficients[i, lm, a]
    return out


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
    radial = np.zeros((2, WIDTH, table.polynomials.shape[3] + WIDTH))
    harmonics, factors = np.empty((4, n_l**2, WIDTH)), np.empty((n_l, 6, size))
    for i in range(len(coefficients)):
        for start in range(bonds.offsets[i], bonds.offsets[i + 1], WIDTH):
            stop = min(start + WIDTH, bonds.offsets[i + 1])
            fill_radial(table, bonds, start, stop, True, radial)
            fill_harmonics(recurrence, directions_from(bonds, start), True, harmonics, 0)
            for link in range(start, stop):
                _project(bonds, link, harmonics, link - start, coefficients[i], factors)
                for l in range(n_l):
                    for first in range(table.starts[l], table.starts[l + 1], WIDTH):
                        keep = leading(table.starts[l + 1] - first)
                        column = bonds.columns[link] + first - table.starts[l]
                        for row in range(2):
                            g = keep * load(radial, (row, link - start, first))
                            add_to(factors, (l, row, column), g)
                _product_rule(layout, factors, bonds, link, out[link])


@inlined
def _project(
    bonds: Bonds, link: int, harmonics: Floats, bond: int, coefficients: Floats, factors: Floats
) -> None:
    """Fill one bond's `factors`, (l_max + 1, 6, columns).

    Rows 0 and 1 are cleared for W g and its slope. Row 2 gets Σ_m C_lm Y_lm, and the rest get its
    gradient.
    """
    units = bonds.directions
    direction = repeated(units, (0, link)), repeated(units, (1, link)), repeated(units, (2, link))
    for l in range(len(factors)):
        for column in range(0, factors.shape[2], WIDTH):
            zero = value = by_x = by_y = by_z = full(0.0)
            for lm in range(l * l, (l + 1) ** 2):
                entry = load(coefficients, (lm, column))
                value += repeated(harmonics, (0, lm, bond)) * entry
                by_x += repeated(harmonics, (1, lm, bond)) * entry
                by_y += repeated(harmonics, (2, lm, bond)) * entry
                by_z += repeated(harmonics, (3, lm, bond)) * entry
            gradient = across(direction, repeated(units, (3, link)), (by_x, by_y, by_z))
            for row, lanes in enumerate((zero, zero, value, *gradient)):
                store(factors, (l, row, column), lanes)


@inlined
def _product_rule(layout: Layout, factors: Floats, bonds: Bonds, link: int, out: Floats) -> None:
    """Write d(Σ_m C_a C_b) = Σ_m (dC_a C_b + C_a dC_b) for one bond."""
    direction = bonds.directions[0, link], bonds.directions[1, link], bonds.directions[2, link]
    for q in range(len(layout.scale)):
        l, a, b = layout.degree[q], layout.first[q], layout.second[q]
        radial = factors[l, 1, a] * factors[l, 2, b] + factors[l, 1, b] * factors[l, 2, a]
        g_a, g_b = factors[l, 0, a], factors[l, 0, b]
        for axis in range(3):
            angular = g_a * factors[l, 3 + axis, b] + g_b * factors[l, 3 + axis, a]
            out[axis, q] = layout.scale[q] * (radial * direction[axis] + angular)


@compiled
def normalise(spectra: Floats, least_norm: float) -> Floats:
    """Divide each row by its length, and return 1 / length.

    A row that is no longer than `least_norm` is left as it is, and marked by a zero.
    """
    per_norm = np.zeros(len(spectra))
    for i, row in enumerate(spectra):
        square = 0.0
        for d in range(len(row)):
            square += row[d] * row[d]
        if square > least_norm * least_norm:
            per_norm[i] = scale = 1 / np.sqrt(square)
            for d in range(len(row)):
                row[d] *= scale
    return per_norm


@compiled
def through_normalisation(
    units: Floats, per_norm: Floats, width: int, offsets: Ints, rows: Floats
) -> None:
    """Apply ∂x/∂p = (1 - x xᵀ) / |p| in place, to the rows ``offsets[i]:offsets[i + 1]``.

    The matrix is symmetric, so this serves Jacobians and gradients alike. Only the first `width`
    columns are the spectrum.
    """
    for i in range(len(units)):
        for row in range(offsets[i], offsets[i + 1] if per_norm[i] else 0):
            vector, unit, along = rows[row], units[i], 0.0
            for d in range(width):
                along += unit[d] * vector[d]
            for d in range(width):
                vector[d] = (vector[d] - along * unit[d]) * per_norm[i]
