"""What the descriptors with one instance for each atom have in common."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ase_gap._support.arrays import Bools, Floats, Ints
from ase_gap._support.elements import ANY, element_mask, symbols
from ase_gap._support.options import optional
from ase_gap.descriptors.base import Descriptor, Instances, Jacobian
from ase_gap.geometry.neighbours import Neighbours


@dataclass(frozen=True, eq=False, kw_only=True)
class RadialInstances(Instances):
    """Single numbers x of constant weight, which depend only on the lengths r of their links.

    Their `slopes`, (L,), are ∂x/∂r.
    """

    slopes: Floats

    def jacobian(self, neighbours: Neighbours) -> Jacobian:
        along = self.slopes / neighbours.distances[self.pairs]
        gradients = along[:, None] * neighbours.vectors[self.pairs]
        return Jacobian(gradients[:, :, None], np.zeros_like(gradients))


class AtomDescriptor(Descriptor, stored_as=""):
    """A vector for each atom of the elements `centres`, made from its neighbours among `species`.

    A subclass has both as fields, and None stands for any element.
    """

    centres: Sequence[str] | None
    species: Sequence[str] | None

    is_local: ClassVar[Any] = True
    element_field: ClassVar[Any] = "centres"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._settle_by(centres=optional(symbols), species=optional(symbols))

    def find_centres(self, neighbours: Neighbours) -> Ints:
        return self._wanted_centres[neighbours.numbers].nonzero()[0]

    def takes_elements(self, numbers: Ints) -> Bools:
        return self._wanted_centres[numbers]

    def estimate_links(self, neighbour_counts: Ints) -> Ints:
        return neighbour_counts

    @property
    def named_elements(self) -> Sequence[str]:
        return (*(self.centres or (ANY,)), *(self.species or (ANY,)))

    @cached_property
    def _wanted_centres(self) -> Bools:
        return element_mask(self.centres)
