"""Sort what a user gives into starting structures, the outputs of calls, and other data."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ase import Atoms

from ase_gap._support.errors import GAPError, located
from ase_gap.data.clean_frames import clean_frame
from ase_gap.data.label_kinds import USUAL_SOURCES
from ase_gap.data.label_names import FREE_ENERGY, Choice, candidates
from ase_gap.data.labels import Example, read_examples
from ase_gap.data.spool import subset
from ase_gap.geometry.copies import detached
from ase_gap.geometry.sameness import Lookalikes, geometry_key
from ase_gap.geometry.search import check_geometry
from ase_gap.learning.active.folder import CALL, CHECK_OF, FAILURE, ROUND, Folder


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
