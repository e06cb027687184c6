"""Read each frame's labels, without computing, altering or dropping any."""

import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from ase import Atoms
from ase.stress import full_3x3_to_voigt_6_stress

from ase_gap._support.arrays import Bools, Floats
from ase_gap._support.errors import GAPError, abridge, located, warn
from ase_gap.data.conversion import convert, declarations, pending_factor
from ase_gap.data.frame_keys import respellings, weight_of
from ase_gap.data.hessians import read_curvatures
from ase_gap.data.label_kinds import KINDS, SOURCES, STANDARD_NAMES, USUAL_SOURCES
from ase_gap.data.label_names import (
    FREE_ENERGY,
    Choice,
    candidates,
    choose_names,
    places,
)
from ase_gap.data.spool import kept_like
from ase_gap.geometry.copies import detached
from ase_gap.geometry.neighbours import Memo, Neighbours, Structure
from ase_gap.geometry.search import check_geometry
from ase_gap.potential.calculator import exact_changes

DEFAULT_CONFIG_TYPE = "default"


@dataclass(frozen=True, eq=False)
class Example:
    """One frame and its labels.

    Attributes
    ----------
    place : how messages name the frame.
    labels : those that it has, by the names and in the order of KINDS, in eV and Å. A virial is
        -volume × stress, and a force that does not count is zero.
    counted : (N,) the atoms whose forces count.
    given_force : the root mean square force as it was read. Nothing is ever subtracted from it.
    weights : by kind, the weight of a label's squared error, if that is not 1. One of weight 0 is
        not among the labels. A student's lessons have one for each entry of the label.
    given_stress : the stress that the virial was made from, if any.
    included : (N,) the atoms whose local property counts, if it has that label.
    steps : (K, N, 3) the steps along which its K curvatures are taken, if it has those.
    """

    atoms: Atoms
    place: str
    config_type: str
    labels: Mapping[str, Any]
    counted: Bools
    weights: Mapping[str, Any] = field(default_factory=dict)
    given_force: float | None = None
    given_stress: Floats | None = None
    included: Bools | None = None
    steps: Floats | None = None
    memo: Memo = field(default_factory=dict)

    def structure(self, reach: float) -> Structure:
        return Structure(self.atoms, reach, memo=self.memo)

    def neighbours(self, cutoff: float) -> Neighbours:
        """Search the frame for one cutoff. Any error names the frame."""
        with located(self.place):
            return self.structure(cutoff).neighbours(cutoff)

    def shape_of(self, name: str) -> tuple[int, ...]:
        """Return the shape that a kind of label has in this frame."""
        return KINDS[name].shape(len(self.atoms), 0 if self.steps is None else len(self.steps))

    def less(self, amounts: Mapping[str, Any]) -> "Example":
        """Return the example with these amounts, by kind, taken from the labels that it has."""
        left = {name: label - amounts.get(name, 0.0) for name, label in self.labels.items()}
        return replace(self, labels=left)

    def rows_of(self, name: str, values: Any) -> Any:
        """Lay out values that have one kind's shape, and perhaps one more axis, as its rows."""
        kind = KINDS[name]
        if kind.mask and not (mask := getattr(self, kind.mask)).all():
            values = values[mask]
        last = np.shape(values)[len(kind.shape(0)) :] or (1,)
        return np.reshape(values, (-1, *last))

    def in_row_order(self, by_kind: Mapping[str, Any]) -> Any:
        """Stack the rows for all the labels that it has, from values by kind."""
        parts = [self.rows_of(name, by_kind[name]) for name in self.labels]
        return np.concatenate(parts) if parts else np.empty((0, 1))

    def row_counts(self) -> dict[str, int]:
        """Return how many rows each of its labels has in a fit."""
        return {name: len(self.rows_of(name, label)) for name, label in self.labels.items()}

    @cached_property
    def n_rows(self) -> int:
        return sum(self.row_counts().values())

    def row_kinds(self) -> Any:
        """Return the name of each row's kind."""
        counts = self.row_counts()
        return np.repeat(np.array(list(counts), dtype=str), list(counts.values()) or 0)


class NamedFrames(list[Atoms]):
    """Frames that know how messages should name them, as those from files do."""

    def __init__(self) -> None:
        super().__init__()
        self.names: list[str] = []


def as_frames(frames: Iterable[Atoms]) -> list[Atoms]:
    """Return what a user gave as a list of Atoms, or say what is wrong with it."""
    if isinstance(frames, Atoms):
        return [frames]
    if isinstance(frames, str) or not isinstance(frames, Iterable):
        raise GAPError(f"expected a list of ase.Atoms, not {frames!r}. For a file use read_frames.")
    listed = list(frames)
    if not listed:
        raise GAPError("there are no frames. Give a list of ase.Atoms.")
    for index, atoms in enumerate(listed):
        if not isinstance(atoms, Atoms):
            raise GAPError(f"frame {index} is a {type(atoms).__name__}. Give a list of ase.Atoms.")
    return listed


def read_examples(
    frames: Sequence[Atoms],
    keys: Mapping[str, str | None] | None = None,
    frame_names: Sequence[str] | None = None,
) -> tuple[Sequence[Example], dict[str, Choice]]:
    """Return the frames with their labels, and the names that those had.

    `keys` lists the kinds to read, each with its name or None to find it.
    """
    choices = choose_names(frames, dict.fromkeys(USUAL_SOURCES) if keys is None else keys)
    disagreeing: list[str] = []

    def read(index: int, atoms: Atoms) -> Example:
        place = frame_names[index] if frame_names else f"frame {index}"
        with located(place):
            return _read(atoms, place, choices, disagreeing)

    examples = kept_like(frames, itertools.starmap(read, enumerate(frames)))
    if disagreeing and choices["stress"].rank and choices["virial"].rank:  # else the user chose
        used = "stress" if choices["stress"].rank < choices["virial"].rank else "virial"
        warn(
            f"the stress and the virial disagree in {abridge(disagreeing, 3)}, and the {used} is "
            "used. A virial is -volume × stress, in eV. Remove the wrong one."
        )
    _warn_of_passed_over(examples, choices)
    return examples, choices


def check_labelled(examples: Sequence[Example], kinds: Collection[str]) -> None:
    """Refuse frames that have no label, unless theirs are of a kind that is switched off."""
    ignored = set(USUAL_SOURCES) - set(kinds)
    bare = [
        example.place
        for example in examples
        if not example.labels and not example.weights
        if not any(candidates(example.atoms, kind) for kind in ignored)
        if "energy" in kinds or "local_property" not in kinds  # not all need have the property
    ]
    if bare:
        raise GAPError(
            f"no labels in {abridge(bare, 3)}: no energy, forces, "
            "virial or stress in the calculator, info or arrays. Name them with energy_key= or "
            "forces_key=, or leave these frames out. Atoms.copy() and slicing drop a "
            "calculator's labels."
        )


def _read(atoms: Atoms, place: str, choices: dict[str, Choice], disagreeing: list[str]) -> Example:
    """Read one frame. If its stress and its virial differ, add its place to `disagreeing`."""
    if len(atoms) == 0:
        raise GAPError("it has no atoms. Leave it out.")
    check_geometry(atoms)
    atoms = _in_usual_terms(atoms)
    weights = {kind: weight_of(atoms, kind) for kind in choices}
    counted = ~_mask(atoms, "force_mask", False, "True leaves a force out")
    included, curvatures, labels = None, None, dict[str, Any]()
    for kind, choice in choices.items():
        if weights[kind] == 0:  # what stands there is a placeholder
            continue
        if kind == "hessian":
            found = (read_curvatures(atoms, name) for name in choice.names)
            if curvatures := next(filter(None, found), None):
                names = (spelling for name in choice.names for spelling in (name, f"{name}1"))
                factors = {pending_factor(atoms, kind, name) for name in names} - {1.0}
                labels[kind] = curvatures.values * max(factors, default=1.0)
        elif kind == "local_property":
            included = _mask(atoms, "local_property_mask", True, "False leaves an atom out")
            labels[kind] = _label(atoms, kind, choice, included)
        else:
            labels[kind] = _label(atoms, kind, choice, counted)
    if labels.get("local_property") is not None and labels.get("energy") is not None:
        raise GAPError(
            "it has both an energy and a local property, and one model cannot give both. Name the "
            "property with local_property_key (--local-property-key) to fit that alone."
        )
    virial, stress = labels.get("virial"), labels.pop("stress", None)
    if stress is not None and virial is not None and atoms.cell.rank == 3:
        gap = np.abs(virial + atoms.get_volume() * stress).max()
        if gap > 0.01 * np.abs(virial).max() + 1e-4 * atoms.get_volume():
            disagreeing.append(place)
    if stress is not None and (virial is None or choices["stress"].rank < choices["virial"].rank):
        if atoms.cell.rank < 3:
            raise GAPError("it has a stress but no volume. Give it a cell, or remove the stress.")
        labels["virial"] = -atoms.get_volume() * stress
    else:
        stress = None
    size, forces = max(3 * counted.sum(), 1), labels.get("forces")
    return Example(
        atoms=atoms,
        place=place,
        config_type=str(atoms.info.get("config_type", DEFAULT_CONFIG_TYPE)),
        labels={name: label for name in KINDS if (label := labels.get(name)) is not None},
        counted=counted,
        weights=_weights(weights, labels, stress is not None),
        given_stress=stress,
        included=included,
        steps=curvatures.steps if curvatures else None,
        given_force=None if forces is None else float(np.sqrt(np.sum(forces**2) / size)),
    )


def _in_usual_terms(atoms: Atoms) -> Atoms:
    """Return the frame in eV and Å and with the usual keys, which may take a copy."""
    if not declarations(atoms) and not respellings(atoms):
        return atoms
    _check_fresh(atoms)
    convert(frame := detached(atoms), {})
    for entries, key, value in respellings(frame):
        entries[key] = value
    return frame


def _weights(
    by_source: Mapping[str, float], labels: Mapping[str, Any], from_stress: bool
) -> dict[str, float]:
    """Return by kind the weights that are not 1, given those of each source."""
    weights = {SOURCES[source].name: 0.0 for source in by_source if by_source[source] == 0}
    for name in (name for name in labels if labels[name] is not None):
        weights[name] = by_source["stress" if name == "virial" and from_stress else name]
    return {name: weight for name, weight in weights.items() if weight != 1}


def _mask(atoms: Atoms, name: str, default: bool, meaning: str) -> Bools:
    if name not in atoms.arrays:
        return np.full(len(atoms), default)
    mask = np.asarray(atoms.arrays[name])
    if mask.size != len(atoms) or mask.dtype.kind not in "biuf" or not np.isin(mask, (0, 1)).all():
        raise GAPError(f"{name} must hold one True or False per atom; {meaning}.")
    return mask.astype(bool).ravel()


def _label(atoms: Atoms, kind: str, choice: Choice, counted: Bools) -> Floats | None:
    found, names = [], choice.names
    if FREE_ENERGY in names and any(
        entries.get(FREE_ENERGY) is not None for _, entries in places(atoms, kind)
    ):
        names = (FREE_ENERGY,)
    for where, entries in places(atoms, kind):
        for name in names:
            if entries.get(name) is not None:
                if where == "the calculator":
                    _check_fresh(atoms)
                values = _numbers(kind, name, entries[name], counted)
                found.append((f"{name!r} in {where}", values * pending_factor(atoms, kind, name)))
    for source, values in found[1:]:
        if not np.allclose(values, found[0][1], rtol=0, atol=1e-7):
            raise GAPError(f"{found[0][0]} and {source} disagree. Remove the wrong one.")
    return found[0][1] if found else None


def _check_fresh(atoms: Atoms) -> None:
    seen = getattr(atoms.calc, "atoms", None)
    if isinstance(seen, Atoms) and not exact_changes(seen, atoms):  # far quicker than ASE's test
        return
    if hasattr(atoms.calc, "check_state") and (changes := atoms.calc.check_state(atoms)):
        raise GAPError(
            f"its labels are stale: {', '.join(changes)} changed after they were calculated, or "
            "its calculator has since run on another frame. Recalculate, and keep each frame's "
            "results in its own SinglePointCalculator."
        )


def _numbers(kind: str, name: str, value: Any, counted: Bools) -> Floats:
    try:
        if np.asarray(value).dtype.kind in "bc":
            raise TypeError
        values = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise GAPError(f"the label {name!r} is {value!r}, not a real number. Mend it.") from None
    shape = SOURCES[kind].shape(len(counted))
    others: dict[Any, Any] = {(): [(*shape, 1)], (6,): [(9,), (3, 3)]}
    shapes = [shape, *others.get(SOURCES[kind].components, [])]
    if values.shape not in shapes:
        expected = " or ".join(map(str, shapes))
        raise GAPError(f"the label {name!r} has shape {values.shape}. It must be {expected}.")
    if SOURCES[kind].mask:
        values[~counted] = 0
    if not np.isfinite(values).all():
        raise GAPError(f"the label {name!r} holds NaN or infinity. Recalculate or remove it.")
    return voigt(values) if (3, 3) in shapes[1:] else values.reshape(shape)[()]


def voigt(tensor: Floats) -> Floats:
    """Return six components as they are, and nine symmetrised."""
    return tensor if tensor.size == 6 else full_3x3_to_voigt_6_stress(tensor.reshape(3, 3))


def _warn_of_passed_over(examples: Sequence[Example], choices: dict[str, Choice]) -> None:
    for kind, choice in choices.items():
        if choice.doubt:
            warn(choice.doubt)
        if not choice.passed_over or choice.rank == 0:
            continue
        missed = [
            example.place
            for example in examples
            if SOURCES[kind].name not in {*example.labels, *example.weights}
            and candidates(example.atoms, kind)
        ]
        if missed:
            warn(
                f"the {kind} is read from {choice.names[0]!r}, so {', '.join(choice.passed_over)} "
                f"is not used in {abridge(missed, 3)}. Give all frames one name, or set {kind}_key."
            )
    _warn_of_mixed_sources(choices)


def _warn_of_mixed_sources(choices: dict[str, Choice]) -> None:
    """Warn where labels come from two calculations, as REF_energy and plain forces would."""
    affixes = {_affix(kind, choice.names[-1]): choice.names[-1] for kind, choice in choices.items()}
    for kind, choice in choices.items():
        for name in choice.passed_over if choice.rank > 0 else ():
            if partner := affixes.get(_affix(kind, name)):
                warn(
                    f"{partner!r} is used with {choice.names[0]!r}, but there is {name!r} too. "
                    f"Set {kind}_key to say which is meant."
                )


def _affix(kind: str, name: str) -> str:
    for word in STANDARD_NAMES[kind]:
        name = name.lower().replace(word, "")
    return name
