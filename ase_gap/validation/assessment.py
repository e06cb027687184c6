"""All that the report finds out about a model, as numbers."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ase_gap._support.arrays import Floats
from ase_gap._support.threads import serial_blas
from ase_gap.data.labels import Example
from ase_gap.data.scores import errors_and_deviations, predictions_for, score, subtract
from ase_gap.data.spreads import force_errors_by_element, shares_of_spread
from ase_gap.model import GAPModel
from ase_gap.model.fence import leans
from ase_gap.potential import DEVIATIONS
from ase_gap.validation.crystals import Crystal, crystals_in
from ase_gap.validation.probes.hunt import hunt
from ase_gap.validation.probes.landmarks import Landmarks
from ase_gap.validation.probes.watch import Outcome
from ase_gap.validation.spot_checks import Comparison


class HeldOut(NamedTuple):
    """Some of a model's training frames, and the model as it was before it had seen them."""

    model: GAPModel
    examples: Sequence[Example]


@dataclass(frozen=True, kw_only=True)
class Assessment:
    """How a model does on some labelled frames, and around them.

    Attributes
    ----------
    examples, misses : the frames with their labels, and with the model's errors in their place.
    errors, shares, by_element : their `score`, `shares_of_spread` and `force_errors_by_element`.
    deviations : their `errors_and_deviations`, which is empty for a model that gives none.
    n_leaning : how many of the frames lean on the fence.
    temperature : that of the probes' MD, in K.
    comparisons : its crystals' properties beside those of its reference, where that was asked.
    is_held_out : whether the errors are from before the model was fitted to these frames too.
    """

    model: GAPModel
    examples: Sequence[Example]
    misses: Sequence[Example]
    errors: dict[str, Any]
    shares: dict[str, float]
    by_element: dict[str, dict[str, float]]
    deviations: dict[str, Floats]
    n_leaning: int
    landmarks: Landmarks
    temperature: float
    outcomes: Sequence[Outcome]
    crystals: Sequence[Crystal]
    comparisons: Sequence[Comparison] = ()
    is_held_out: bool = False


def assess(
    model: GAPModel,
    examples: Sequence[Example],
    temperature: float | None,
    seconds: float,
    threads: int,
    held_out: HeldOut | None = None,
) -> Assessment:
    """Score the model and study its crystals, and then probe it for about so many `seconds`.

    The errors are those of what is `held_out`, if that is given.
    """
    landmarks = Landmarks(model, examples, threads)
    scored, examples = held_out or (model, examples)
    wanted = DEVIATIONS if model.has_deviations else ()
    predictions = predictions_for(scored, wanted, examples, threads)
    misses = list(map(subtract, examples, predictions))
    errors = score(misses)
    temperature = temperature or landmarks.hot
    with serial_blas():
        crystals = crystals_in(landmarks, threads)
    return Assessment(
        model=model,
        examples=examples,
        misses=misses,
        errors=errors,
        shares=shares_of_spread(errors, examples),
        by_element=force_errors_by_element(examples, misses),
        deviations=errors_and_deviations(examples, predictions) if wanted else {},
        n_leaning=sum(map(leans, predictions)),
        landmarks=landmarks,
        temperature=temperature,
        crystals=crystals,
        is_held_out=held_out is not None,
        outcomes=list(hunt(landmarks, temperature, time.monotonic() + seconds, threads)),
    )
