"""The last step of every model, whether it was fitted, extended, distilled or actively learnt.

The order is fixed. First the deviations are calibrated, since they are those of the terms alone.
Then comes all that changes the energy: the repulsive core, and then the fence. The grades follow,
and any deviations that rest on them. Only then is anything measured, so that a record always
describes the model that is handed over.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from ase_gap._support.threads import serial_blas
from ase_gap.data.labels import Example
from ase_gap.data.scores import prediction_for, remainders, score
from ase_gap.fitting.fence.building import boundaries_for, fence_for
from ase_gap.fitting.fence.networks import boundaries_of_mixtures
from ase_gap.fitting.joined_core import inside_the_data, with_core
from ase_gap.fitting.report import Reporter, errors_in_brief
from ase_gap.model import FenceTerm, GAPModel
from ase_gap.model.fence import leans
from ase_gap.model.posterior import Calibration, Posterior

#: Given the finished model, it returns entries for that model's `errors`.
Measurement = Callable[[GAPModel], Mapping[str, Any]]


def finish(
    model: GAPModel,
    examples: Sequence[Example],
    threads: int,
    *,
    calibration: Callable[[GAPModel], Posterior | None] | None = None,
    walls: Mapping[str, float] | None = None,
    fence: bool | Sequence[FenceTerm] = False,
    fenced_part: GAPModel | None = None,
    graded: bool = False,
    grade_calibration: Callable[[GAPModel], Calibration | None] | None = None,
    measurements: Sequence[Measurement] = (),
    report: Reporter | None = None,
) -> GAPModel:
    """Return the model with its deviations, its core, its fence and its records.

    Parameters
    ----------
    examples : the frames on which neither the core nor the fence may act.
    calibration : gives the posterior of the model's terms. With none, the model keeps its own.
    walls : for each pair "A-B", the furthest distance in Å at which the core may begin. With none,
        no core is added.
    fence : whether to build a fence, or one that was built earlier and still encloses the frames.
    fenced_part : what the fence is built for, with the errors that set its slope, if that is not
        the model as it was given.
    graded : whether it is to give extrapolation grades even if it gets no fence.
    grade_calibration : gives what turns those grades into deviations.
    """
    if calibration:
        with serial_blas():
            model = replace(model, posterior=calibration(model))
    if walls:
        model = with_core(model, inside_the_data(walls, examples))
    part = fenced_part or model
    if fence is True:
        (report or Reporter(False)).say("Building the fence…")
        fence = fence_for(part, examples, part.errors, threads)
    if fence or graded:
        boundaries = () if fence else boundaries_for(part, examples, threads)
        boundaries += tuple(boundaries_of_mixtures(part, examples))
        model = replace(model, fence=tuple(fence or model.fence), boundaries=boundaries)
    if grade_calibration and model.has_grades:
        model = replace(model, calibration=grade_calibration(model))
    records = {name: entry for measure in measurements for name, entry in measure(model).items()}
    return replace(model, errors={**model.errors, **records}) if records else model


def validation_on(held_out: Sequence[Example], report: Reporter, threads: int) -> list[Measurement]:
    """Return what records and prints a model's errors on held-out frames, if there are any."""

    def measure(model: GAPModel) -> dict[str, Any]:
        return {"validation": judged(model, "the held-out frames", held_out, report, threads)}

    return [measure] if held_out else []


def judged(
    model: GAPModel, title: str, examples: Sequence[Example], report: Reporter, threads: int
) -> dict[str, Any]:
    """Return a model's errors on frames that it has not seen. Print them, and the fence's part."""
    errors = score(remainders(model, examples, threads))
    report.say(errors_in_brief(title, errors, examples))
    if model.fence and report.verbose:
        leaning = sum(leans(prediction_for(model, (), one, threads)) for one in examples)
        line = f"The fence pushes on {leaning} of these {len(examples)} frames."
        if leaning and "forces" in errors["overall"]:
            plain = score(remainders(model.unfenced, examples, threads))
            fenced, unfenced = (one["overall"]["forces"]["rmse"] for one in (errors, plain))
            line += f" The force RMSE is {fenced:.4f} eV/Å with it, and {unfenced:.4f} without."
        report.say(line)
    return errors
