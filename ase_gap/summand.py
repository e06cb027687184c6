"""A term of a model, and how it predicts."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from ase_gap.arrays import Floats, Ints
from ase_gap.descriptors.base import Descriptor, Instances
from ase_gap.errors import GAPError
from ase_gap.geometry.neighbours import Neighbours, Structure
from ase_gap.storage.spec import Spec
from ase_gap.tally import Tally

# About 64 SOAP environments a block: enough for GEMM, and few enough for the cache.
_BLOCK_BUDGET = 700_000
_OVERHEAD_PER_LINK = 20

#: A block of work for any thread. What it returns adds its result, and is called in order.
Job = Callable[[], Callable[[Tally], None]]
#: By term, what to call in place of `_local`, with the instances' values, weights and owners.
#: It returns one more thing: how to record what else it found, which is also called in order.
Observers = Mapping[
    "Summand", Callable[[Floats, Floats, Ints], tuple[Floats, Floats, Callable[[], None]]]
]


class Contribution(ABC):
    """E = multiplicity × Σ_instances c ε(x), from one term or from several."""

    descriptor: Descriptor

    @property
    @abstractmethod
    def _size(self) -> int:
        """How many points or knots ε is made of."""

    @abstractmethod
    def _split(
        self, neighbours: Neighbours, instances: Instances
    ) -> Iterable[tuple["Summand", Ints | slice]]:
        """Say which of the instances belong to which term."""

    def _centres(self, neighbours: Neighbours) -> Ints:
        return self.descriptor._centres(neighbours)

    def _jobs(self, structure: Structure, observers: Observers) -> list[Job]:
        if self._size == 0 and not observers:
            return []
        neighbours = self.descriptor._neighbours(structure)
        centres = self._centres(neighbours)
        if structure.n_evaluated < len(neighbours.numbers):
            centres = centres[centres < structure.n_evaluated]
        per_link = self.descriptor.dimension + _OVERHEAD_PER_LINK
        blocks = self.descriptor._blocks(neighbours, per_link, 0, _BLOCK_BUDGET, centres)
        return [partial(self._evaluate, neighbours, block, observers) for block in blocks]

    def _evaluate(
        self, neighbours: Neighbours, centres: Ints, observers: Observers
    ) -> Callable[[Tally], None]:
        instances = self.descriptor.instances(neighbours, centres)
        x, weights = instances.values, instances.weights
        owners, pairs = instances.owners, instances.pairs
        local, by_value, records = np.empty(len(x)), np.empty(x.shape), []
        for term, own in self._split(neighbours, instances):
            if observers:
                observe = observers[term]
                local[own], by_value[own], record = observe(x[own], weights[own], owners[own])
                records.append(record)
            else:
                local[own], by_value[own] = term._local(x[own])
        by_value *= weights[:, None]
        gradient = self.descriptor._pull_back(neighbours, instances, by_value, local)
        energies = weights * local

        def add(tally: Tally) -> None:
            tally.add_energies(owners, energies)
            tally.add_links(neighbours, pairs, gradient)
            for record in records:
                record()

        return add


@dataclass(frozen=True, eq=False, kw_only=True)
class Summand(Spec, Contribution):
    """One term: a descriptor and a function ε of its vectors."""

    descriptor: Descriptor

    def __post_init__(self) -> None:
        if not isinstance(self.descriptor, Descriptor):
            raise GAPError("a fitted term needs a descriptor.")

    @abstractmethod
    def _local(self, x: Floats) -> tuple[Floats, Floats]:
        """Return multiplicity × ε(x), (I,), and its gradient, (I, D)."""

    @property
    def _name(self) -> str:
        return self.descriptor._name

    def _split(self, neighbours: Neighbours, instances: Instances) -> list[tuple["Summand", slice]]:
        return [(self, slice(None))]
