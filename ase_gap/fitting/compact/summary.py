"""What a compaction tells its user: its progress, and how near the full model it has come."""

import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ase_gap._support.errors import abridge, warn
from ase_gap._support.threads import ordered_map
from ase_gap.data.label_kinds import KINDS
from ase_gap.data.labels import Example
from ase_gap.data.scores import remainder, remainders, rms_by_kind, score
from ase_gap.data.spool import spread_over
from ase_gap.fitting.compact.teacher import Differences, lesson_on
from ase_gap.fitting.report import aligned
from ase_gap.geometry.shaking import grown
from ase_gap.model import GAPModel
from ase_gap.potential import predict

_ATOMS_TIMED, _TURNS = 500, 7
_FRAMES_COMPARED = 500
_RUINED = 10  # times what is allowed on average, beyond the size of the frame's own forces


def search_heading(tolerance: float, is_default: bool) -> str:
    origin = ", to suit the model's own error" * is_default
    return (
        f"Seeking the smallest size whose forces on held-out frames are within {tolerance:g} eV/Å "
        f"of the full model's{origin}. The mean differences are:"
    )


def out_of_reach(tolerance: float, best: Differences) -> str:
    return (
        f"No size came within {tolerance:g} eV/Å in its short trial. The best differed by {best} "
        "on held-out frames, and is now trained for longer. More frames may help, and they need no "
        "labels."
    )


def record_line(record: Mapping[str, Any]) -> str:
    """Describe what a compact model's ``errors["compaction"]`` holds."""
    tolerance, trial = record["tolerance"], Differences(record["energy"], record["forces"])
    verdict = ", which misses the tolerance" * (trial.as_force > tolerance)
    line = (
        f"Compacted to a tolerance of {tolerance:g} eV/Å. On held-out frames its trial differed "
        f"from the full model by {trial}{verdict}."
    )
    if written := record.get("written"):  # older files have none
        line += (
            f"\nOn the frames that it learnt from, the finished model differs by "
            f"{Differences(written['energy'], written['forces'])} "
            f"(force RMS {written['forces_rmse']:.4f} eV/Å)."
        )
    return line


def before_and_after(
    full: GAPModel, compact: GAPModel, examples: Sequence[Example], threads: int
) -> str:
    """Return a table of the two models' sizes, costs and errors on these frames."""
    models, frames = (full, compact), spread_over(examples, _FRAMES_COMPARED)
    n_atoms, costs = _costs(models, examples)
    rows = [
        ["", "full", "compact"],
        ["points", *(str(sum(term.size for term in model.terms)) for model in models)],
        [f"µs per atom, for {n_atoms} atoms on one thread", *(f"{cost:.1f}" for cost in costs)],
        *error_rows("these frames", models, frames, threads),
    ]
    return (
        f"{aligned(rows)}\nThe compact model is {costs[0] / costs[1]:.1f} times as fast.\n"
        f"{record_line(compact.errors['compaction'])}"
    )


def error_rows(
    title: str, models: Sequence[GAPModel], examples: Sequence[Example], threads: int
) -> list[list[str]]:
    """Return a row for each kind of label that the frames have, with each model's MAE."""
    if not any(example.labels for example in examples):
        return []
    scores = [score(remainders(entry, examples, threads))["overall"] for entry in models]
    return [
        [
            f"MAE on {title}: {kind.heading}",
            *(f"{entry[name]['mae'] * kind.scale:.{kind.digits}f}" for entry in scores),
        ]
        for name, kind in KINDS.items()
        if name in scores[0]
    ]


def _costs(models: Sequence[GAPModel], examples: Sequence[Example]) -> tuple[int, Any]:
    """Time the models in turns, on a large frame. Return its size, and their µs an atom."""
    frames = (example.atoms for example in spread_over(examples, 20))
    atoms, times = grown(max(frames, key=len), _ATOMS_TIMED), np.empty((_TURNS, len(models)))
    for turn, index in np.ndindex(times.shape):
        start = time.perf_counter()
        predict(models[index], atoms)
        times[turn, index] = time.perf_counter() - start
    return len(atoms), 1e6 * np.median(times, axis=0) / len(atoms)


def compare_with_teacher(
    compact: GAPModel, full: GAPModel, examples: Sequence[Example], allowed: float, threads: int
) -> dict[str, Any]:
    """Return the mean differences and the forces' RMS difference, and warn if they are large.

    `allowed` is in eV/Å, as a tolerance is.
    """
    ruined = []

    def compare(example: Example) -> tuple[Example, Example]:
        lesson = lesson_on(full, example, example.atoms)
        return lesson, remainder(compact, lesson)

    def misses() -> Iterator[Example]:
        for lesson, miss in ordered_map(compare, examples, threads):
            (size,), (error,) = rms_by_kind(lesson, ["forces"]), rms_by_kind(miss, ["forces"])
            if not error <= size + _RUINED * allowed:
                ruined.append(lesson.place)
            yield miss

    found = score(misses())["overall"]
    mean = Differences(found["energy"]["mae"], found["forces"]["mae"])
    if ruined:
        warn(
            f"the compact model's forces are far from the full model's in {abridge(ruined, 3)}. "
            "Give more frames like those, which need no labels, or a smaller tolerance."
        )
    elif mean.as_force > allowed:
        warn(f"the last training went astray, and differs by {mean}. Try another seed.")
    return {**mean._asdict(), "forces_rmse": found["forces"]["rmse"]}
