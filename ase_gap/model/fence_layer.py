"""The energy that a fence adds, as compiled code, and its layer in a site model.

`fence.py` gives the formulas. For a vector x of novelty s, whose term gives it the energy ε, a
fence adds F(s, ε) by its ramps and bounds, and a share for each of its floors.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.compiled import compiled, inlined
from ase_gap._support.compiled.layers import Sites, forward, pull_back
from ase_gap.model.novelty import Ellipsoids, add_novelty_gradient, measured

#: The width of the ramp with which a floor or a bound on an energy sets in, in eV.
ONSET = 0.1
_PUSH = 2.0  # of a floor; a plain one would have 1, and leave a plateau for a run to wander on


class Fences(NamedTuple):
    """S fences for compiled code, each with a row in every array. If S is zero, nothing is added.

    Attributes
    ----------
    ellipsoids : what measures the novelties.
    ramps : (S, 6) each one's `ramp_shape`.
    limits : (S, 3) its lowest, usual and highest energy in eV, which are infinite if it has none.
    floors : (S, K, D + 1) the normal and then the level of each floor, filled up with zeros.
    """

    ellipsoids: Ellipsoids
    ramps: Floats
    limits: Floats
    floors: Floats

    @classmethod
    def of(cls, each: Sequence[Any]) -> Self:
        floors = np.zeros((len(each), *max((one.floors.shape for one in each), default=(0, 0))))
        for padded, fence in zip(floors, each, strict=True):
            padded[: len(fence.floors)] = fence.floors
        return cls(
            ellipsoids=Ellipsoids.of([fence.ellipsoid for fence in each]),
            ramps=np.array([fence.ramp_shape for fence in each]).reshape(-1, 6),
            limits=np.array([fence.limits for fence in each]).reshape(-1, 3),
            floors=floors,
        )


class FencedReadOut(NamedTuple):
    """The layer that joins a `read_out` with its `fences`, one for each of its copies or none.

    From (I, D) invariants it gives (I, 2) outputs in eV: the read-out's energy with what the fence
    adds, and that addition alone.
    """

    read_out: Any
    fences: Fences

    @property
    def parameters(self) -> dict[str, Floats]:
        return self.read_out.parameters

    def forward(self, sites: Sites, x: Floats) -> tuple[Floats, Any]:
        local, inner = forward(self.read_out, sites, x)
        copy, outputs = self.read_out.copy_for[sites.number], np.empty((len(x), 2))
        added, saved = _added(self.fences, copy, x, local.ravel())
        for i in range(len(x)):
            outputs[i, 0], outputs[i, 1] = local[i, 0] + added[i, 0], added[i, 0]
        return outputs, (inner, added, saved)

    def pull_back(
        self, sites: Sites, saved: Any, by_output: Floats, by_parameter: Floats
    ) -> Floats:
        inner, added, of_fence = saved
        by_local, by_added = np.empty((len(added), 1)), np.empty(len(added))
        for i in range(len(added)):
            by_added[i] = by_output[i, 0] + by_output[i, 1]
            by_local[i, 0] = by_output[i, 0] + by_added[i] * added[i, 2]
        by_x = pull_back(self.read_out, sites, inner, by_local, by_parameter)
        copy = self.read_out.copy_for[sites.number]
        _add_gradient(self.fences, copy, added, of_fence, by_added, by_x)
        return by_x


@compiled
def fence_energies(fence: Fences, x: Floats, local: Floats) -> tuple[Floats, Floats, Floats]:
    """Return what one fence adds for (I, D) vectors with the energies ε, and its derivatives.

    Those are the (I, D) gradient in x at constant ε, and the (I,) derivative in ε.
    """
    copy, by_x = len(fence.ramps) - 1, np.zeros_like(x)
    added, saved = _added(fence, copy, x, local)
    _add_gradient(fence, copy, added, saved, np.ones(len(x)), by_x)
    return added[:, 0], by_x, added[:, 2]


@compiled
def _added(fences: Fences, copy: int, x: Floats, local: Floats) -> tuple[Floats, Any]:
    """Return what a fence adds with its derivatives in s and ε, (I, 3), and what gradients need."""
    measures = measured(fences.ellipsoids, copy, x)
    added, by_depth = np.zeros((len(x), 3)), np.empty((len(x), fences.floors.shape[1]))
    if len(fences.ramps) == 0:
        return added, (measures, by_depth)
    shape, limits, floors = fences.ramps[copy], fences.limits[copy], fences.floors[copy]
    for i, novelty in enumerate(measures[0]):
        if novelty > shape[0] or not limits[0] <= local[i] <= limits[2]:
            added[i, 0], added[i, 1] = _ramps(shape, novelty)
            if np.isfinite(limits[0]):
                bounded, by_local, by_novelty = _bounded(shape, limits, local[i], novelty)
                added[i, 0] += bounded - local[i]
                added[i, 1] += by_novelty
                added[i, 2] = by_local - 1
        for k in range(len(floors)):
            depth = -floors[k, -1]
            for d in range(x.shape[1]):
                depth += floors[k, d] * x[i, d]
            height, slope = _ramp(depth, ONSET)
            added[i, 0] += _PUSH * height
            by_depth[i, k] = _PUSH * slope
    return added, (measures, by_depth)


@compiled
def _add_gradient(
    fences: Fences, copy: int, added: Floats, saved: Any, weights: Floats, by_x: Floats
) -> None:
    """Add the gradients in x of what `_added` gave, at constant ε, times (I,) `weights`."""
    measures, by_depth = saved
    outside: Ints = added[:, 1].nonzero()[0]
    if len(outside):
        by_novelty = weights[outside] * added[outside, 1]
        add_novelty_gradient(fences.ellipsoids, copy, measures, outside, by_novelty, by_x)
    for i in range(len(by_depth)):
        for k in range(by_depth.shape[1]):
            push = weights[i] * by_depth[i, k]
            if push != 0:
                for d in range(fences.floors.shape[2] - 1):
                    by_x[i, d] += push * fences.floors[copy, k, d]


@compiled
def _ramps(shape: Floats, novelty: float) -> tuple[float, float]:
    """Return the energy in eV of both ramps of a `FenceTerm`, and its derivative in the novelty."""
    threshold, slope, far_start, far_width, far_slope, knee = shape
    near, far = _ramp(novelty - threshold, threshold), _ramp(novelty - far_start, far_width)
    energy = slope * near[0] + far_slope * far[0]
    above = max(energy / knee, 1.0)
    return energy / above + knee * np.log(above), (slope * near[1] + far_slope * far[1]) / above


@inlined
def _ramp(excess: float, width: float) -> tuple[float, float]:
    """Return √(u² + width²) - width, where u = max(excess, 0), and its derivative in u."""
    if excess <= 0:
        return 0.0, 0.0
    root = np.hypot(excess, width)
    return root - width, excess / root


@compiled
def _bounded(
    shape: Floats, limits: Floats, local: float, novelty: float
) -> tuple[float, float, float]:
    """Return the bounded energy that replaces ε, and its derivatives in ε and in the novelty."""
    threshold, _, far_start, _, far_slope, knee = shape
    lowest, usual, highest = limits
    lift, slope = _ramp(lowest - local, ONSET)
    excess = max(local - highest, 0.0)
    levelled = np.tanh(excess / knee)
    energy, by_local = local + lift + (knee * levelled - excess), 1 - slope - levelled**2

    share, share_slope = _switch(novelty, threshold, 2 * threshold)
    lift, slope = _ramp(usual - energy, ONSET)
    energy, by_local = energy + share * lift, by_local * (1 - share * slope)
    by_novelty = share_slope * lift

    length = 3 * (highest + knee - usual) / far_slope
    share, share_slope = _switch(novelty, far_start, far_start + length)
    lift = highest + knee - energy
    by_novelty = (1 - share) * by_novelty + share_slope * lift
    return energy + share * lift, (1 - share) * by_local, by_novelty


@inlined
def _switch(novelty: float, start: float, end: float) -> tuple[float, float]:
    """Return 3u² - 2u³, where u goes from 0 at the start to 1 at the end, and its derivative."""
    u = min(max((novelty - start) / (end - start), 0.0), 1.0)
    return u * u * (3 - 2 * u), 6 * u * (1 - u) / (end - start)
