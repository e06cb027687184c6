"""A fence that also keeps a term's own energy within bounds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ase_gap._support.arrays import Floats
from ase_gap._support.errors import GAPError
from ase_gap._support.options import finite
from ase_gap._support.spec import same_spec
from ase_gap.model.fence import Beyond, FenceTerm, ramp
from ase_gap.model.fitted_term import FittedTerm
from ase_gap.model.terms import ModelTerm

_WIDTH = 0.1  # eV, over which a bound sets in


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

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.term, FittedTerm) or self.term.descriptor != self.descriptor:
            raise GAPError("a bounding fence needs a fitted term on its own descriptor.")
        self._settle_by(lowest=finite, usual=finite, highest=finite)
        if not self.lowest <= self.usual <= self.highest:
            raise GAPError("a bounding fence's lowest, usual and highest energies must ascend.")

    def beyond(self, x: Floats) -> Beyond | None:
        novelty, (local, by_value) = self.ellipsoid.novelty(x), self.term.local_energy(x)
        acts = (novelty > self.threshold) | (local < self.lowest) | (local > self.highest)
        if len(outside := acts.nonzero()[0]) == 0:
            return None
        novelty, local = np.maximum(novelty[outside], self.threshold), local[outside]
        bounded, by_local, by_novelty = self._bounded(local, novelty)
        energies, slopes = self._ramps(novelty)
        gradients = self.ellipsoid.novelty_gradient(x[outside], novelty)
        gradients *= (slopes + by_novelty)[:, None]
        gradients += (by_local - 1)[:, None] * by_value[outside]
        return Beyond(outside, energies + bounded - local, gradients)

    def _bounded(self, local: Floats, novelty: Floats) -> tuple[Floats, Floats, Floats]:
        """Return what stands in for ε, and its derivatives in ε and in the novelty."""
        lift, slope = ramp(self.lowest - local, _WIDTH)
        excess = np.maximum(local - self.highest, 0)
        levelled = np.tanh(excess / self.knee)
        energy, by_local = local + lift + (self.knee * levelled - excess), 1 - slope - levelled**2

        share, share_slope = _switch(novelty, self.threshold, 2 * self.threshold)
        lift, slope = ramp(self.usual - energy, _WIDTH)
        energy, by_local = energy + share * lift, by_local * (1 - share * slope)
        by_novelty = share_slope * lift

        length = 3 * (self.highest + self.knee - self.usual) / self.far_slope
        share, share_slope = _switch(novelty, self.far_start, self.far_start + length)
        lift = self.highest + self.knee - energy
        by_novelty = (1 - share) * by_novelty + share_slope * lift
        return energy + share * lift, (1 - share) * by_local, by_novelty


def _switch(novelty: Floats, start: float, end: float) -> tuple[Floats, Floats]:
    """Return what rises smoothly from 0 at the start to 1 at the end, and its derivative."""
    u = np.clip((novelty - start) / (end - start), 0, 1)
    return u * u * (3 - 2 * u), 6 * u * (1 - u) / (end - start)


def check_bounds(fence: Sequence[FenceTerm], terms: Sequence[ModelTerm]) -> None:
    """Refuse a fence that was made for an earlier state of a term, which it would not cancel."""
    for own in (own for own in fence if isinstance(own, BoundingFence)):
        hosts = [term for term in terms if term.descriptor == own.descriptor]
        if hosts and not any(host is own.term or same_spec(host, own.term) for host in hosts):
            raise GAPError(f"the fence of {own.display_name} bounds another term. Refit the model.")
