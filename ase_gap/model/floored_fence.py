"""The fence of a deep model, which also puts a floor under each atom's energy."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ase_gap._support.arrays import Floats
from ase_gap._support.options import finite_array
from ase_gap.model.fence import Beyond, FenceTerm

_WIDTH = 0.1  # eV, over which the floor sets in
_PUSH = 2.0  # a plain floor would have 1, and leave a plateau for a run to wander on


@dataclass(frozen=True, eq=False, kw_only=True)
class FlooredFence(FenceTerm, stored_as="floored_fence"):
    """A fence that also raises the energy of an atom which claims to be implausibly well bound.

    A network finds little novelty in a crystal that is denser than any in its data, and may give
    each atom there an eV too much binding. Its energy is linear in its vector x, and so is the
    depth u = w · x by which that energy lies below the floor of the atom's element. Where u is
    positive, 2 (√(u² + (0.1 eV)²) - 0.1 eV) is added to the ramps.

    Attributes
    ----------
    depth : (D,) w, in eV.
    """

    depth: Floats

    follows_its_term: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._settle(depth=finite_array("depth", self.depth, self.descriptor.dimension))

    def beyond(self, x: Floats) -> Beyond | None:
        ramps, below = super().beyond(x), np.maximum(x @ self.depth, 0)
        if not below.any():
            return ramps
        root = np.hypot(below, _WIDTH)
        energies, gradients = _PUSH * (root - _WIDTH), np.outer(_PUSH * below / root, self.depth)
        acts = below > 0
        if ramps:
            energies[ramps.indices] += ramps.energies
            gradients[ramps.indices] += ramps.gradients
            acts[ramps.indices] = True
        return Beyond(acts.nonzero()[0], energies[acts], gradients[acts])
