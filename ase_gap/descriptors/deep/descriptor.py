"""The learnt features of a network as a descriptor, on which a Gaussian process can be fitted."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from ase_gap._support.arrays import Floats, Ints, as_ints
from ase_gap._support.elements import check_known, symbol
from ase_gap._support.errors import GAPError
from ase_gap._support.options import finite_array, non_negative, positive
from ase_gap._support.spec import OPTIONAL, same_spec
from ase_gap._support.threads import lent_threads
from ase_gap.descriptors.base import Descriptor, Instances, Jacobian
from ase_gap.descriptors.deep.architecture import Architecture
from ase_gap.descriptors.deep.morse import Morse, add_along_pairs
from ase_gap.descriptors.deep.network import Network, Pass
from ase_gap.geometry.neighbours import Neighbours


@dataclass(frozen=True, eq=False, kw_only=True)
class Features(Instances):
    """Instances with the pass that made them. They share one link for each of the pairs."""

    forward_pass: Pass
    morse_slopes: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class DeepDescriptor(Descriptor, stored_as="deep"):
    """An atom's vector holds a network's F features, its `Morse` energy in eV, and its element.

    The element is one-hot: of S components, that of the atom's element is 1 and the others are 0.

    Each round of messages reaches one cutoff further, so after R rounds a vector depends on all
    atoms within R cutoffs. Even one round is not local, since its pull-back finds each message
    among the pairs of the atom that sent it.

    Parameters
    ----------
    cutoff : that of one round, in Å.
    species : the elements that it knows. By default a fit uses the training elements.
    parameters : those of the network, laid flat. If they are None, a fit learns them.
    morse : (S, S, 2) the strengths of the Morse curves, which are learnt along with those.
    morse_fade : the length over which those curves are switched off, in Å.
    smoothness : how strongly a training prefers radial functions of long wavelength.
    """

    architecture: Architecture
    species: Sequence[str] | None = None
    parameters: Any = None
    morse: Any = None
    morse_fade: float = field(default=1.0, metadata=OPTIONAL)
    smoothness: float = field(default=0.0, metadata=OPTIONAL)

    is_environment: ClassVar[Any] = True
    shares_links: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.architecture, Architecture):
            raise GAPError("a deep descriptor needs an architecture.")
        self._settle_by(morse_fade=positive, smoothness=non_negative)
        if self.species is not None:
            self._settle(species=tuple(map(symbol, self.species)))
        if self.parameters is not None:
            size = self.architecture.count_parameters(len(self._species))
            self._settle(parameters=finite_array("parameters", self.parameters, size))
        if self.morse is not None:
            self._settle(morse=finite_array("morse", self.morse, *[len(self._species)] * 2, 2))

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, DeepDescriptor) and same_spec(self, other))

    def __hash__(self) -> int:
        return hash((self.cutoff, self.architecture, self.species))

    @property
    def dimension(self) -> int:
        return self.architecture.features + 1 + len(self._species)

    @property
    def n_rounds(self) -> int:
        return len(self.architecture.l_max)

    @property
    def instance_span(self) -> float:
        return self.n_rounds * self.cutoff

    @property
    def describes_dimers(self) -> bool:
        return False

    @property
    def display_name(self) -> str:
        return "Deep"

    @property
    def named_elements(self) -> Sequence[str]:
        return self._species

    def for_elements(self, elements: Sequence[str]) -> list[Self]:
        return [self if self.species else replace(self, species=elements)]

    def instances(self, neighbours: Neighbours, centres: Ints) -> Features:
        network, centres = self.network, as_ints(centres)
        check_known(neighbours.numbers, network.types, "the deep descriptor", self._species)
        forward_pass = Pass(network, neighbours, centres, lent_threads())
        one_hot = np.eye(len(self._species))[network.types[neighbours.numbers[centres]]]
        energies, slopes = self.morse_curves.energies(neighbours)
        return Features(
            values=np.concatenate(
                [forward_pass.features, energies[centres, None], one_hot], axis=1
            ),
            weights=np.ones(len(centres)),
            owners=centres[:, None],
            pairs=np.arange(len(neighbours.centre)),
            offsets=np.zeros(len(centres) + 1, dtype=np.int64),
            forward_pass=forward_pass,
            morse_slopes=slopes,
        )

    def pull_back(
        self, neighbours: Neighbours, instances: Instances, by_value: Floats, by_weight: Floats
    ) -> Floats:
        assert isinstance(instances, Features)
        count, by_morse = self.architecture.features, np.zeros(len(neighbours.numbers))
        by_morse[instances.owners[:, 0]] = by_value[:, count]
        gradient = instances.forward_pass.pull_back(by_value[:, :count])
        add_along_pairs(neighbours, by_morse, instances.morse_slopes, gradient)
        return gradient

    def jacobian(self, neighbours: Neighbours, instances: Instances) -> Jacobian:
        raise GAPError(
            "a deep descriptor has no Jacobian for single atoms, since their vectors share "
            "messages. Ask for the vectors alone, or use a model of another preset."
        )

    @cached_property
    def morse_curves(self) -> Morse:
        count = len(self._species)
        strengths = np.zeros((count, count, 2)) if self.morse is None else self.morse
        return Morse.of(self._species, self.cutoff, self.morse_fade, strengths)

    @property
    def _species(self) -> Sequence[str]:
        return self.species or ()

    @cached_property
    def network(self) -> Network:
        """The network or, until it is learnt, a random one with which a fit can plan."""
        flat = self.parameters
        if flat is None:
            size = self.architecture.count_parameters(len(self._species))
            flat = np.random.default_rng(0).normal(0, 0.1, size)
        return self.architecture.network(self.cutoff, self._species, flat)
