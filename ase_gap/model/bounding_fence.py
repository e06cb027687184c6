"""A fence that also keeps a term's own energy within bounds, and its layer in a site model."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.compiled import compiled, inlined
from ase_gap._support.compiled.layers import Sites, forward, pull_back
from ase_gap._support.errors import GAPError
from ase_gap._support.options import finite
from ase_gap._support.spec import same_spec
from ase_gap.model.fence import ONSET, Beyond, FenceTerm, ramp, ramps
from ase_gap.model.fitted_term import FittedTerm
from ase_gap.model.novelty import Ellipsoids, add_novelty_gradient, measured
from ase_gap.model.terms import ModelTerm


@dataclass(frozen=True, eq=False, kw_only=True)
class BoundingFence(FenceTerm, stored_as="bounding_fence"):
    """The fence of a term whose vectors are not normalised.

    Such a term is a polynomial, which far from the data would outrun any ramp. So besides its
    ramps this fence adds what replaces the term's local energy ε by a bounded one:

    1. ε never falls much below `lowest`, and above `highest` it levels off within one `knee`.
    2. As the novelty goes from one threshold to two, an ε below `usual` is raised to that. Nothing
       that is unlike all the data may claim to be better bound than they are.
    3. Along the far ramp, and at no more than half of its slope, ε fades into its greatest value.

    Attributes
    ----------
    term : the term that it bounds, as the model has it.
    lowest, usual, highest : in eV. The data lie between the first and the last.
    """

    term: FittedTerm
    lowest: float
    usual: float
    highest: float

    follows_its_term: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.term, FittedTerm) or self.term.descriptor != self.descriptor:
            raise GAPError("a bounding fence needs a fitted term on its own descriptor.")
        self._settle_by(lowest=finite, usual=finite, highest=finite)
        if not self.lowest <= self.usual <= self.highest:
            raise GAPError("a bounding fence's lowest, usual and highest energies must ascend.")

    def bounds(self, term: ModelTerm) -> bool:
        return term is self.term or same_spec(term, self.term)

    @cached_property
    def limits(self) -> Floats:
        """The `lowest`, `usual` and `highest` energies, for compiled code."""
        return np.array([self.lowest, self.usual, self.highest])

    def beyond(self, x: Floats) -> Beyond | None:
        novelty, (local, by_x) = self.ellipsoid.novelty(x), self.term.local_energy(x)
        outside, found = _where_it_acts(self.ramp_shape, self.limits, novelty, local)
        if len(outside) == 0:
            return None
        energies, by_novelty, by_local, novelty = found.T
        gradients = by_novelty[:, None] * self.ellipsoid.novelty_gradient(x[outside], novelty)
        return Beyond(outside, energies, gradients + by_local[:, None] * by_x[outside])


class FencedReadOut(NamedTuple):
    """The last layer of a fenced site model: a `read_out` within its bounding fences.

    From (I, D) invariants it gives (I, 2) outputs in eV: ε + F, and F. Here ε is the read-out's
    energy, and F(s, ε) is what the fence adds at the novelty s. The arrays have a row for each of
    the read-out's S copies.

    Attributes
    ----------
    shapes, ramp_shapes, limits : each fence's ellipsoid, `ramp_shape` and `limits`.
    """

    read_out: Any
    shapes: Ellipsoids
    ramp_shapes: Floats
    limits: Floats

    @classmethod
    def of(cls, read_out: Any, fences: Sequence[Any]) -> Self:
        return cls(
            read_out=read_out,
            shapes=Ellipsoids.of([fence.ellipsoid for fence in fences]),
            ramp_shapes=np.array([fence.ramp_shape for fence in fences]),
            limits=np.array([fence.limits for fence in fences]),
        )

    @property
    def parameters(self) -> dict[str, Floats]:
        return self.read_out.parameters

    def forward(self, sites: Sites, x: Floats) -> tuple[Floats, Any]:
        copy = self.read_out.copy_for[sites.number]
        local, saved = forward(self.read_out, sites, x)
        measures, outputs = measured(self.shapes, copy, x), np.zeros((len(x), 2))
        for i in range(len(x)):
            outputs[i, 0] = local[i, 0]
        shape, limits = self.ramp_shapes[copy], self.limits[copy]
        outside, found = _where_it_acts(shape, limits, measures[0], local.ravel())
        for n, i in enumerate(outside):
            outputs[i, 0] += found[n, 0]
            outputs[i, 1] = found[n, 0]
        return outputs, (saved, outside, found, measures)

    def pull_back(
        self, sites: Sites, saved: Any, by_output: Floats, by_parameter: Floats
    ) -> Floats:
        inner, outside, found, measures = saved
        by_local = _by_local(outside, found, by_output)
        by_x = pull_back(self.read_out, sites, inner, by_local, by_parameter)
        if len(outside):
            by_novelty = (by_output[outside, 0] + by_output[outside, 1]) * found[:, 1]
            copy = self.read_out.copy_for[sites.number]
            add_novelty_gradient(self.shapes, copy, measures, outside, by_novelty, by_x)
        return by_x


@compiled
def _by_local(outside: Ints, found: Floats, by_output: Floats) -> Floats:
    """Return ∂E/∂ε, (I, 1), from the gradient of E in ε + F and in F."""
    by_local = by_output[:, :1].copy()
    for n, i in enumerate(outside):
        by_local[i, 0] += (by_output[i, 0] + by_output[i, 1]) * found[n, 2]
    return by_local


@compiled
def _where_it_acts(
    shape: Floats, limits: Floats, novelty: Floats, local: Floats
) -> tuple[Ints, Floats]:
    """Return the indices at which F is not zero, and for each the row (F, ∂F/∂s, ∂F/∂ε, s).

    That s is raised to the threshold, below which nothing depends on it.
    """
    outside, found, count = np.empty(len(local), dtype=np.int64), np.empty((len(local), 4)), 0
    for i in range(len(local)):
        if novelty[i] > shape[0] or not limits[0] <= local[i] <= limits[2]:
            s = max(novelty[i], shape[0])
            rise, slope = ramps(shape, s)
            bounded, by_local, by_novelty = _bounded(shape, limits, local[i], s)
            outside[count] = i
            found[count, 0], found[count, 1] = rise + bounded - local[i], slope + by_novelty
            found[count, 2], found[count, 3] = by_local - 1, s
            count += 1
    return outside[:count], found[:count]


@compiled
def _bounded(
    shape: Floats, limits: Floats, local: float, novelty: float
) -> tuple[float, float, float]:
    """Return the bounded energy that replaces ε, and its derivatives in ε and in the novelty."""
    threshold, _, far_start, _, far_slope, knee = shape
    lowest, usual, highest = limits
    lift, slope = ramp(lowest - local, ONSET)
    excess = max(local - highest, 0.0)
    levelled = np.tanh(excess / knee)
    energy, by_local = local + lift + (knee * levelled - excess), 1 - slope - levelled**2

    share, share_slope = _switch(novelty, threshold, 2 * threshold)
    lift, slope = ramp(usual - energy, ONSET)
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


def check_bounds(fence: Sequence[FenceTerm], terms: Sequence[ModelTerm]) -> None:
    """Refuse a fence that was made for an earlier state of a term, which it would not cancel."""
    for part in (part for part in fence if isinstance(part, BoundingFence)):
        hosts = [term for term in terms if term.descriptor == part.descriptor]
        if hosts and not any(map(part.bounds, hosts)):
            raise GAPError(
                f"the fence of {part.display_name} bounds another term. Refit the model."
            )
