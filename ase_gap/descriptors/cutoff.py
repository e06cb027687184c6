"""The cosine cutoff, which gives every descriptor compact support."""

import math
from dataclasses import dataclass

import numpy as np

from ase_gap._support.arrays import Floats
from ase_gap._support.compiled import compiled, inlined
from ase_gap._support.options import non_negative
from ase_gap.descriptors.base import Descriptor

_SINE = tuple((-1) ** (n // 2) * (np.pi / 2) ** n / math.factorial(n) for n in range(21, 0, -2))


@dataclass(frozen=True, kw_only=True)
class CosineCutoffDescriptor(Descriptor, stored_as=""):
    """A descriptor that fades neighbours out over the last w = `cutoff_transition_width` Å.

    f(r) = 1 up to r_c - w, then ½ [1 + cos(π (r - r_c + w) / w)] up to r_c, and 0 beyond.
    """

    cutoff_transition_width: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._settle_by(cutoff_transition_width=non_negative)

    def _fade(self, distances: Floats) -> tuple[Floats, Floats]:
        """Return f(r) and f′(r)."""
        return cosine_cutoff(distances, self.cutoff, self.cutoff_transition_width)


@compiled
def cosine_cutoff(distances: Floats, cutoff: float, width: float) -> tuple[Floats, Floats]:
    """Return f(r) and f′(r), where f falls from 1 to 0 over the last `width` Å."""
    values, slopes = np.empty(len(distances)), np.empty(len(distances))
    per_width = 1 / max(width, 1e-300)
    for p in range(len(distances)):
        left = min(max((cutoff - distances[p]) * per_width, 0.0), 1.0)
        rising, falling = _quarter_sine(left), _quarter_sine(1 - left)
        values[p] = rising * rising if left < 1 else 1.0
        slopes[p] = -np.pi * per_width * (rising * falling)
    return values, slopes


@inlined
def _quarter_sine(u: float) -> float:
    """Return sin(π u / 2) for u from 0 to 1. Unlike calls to sin, a series is vectorised."""
    series = 0.0
    for power in range(len(_SINE)):
        series = series * (u * u) + _SINE[power]
    return series * u
