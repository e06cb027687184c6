"""Get the waiting structures labelled, by the reference or from a queue's outputs."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from ase import Atoms

from ase_gap._support.errors import GAPError, abridge, warn
from ase_gap.data.labels import read_examples
from ase_gap.data.readers.records import labelled
from ase_gap.fitting.report import Reporter, plain
from ase_gap.geometry.copies import geometry_of
from ase_gap.geometry.shaking import shaken, with_room_to_move
from ase_gap.learning.active.folder import CALL, FAILURE, ROUND, Folder
from ase_gap.learning.active.reference import Reference
from ase_gap.learning.active.screening import plain_fault

COMPARISON = "comparison"
_FAILURES_OF_A_SETUP = 6  # calls that fail before any has succeeded
_MOST_ATTEMPTS = 2
_NUDGE, _SAME_ENERGY = 0.01, 0.03  # Å, and eV per atom


def call_reference(
    reference: Reference, structures: Sequence[Atoms], folder: Folder, report: Reporter
) -> None:
    """Record an answer or a failure for each structure, as soon as it comes."""
    check_same_reference(reference, folder)
    attempts = folder.notes.setdefault("attempts", {})

    def on_start(atoms: Atoms) -> None:
        call = str(atoms.info[CALL])
        folder.notes["attempts"] = {call: folder.notes["attempts"].get(call, 0) + 1}
        folder.save_notes()

    # A call that takes the process down with it would otherwise end every run.
    fatal = [one for one in structures if attempts.get(str(one.info[CALL]), 0) >= _MOST_ATTEMPTS]
    for atoms in fatal:
        record_failure(atoms.copy(), "the run was killed twice during this call", folder, report)
    left = [atoms for atoms in structures if atoms.info[CALL] not in folder.failed]
    try:
        answers = reference.answers(left, on_start)
        for atoms, answer in report.progress(answers, len(left), "labelling"):
            record(labelled(atoms.copy(), **answer.results), answer.failed, folder, report)
            if len(folder.failed) >= _FAILURES_OF_A_SETUP:
                _check_setup(folder)
    except (GAPError, KeyboardInterrupt):
        folder.notes["attempts"] = {}  # that is no fault of the call
        folder.save_notes()
        _keep_last_answers(reference, folder, report)
        raise
    _check_setup(folder)


def _keep_last_answers(reference: Reference, folder: Folder, report: Reporter) -> None:
    """Record what the calls that are under way still give, since they have been paid for."""
    folder.reread()  # the stop may have come in the midst of a record
    answered = {atoms.info[CALL] for atoms in folder.answered}
    on_wait = partial(report.say, "Waiting for the calls that are running, to keep their answers…")
    for atoms, answer in reference.last_answers(on_wait):
        frame = labelled(atoms.copy(), **answer.results)
        if atoms.info[CALL] not in answered and not plain_fault(frame):
            folder.add_answer(frame)


def take_outputs(outputs: Sequence[Atoms], folder: Folder, report: Reporter) -> None:
    """Record a queue's new outputs. Once half of a round is back, the rest count as failed."""
    before = len(folder.waiting)
    for frame in outputs:
        record(frame, None, folder, report)
    waiting = folder.waiting
    in_round = sum(atoms.info[ROUND] == folder.n_rounds for atoms in folder.asked)
    if 0 < len(waiting) < before and 2 * len(waiting) <= in_round:
        for atoms in waiting:
            folder.add_failure(atoms.copy(), "no output was given")
        warn(
            f"there is no output for call {abridge([atoms.info[CALL] for atoms in waiting])}, so "
            "the run goes on without. Any that you give later will still be used."
        )


def record(frame: Atoms, fault: str | None, folder: Folder, report: Reporter) -> None:
    """Keep an answer, unless it has a `fault` or is plainly nonsense."""
    if fault := fault or plain_fault(frame):
        record_failure(frame, fault, folder, report)
    else:
        folder.add_answer(frame)
        check_comparison(folder)


def record_failure(frame: Atoms, fault: str, folder: Folder, report: Reporter) -> None:
    """Count a call as failed, and tell the user why."""
    if plain_fault(frame):  # such labels could not be read again
        frame = geometry_of(frame, **{key: frame.info[key] for key in ("config_type", ROUND, CALL)})
    folder.add_failure(frame, fault)
    what = f"{frame.info['config_type']}, {frame.get_chemical_formula()}"
    report.say(plain(f"Call {frame.info[CALL]} ({what}) is skipped: {frame.info[FAILURE]}"))


def comparison_for(folder: Folder) -> list[Atoms]:
    """Return a near copy of a frame of the user's data, whose energy that frame foretells.

    Its answer shows whether the data and the reference have the same zero of energy.
    """
    examples = [one for one in read_examples(folder.labelled)[0] if "energy" in one.labels]
    if not examples:
        return []
    example = min(examples, key=lambda one: (len(one.atoms) < 3, len(one.atoms)))
    atoms = with_room_to_move(example.atoms)
    moved, size = shaken(atoms, _NUDGE, np.random.default_rng(0)), len(example.atoms)
    steps = (moved.positions - atoms.positions).reshape(-1, size, 3).mean(axis=0)
    work = np.sum(steps * example.labels.get("forces", 0.0))
    folder.notes["energy_foretold"] = float(example.labels["energy"] - work) / size
    folder.save_notes()
    moved.info["config_type"] = COMPARISON
    return [moved]


def check_comparison(folder: Folder) -> None:
    """Refuse to mix data with the answers of a reference that would label them otherwise."""
    foretold = folder.notes.get("energy_foretold")
    for atoms in folder.answered if foretold is not None else ():
        if atoms.info["config_type"] != COMPARISON:
            continue
        if abs(gap := atoms.get_potential_energy() / len(atoms) - foretold) > _SAME_ENERGY:
            raise GAPError(
                f"the reference's energy differs by {gap:+.3f} eV/atom from that in your labelled "
                "data, so the two cannot be fitted together. Give it the settings that made those "
                f"data, or start from structures with no labels. Then delete {folder.path}."
            )


def check_same_reference(reference: Reference, folder: Folder) -> None:
    """Refuse another calculator than that of the answers so far, and warn of other settings."""
    description = reference.description(folder.asked[0].copy())
    earlier = folder.notes.get("reference", description) if folder.answered else description
    if earlier.partition("(")[0] != description.partition("(")[0]:
        raise GAPError(
            f"the labels in {folder.path} are from {earlier}, and cannot be mixed with those of "
            f"{description}. Give that reference again, or give the model another name."
        )
    if earlier != description:
        warn(
            f"the labels so far are from {earlier}, and the next are from {description}. If that "
            "changes any energy, stop, and give the model another name."
        )
    folder.notes["reference"] = description
    folder.save_notes()


def _check_setup(folder: Folder) -> None:
    """Stop if no call has ever succeeded. Those calls are then not held against the budget."""
    if folder.failed and not folder.answered:
        count, first = len(folder.failed), next(iter(folder.failed.values())).info[FAILURE]
        folder.forget_failures()
        raise GAPError(
            f"all {count} calls of the reference have failed, the first with: {first}. Mend the "
            "reference, and run this again."
        )
