"""The teacher of a distillation, and the labelled structures (lessons) that it gives."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from ase import Atoms

from ase_gap._support.errors import GAPError
from ase_gap._support.spec import from_description
from ase_gap._support.threads import ordered_map
from ase_gap.baselines.core import JoinedCore
from ase_gap.baselines.total import sum_of
from ase_gap.data.labels import Example
from ase_gap.data.noise import Noise
from ase_gap.data.scores import prediction_for, remainders, score
from ase_gap.descriptors import Descriptor
from ase_gap.descriptors.deep.descriptor import DeepDescriptor
from ase_gap.descriptors.distance_nb import Distance3b
from ase_gap.descriptors.spectrum_descriptor import SpectrumDescriptor
from ase_gap.fitting.descent.importance import Importance
from ase_gap.geometry.copies import bare
from ase_gap.geometry.packing import scrambled
from ase_gap.geometry.shaking import shaken, torn, with_room_to_move
from ase_gap.model import GAPModel, ModelTerm
from ase_gap.model.terms import lasting
from ase_gap.potential import Potential

_SHAKES = 0.02, 0.06  # the least and the most, as shares of a bond
_SHAKES_OF_TORN = 0.02, 0.22  # since a new surface heats a run
_STRAIN = 0.01
_SHARE_TORN, _WEIGHT_OF_TORN = 0.1, 0.01
_SHARE_SCRAMBLED = 0.5  # of the torn copies
_ENERGY_PER_FORCE = 0.15  # Å
_LEAST_WEIGHT = 0.01  # the fence will enclose every frame, so each must be learnt somewhat


class Differences(NamedTuple):
    """The mean absolute differences from the teacher, in eV per atom and in eV/Å."""

    energy: float
    forces: float

    @classmethod
    def of(cls, model: GAPModel, lessons: Sequence[Example]) -> "Differences":
        found = score(remainders(model, lessons, 1))["overall"]
        return cls(found["energy"]["mae"], found["forces"]["mae"])

    @property
    def as_force(self) -> float:
        """The larger of the force difference and the energy difference over 0.15 Å, in eV/Å."""
        return max(self.forces, self.energy / _ENERGY_PER_FORCE)

    def __str__(self) -> str:
        return f"{1000 * self.energy:.2f} meV/atom and {self.forces:.4f} eV/Å"


@dataclass(frozen=True)
class Teacher:
    """A model, split into what a compact one learns and what it takes over as it is.

    Attributes
    ----------
    learnt : the terms of every level that lie within the span of the `environments`.
    e0 : that of all levels, in eV. The lessons leave it out, since frames of one composition would
        not tell a student how the elements share it.
    kept, baseline : the other terms, and what lies below all levels.
    environments : the descriptors of its deep terms or, if it has none, of its SOAP terms.
    wants_core : whether it has the automatic core, or no baseline that could keep atoms apart.
    noise : that of its fit, which tells how much each frame matters.
    """

    learnt: GAPModel
    e0: Mapping[str, float]
    kept: Sequence[ModelTerm]
    baseline: Potential | None
    environments: Sequence[Descriptor]
    wants_core: bool
    noise: Noise

    @classmethod
    def of(cls, model: GAPModel) -> Self:
        terms = [term for level in model.levels() for term in level.terms if term.size]
        environments = environments_among([term.descriptor for term in lasting(terms)])
        span = max(one.instance_span if one.shares_links else one.cutoff for one in environments)
        within = [term for term in terms if _lies_within(term.descriptor, span)]
        # The cores of lower levels may reach into this one's data, so they are learnt as well.
        cores = [part for part in model.plain_parts() if isinstance(part, JoinedCore)]
        others = [part for part in model.plain_parts() if part not in cores]
        learnt = GAPModel(
            terms=tuple(within),
            e0=dict.fromkeys(e0 := model.e0_of_all_levels, 0.0),
            baseline=sum_of([core for core in cores if core is not model.joined_core]),
            fence=model.fence,
        )
        kept = [term for term in terms if term not in within]
        noise: Any = model.settings.get("noise")
        noise = from_description(noise) if noise else Noise()
        wants_core = bool(cores) or all(part.is_long_range for part in others)
        return cls(learnt, e0, kept, sum_of(others), environments, wants_core, noise)

    @property
    def cutoff(self) -> float:
        return max(descriptor.cutoff for descriptor in self.environments)

    def lessons(
        self, examples: Sequence[Example], n_copies: int, bond: float, seed: int, threads: int
    ) -> Iterator[Example]:
        """Yield each frame and then its shaken and strained copies, with the teacher's labels.

        The copies show how the energy changes around the data, which the frames alone leave open.
        A few are also torn, and count for little. They keep a student's polynomial tame at
        vacancies and surfaces, where it could otherwise give an atom thousands of eV. For a
        network half of those are random cells instead, in which it would otherwise have holes. The
        first and the last copy are never torn, since they may serve to judge the student.
        """

        def frames() -> Iterator[tuple[Example, Atoms, float]]:
            rng = np.random.default_rng(seed)
            for example in examples:
                yield example, bare(example.atoms), 1.0
                for index in range(n_copies):
                    copy = with_room_to_move(example.atoms)
                    weight, shakes = 1.0, _SHAKES
                    if 0 < index < n_copies - 1 and rng.random() < _SHARE_TORN:
                        copy, weight = torn(copy, self.cutoff, rng), _WEIGHT_OF_TORN
                        shakes = _SHAKES_OF_TORN
                        if is_deep and rng.random() < _SHARE_SCRAMBLED:
                            copy = scrambled(example.atoms, rng)
                    strain = rng.normal(0, _STRAIN, (3, 3)) * np.outer(copy.pbc, copy.pbc)
                    copy.cell = copy.cell @ (np.eye(3) + strain)
                    copy.positions += copy.positions @ strain
                    yield example, shaken(copy, bond * rng.uniform(*shakes), rng), weight

        def lesson(made: tuple[Example, Atoms, float]) -> Example:
            example, atoms, factor = made
            weights = {kind: factor * weight for kind, weight in importance.of(example).items()}
            weights["forces"] = np.resize(weights["forces"], (len(atoms), 3))  # for a supercell
            return replace(lesson_on(self.learnt, example, atoms), weights=weights)

        is_deep = isinstance(self.environments[0], DeepDescriptor)
        importance = Importance(self.noise, examples, _LEAST_WEIGHT)
        return ordered_map(lesson, frames(), threads)


def _lies_within(descriptor: Descriptor, cutoff: float) -> bool:
    """Whether a term on it reads only each atom's neighbours within the cutoff, in Å."""
    if isinstance(descriptor, Distance3b):
        return descriptor.cutoff * (1 if descriptor.compact else 2) <= cutoff
    return (descriptor.is_local or descriptor.shares_links) and descriptor.cutoff <= cutoff


def environments_among(descriptors: Sequence[Descriptor]) -> Sequence[Descriptor]:
    """Return the deep descriptors or else the SOAPs, refusing a model that has neither."""
    if deep := [one for one in descriptors if isinstance(one, DeepDescriptor)]:
        return deep
    spectra = (one for one in descriptors if isinstance(one, SpectrumDescriptor))
    if not (soaps := [one for one in spectra if not getattr(one, "average", False)]):
        raise GAPError(
            "only a model with a SOAP term can be compacted. To speed up 2- and 3-body terms, "
            "tabulate them (ase-gap convert --tabulate)."
        )
    return soaps


def lesson_on(model: GAPModel, original: Example, atoms: Atoms) -> Example:
    """Return `atoms` with the model's labels, under the name and type of the `original` frame."""
    counted = np.ones(len(atoms), dtype=bool)
    blank = Example(atoms, original.place, original.config_type, {}, counted)
    found = prediction_for(model, (), blank, 1)
    virial = {"virial": found.virial} if atoms.pbc.any() and found.virial is not None else {}
    return replace(blank, labels={"energy": found.energy, "forces": found.forces, **virial})
