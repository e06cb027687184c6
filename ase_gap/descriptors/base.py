"""The contract that every descriptor keeps."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from ase import Atoms

from ase_gap.arrays import Bools, Floats, Ints
from ase_gap.compiled import compiled
from ase_gap.descriptors.guards import checked_instances, checked_jacobian
from ase_gap.descriptors.vectors import Derivatives, Vectors
from ase_gap.elements import ANY
from ase_gap.geometry.chain_rule import spread_by_instance
from ase_gap.geometry.neighbours import Neighbours, Structure
from ase_gap.options import positive
from ase_gap.storage.spec import Spec

_TOO_FEW_TO_SPLIT = 30  # pairs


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
    To write your own, subclass this as a frozen dataclass with `dimension`, `instances` and
    `jacobian`. Its fields are what a model file holds; docs/descriptors.md has an example.
    """

    cutoff: float

    #: How often each instance counts. QUIP lists some twice; we list them once and double.
    multiplicity: ClassVar[int] = 1
    #: Whether an atom's instances are made from its own pairs alone.
    _by_centre: ClassVar[bool] = False
    #: The field that picks instances by element, if it has `_atoms_of` and `_takes` to match.
    _filter: ClassVar[str] = ""

    def __init_subclass__(cls, name: str | None = None) -> None:
        super().__init_subclass__(name)
        if cls._built_in():
            return
        for method, guard in (("instances", checked_instances), ("jacobian", checked_jacobian)):
            owner = next(base for base in cls.__mro__ if method in vars(base))
            if owner is cls or not issubclass(owner, Descriptor):  # its own, or a mixin's
                setattr(cls, method, guard(vars(owner)[method]))
                if "_pull_back" not in vars(owner):  # an inherited shortcut would bypass it
                    cls._pull_back = Descriptor._pull_back  # type: ignore[method-assign]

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

    @property
    def permutations(self) -> Sequence[Sequence[int]]:
        """The group of reorderings of x under which a fit must make its kernel symmetric."""
        return ()

    def compute(self, atoms: Atoms, *, jacobian: bool = False) -> Vectors:
        """Return the vectors of a structure, and on request their derivatives."""
        neighbours = self._neighbours(Structure(atoms, self._reach))
        found = self.instances(neighbours, self._centres(neighbours))
        derivatives = None
        if jacobian:
            of_values, of_weights = self.jacobian(neighbours, found)
            links = -np.concatenate([of_weights[..., None], of_values], axis=2)
            spread = spread_by_instance(neighbours, found.pairs, found.offsets, links)
            derivatives = Derivatives(
                instances=spread.instances,
                atoms=spread.atoms,
                values=spread.forces[..., 1:],
                weights=spread.forces[..., 0],
                values_by_strain=spread.virials[..., 1:],
                weights_by_strain=spread.virials[..., 0],
            )
        return Vectors(
            values=found.values, weights=found.weights, owners=found.owners, jacobian=derivatives
        )

    @property
    def _name(self) -> str:
        named = (getattr(self, field, None) for field in ("elements", "centres", "molecules"))
        return f"{type(self).__name__} {'-'.join(map(str, next(filter(None, named), ())))}".strip()

    @property
    def _elements_named(self) -> Sequence[str]:
        """The elements that it responds to, with "*" if that may be any."""
        return getattr(self, "elements", None) or (ANY,)

    def _neighbours(self, structure: Structure) -> Neighbours:
        """Return the list of vectors from which the instances are made."""
        return structure.neighbours(self._reach)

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

    @property
    def _extent(self) -> float:
        """How far from an atom that owns an instance the other atoms of it can be."""
        return self.cutoff

    def _centres(self, neighbours: Neighbours) -> Ints:
        """Return the atoms that can have instances."""
        return np.arange(len(neighbours.numbers))

    def _atoms_of(self, neighbours: Neighbours, instances: Instances) -> Ints:
        """Return the (I, K) atoms whose elements decide whether an instance is taken."""
        return instances.owners

    def _takes(self, numbers: Ints) -> Bools:
        """Return a table with K axes, each along `numbers`, of the combinations that it takes."""
        raise NotImplementedError

    def _link_counts(self, neighbour_counts: Ints) -> Ints:
        """Estimate the links of centres with so many neighbours, to size blocks of work."""
        return neighbour_counts**2

    def _blocks(
        self,
        neighbours: Neighbours,
        per_link: float,
        per_pair: float,
        budget: float,
        centres: Ints | None = None,
    ) -> list[Ints]:
        """Split the centres into even blocks that cost about `budget` each."""
        centres = self._centres(neighbours) if centres is None else centres
        if len(centres) == 0:
            return []

        def cost_of(counts: Any) -> Any:
            return per_link * (self._link_counts(counts) + 1) + per_pair * counts

        few = len(neighbours.centre) <= _TOO_FEW_TO_SPLIT
        if few or len(centres) * cost_of(neighbours._most) <= budget:
            return [centres]
        cost = np.cumsum(cost_of(neighbours.counts[centres]))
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
