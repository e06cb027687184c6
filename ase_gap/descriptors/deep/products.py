"""The layers that multiply an atom's features, and so raise their body order."""

import functools
from itertools import product
from typing import NamedTuple, Self

import numpy as np

from ase_gap._support.arrays import Floats, Ints, as_floats, as_ints
from ase_gap._support.compiled import compiled
from ase_gap._support.compiled.lanes import WIDTH, add_to, full, load, repeated, store
from ase_gap._support.compiled.layers import Sites
from ase_gap.descriptors.harmonics import fill_harmonics, recurrence_table

_MOST_IN_A_TRIPLE = 6  # higher ones hold most of the entries


class SparseTensor(NamedTuple):
    """The entries T[out, a, b] that are not zero. Row `out` has ``starts[out]:starts[out + 1]``."""

    starts: Ints
    first: Ints
    second: Ints
    values: Floats

    @classmethod
    def of(cls, dense: Floats) -> Self:
        out, first, second = map(as_ints, dense.nonzero())
        starts = as_ints(out.searchsorted(np.arange(len(dense) + 1)))
        return cls(starts, first, second, dense[out, first, second])


class ProductLayer(NamedTuple):
    """From four sets of C channels [X, W, U, V] to two, [X + U ⊗ V, W].

    Channel by channel, (U ⊗ V)[lm] = Σ G[lm, a, b] U[a] V[b], with the `gaunt_tensor` G. But for a
    factor on each triple of l, that multiplies U and V as functions on the sphere. C must be a
    multiple of 16.

    Attributes
    ----------
    to_product, to_first, to_second : G, with each of its three axes in front in turn.
    """

    to_product: SparseTensor
    to_first: SparseTensor
    to_second: SparseTensor

    @classmethod
    @functools.cache
    def of(cls, l_max: int) -> Self:
        gaunt = gaunt_tensor(l_max)
        return cls(*map(SparseTensor.of, (gaunt, gaunt.swapaxes(0, 1), gaunt.transpose(2, 0, 1))))

    @property
    def parameters(self) -> dict[str, Floats]:
        return {}

    def forward(self, sites: Sites, x: Floats) -> tuple[Floats, Floats]:
        n = x.shape[2] // 4
        y = _resized(x, 2 * n)
        _add_contraction(self.to_product, x, 2 * n, x, 3 * n, y, 0, n)
        return y, x

    def pull_back(self, sites: Sites, x: Floats, by_y: Floats, by_parameter: Floats) -> Floats:
        n = x.shape[2] // 4
        by_x = _resized(by_y, 4 * n)
        _add_contraction(self.to_first, by_y, 0, x, 3 * n, by_x, 2 * n, n)
        _add_contraction(self.to_second, by_y, 0, x, 2 * n, by_x, 3 * n, n)
        return by_x


class DotLayer(NamedTuple):
    """From two sets of C channels [Z, W] to (l_max + 2) C invariants.

    They are Σ_m Z[lm, c] W[lm, c] / √(2l + 1) for each l, and then Z[00, c] itself.
    """

    l_max: int

    @property
    def parameters(self) -> dict[str, Floats]:
        return {}

    def forward(self, sites: Sites, x: Floats) -> tuple[Floats, Floats]:
        n = x.shape[2] // 2
        y = np.empty((len(x), 1, (self.l_max + 2) * n))
        for i in range(len(x)):
            for c in range(0, n, WIDTH):
                for l in range(self.l_max + 1):
                    running = full(0.0)
                    for lm in range(l * l, (l + 1) ** 2):
                        running += load(x, (i, lm, c)) * load(x, (i, lm, n + c))
                    store(y, (i, 0, l * n + c), running * (1 / np.sqrt(2 * l + 1)))
                store(y, (i, 0, (self.l_max + 1) * n + c), load(x, (i, 0, c)))
        return y, x

    def pull_back(self, sites: Sites, x: Floats, by_y: Floats, by_parameter: Floats) -> Floats:
        n, by_x = x.shape[2] // 2, np.empty_like(x)
        for i in range(len(x)):
            for c in range(0, n, WIDTH):
                for l in range(self.l_max + 1):
                    slope = load(by_y, (i, 0, l * n + c)) * (1 / np.sqrt(2 * l + 1))
                    for lm in range(l * l, (l + 1) ** 2):
                        store(by_x, (i, lm, c), slope * load(x, (i, lm, n + c)))
                        store(by_x, (i, lm, n + c), slope * load(x, (i, lm, c)))
                add_to(by_x, (i, 0, c), load(by_y, (i, 0, (self.l_max + 1) * n + c)))
        return by_x


def gaunt_tensor(l_max: int) -> Floats:
    """Return G[lm, a, b] ∝ ∫ Y_lm Y_a Y_b dΩ, for the triples of l whose sum is at most 6.

    Each triple's block is scaled so that all count alike, and so that the product of independent
    features of unit variance has unit variance.
    """
    from scipy.integrate import lebedev_rule  # slow to import

    directions, weights = lebedev_rule(max(3 * l_max | 1, 3))
    y = _harmonics_at(recurrence_table(l_max), as_floats(np.pad(directions, [(0, 0), (0, WIDTH)])))
    y = y[:, : len(weights)]
    integrals = np.einsum("g,ag,bg,cg->abc", weights, y, y, y)
    integrals[np.abs(integrals) < 1e-10] = 0
    gaunt, rows = np.zeros_like(integrals), [slice(l * l, (l + 1) ** 2) for l in range(l_max + 1)]
    for degrees in product(range(l_max + 1), repeat=3):
        block = tuple(rows[l] for l in degrees)
        if sum(degrees) <= _MOST_IN_A_TRIPLE and integrals[block].any():
            gaunt[block] = integrals[block] / np.linalg.norm(integrals[block][0])
    return gaunt / np.linalg.norm(gaunt, axis=(1, 2), keepdims=True).clip(1)


@compiled
def _harmonics_at(recurrence: Floats, units: Floats) -> Floats:
    """Return Y_lm for (3, G) unit vectors, as far as they fill whole lanes."""
    out = np.zeros((1, len(recurrence) ** 2, units.shape[1]))
    for g in range(0, units.shape[1] - WIDTH + 1, WIDTH):
        direction = load(units, (0, g)), load(units, (1, g)), load(units, (2, g))
        fill_harmonics(recurrence, direction, False, out, g)
    return out[0]


@compiled
def _resized(x: Floats, width: int) -> Floats:
    """Return a copy with so many channels: the first of those of x, or all of them and zeros."""
    y = np.empty((len(x), x.shape[1], width))
    for i in range(len(x)):
        for lm in range(x.shape[1]):
            for c in range(0, width, WIDTH):
                store(y, (i, lm, c), load(x, (i, lm, c)) if c < x.shape[2] else full(0.0))
    return y


@compiled
def _add_contraction(
    tensor: SparseTensor, u: Floats, at_u: int, v: Floats, at_v: int, y: Floats, at_y: int, n: int
) -> None:
    """Add Σ T[lm, a, b] u[a] v[b] to y[lm], for the n channels that start `at` those of each."""
    starts, first, second, values = tensor
    for i in range(len(y)):
        for c in range(0, n, 2 * WIDTH):
            cu, cv, cy = at_u + c, at_v + c, at_y + c
            for lm in range(y.shape[1]):
                one, other = load(y, (i, lm, cy)), load(y, (i, lm, cy + WIDTH))
                for entry in range(np.uint64(starts[lm]), np.uint64(starts[lm + 1])):
                    a, b, value = first[entry], second[entry], repeated(values, (entry,))
                    one += value * load(u, (i, a, cu)) * load(v, (i, b, cv))
                    other += value * load(u, (i, a, cu + WIDTH)) * load(v, (i, b, cv + WIDTH))
                store(y, (i, lm, cy), one)
                store(y, (i, lm, cy + WIDTH), other)
