"""Set a finished compact model against the full one, on every frame that was given."""

from collections.abc import Iterator, Sequence
from typing import Any

from ase_gap._support.errors import abridge, warn
from ase_gap._support.threads import ordered_map
from ase_gap.data.labels import Example
from ase_gap.data.scores import remainder, rms_by_kind, score
from ase_gap.fitting.compact.teacher import Differences, lesson_on
from ase_gap.model import GAPModel

_RUINED = 10  # times what is allowed on average, beyond the size of the frame's own forces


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
