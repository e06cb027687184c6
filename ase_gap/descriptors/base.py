"""The contract that every descriptor keeps."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from ase import Atoms

from ase_gap._support.arrays import Bools, Floats, Ints, as_floats
from ase_gap._support.compiled import compiled
from ase_gap._support.elements import ANY
from ase_gap._support.errors import warn
from ase_gap._support.options import positive
from ase_gap._support.spec import Spec, drop_bypassing_shortcuts
from ase_gap.descriptors.guards import checked_instances, checked_jacobian
from ase_gap.descriptors.vectors import Derivatives, Vectors
from ase_gap.geometry.chain_rule import spread_by_instance
from ase_gap.geometry.neighbours import Neighbours, Structure
from ase_gap.geometry.ranges import Range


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


class SplineDomain(NamedTuple):
    """The box, of one or three dimensions, over which a descriptor's ε can be a spline.

    Attributes
    ----------
    low, high : its corners. It must hold every instance that can occur.
    shortest_bond : gives the shortest distance between atoms, in Å, that some vectors show.
    knot_density : how many knots each axis needs, beside what the kernel's length scales ask.
    to_vectors : turns (I, 1 or 3) points of the box into vectors, if the two differ. The
        descriptor must then supply `evaluate_spline`.
    """

    low: Floats
    high: Floats
    shortest_bond: Callable[[Floats], float] = np.min
    knot_density: Floats | float = 1.0
    to_vectors: Callable[[Floats], Floats] = as_floats


@dataclass(frozen=True, kw_only=True)
class Descriptor(Spec, ABC, stored_as=""):
    """Turns the pair vectors around atoms into weighted vectors (c, x).

    A term's energy is ``multiplicity`` × Σ_instances c ε(x), where ε is what the fit learns.
    To write your own, subclass this as a frozen dataclass with `dimension`, `instances` and
    `jacobian`. Its fields are what a model file holds. Every other member has a default, and
    docs/extending.md says what each gains. A subclass that overrides `instances` or `jacobian`
    does not inherit the shortcuts that would bypass them.
    """

    cutoff: float

    #: How often each instance counts. QUIP lists some twice; we list them once and double.
    multiplicity: ClassVar[int] = 1
    #: Whether an atom's instances come from its own pairs alone, which allows patches.
    is_local: ClassVar[Any] = False
    #: Whether each centre has one instance, of weight 1, that describes all of its surroundings.
    #: A fence can then be built on its vectors.
    is_environment: ClassVar[Any] = False
    #: Whether the length of its vectors is arbitrary, as where a fit learns them. Its fence then
    #: has a unit of its own and bounds the term, and the term's δ may be tuned far down.
    has_arbitrary_scale: ClassVar[bool] = False
    #: Whether its instances pass messages, and so have no links or Jacobians of their own. They are
    #: then evaluated all at once, and a fit makes its rows by `pull_back`.
    shares_links: ClassVar[bool] = False
    #: The field that picks instances by element. If it is named, the copies of a term for all
    #: elements are evaluated together, through `deciding_atoms` and `takes_elements`.
    element_field: ClassVar[Any] = ""
    #: A method (grid, neighbours, first, last) that gives the energies of the atoms from `first`
    #: up to `last` and ∂E/∂(their pair vectors), for a spline ε, without listing the instances.
    evaluate_spline: ClassVar[Any] = None
    #: Its layers in a site model, if it has them. They give an atom's one vector or, for a pair
    #: term, the atom's `Bonds`, each of which is an instance whose x is its length.
    site_layers: ClassVar[Any] = ()

    def __init_subclass__(cls, name: str | None = None, stored_as: str | None = None) -> None:
        super().__init_subclass__(name, stored_as)
        if cls.is_built_in:
            return
        essentials = "instances", "jacobian", "pull_back", "find_centres", "find_neighbours"
        drop_bypassing_shortcuts(cls, Descriptor, essentials, ("site_layers",))
        claims = "is_local", "is_environment", "element_field"
        shortcuts = *claims, "pull_back", "spline_domain", "evaluate_spline"
        drop_bypassing_shortcuts(cls, Descriptor, ("instances", "jacobian"), shortcuts)
        ranges = "is_local", "instance_span"
        drop_bypassing_shortcuts(cls, Descriptor, ("instances", "find_neighbours"), ranges)
        for method, guard in (("instances", checked_instances), ("jacobian", checked_jacobian)):
            owner = next(base for base in cls.__mro__ if method in vars(base))
            if owner is cls or not issubclass(owner, Descriptor):  # its own, or a mixin's
                setattr(cls, method, guard(vars(owner)[method]))

    def __post_init__(self) -> None:
        self._settle_by(cutoff=positive)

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
        neighbours = self.neighbours_in(atoms)
        found = self.instances(neighbours, self.find_centres(neighbours))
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

    def neighbours_in(self, atoms: Atoms) -> Neighbours:
        """Search a structure for this descriptor alone."""
        return self.find_neighbours(Structure(atoms, self.neighbour_cutoff))

    @property
    def display_name(self) -> str:
        """The name by which tables and messages know it."""
        named = (getattr(self, field, None) for field in ("elements", "centres", "molecules"))
        return f"{type(self).__name__} {'-'.join(map(str, next(filter(None, named), ())))}".strip()

    @property
    def named_elements(self) -> Sequence[str]:
        """The elements that it responds to, with "*" if that may be any."""
        return getattr(self, "elements", None) or (ANY,)

    def find_neighbours(self, structure: Structure) -> Neighbours:
        """Return the list of vectors from which the instances are made."""
        return structure.neighbours(self.neighbour_cutoff)

    def pull_back(
        self, neighbours: Neighbours, instances: Instances, by_value: Floats, by_weight: Floats
    ) -> Floats:
        """Turn ∂E/∂x, (I, D), and ∂E/∂c, (I,), into ∂E/∂(pair vector) per link, (L, 3)."""
        jacobian = self.jacobian(neighbours, instances)
        return _contract(instances.offsets, *jacobian, by_value, by_weight)

    @property
    def depends_on_numbering(self) -> bool:
        """Whether its energy changes when atoms are renumbered, as one of QUIP's does."""
        return False

    @property
    def round_off_remedy(self) -> str:
        """What to change, if round-off makes its vectors differ noticeably between processors."""
        return ""

    @property
    def columns(self) -> Sequence[str]:
        """The names of the integer arrays of the atoms that `find_neighbours` reads."""
        return ()

    @property
    def describes_dimers(self) -> bool:
        """Whether what it gives for two lone atoms is a guide to that pair anywhere.

        The automatic core takes the place of such terms where atoms come too close.
        """
        return not (self.columns or self.has_arbitrary_scale)

    @property
    def spline_domain(self) -> SplineDomain | None:
        """Where its ε can be tabulated, or None if it cannot."""
        return None

    @property
    def neighbour_cutoff(self) -> float:
        """The cutoff of the neighbour list that the descriptor reads."""
        return self.cutoff

    @property
    def instance_span(self) -> float:
        """How far from an atom that owns an instance the other atoms of it can be, in Å.

        Infinity stands for the whole system, which is all that can be assumed of a user's code.
        """
        return self.cutoff if self.is_local or self.is_built_in else np.inf

    @property
    def energy_range(self) -> Range:
        """How far the energy of a term on it reaches, from `is_local` and `instance_span`."""
        if self.depends_on_numbering:
            return Range.whole_system(
                "this model depends on how atoms are numbered, so it needs the whole system. Refit "
                "with compact_clusters=F."
            )
        if self.instance_span == np.inf:
            return Range.whole_system(self._why_whole)
        span = max(self.neighbour_cutoff, self.instance_span)
        # Our molecules and triplets may reach beyond a neighbour list, but all of their atoms own
        # them. An environment has one owner.
        is_shared = self.is_built_in and not self.is_environment
        halo = max(2 * self.neighbour_cutoff, span * (1 if is_shared else 2))
        return Range(bool(self.is_local), span, halo)

    @property
    def _why_whole(self) -> str:
        return (
            f"{self.display_name} may need the whole system. If it does not, give its class "
            "is_local = True or an instance_span."
        )

    def find_centres(self, neighbours: Neighbours) -> Ints:
        """Return the atoms that can have instances."""
        return np.arange(len(neighbours.numbers))

    def deciding_atoms(self, neighbours: Neighbours, instances: Instances) -> Ints:
        """Return the (I, K) atoms whose elements decide whether an instance is taken."""
        return instances.owners

    def takes_elements(self, numbers: Ints) -> Bools:
        """Return a table with K axes, each along `numbers`, of the combinations that it takes."""
        raise NotImplementedError

    def estimate_links(self, neighbour_counts: Ints) -> Ints:
        """Estimate the links of centres with so many neighbours, to size blocks of work."""
        return neighbour_counts**2


def warn_of_round_off(descriptors: Iterable[Descriptor]) -> None:
    """Warn if a model on these descriptors would give other energies on another processor."""
    for remedy in sorted({one.round_off_remedy for one in descriptors} - {""}):
        warn(
            "a descriptor's basis magnifies round-off, so this model's energies differ from one "
            f"kind of processor to another. Run it only where it was fitted, or {remedy}."
        )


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
