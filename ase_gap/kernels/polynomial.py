"""The polynomial kernel, and the read-out that it makes for a site model."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ase_gap._support.arrays import Floats, Ints, as_floats, as_ints
from ase_gap._support.compiled import compiled
from ase_gap._support.compiled.lanes import padded
from ase_gap._support.compiled.layers import Sites
from ase_gap._support.compiled.packed import PackedMatrix, multiply, panels_of
from ase_gap._support.errors import GAPError
from ase_gap._support.options import finite, non_negative, positive
from ase_gap.kernels.base import AtomSums, Basis, Tangents, share_out
from ase_gap.kernels.elementary import ElementaryKernel
from ase_gap.kernels.prior_draws import PriorDraws


@dataclass(frozen=True, kw_only=True)
class Polynomial(ElementaryKernel, stored_as="polynomial"):
    """k(x, x′) = δ² (x · x′ + σ₀²)^ζ, the usual kernel for SOAP.

    Parameters
    ----------
    zeta : ζ ≥ 1. If it is not whole, k is zero where the bracket is negative.
    delta : δ, the energy scale of one instance, in eV.
    sigma0 : σ₀.
    """

    zeta: float
    delta: float = 1.0
    sigma0: float = 0.0

    _shift: ClassVar[float] = 0.0

    def __post_init__(self) -> None:
        self._settle_by(zeta=finite, delta=positive, sigma0=non_negative)
        if not 1 <= self.zeta <= 1000:
            raise GAPError(
                f"zeta must be from 1 to 1000, not {self.zeta}. SOAP mostly uses 2 to 4."
            )

    def _fast_basis(self, points: Floats) -> Basis:
        return _PolynomialBasis(self, as_floats(points))

    @property
    def dot_product_form(self) -> tuple[float, float, float]:
        return self.delta**2, self.sigma0**2, self.zeta

    def prior_draws(self, points: Floats) -> PriorDraws | None:
        return PriorDraws(self, points) if len(points) and self.zeta in range(1, 9) else None

    def _profile(self, t: Floats, dimension: int) -> tuple[Floats, Floats, Floats]:
        zeta, base = self.zeta, t + self.sigma0**2
        values = as_floats(t).reshape(1, -1).copy()
        slopes = np.empty(t.shape)
        _to_values(values, self.delta**2, self.sigma0**2, zeta, slopes.reshape(1, -1))
        at_zero = np.full_like(slopes, 2 * self.delta**2 * (zeta == 2))
        curvatures = np.divide((zeta - 1) * slopes, base, out=at_zero, where=base != 0)
        return values.reshape(t.shape), slopes, curvatures

    def diagonal(self, x: Floats) -> Floats:
        return self.delta**2 * (np.einsum("id,id->i", x, x) + self.sigma0**2) ** self.zeta


class _PolynomialBasis(Basis):
    """Evaluates the kernel by matrix products, since ∇k(x, s) is just a slope times s."""

    kernel: Polynomial

    def matrix(self, x: Floats) -> Floats:
        return self._values(x @ self.points.T)

    def _values(self, dots: Floats) -> Floats:
        kernel, spare = self.kernel, np.empty((1, len(self.points)))
        _to_values(dots, kernel.delta**2, kernel.sigma0**2, kernel.zeta, spare)
        return dots

    def combine(self, x: Floats, coefficients: Floats) -> tuple[Floats, Floats]:
        work = self._packed[0].times(x)
        sums = _sum_and_slopes(work, *self.kernel.dot_product_form, coefficients)
        return sums, self._packed[1].times(work)

    def shares(self, x: Floats, sums: AtomSums) -> Floats:
        return share_out(self._values(self._packed[0].times(x)), *sums)

    @cached_property
    def _packed(self) -> tuple[PackedMatrix, PackedMatrix]:
        return PackedMatrix(self.points.T), PackedMatrix(self.points)

    def features(self, x: Floats, weights: Floats, tangents: Tangents) -> tuple[Floats, Floats]:
        values, slopes = self._values_and_slopes(x)
        projections = tangents.values.reshape(-1, x.shape[1]) @ self.points.T
        derivatives = _product_rule(
            values,
            slopes * weights[:, None],
            projections.reshape(len(tangents.slots), 3, len(self.points)),
            tangents.weights,
            tangents.offsets,
            tangents.slots,
            tangents.n_slots,
        )
        return weights @ values, derivatives

    def _values_and_slopes(self, x: Floats) -> tuple[Floats, Floats]:
        kernel, values = self.kernel, x @ self.points.T
        slopes = np.empty_like(values)
        _to_values(values, kernel.delta**2, kernel.sigma0**2, kernel.zeta, slopes)
        return values, slopes


class PolynomialSum(NamedTuple):
    """The function ε(x) = Σ_m h_m a (s_m · x + b)^ζ, in eV.

    Attributes
    ----------
    form : the numbers (a, b, ζ).
    points, heights : the (M, D) vectors s_m, and their (M,) factors h_m.
    """

    form: tuple[float, float, float]
    points: Floats
    heights: Floats


class PolynomialReadOut(NamedTuple):
    """The layer from (I, D) invariants x to (I, 1) energies, with a `PolynomialSum` by element.

    Its parameters are the points. Each array has a row for each of the S sums, and those with
    fewer points than the longest are filled up with zeros.

    Attributes
    ----------
    copy_for : by atomic number, the row that serves it.
    to_dots, from_dots : the points as panels, for multiplying by their transpose and by themselves.
    """

    copy_for: Ints
    forms: Floats
    points: Floats
    heights: Floats
    to_dots: Floats
    from_dots: Floats

    @classmethod
    def of(cls, sums: Sequence[PolynomialSum], copy_for: Ints) -> Self:
        count, dimension = max(one.points.shape for one in sums)
        points, heights = (
            np.zeros((len(sums), count, dimension)),
            np.zeros((len(sums), padded(count))),
        )
        for copy, one in enumerate(sums):
            points[copy, : len(one.points)], heights[copy, : len(one.points)] = one[1:]
        forms = as_floats([one.form for one in sums])
        panels = panels_of(list(points.swapaxes(1, 2))), panels_of(list(points))
        return cls(as_ints(copy_for), forms, points, heights, *panels)

    @property
    def parameters(self) -> dict[str, Floats]:
        return {"points": self.points}

    def forward(self, sites: Sites, x: Floats) -> tuple[Floats, Any]:
        copy = self.copy_for[sites.number]
        slopes, (scale, offset, zeta) = multiply(x, self.to_dots[copy]), self.forms[copy]
        energies = _sum_and_slopes(slopes, scale, offset, zeta, self.heights[copy])
        return energies.reshape(-1, 1), (x, slopes)

    def pull_back(
        self, sites: Sites, saved: Any, by_energy: Floats, by_parameter: Floats
    ) -> Floats:
        (x, slopes), copy = saved, self.copy_for[sites.number]
        if len(by_parameter):
            by_points = by_parameter.reshape(self.points.shape)[copy]
            for m in range(len(by_points)):
                row = by_points[m]
                for i in range(len(x)):
                    factor = by_energy[i, 0] * slopes[i, m]
                    for d in range(len(row)):
                        row[d] += factor * x[i, d]
        by_x = multiply(slopes, self.from_dots[copy])
        for i in range(len(by_x)):
            factor = by_energy[i, 0]
            if factor != 1:
                for d in range(by_x.shape[1]):
                    by_x[i, d] *= factor
        return by_x


@compiled
def _lower_power(dots: Floats, variance: float, offset: float, zeta: float, out: Floats) -> None:
    """Fill `out` with δ² (dot + σ₀²)^(ζ-1), from which k and its slope both follow."""
    if zeta == int(zeta):
        for m in range(len(dots)):
            out[m] = variance
        for _ in range(int(zeta) - 1):
            for m in range(len(dots)):
                out[m] *= dots[m] + offset
    else:
        for m in range(len(dots)):
            out[m] = variance * max(dots[m] + offset, 0.0) ** (zeta - 1)


@compiled
def _to_values(dots: Floats, variance: float, offset: float, zeta: float, slopes: Floats) -> None:
    """Overwrite the dot products with k. `slopes` gets dk/d(dot), unless it is one spare row."""
    for i in range(len(dots)):
        row = slopes[i % len(slopes)]
        _lower_power(dots[i], variance, offset, zeta, row)
        for m in range(dots.shape[1]):
            dots[i, m] = row[m] * (dots[i, m] + offset)
            row[m] *= zeta


@compiled
def _sum_and_slopes(
    dots: Floats, variance: float, offset: float, zeta: float, coefficients: Floats
) -> Floats:
    """Return Σ coefficient × k, and overwrite the dot products with coefficient × dk/d(dot)."""
    sums, power = np.empty(len(dots)), np.empty(dots.shape[1])
    for i in range(len(dots)):
        _lower_power(dots[i], variance, offset, zeta, power)
        running = 0.0
        for m in range(len(power)):
            term = coefficients[m] * power[m]
            running += term * (dots[i, m] + offset)
            dots[i, m] = zeta * term
        sums[i] = running
    return sums


@compiled
def _product_rule(
    values: Floats,
    weighted_slopes: Floats,
    projections: Floats,
    weight_tangents: Floats,
    offsets: Ints,
    slots: Ints,
    n_slots: int,
) -> Floats:
    """Sum d(c k) = c × slope × (dx · s) + dc × k over the links of each slot."""
    derivatives = np.zeros((n_slots, 3, values.shape[1]))
    for i in range(len(values)):
        for link in range(offsets[i], offsets[i + 1]):
            for axis in range(3):
                row, dc = derivatives[slots[link], axis], weight_tangents[link, axis]
                for m in range(len(row)):
                    row[m] += weighted_slopes[i, m] * projections[link, axis, m] + dc * values[i, m]
    return derivatives
