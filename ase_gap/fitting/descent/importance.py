"""How much each label counts while a student learns, from the frames' sigmas and weights.

A student has its own balance of energies, forces and virials. So within each kind only the ratio
to the median frame counts: a label whose σ is half of that frame's has the weight 4.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ase_gap.data.frame_keys import weight_of
from ase_gap.data.label_kinds import KINDS
from ase_gap.data.labels import Example
from ase_gap.data.noise import Noise, sigmas_of, size_factor

_MOST = 100.0  # beyond this a few frames would steer every step


class Importance:
    """The weights of frames like these under this noise. None is below `least`."""

    def __init__(self, noise: Noise, examples: Sequence[Example], least: float = 0.0) -> None:
        # The loss has its own way with large forces.
        self._noise, self._least = replace(noise, force_scale=None), least
        by_kind: dict[str, list[float]] = {name: [] for name in ("energy", "forces", "virial")}
        for example in examples:
            for name, typical in by_kind.items():
                if name in example.labels or not example.labels:
                    typical.append(float(np.median(self._weight(example, name))))
        self._medians = {
            name: np.median([weight for weight in typical if weight] or 1.0)
            for name, typical in by_kind.items()
        }

    def of(self, example: Example) -> dict[str, Any]:
        """Return by kind the weight of each squared error, in the shape of that label."""
        return {
            name: np.clip(self._weight(example, name) / median, self._least, _MOST)
            for name, median in self._medians.items()
        }

    def given_to(self, example: Example) -> Example:
        return replace(example, weights=self.of(example))

    def _weight(self, example: Example, name: str) -> Any:
        """Return the weight beside that of a frame which says nothing of its own."""
        kind, atoms = KINDS[name], example.atoms
        weight = example.weights.get(
            name, 1.0 if name in example.labels else weight_of(atoms, name)
        )
        usual = getattr(self._noise, kind.noise) or getattr(Noise, kind.noise)
        size = size_factor(self._noise, example, kind)
        if (sigmas := sigmas_of(self._noise, example, kind)) is None:
            sigmas = np.full(example.shape_of(name), usual * size)
        return weight * (usual * size / sigmas) ** 2
