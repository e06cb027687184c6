"""Learn the channels of a mixed SOAP from the labels, before a fit chooses its sparse points.

A small site model is trained by gradient descent for the purpose. The fit takes over its descriptor
and its few points, and is an ordinary sparse Gaussian process from then on.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from operator import attrgetter
from typing import Any

import numpy as np

from ase_gap._support.errors import GAPError
from ase_gap._support.threads import serial_blas
from ase_gap.data.holdout import held_out
from ase_gap.data.labels import Example
from ase_gap.data.noise import Noise
from ase_gap.data.spool import Mapped, Spool
from ase_gap.descriptors.mixed_soap import MixedSOAP
from ase_gap.fitting.compact.student import Student
from ase_gap.fitting.compact.training import steps_for, train
from ase_gap.fitting.descent.batches import sample_batch
from ase_gap.fitting.descent.importance import Importance
from ase_gap.fitting.report import Reporter
from ase_gap.model import FittedTerm, Term

_UNSEEN = 0.15
_DECAY = 0.25  # real labels are far fewer than a compaction's
_POINTS, _PASSES, _STEPS_FOR_A_CHANNEL = 32, 80, 50


def unlearnt(terms: Sequence[Term]) -> list[MixedSOAP]:
    """Return the distinct mixed SOAPs that have no mixing yet, each for all of its centres."""
    mixed = (term.descriptor for term in terms if isinstance(term.descriptor, MixedSOAP))
    return list(dict.fromkeys(replace(soap, centres=None) for soap in mixed if soap.mixing is None))


def seen_and_unseen(
    terms: Sequence[Term], examples: Sequence[Example], seed: int
) -> tuple[list[int], list[int]]:
    """Split the frames' indices into those that train the channels, and 15% that are held out.

    Channels and sparse points adapt to the frames that they come from, so a fit's errors on those
    frames are too small even under cross-validation. Only the held-out frames can calibrate its
    standard deviations. None is held out unless every term has channels to learn.
    """
    unseen = []
    if all(unlearnt([term]) for term in terms):
        with suppress(GAPError):  # there may be too few
            unseen = held_out(Mapped(attrgetter("atoms"), examples), _UNSEEN, seed)
    return np.setdiff1d(np.arange(len(examples)), unseen).tolist(), unseen


def steps_to_learn(descriptor: MixedSOAP, n_atoms: float, n_frames: int) -> int:
    """Return how many steps of gradient descent its channels get on so much data."""
    return steps_for(n_atoms, n_frames, _PASSES, _STEPS_FOR_A_CHANNEL * sum(descriptor.channels))


def learn_channels(
    terms: Sequence[Term], examples: Sequence[Example], noise: Noise, seed: int, report: Reporter
) -> dict[int, FittedTerm]:
    """Train a small model for each mixed SOAP. Return its terms by their index in `terms`."""
    learnt: dict[int, FittedTerm] = {}
    for blank in unlearnt(terms):
        lessons = Spool(map(Importance(noise, examples).given_to, examples))
        rng = np.random.default_rng(seed)
        steps = steps_to_learn(blank, sum(len(one.atoms) for one in examples), len(examples))
        with serial_blas():
            student = Student(blank, _POINTS, sample_batch(lessons, blank.cutoff, rng), rng)
            train(student, lessons, steps, rng, report, "channels", _DECAY)
            small: Any = student.model()
        for found in small.terms:
            copy = replace(blank, centres=found.descriptor.centres)
            learnt |= {index: found for index, term in enumerate(terms) if term.descriptor == copy}
    return learnt


def on_learnt_channels(terms: Sequence[Term], learnt: Mapping[int, FittedTerm]) -> list[Term]:
    """Return the terms with their learnt descriptors."""
    return [
        replace(term, descriptor=learnt[index].descriptor) if index in learnt else term
        for index, term in enumerate(terms)
    ]


def with_learnt_points(
    terms: Sequence[FittedTerm], learnt: Mapping[int, FittedTerm]
) -> list[FittedTerm]:
    """Put the learnt points in place of some chosen ones, since a few do the work of hundreds."""
    terms = list(terms)
    for index, student_term in learnt.items():
        if (chosen := terms[index]).size > student_term.size:
            points = np.array(chosen.sparse_points)
            lengths = np.linalg.norm(student_term.sparse_points, axis=1, keepdims=True)
            points[np.arange(student_term.size) * len(points) // student_term.size] = (
                student_term.sparse_points / lengths
            )
            terms[index] = replace(chosen, sparse_points=points)
    return terms
