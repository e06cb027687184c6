"""The cosine cutoff, which gives every descriptor compact support."""

from dataclasses import dataclass

import numpy as np

from ase_gap._support.arrays import Floats
from ase_gap._support.compiled import compiled
from ase_gap._support.options import non_negative
from ase_gap.descriptors.base import Descriptor


@dataclass(frozen=True, kw_only=True)
class CosineCutoffDescriptor(Descriptor, stored_as=""):
    """A descriptor that fades neighbours out over the last w = `cutoff_transition_width` Å.

    f(r) = 1 up to r_c - w, then ½ [1 + cos(π (r - r_c + w) / w)] up to r_c, and 0 beyond.
    """

    cutoff_transition_width: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        width = non_negative("cutoff_transition_width", self.cutoff_transition_width)
        self._settle(cutoff_transition_width=width)

    def _fade(self, distances: Floats) -> tuple[Floats, Floats]:
        """Return f(r) and f′(r)."""
        return cosine_cutoff(distances, self.cutoff, self.cutoff_transition_width)


@compiled
def cosine_cutoff(distances: Floats, cutoff: float, width: float) -> tuple[Floats, Floats]:
    """Return f(r) and f′(r), where f falls from 1 to 0 over the last `width` Å."""
    values, slopes = np.zeros(len(distances)), np.zeros(len(distances))
    for p, r in enumerate(distances):
        if r <= cutoff - width:
            values[p] = 1.0
        elif r < cutoff:
            phase = np.pi * (r - cutoff + width) / width
            values[p] = 0.5 * (1 + np.cos(phase))
            slopes[p] = -0.5 * np.pi / width * np.sin(phase)
    return values, slopes
