"""The learning curve and the report that a run leaves beside its model."""

import csv
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from ase_gap._support.atomic import replacing
from ase_gap.learning.active.final_fit import FinalFit
from ase_gap.learning.active.folder import Folder

REPORT_SECONDS = 30.0


class Point(NamedTuple):
    """One point of a learning curve: a model's errors on frames that it had not seen.

    Attributes
    ----------
    frames : how many frames the model had been fitted to.
    tested_on : which frames the errors are of, such as "round 3" or "held out".
    energy_rmse, force_rmse : in eV per atom and in eV/Å.
    """

    frames: int
    tested_on: str
    energy_rmse: float
    force_rmse: float

    @classmethod
    def of(cls, frames: int, tested_on: str, errors: Mapping[str, Any]) -> "Point":
        found = (errors["overall"].get(kind, {}) for kind in ("energy", "forces"))
        return cls(frames, tested_on, *(of_kind.get("rmse", float("nan")) for of_kind in found))


def curve_in(folder: Folder) -> list[Point]:
    return [Point(*point) for point in folder.notes.get("curve", {}).values()]


def write_results(
    run: Folder, final: FinalFit, curve: Sequence[Point], temperature: float | None, threads: int
) -> str:
    """Write the curve and the report. Return the verdict, with its checks and any doubts."""
    from ase_gap.learning.active.checking import comparisons_of  # these are slow to import
    from ase_gap.validation.assessment import HeldOut, assess
    from ase_gap.validation.report import figures, page
    from ase_gap.validation.verdict import in_brief

    folder = run.path
    with replacing(folder / "curve.csv") as scratch, scratch.open("w", newline="") as stream:
        csv.writer(stream).writerows([Point._fields, *curve])
    if picture := figures.learning_curve(curve) if curve else None:
        with replacing(folder / "curve.png") as scratch:
            scratch.write_bytes(picture)
    tested = HeldOut(final.earlier, final.unseen) if final.unseen else None
    found = assess(final.model, final.examples, temperature, REPORT_SECONDS, threads, tested)
    found = replace(found, comparisons=comparisons_of(final.model, run, threads))
    title = f"{folder.name.removesuffix('-learning')}, learnt for {found.temperature:g} K"
    page.write(folder / "report.html", title, found, picture)
    return in_brief(found)
