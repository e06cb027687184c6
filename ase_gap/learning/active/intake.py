"""Sort what a user gives into starting structures, the outputs of calls, and other data."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms

from ase_gap._support.arrays import Floats
from ase_gap._support.errors import GAPError, located
from ase_gap.data.checks import geometry_key
from ase_gap.data.clean_frames import clean_frame
from ase_gap.data.conversion import detached
from ase_gap.data.label_kinds import USUAL_SOURCES
from ase_gap.data.label_names import FREE_ENERGY, Choice, candidates
from ase_gap.data.labels import Example, read_examples
from ase_gap.data.spool import subset
from ase_gap.geometry.neighbours import neighbours_within
from ase_gap.geometry.search import check_geometry
from ase_gap.learning.active.folder import CALL, FAILURE, ROUND, Folder

_REACH = 5.0  # Å
_SAME = 2e-3  # in a `_signature`, which rounding to 1e-4 Å changes by less
_PER_ANGSTROM = 2.0  # the weight of its distances


class Intake(NamedTuple):
    """The frames that were given, by what they are for.

    Attributes
    ----------
    starts : the structures with no labels.
    outputs : the frames of structures that were asked for, each with the number of its call.
    data : the other labelled frames.
    """

    starts: list[Atoms]
    outputs: list[Atoms]
    data: list[Atoms]


def sorted_out(
    frames: Sequence[Atoms], names: Sequence[str], keys: Mapping[str, str | None], folder: Folder
) -> Intake:
    """Tell the outputs of calls by their geometry, since a DFT code keeps nothing else."""
    found, questions, others = Intake([], [], []), Lookalikes(folder.asked, strict=True), []
    data = {rounded_key(atoms) for atoms in folder.labelled if CALL not in atoms.info}
    for index, atoms in enumerate(frames):
        with located(names[index]):
            check_geometry(atoms)
        is_data = has_labels(atoms) and rounded_key(atoms) in data
        if is_data or (question := questions.like(atoms)) is None:
            others.append(index)
        elif has_labels(atoms):
            found.outputs.append(_as_answer(atoms, question, keys))
    if not others:
        return found
    examples, choices = read_examples(subset(frames, others), keys, subset(names, others))
    for example in examples:
        if not example.labels:
            found.starts.append(example.atoms)
        else:
            found.data.append(frame := _cleaned(example, choices))
            for name in (CALL, ROUND, FAILURE):  # those of another run
                frame.info.pop(name, None)
    return found


def has_labels(atoms: Atoms) -> bool:
    return any(candidates(atoms, kind) for kind in USUAL_SOURCES)


def rounded_key(atoms: Atoms) -> bytes:
    """Return a `geometry_key` that stays the same when the frame is written and read."""
    positions = np.char.mod("%.8f", atoms.positions).astype(float)
    return geometry_key(Atoms(atoms.numbers, positions, cell=atoms.cell, pbc=atoms.pbc))


class Lookalikes:
    """Some structures, to be found again whatever their atoms' order and their rotation.

    A slight shear of a symmetric crystal counts as the same structure, unless they are `strict`.
    """

    def __init__(self, structures: Iterable[Atoms], strict: bool = False) -> None:
        self._by_formula: dict[str, list[tuple[Atoms, Floats]]] = defaultdict(list)
        self._strict = strict
        for atoms in structures:
            self.add(atoms)

    def add(self, atoms: Atoms) -> None:
        self._by_formula[atoms.get_chemical_formula()].append((atoms, self._signature(atoms)))

    def like(self, atoms: Atoms) -> Atoms | None:
        """Return the one that is the same structure as this, if there is one."""
        if not (entries := self._by_formula.get(atoms.get_chemical_formula())):
            return None
        signature = self._signature(atoms)
        differences = [_difference(signature, own) for _, own in entries]
        return entries[int(np.argmin(differences))][0] if min(differences) < _SAME else None

    def _signature(self, atoms: Atoms) -> Floats:
        """Return two smooth counts of each atom's neighbours, sorted within each element.

        If it is strict, all distances follow in order, each as how far it lies within the reach.
        """
        near = neighbours_within(atoms, _REACH)
        weights = np.log(2 + atoms.numbers[near.neighbour]) * (1 - near.distances / _REACH) ** 2
        columns = [np.bincount(near.centre, own, len(atoms)) for own in (weights, weights**2)]
        parts: list[Any] = [own[np.lexsort((own, atoms.numbers))] for own in columns]
        if self._strict:
            parts.append(_PER_ANGSTROM * (_REACH - np.sort(near.distances)))
        return np.concatenate(parts)


def _difference(one: Floats, other: Floats) -> float:
    """Return the largest difference of two signatures, of which the shorter goes on as zeros."""
    short, long = sorted((one, other), key=len)
    return max(np.abs(short - long[: len(short)]).max(), long[len(short) :].max(initial=0))


def _as_answer(output: Atoms, question: Atoms, keys: Mapping[str, str | None]) -> Atoms:
    """Return the output under the standard names or, if they cannot be read, as it is."""
    try:
        (example,), choices = read_examples([output], keys)
        frame = _cleaned(example, choices)
    except GAPError:  # screening will record the fault
        frame = detached(output)
    frame.info |= question.info
    return frame


def _cleaned(example: Example, choices: Mapping[str, Choice]) -> Atoms:
    """Return a `clean_frame` whose energy is the one that its forces belong to, as a call's is."""
    frame = clean_frame(example, choices)
    getattr(frame.calc, "results", {}).pop(FREE_ENERGY, None)  # the choice has been made
    return frame
