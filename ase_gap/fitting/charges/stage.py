"""The stage of a fit that learns its charges.

Constants come from least squares, and so do increments along the bonds of neutral inorganic matter.
Other increments, and a network of charges, are trained by gradient descent together with a
short-range network, which is then thrown away. From there on the charges are one more baseline. So
they go with any terms, and a compact model keeps them as they are.
"""

import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from ase import Atoms

from ase_gap._support.elements import symbols_of
from ase_gap._support.threads import serial_blas
from ase_gap.baselines.charge_increments import N_INCREMENTS
from ase_gap.baselines.learnt_charges import LearntCharges
from ase_gap.data.labels import Example
from ase_gap.data.noise import Noise
from ase_gap.data.spool import spread_over
from ase_gap.electrostatics.sharing import GUESS, N_OUTPUTS
from ase_gap.fitting.automatic import Reach, is_molecular
from ase_gap.fitting.charges.electronegativity import ELECTRONEGATIVITY
from ase_gap.fitting.charges.labels import CHARGES, DIPOLE, ChargeLabels, label_errors
from ase_gap.fitting.charges.recipe import Lengths, networks_for, steps_for_charges
from ase_gap.fitting.charges.refinement import QuickFit, Refinement
from ase_gap.fitting.charges.responses import IncrementResponse, NetworkResponse
from ase_gap.fitting.charges.student import ChargeStudent
from ase_gap.fitting.deep.recipe import lessons_and_checks
from ase_gap.fitting.deep.schedule import Budget
from ase_gap.fitting.deep.training import Training, atoms_in_a_batch
from ase_gap.fitting.descent.batches import Batch, sample_batch
from ase_gap.fitting.descent.loss import backpropagate
from ase_gap.fitting.report import Reporter
from ase_gap.fitting.request import Request
from ase_gap.fitting.running.checkpoint import Checkpointer
from ase_gap.geometry.copies import geometry_of
from ase_gap.potential import predict

_UNITS = {DIPOLE: "e Å", CHARGES: "e"}
_SHARE_OF_TIME = 0.3  # of a time limit
_FRAMES_FOR_THE_SIGN, _SECONDS_OF_REFINING = 20, 15.0
_MOST_ELEMENTS_FOR_INCREMENTS = 8  # since each pair of them has its own
_WIDER = 1.12  # than the usual Gaussians, which spares the mesh nearly a third of its points
_FRAMES_TIMED, _SECONDS_OF_AN_UPDATE = 6, 0.003


def learn_charges(
    examples: Sequence[Example],
    labels: ChargeLabels,
    noise: Noise,
    cutoff: float,
    request: Request,
    checkpointer: Checkpointer,
    fit: QuickFit,
    threads: int,
) -> LearntCharges:
    """Return the charges for terms of this `cutoff`, in Å. The examples are net of any baseline."""
    lessons, checks, unseen = lessons_and_checks(examples, noise, labels.lesson)
    report = Reporter(request.verbose)
    report.say(f"Learning charges. {len(unseen)} frames validate them.")
    lengths = Lengths.of(examples, cutoff)
    seconds = 60 * _SHARE_OF_TIME * (request.time_limit or np.inf)
    budget = Budget(steps_for_charges(lessons), seconds)

    def training() -> Training:
        return Training(student, lessons, checks, budget, request.seed, threads)

    student = _student(lessons, labels, lengths, request.seed)
    if checkpointer.holds_other_training(lambda: training().state()):
        student = _student(lessons, labels, lengths, request.seed, as_before=True)
    sample = [lesson.atoms for lesson in spread_over(lessons, _FRAMES_FOR_THE_SIGN)]
    quick_fit = partial(fit, reach=Reach(lengths.cutoff_factor))
    if refinement := Refinement.on(lessons, quick_fit, request.seed, threads):
        constant = refinement.of(student.learnt(labels.totals))
        constant = constant if any(labels.counts.values()) else _with_usual_signs(constant, sample)
        if found := _without_training(constant, labels, refinement):
            return _kept(found, checks, checkpointer, report)
        student.start_from(constant.offsets[:, GUESS])
    training().run_saving(report, "charges", checkpointer)
    charges = student.learnt(labels.totals)
    if not _is_demanding(labels):  # else they must stay as all their labels have made them
        if refinement:
            charges = refinement.simpler_of(constant, refinement.of(charges))
        charges = _with_usual_signs(charges, sample)
    return _kept(charges, checks, checkpointer, report)


def _without_training(
    constant: LearntCharges, labels: ChargeLabels, refinement: Refinement
) -> LearntCharges | None:
    """Return the `constant` charges or their increments, if least squares can settle the matter."""
    if not _is_demanding(labels) and refinement.leaves_nothing(constant):
        return constant
    if not _needs_no_training(labels, constant.descriptor.named_elements):
        return None
    blank = np.zeros((len(constant.offsets), len(constant.offsets), N_INCREMENTS))
    return refinement.simpler_of(constant, refinement.of(replace(constant, increments=blank)))


def _kept(
    charges: LearntCharges, checks: Sequence[Example], checkpointer: Checkpointer, report: Reporter
) -> LearntCharges:
    checkpointer.keep_charges(charges)
    if report.verbose:
        report.say(_summary(charges, checks))
    return charges


def seconds_to_learn(
    examples: Sequence[Example],
    labels: ChargeLabels,
    elements: Sequence[str],
    cutoff: float,
    threads: int,
) -> float:
    """Estimate how long `learn_charges` takes, by timing its gradient on a few frames."""
    if _needs_no_training(labels, elements):
        return _SECONDS_OF_REFINING
    few = [labels.lesson(example) for example in spread_over(examples, _FRAMES_TIMED)]
    student = _student(few, labels, Lengths.of(examples, cutoff), 0)
    batch = Batch.of(few, student.cutoff)
    with serial_blas():
        for _ in range(2):  # the first may have to compile
            start = time.perf_counter()
            backpropagate(student.sweep_for(student.blank_gradient()), batch, lambda found: found)
    by_atom = (time.perf_counter() - start) / len(batch.frames)
    in_a_batch = atoms_in_a_batch(sum(len(one.atoms) for one in examples), len(examples))
    step = by_atom * in_a_batch / min(threads, 2) + _SECONDS_OF_AN_UPDATE
    return steps_for_charges(examples) * step + _SECONDS_OF_REFINING


def _with_usual_signs(charges: LearntCharges, sample: Sequence[Atoms]) -> LearntCharges:
    """Make the more electronegative atoms the negative ones. Energies cannot tell that."""
    frames = (geometry_of(atoms) for atoms in sample)  # as if they were neutral
    found = np.concatenate([predict(charges, atoms).extras[CHARGES] for atoms in frames])
    is_upside_down = found @ ELECTRONEGATIVITY[np.concatenate([one.numbers for one in sample])] > 0
    signs = np.where(np.arange(N_OUTPUTS) == GUESS, -1 if is_upside_down else 1, 1)
    increments = None if charges.increments is None else signs[GUESS] * charges.increments
    read_out, offsets = signs * charges.read_out, signs * charges.offsets
    return replace(charges, read_out=read_out, offsets=offsets, increments=increments)


def _is_demanding(labels: ChargeLabels) -> bool:
    """Whether there is more to learn from than the energies and forces of neutral frames."""
    return any(labels.totals) or any(labels.counts.values())


def _suits_increments(elements: Sequence[str]) -> bool:
    """Whether charge that flows along bonds will do, as in salts and oxides, with no network."""
    return not is_molecular(elements) and 1 < len(elements) <= _MOST_ELEMENTS_FOR_INCREMENTS


def _needs_no_training(labels: ChargeLabels, elements: Sequence[str]) -> bool:
    """Whether least squares alone will find the charges."""
    return not _is_demanding(labels) and _suits_increments(elements)


def _student(
    lessons: Sequence[Example],
    labels: ChargeLabels,
    lengths: Lengths,
    seed: int,
    as_before: bool = False,
) -> ChargeStudent:
    """Return the cheapest that suits the data, or the one that an earlier release would train.

    Only a checkpoint from such a release needs that. Increments that are trained get wider
    Gaussians, since the mesh is most of their cost. Those would bias what least squares finds, and
    the pull between charged molecules.
    """
    sample = sample_batch(lessons, lengths.cutoff, rng := np.random.default_rng(seed))
    elements = symbols_of(sample.near.numbers)
    if as_before:
        is_network, is_large = True, _is_demanding(labels)
    else:
        is_network = not _suits_increments(elements)
        is_large = is_network and bool(any(labels.totals) or labels.counts.get(CHARGES))
    is_wide = not is_network and _is_demanding(labels)
    width = round(_WIDER * lengths.width, 2) if is_wide else lengths.width
    networks = networks_for(elements, lengths, is_large)
    response = NetworkResponse if is_network else IncrementResponse
    with serial_blas():
        return ChargeStudent(*networks, width, sample, rng, response)


def _summary(charges: LearntCharges, checks: Sequence[Example]) -> str:
    """Give each element's charges on the validation frames, and the errors against any labels."""
    by_element, errors = defaultdict[str, list[float]](list), defaultdict[str, list[float]](list)
    for atoms in (check.atoms for check in checks):
        found = predict(charges, atoms).extras[CHARGES]
        for element, charge in zip(atoms.symbols, found, strict=True):
            by_element[element].append(charge)
        for kind, missed in label_errors(atoms, found).items():
            errors[kind].extend(missed)
    each = (f"{name} {np.mean(q):+.2f} ± {np.std(q):.2f}" for name, q in sorted(by_element.items()))
    misses = (
        f" The RMSE of the {kind} is {np.sqrt(np.mean(np.square(values))):.3f} {_UNITS[kind]}."
        for kind, values in errors.items()
    )
    return f"Charges on those frames: {', '.join(each)} e.{''.join(misses)}"
