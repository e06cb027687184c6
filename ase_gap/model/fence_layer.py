"""The energy that a fence adds, as compiled code, and its layer in a site model.

`fence.py` gives the formulas. A vector x of novelty s may first be clamped. To the energy ε that
the term then gives it, a fence adds F(s, ε) by its ramps and bounds, and a share for each floor.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from ase_gap._support.arrays import Floats, Ints, as_floats
from ase_gap._support.compiled import compiled, inlined
from ase_gap._support.compiled.layers import NOT_WANTED, Sites, forward, pull_back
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
    limits : (S, 6) its lowest, usual and highest energy in eV, and then its `rising_floor`. What it
        lacks is infinite.
    clamps : (S,) the novelty from which it clamps vectors, which may be infinite too.
    floors : (S, K, D + 1) the normal and then the level of each floor, filled up with zeros.
    """

    ellipsoids: Ellipsoids
    ramps: Floats
    limits: Floats
    clamps: Floats
    floors: Floats

    @classmethod
    def of(cls, each: Sequence[Any]) -> Self:
        floors = np.zeros((len(each), *max((one.floors.shape for one in each), default=(0, 0))))
        for padded, fence in zip(floors, each, strict=True):
            padded[: len(fence.floors)] = fence.floors
        return cls(
            ellipsoids=Ellipsoids.of([fence.ellipsoid for fence in each]),
            ramps=np.array([fence.ramp_shape for fence in each]).reshape(-1, 6),
            limits=np.array([[*one.limits, *_rising_floor(one)] for one in each]).reshape(-1, 6),
            clamps=np.array([fence.clamped_from for fence in each]),
            floors=floors,
        )


def _rising_floor(fence: Any) -> Floats:
    rising = getattr(fence, "rising_floor", None)
    return np.full(3, np.inf) if rising is None else rising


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
        copy = self.read_out.copy_for[sites.number]
        measures = measured(self.fences.ellipsoids, copy, x)
        asked, moved = _clamped(self.fences, copy, x, measures)
        local, inner = forward(self.read_out, sites, asked)
        outputs, slopes = _outputs(self.fences, copy, x, measures[0], moved, local)
        return outputs, (inner, measures, moved, slopes)

    def pull_back(
        self, sites: Sites, saved: Any, by_output: Floats, by_parameter: Floats
    ) -> Floats:
        inner, measures, moved, slopes = saved
        by_local = _by_local(moved, slopes, by_output)
        by_asked = pull_back(self.read_out, sites, inner, by_local, by_parameter)
        copy = self.read_out.copy_for[sites.number]
        return _by_vector(self.fences, copy, measures, moved, slopes, by_output, by_asked)


@dataclass
class _AnyReadOut:
    """A read-out for the interpreter, whose `energies` give (I,) ε and its (I, D) gradient."""

    energies: Callable[[Floats], tuple[Floats, Floats]]
    copy_for: tuple[int] = (0,)

    def forward(self, sites: Sites, x: Floats) -> tuple[Floats, Floats]:
        local, gradient = self.energies(x)
        return as_floats(local[:, None]), gradient

    def pull_back(self, sites: Sites, gradient: Floats, by_energy: Floats, _: Floats) -> Floats:
        return as_floats(by_energy * gradient)


def added_by(
    fence: Fences, energies: Callable[[Floats], tuple[Floats, Floats]], x: Floats
) -> tuple[Floats, Floats]:
    """Return what one fence adds to a term's `energies` of (I, D) vectors, and its gradient."""
    layer, sites = FencedReadOut(_AnyReadOut(energies), fence), Sites(np.arange(len(x)), 0)
    outputs, saved = layer.forward(sites, as_floats(x))
    return outputs[:, 1], layer.pull_back(sites, saved, np.tile([0.0, 1], (len(x), 1)), NOT_WANTED)


@compiled
def _clamped(fences: Fences, copy: int, x: Floats, measures: Any) -> tuple[Floats, Ints]:
    """Return the I + J vectors that the read-out is asked for, and which J of the I were moved.

    First come the clamped vectors. Those that were moved follow as they were, since the fence's
    share of the energy counts from the term's own.
    """
    novelties, offsets, _ = measures
    start = fences.clamps[copy] if len(fences.clamps) else np.inf
    moved = (novelties > start).nonzero()[0]
    if len(moved) == 0:
        return x, moved
    asked = np.concatenate((x, x[moved]))
    for i in moved:
        factor = _shrinking(novelties[i], start)[0]
        for d in range(x.shape[1]):
            asked[i, d] = fences.ellipsoids.means[copy, d] + factor * offsets[i, d]
    return asked, moved


@inlined
def _shrinking(novelty: float, start: float) -> tuple[float, float]:
    """Return the clamped novelty over the novelty s itself, and the derivative of that in s."""
    levelled = np.tanh(novelty / start - 1)
    factor = start * (1 + levelled) / novelty
    return factor, (1 - levelled**2 - factor) / novelty


@compiled
def _outputs(
    fences: Fences, copy: int, x: Floats, novelties: Floats, moved: Ints, local: Floats
) -> tuple[Floats, Floats]:
    """Return the (I, 2) outputs, and the (I, 2 + K) slopes of F in s, ε and each floor's depth."""
    outputs, slopes = np.empty((len(x), 2)), np.zeros((len(x), 2 + fences.floors.shape[1]))
    for i in range(len(x)):
        outputs[i, 0], outputs[i, 1] = local[i, 0], 0.0
    if len(fences.ramps) == 0:
        return outputs, slopes
    shape, limits, floors = fences.ramps[copy], fences.limits[copy], fences.floors[copy]
    for i, novelty in enumerate(novelties):
        added = 0.0
        if novelty > min(shape[0], limits[3]) or not limits[0] <= local[i, 0] <= limits[2]:
            added, slopes[i, 0] = _ramps(shape, novelty)
            if np.isfinite(limits[0]):
                bounded, by_local, by_novelty = _bounded(shape, limits, local[i, 0], novelty)
                added += bounded - local[i, 0]
                slopes[i, 0] += by_novelty
                slopes[i, 1] = by_local - 1
        for k in range(len(floors)):
            depth = -floors[k, -1]
            for d in range(x.shape[1]):
                depth += floors[k, d] * x[i, d]
            height, slope = _ramp(depth, ONSET)
            added += _PUSH * height
            slopes[i, 2 + k] = _PUSH * slope
        outputs[i, 0] += added
        outputs[i, 1] = added
    for j, i in enumerate(moved):
        outputs[i, 1] += local[i, 0] - local[len(x) + j, 0]
    return outputs, slopes


@compiled
def _by_local(moved: Ints, slopes: Floats, by_output: Floats) -> Floats:
    """Return ∂E/∂ε, (I + J, 1), for the vectors that the read-out was asked for."""
    by_local = np.empty((len(slopes) + len(moved), 1))
    for i in range(len(slopes)):
        by_local[i, 0] = by_output[i, 0] + (by_output[i, 0] + by_output[i, 1]) * slopes[i, 1]
    for j, i in enumerate(moved):
        by_local[i, 0] += by_output[i, 1]
        by_local[len(slopes) + j, 0] = -by_output[i, 1]
    return by_local


@compiled
def _by_vector(
    fences: Fences,
    copy: int,
    measures: Any,
    moved: Ints,
    slopes: Floats,
    by_output: Floats,
    by_asked: Floats,
) -> Floats:
    """Return ∂E/∂x in the memory of `by_asked`, whose rows may be padded beyond D."""
    (novelties, offsets, _), by_x = measures, by_asked[: len(slopes)]
    by_novelty = np.empty(len(slopes))
    for i in range(len(slopes)):
        by_novelty[i] = (by_output[i, 0] + by_output[i, 1]) * slopes[i, 0]
    for j, i in enumerate(moved):
        factor, by_factor = _shrinking(novelties[i], fences.clamps[copy])
        for d in range(offsets.shape[1]):
            by_novelty[i] += by_factor * by_x[i, d] * offsets[i, d]
            by_x[i, d] = factor * by_x[i, d] + by_asked[len(slopes) + j, d]
    outside = by_novelty.nonzero()[0]
    if len(outside):
        add_novelty_gradient(fences.ellipsoids, copy, measures, outside, by_novelty[outside], by_x)
    for i in range(len(slopes)):
        for k in range(slopes.shape[1] - 2):
            push = (by_output[i, 0] + by_output[i, 1]) * slopes[i, 2 + k]
            if push != 0:
                for d in range(fences.floors.shape[2] - 1):
                    by_x[i, d] += push * fences.floors[copy, k, d]
    return by_x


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
    lowest, usual, highest, rise_start, rise_end, level = limits
    lift, slope = _ramp(lowest - local, ONSET)
    excess = max(local - highest, 0.0)
    levelled = np.tanh(excess / knee)
    energy, by_local = local + lift + (knee * levelled - excess), 1 - slope - levelled**2

    by_novelty = 0.0
    if novelty > rise_start:
        (share, share_slope), bottom = _switch(novelty, rise_start, rise_end), lowest - ONSET
        lift, slope = _ramp(bottom + share * (level - bottom) - energy, ONSET)
        energy, by_local = energy + _PUSH * lift, by_local * (1 - _PUSH * slope)
        by_novelty = _PUSH * slope * share_slope * (level - bottom)

    share, share_slope = _switch(novelty, threshold, 2 * threshold)
    lift, slope = _ramp(usual - energy, ONSET)
    energy, by_local = energy + share * lift, by_local * (1 - share * slope)
    by_novelty = (1 - share * slope) * by_novelty + share_slope * lift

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
