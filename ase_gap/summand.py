"""A term of a model, and how it predicts."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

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
#: More work of the same kind, on the instances that a job has found.
Observer = Callable[[Instances], Callable[[Tally], None]]


@dataclass(frozen=True, eq=False, kw_only=True)
class Summand(Spec, ABC):
    """E = multiplicity × Σ_instances c ε(x)."""

    descriptor: Descriptor

    def __post_init__(self) -> None:
        if not isinstance(self.descriptor, Descriptor):
            raise GAPError("a fitted term needs a descriptor.")

    @abstractmethod
    def _local(self, x: Floats) -> tuple[Floats, Floats]:
        """Return multiplicity × ε(x), (I,), and its gradient, (I, D)."""

    @property
    @abstractmethod
    def _size(self) -> int:
        """How many points or knots ε is made of."""

    @property
    def _name(self) -> str:
        return self.descriptor._name

    def _jobs(self, structure: Structure, observer: Observer | None = None) -> list[Job]:
        if self._size == 0 and observer is None:
            return []
        neighbours = self.descriptor._neighbours(structure)
        per_link = self.descriptor.dimension + _OVERHEAD_PER_LINK
        blocks = self.descriptor._blocks(
            neighbours, per_link, 0, _BLOCK_BUDGET, structure.n_evaluated
        )
        return [partial(self._evaluate, neighbours, centres, observer) for centres in blocks]

    def _evaluate(
        self, neighbours: Neighbours, centres: Ints, observer: Observer | None
    ) -> Callable[[Tally], None]:
        instances = self.descriptor.instances(neighbours, centres)
        local, by_value = self._local(instances.values)
        by_value *= instances.weights[:, None]
        gradient = self.descriptor._pull_back(neighbours, instances, by_value, local)
        energies, owners, pairs = instances.weights * local, instances.owners, instances.pairs
        observed = observer and observer(instances)

        def add(tally: Tally) -> None:
            tally.add_energies(owners, energies)
            tally.add_links(neighbours, pairs, gradient)
            if observed:
                observed(tally)

        return add
