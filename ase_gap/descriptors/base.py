"""The contract that every descriptor keeps."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from ase_gap.arrays import Floats, Ints
from ase_gap.compiled import compiled
from ase_gap.geometry.neighbours import Neighbours
from ase_gap.options import positive
from ase_gap.storage.spec import Spec


@dataclass(frozen=True, eq=False, kw_only=True)
class Instances:
    """The pairs, triplets or environments that a descriptor finds around some centres.

    Attributes
    ----------
    values : (I, D) the vectors x.
    weights : (I,) their cutoff weights c.
    owners : (I, K) the atoms that share each instance's energy equally.
    pairs : (L,) the links: indices of the pair vectors on which the instances depend.
    offsets : (I + 1,) instance i has the links ``offsets[i]:offsets[i + 1]``.
    """

    values: Floats
    weights: Floats
    owners: Ints
    pairs: Ints
    offsets: Ints


class Jacobian(NamedTuple):
    """Derivatives of instances with respect to the pair vector of each link, in 1/Å.

    Attributes
    ----------
    values : (L, 3, D) of x.
    weights : (L, 3) of c.
    """

    values: Floats
    weights: Floats


@dataclass(frozen=True, kw_only=True)
class Descriptor(Spec, ABC):
    """Turns the pair vectors around atoms into weighted vectors (c, x).

    A term's energy is ``multiplicity`` × Σ_instances c ε(x), where ε is what the fit learns.
    """

    cutoff: float

    #: How often each instance counts. QUIP lists some twice; we list them once and double.
    multiplicity: ClassVar[int] = 1

    def __post_init__(self) -> None:
        self._settle(cutoff=positive("cutoff", self.cutoff))

    @property
    @abstractmethod
    def dimension(self) -> int:
        """D, the length of each vector."""

    @abstractmethod
    def instances(self, neighbours: Neighbours, centres: Ints) -> Instances:
        """Return the instances that belong to the atoms `centres`, which ascend."""

    @abstractmethod
    def jacobian(self, neighbours: Neighbours, instances: Instances) -> Jacobian:
        """Return the derivatives of what `instances` returned."""

    def for_elements(self, elements: Sequence[str]) -> list[Self]:
        """Return the descriptors, one per combination of `elements`, that a fit should use."""
        return [self]

    def _pull_back(
        self, neighbours: Neighbours, instances: Instances, by_value: Floats, by_weight: Floats
    ) -> Floats:
        """Turn ∂E/∂x, (I, D), and ∂E/∂c, (I,), into ∂E/∂(pair vector) per link, (L, 3)."""
        jacobian = self.jacobian(neighbours, instances)
        return _contract(instances.offsets, *jacobian, by_value, by_weight)

    @property
    def _reach(self) -> float:
        """The cutoff of the neighbour list that the descriptor reads."""
        return self.cutoff

    def _centres(self, neighbours: Neighbours) -> Ints:
        """Return the atoms that can have instances."""
        return np.arange(len(neighbours.numbers))

    def _link_counts(self, neighbour_counts: Ints) -> Ints:
        """Estimate the links of centres with so many neighbours, to size blocks of work."""
        return neighbour_counts**2

    def _blocks(
        self, neighbours: Neighbours, per_link: float, per_pair: float, budget: float
    ) -> list[Ints]:
        """Split the centres into even blocks that cost about `budget` each."""
        centres = self._centres(neighbours)
        if len(centres) == 0:
            return []
        counts = neighbours.counts[centres]
        cost = np.cumsum(per_link * (self._link_counts(counts) + 1) + per_pair * counts)
        if cost[-1] <= budget:
            return [centres]
        edges = np.linspace(0, cost[-1], int(cost[-1] / budget) + 2)[1:-1]
        return [block for block in np.split(centres, np.searchsorted(cost, edges)) if len(block)]


@compiled
def _contract(
    offsets: Ints, values: Floats, weights: Floats, by_value: Floats, by_weight: Floats
) -> Floats:
    gradient = np.empty_like(weights)
    for i in range(len(by_weight)):
        for link in range(offsets[i], offsets[i + 1]):
            for axis in range(3):
                running = by_weight[i] * weights[link, axis]
                for d in range(by_value.shape[1]):
                    running += by_value[i, d] * values[link, axis, d]
                gradient[link, axis] = running
    return gradient
