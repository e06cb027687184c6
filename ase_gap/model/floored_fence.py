"""A fence with floors: flat walls that stop an atom's energy from falling in known directions."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ase_gap._support.arrays import Floats
from ase_gap._support.options import finite_array
from ase_gap.model.fence import ONSET, Beyond, FenceTerm, ramp_of_each

_PUSH = 2.0  # a plain floor would have 1, and leave a plateau for a run to wander on


@dataclass(frozen=True, eq=False, kw_only=True)
class FlooredFence(FenceTerm, stored_as="floored_fence"):
    """A fence that also raises the energy where a model is known to fall too low within its ramps.

    Each of its K floors has a depth u = w · x - b in eV, which is negative for all of the data.
    Where u is positive, 2 (√(u² + (0.1 eV)²) - 0.1 eV) is added to the ramps.

    Attributes
    ----------
    normals, levels : (K, D) and (K,), each floor's w and b.
    """

    normals: Floats
    levels: Floats

    follows_its_term: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        normals = finite_array("normals", self.normals, None, self.descriptor.dimension)
        self._settle(normals=normals, levels=finite_array("levels", self.levels, len(normals)))

    def beyond(self, x: Floats) -> Beyond | None:
        ramps, depths = super().beyond(x), np.maximum(x @ self.normals.T - self.levels, 0)
        if not (acts := depths.sum(axis=1) > 0).any():
            return ramps
        heights, slopes = ramp_of_each(depths, ONSET)
        energies, gradients = _PUSH * heights.sum(axis=1), _PUSH * slopes @ self.normals
        if ramps:
            energies[ramps.indices] += ramps.energies
            gradients[ramps.indices] += ramps.gradients
            acts[ramps.indices] = True
        return Beyond(acts.nonzero()[0], energies[acts], gradients[acts])
