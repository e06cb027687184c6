"""Sort what a user gives into starts, the outputs of calls, their corrections, and other data."""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.stress import voigt_6_to_full_3x3_stress

from ase_gap._support.arrays import Floats
from ase_gap._support.errors import GAPError, abridge, located, warn
from ase_gap.data.clean_frames import clean_frame
from ase_gap.data.label_kinds import USUAL_SOURCES
from ase_gap.data.label_names import FREE_ENERGY, Choice, candidates
from ase_gap.data.labels import Example, read_examples
from ase_gap.data.spool import subset
from ase_gap.geometry.copies import detached
from ase_gap.geometry.neighbours import neighbours_within
from ase_gap.geometry.sameness import Lookalikes, geometry_key
from ase_gap.geometry.search import check_geometry
from ase_gap.learning.active.folder import CALL, CHECK_OF, FAILURE, REPLACED, ROUND, Folder
from ase_gap.learning.active.screening import plain_fault

_ROUNDING = 1e-5  # in eV per atom, eV/Å and eV/Å³
_REACH = 4.0  # Å


class Intake(NamedTuple):
    """The frames that were given, by what they are for.

    Attributes
    ----------
    starts : the structures with no labels.
    outputs : the frames of structures that were asked for, each with the number of its call.
    data : the other labelled frames.
    unanswered : structures with no labels that were asked for, as a start itself may have been.
    """

    starts: list[Atoms]
    outputs: list[Atoms]
    data: list[Atoms]
    unanswered: list[Atoms]


def sorted_out(
    frames: Sequence[Atoms], names: Sequence[str], keys: Mapping[str, str | None], folder: Folder
) -> Intake:
    """Tell the outputs of calls by their geometry, since a DFT code keeps nothing else."""
    found, questions, others = Intake([], [], [], []), Lookalikes(folder.asked, strict=True), []
    data = {geometry_key(atoms) for atoms in folder.labelled if CALL not in atoms.info}
    for index, atoms in enumerate(frames):
        with located(names[index]):
            check_geometry(atoms)
        is_data = has_labels(atoms) and geometry_key(atoms) in data
        if is_data or (question := questions.like(atoms)) is None:
            others.append(index)
        elif has_labels(atoms):
            found.outputs.append(_as_answer(atoms, question, keys))
        else:
            found.unanswered.append(atoms)
    if not others:
        return found
    examples, choices = read_examples(subset(frames, others), keys, subset(names, others))
    for example in examples:
        if not example.labels:
            found.starts.append(example.atoms)
        else:
            found.data.append(frame := _cleaned(example, choices))
            for name in (CALL, ROUND, FAILURE, CHECK_OF):  # those of another run
                frame.info.pop(name, None)
    return found


def has_labels(atoms: Atoms) -> bool:
    return any(candidates(atoms, kind) for kind in USUAL_SOURCES)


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


def after_corrections(frames: Sequence[Atoms], folder: Folder) -> list[Atoms]:
    """Put new labels in place of those that the folder has, and return the frames that it lacks.

    Labels that it has seen before are passed over, so that old outputs cannot undo a correction.
    Of two sound frames for one structure, the later holds.
    """
    seen, corrected, lacking = defaultdict(list), [], dict[Hashable, Atoms]()
    for atoms in (*folder.labelled, *folder.failed.values(), *folder.replaced):
        seen[_identity(atoms)].append(atoms)
    held = {_identity(atoms): atoms for atoms in folder.labelled}
    for frame in frames:
        earlier = seen[key := _identity(frame)]
        if CALL in frame.info and plain_fault(frame):
            lacking |= {} if earlier else {key: frame}
        elif not any(_have_same_labels(frame, other) for other in earlier):
            if earlier and (old := held.get(key, lacking.get(key))) is not None:
                folder.replace(old, frame)
                corrected.append(f"call {key}" if CALL in frame.info else str(frame.symbols))
            (held if key in held else lacking)[key] = frame
            earlier.append(frame)
    if corrected:
        warn(
            f"there are new labels for {abridge(corrected)}, and they are used. The earlier ones "
            f"are kept in {folder.path / REPLACED}; to go back to them, delete that file and give "
            "only their outputs."
        )
    return list(lacking.values())


def _identity(atoms: Atoms) -> Hashable:
    return int(atoms.info[CALL]) if CALL in atoms.info else geometry_key(atoms)


def _have_same_labels(one: Atoms, other: Atoms) -> bool:
    first, second = _invariants(one), _invariants(other)
    return first.shape == second.shape and np.allclose(first, second, rtol=0, atol=_ROUNDING)


def _invariants(atoms: Atoms) -> Floats:
    """Return what stays of the labels when the atoms are turned and put in another order."""
    results = getattr(atoms.calc, "results", {})
    parts = [[results.get("energy", 0.0) / len(atoms)]]
    if "forces" in results:
        parts.append(np.sort(np.linalg.norm(results["forces"], axis=1)).tolist())
        near = neighbours_within(atoms, _REACH)  # the forces along bonds, which show their sign
        along = np.sum(results["forces"][near.centre] * near.vectors, axis=1)
        parts.append([np.sum(along * (1 - near.distances / _REACH) ** 2) / (10 * len(atoms))])
    if "stress" in results:
        parts.append(np.linalg.eigvalsh(voigt_6_to_full_3x3_stress(results["stress"])).tolist())
    return np.concatenate(parts)
