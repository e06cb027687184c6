"""The layer that mixes channels, which for invariants is a network's usual dense layer."""

from typing import NamedTuple, Self

import numpy as np

from ase_gap._support.arrays import Floats, Ints, as_floats
from ase_gap._support.compiled import compiled, inlined
from ase_gap._support.compiled.lanes import WIDTH, add_to, full, load, repeated, store
from ase_gap._support.compiled.layers import Sites

_TILE = 6  # rows: as many sums as the registers hold


class LinearLayer(NamedTuple):
    """y[lm, d] = Σ_c x[lm, c] W[l, c, d] + b[d] δ_l0, which commutes with rotations.

    W and b come in S copies, of which each element uses one.

    Attributes
    ----------
    name : a number that tells its parameters from those of the other linear layers in a chain.
    copy_for : by atomic number, the copy that serves it.
    weights, bias : W, (S, l_max + 1, C, D), and b, (S, D).
    panels, transposed : W and its transpose, laid out for the compiled product.
    """

    name: int
    copy_for: Ints
    weights: Floats
    bias: Floats
    panels: Floats
    transposed: Floats

    @classmethod
    def of(cls, name: int, copy_for: Ints, weights: Floats, bias: Floats) -> Self:
        panels = _panels(weights), _panels(weights.swapaxes(-1, -2))
        return cls(name, copy_for, as_floats(weights), as_floats(bias), *panels)

    @property
    def parameters(self) -> dict[str, Floats]:
        return {f"weights {self.name}": self.weights, f"bias {self.name}": self.bias}

    def forward(self, sites: Sites, x: Floats) -> tuple[Floats, Floats]:
        copy = self.copy_for[sites.number]
        y = _mixed(x, self.panels[copy])
        for i in range(len(y)):
            for d in range(0, y.shape[2], WIDTH):
                add_to(y, (i, 0, d), load(self.bias, (copy, d)))
        return y, x

    def pull_back(self, sites: Sites, x: Floats, by_y: Floats, by_parameter: Floats) -> Floats:
        copy = self.copy_for[sites.number]
        if len(by_parameter):
            by_weight = by_parameter[: self.weights.size].reshape(self.weights.shape)[copy]
            by_bias = by_parameter[self.weights.size :].reshape(self.bias.shape)[copy]
            _add_gradients(x, by_y, by_weight, by_bias)
        return _mixed(by_y, self.transposed[copy])


def _panels(weights: Floats) -> Floats:
    """Rearrange (…, C, D) as (…, D / 8, C, 8), so that each strip of columns is read in order."""
    return as_floats(weights.reshape(*weights.shape[:-1], -1, WIDTH).swapaxes(-2, -3))


@compiled
def _mixed(x: Floats, panels: Floats) -> Floats:
    """Return Σ_c x[lm, c] W[l, c, d], from the panels of W."""
    y = np.empty((len(x), x.shape[1], panels.shape[1] * WIDTH))
    source, target = x.reshape(-1, x.shape[2]), y.reshape(-1, y.shape[2])
    for l in range(len(panels)):
        rows = _rows_of(l, x)
        for first in range(0, len(rows) - _TILE + 1, _TILE):
            r = rows[first : first + _TILE]
            r0, r1, r2, r3, r4, r5 = r[0], r[1], r[2], r[3], r[4], r[5]
            for panel in range(panels.shape[1]):
                a = b = c = d = e = f = full(0.0)
                for k in range(panels.shape[2]):
                    w = load(panels, (l, panel, k, 0))
                    a += repeated(source, (r0, k)) * w
                    b += repeated(source, (r1, k)) * w
                    c += repeated(source, (r2, k)) * w
                    d += repeated(source, (r3, k)) * w
                    e += repeated(source, (r4, k)) * w
                    f += repeated(source, (r5, k)) * w
                store(target, (r0, panel * WIDTH), a)
                store(target, (r1, panel * WIDTH), b)
                store(target, (r2, panel * WIDTH), c)
                store(target, (r3, panel * WIDTH), d)
                store(target, (r4, panel * WIDTH), e)
                store(target, (r5, panel * WIDTH), f)
    return y


@compiled
def _add_gradients(x: Floats, by_y: Floats, by_weight: Floats, by_bias: Floats) -> None:
    """Add ∂E/∂W = Σ x[lm, c] ∂E/∂y[lm, d], summed over the atoms and over m, and ∂E/∂b."""
    source, target = x.reshape(-1, x.shape[2]), by_y.reshape(-1, by_y.shape[2])
    for l in range(len(by_weight)):
        rows = _rows_of(l, x)[: len(x) * (2 * l + 1)]
        for column in range(0, by_weight.shape[2], WIDTH):
            for k in range(0, by_weight.shape[1], 4):
                a = b = c = d = full(0.0)
                for row in rows:
                    slope = load(target, (row, column))
                    a += repeated(source, (row, k)) * slope
                    b += repeated(source, (row, k + 1)) * slope
                    c += repeated(source, (row, k + 2)) * slope
                    d += repeated(source, (row, k + 3)) * slope
                add_to(by_weight, (l, k, column), a)
                add_to(by_weight, (l, k + 1, column), b)
                add_to(by_weight, (l, k + 2, column), c)
                add_to(by_weight, (l, k + 3, column), d)
    for i in range(len(x)):
        for column in range(0, len(by_bias), WIDTH):
            add_to(by_bias, (column,), load(by_y, (i, 0, column)))


@inlined
def _rows_of(l: int, x: Floats) -> Ints:
    """Return the rows of this l among all atoms' rows. The last is repeated to fill a tile."""
    rows, count = np.empty(len(x) * (2 * l + 1) + _TILE - 1, dtype=np.int64), 0
    for i in range(len(x)):
        for lm in range(l * l, (l + 1) ** 2):
            rows[count] = i * x.shape[1] + lm
            count += 1
    for spare in range(count, len(rows)):
        rows[spare] = rows[count - 1]
    return rows
