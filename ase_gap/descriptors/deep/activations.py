"""The layers that are no polynomials: the activation, the gate and the normalisation."""

from typing import Any, NamedTuple

import numpy as np

from ase_gap._support.arrays import Floats
from ase_gap._support.compiled.lanes import WIDTH, add_to, full, load, store
from ase_gap._support.compiled.layers import Sites, forward, pull_back


class ActivationLayer(NamedTuple):
    """y = x σ(x) for each invariant, with the sigmoid σ(x) = ½ + ½ x / √(x² + width²).

    That is the shape of the SiLU, for a square root in place of its exponential.
    """

    width: float

    @property
    def parameters(self) -> dict[str, Floats]:
        return {}

    def forward(self, sites: Sites, x: Floats) -> tuple[Floats, Floats]:
        flat, y, slopes, square = x.ravel(), np.empty(x.size), np.empty(x.size), self.width**2
        for n in range(len(flat)):
            per_root = 1 / np.sqrt(flat[n] * flat[n] + square)
            sigmoid = 0.5 + 0.5 * flat[n] * per_root
            y[n] = flat[n] * sigmoid
            slopes[n] = sigmoid + 0.5 * square * flat[n] * per_root * per_root * per_root
        return y.reshape(x.shape), slopes

    def pull_back(self, sites: Sites, slopes: Floats, by_y: Floats, by_parameter: Floats) -> Floats:
        return (slopes * by_y.ravel()).reshape(by_y.shape)


class NormLayer(NamedTuple):
    """y = x / √(1 + |x|² / limit²), where |x|² is the mean square of all of an atom's features.

    Small features pass as they are, and none can grow without bound.
    """

    limit: float

    @property
    def parameters(self) -> dict[str, Floats]:
        return {}

    def forward(self, sites: Sites, x: Floats) -> tuple[Floats, Any]:
        rows = x.reshape(len(x), -1)
        y, factors = np.empty_like(rows), np.empty(len(x))
        for i in range(len(x)):
            square = 0.0
            for n in range(rows.shape[1]):
                square += rows[i, n] * rows[i, n]
            factors[i] = factor = 1 / np.sqrt(1 + square / (rows.shape[1] * self.limit**2))
            for n in range(rows.shape[1]):
                y[i, n] = factor * rows[i, n]
        return y.reshape(x.shape), (y, factors)

    def pull_back(self, sites: Sites, saved: Any, by_y: Floats, by_parameter: Floats) -> Floats:
        y, factors = saved
        rows, by_x = by_y.reshape(y.shape), np.empty_like(y)
        for i in range(len(y)):
            along = 0.0
            for n in range(y.shape[1]):
                along += rows[i, n] * y[i, n]
            along /= y.shape[1] * self.limit**2
            factor = factors[i]
            for n in range(y.shape[1]):
                by_x[i, n] = factor * (rows[i, n] - along * y[i, n])
        return by_x.reshape(by_y.shape)


class GateLayer(NamedTuple):
    """Scales the first C channels of x by invariants g, which the layer `inner` makes from x.

    There are C of those for each l up to `l_max`. Then y[lm, c] = g[l, c] x[lm, c], except that
    y[00, c] is g[0, c] itself.
    """

    inner: Any
    l_max: int

    @property
    def parameters(self) -> dict[str, Floats]:
        return self.inner.parameters

    def forward(self, sites: Sites, x: Floats) -> tuple[Floats, Any]:
        gates, saved = forward(self.inner, sites, x)
        n = gates.shape[2] // (self.l_max + 1)
        y = np.empty((len(x), (self.l_max + 1) ** 2, n))
        for i in range(len(x)):
            for c in range(0, n, WIDTH):
                store(y, (i, 0, c), load(gates, (i, 0, c)))
                for l in range(1, self.l_max + 1):
                    gate = load(gates, (i, 0, l * n + c))
                    for lm in range(l * l, (l + 1) ** 2):
                        store(y, (i, lm, c), gate * load(x, (i, lm, c)))
        return y, (x, gates, saved)

    def pull_back(self, sites: Sites, saved: Any, by_y: Floats, by_parameter: Floats) -> Floats:
        x, gates, of_inner = saved
        n, by_gate = by_y.shape[2], np.empty_like(gates)
        for i in range(len(x)):
            for c in range(0, n, WIDTH):
                store(by_gate, (i, 0, c), load(by_y, (i, 0, c)))
                for l in range(1, self.l_max + 1):
                    running = full(0.0)
                    for lm in range(l * l, (l + 1) ** 2):
                        running += load(by_y, (i, lm, c)) * load(x, (i, lm, c))
                    store(by_gate, (i, 0, l * n + c), running)
        by_x = pull_back(self.inner, sites, of_inner, by_gate, by_parameter)
        for i in range(len(x)):
            for c in range(0, n, WIDTH):
                for l in range(1, self.l_max + 1):
                    gate = load(gates, (i, 0, l * n + c))
                    for lm in range(l * l, (l + 1) ** 2):
                        add_to(by_x, (i, lm, c), gate * load(by_y, (i, lm, c)))
        return by_x
