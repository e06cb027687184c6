"""Learn a deep descriptor's network from the labels, before a fit chooses its sparse points."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ase_gap._support.threads import serial_blas
from ase_gap.data.labels import Example
from ase_gap.data.noise import Noise
from ase_gap.descriptors.deep.descriptor import DeepDescriptor
from ase_gap.fitting.deep.collisions import collisions_for
from ase_gap.fitting.deep.recipe import (
    carried_over,
    deep_term_of,
    lessons_and_checks,
    steps_to_train,
)
from ase_gap.fitting.deep.schedule import Budget
from ase_gap.fitting.deep.student import DeepStudent
from ase_gap.fitting.deep.training import Training
from ase_gap.fitting.deep.validation import Validation
from ase_gap.fitting.descent.batches import sample_batch
from ase_gap.fitting.report import Reporter
from ase_gap.fitting.request import Request
from ase_gap.fitting.running.checkpoint import Checkpointer
from ase_gap.model import Term
from ase_gap.potential import Potential

# How long the rest of a fit takes, in passes of training through the data.
_PASSES_AFTER = 10.0


class LearntNetwork(NamedTuple):
    """What a training gives.

    Attributes
    ----------
    unseen, validation : the indices of the frames that it did not learn, and its errors on those.
    overfits : whether those errors stalled so early that it began again under a prior.
    """

    descriptor: DeepDescriptor
    unseen: Sequence[int]
    validation: Validation
    overfits: bool

    def put_into(self, terms: Sequence[Term]) -> list[Term]:
        """Return the terms with this network in place of the one that was to be learnt."""
        return [replace(t, descriptor=self.descriptor) if _is_blank(t) else t for t in terms]


def has_network_to_learn(terms: Sequence[Term]) -> bool:
    return any(map(_is_blank, terms))


def learn_network(
    terms: Sequence[Term],
    examples: Sequence[Example],
    baseline: Potential | None,
    noise: Noise,
    request: Request,
    checkpointer: Checkpointer,
    threads: int,
    began: float,
) -> LearntNetwork:
    """Train the network of one of the terms on these examples, which are net of e0 and `baseline`.

    The time limit counts from `began`, by `time.monotonic`.
    """
    blank: Any
    (blank,) = (term.descriptor for term in terms if _is_blank(term))
    lessons, checks, unseen = lessons_and_checks(examples, noise)
    report = Reporter(request.verbose)
    rng, first, read_out = np.random.default_rng(request.seed), blank, None
    if request.start_from is not None:
        first, read_out = carried_over(deep_term_of(request.start_from), blank)
    report.say(
        f"Training a network of {blank.architecture}, with a cutoff of {blank.cutoff:g} Å. "
        f"{len(unseen)} frames validate it."
    )
    with serial_blas():
        student = DeepStudent(first, read_out, sample_batch(lessons, blank.cutoff, rng), rng)
    steps = steps_to_train(sum(len(lesson.atoms) for lesson in lessons), len(lessons))
    seconds = 60 * (request.time_limit or np.inf) - (time.monotonic() - began)
    budget = Budget(steps, seconds, _PASSES_AFTER)
    collisions = collisions_for(lessons, student.descriptor().morse, baseline, request.seed)
    training = Training(student, lessons, checks, budget, request.seed, threads, collisions)
    found = training.run_saving(report, "training", checkpointer)
    report.say(f"{training.ending} The network's validation RMSE is {found}.")
    return LearntNetwork(student.descriptor(), unseen, found, training.has_restarted)


def _is_blank(term: Term) -> bool:
    return isinstance(term.descriptor, DeepDescriptor) and term.descriptor.parameters is None
