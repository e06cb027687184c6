"""The answer to "can I trust it?", with its reasons."""

import math
from collections.abc import Iterator
from enum import IntEnum
from itertools import groupby
from typing import NamedTuple

import numpy as np
from ase.symbols import symbols2numbers

from ase_gap._support.errors import abridge
from ase_gap.baselines.charge_potential import charges_in
from ase_gap.data.scores import coverage
from ase_gap.data.spreads import DOUBTFUL_SHARE, POOR_SHARE
from ase_gap.geometry.bodies import NON_METALS
from ase_gap.validation.assessment import Assessment
from ase_gap.validation.probes import wording
from ase_gap.validation.probes.kinds import DYNAMICS
from ase_gap.validation.spot_checks import ELASTIC, LATTICE, PHONON

_LEAST_COVERAGE = 0.85
_FEWEST_ATOMS, _FEWEST_ENERGIES = 10, 5  # to judge an element by, and the energies
_HEAVY_LEANING = 0.01  # eV per atom, on average over a run
_OFTEN = 0.05  # of the frames
#: For each kind of Comparison, the error that calls for care, and how to say what it is a share of.
_TOLERATED = {
    LATTICE: (0.003, "{:.2%}"),
    ELASTIC: (0.1, "{:.1%}"),
    PHONON: (0.03, "{:.1%} of the highest frequency, in one small supercell"),
}


class Grade(IntEnum):
    """How much a finding speaks against a model."""

    GOOD = 0
    NOTE = 1
    CAUTION = 2
    PROBLEM = 3


class Reason(NamedTuple):
    grade: Grade
    text: str


def verdict_on(found: Assessment) -> tuple[Reason, list[Reason]]:
    """Return the verdict, which the worst reason decides, and the reasons from the worst down."""
    judges = _accuracy, _probes, _deviations, _crystals, against_the_reference, _evidence
    reasons = [reason for judge in judges for reason in judge(found)]
    reasons.sort(key=lambda reason: -reason.grade)
    if (worst := reasons[0].grade) == Grade.PROBLEM:
        return Reason(worst, "Do not trust it yet."), reasons
    if worst == Grade.CAUTION:
        return Reason(worst, "Use it with care."), reasons
    return Reason(Grade.GOOD, "Nothing here speaks against it, for structures like these."), reasons


def in_brief(found: Assessment) -> str:
    """Return the verdict, with a line for each doubt and for each check against a reference."""
    (verdict, reasons), checks = verdict_on(found), list(against_the_reference(found))
    shown = [f"  {one.text}" for one in reasons if one.grade > Grade.NOTE or one in checks]
    return "\n".join([f"Verdict: {verdict.text}", *shown])


def _grade_of(share: float) -> Grade:
    if share > POOR_SHARE:
        return Grade.PROBLEM
    return Grade.CAUTION if share > DOUBTFUL_SHARE else Grade.GOOD


def _accuracy(found: Assessment) -> Iterator[Reason]:
    advice = " Check the labels, or try a larger preset, richer terms or more data."
    if (share := found.shares.get("forces")) is None:
        yield Reason(Grade.CAUTION, "These frames have no forces to speak of, so none were tested.")
    else:
        text = f"The error of the forces is {share:.1%} of the forces' own size."
        yield Reason(_grade_of(share), text + advice * (share > DOUBTFUL_SHARE))
    for element, errors in found.by_element.items():
        if errors["atoms"] >= _FEWEST_ATOMS and _grade_of(errors["share"]) > _grade_of(share or 0):
            yield Reason(
                Grade.CAUTION, f"On {element} atoms the force error is {errors['share']:.0%}."
            )
    if (share := found.shares.get("energy")) is not None:
        # Frames of one short run have little spread, and do not show that the energies are poor.
        enough = found.errors["overall"]["energy"]["count"] >= _FEWEST_ENERGIES
        grade = min(_grade_of(share), Grade.CAUTION if enough else Grade.NOTE)
        yield Reason(grade, f"The error of the energies is {share:.1%} of their own spread.")


def _probes(found: Assessment) -> Iterator[Reason]:
    holes = [outcome for outcome in found.outcomes if outcome.hole]
    text = wording.conclusion(found.outcomes, bool(found.model.fence))
    yield Reason(Grade.PROBLEM if holes else Grade.GOOD, text)
    runs = [one for one in found.outcomes if one.kind == DYNAMICS and one.progress]
    if (share := max((np.mean(one.fence_energies) for one in runs), default=0)) > _HEAVY_LEANING:
        yield Reason(
            Grade.CAUTION,
            f"MD at {found.temperature:g} K leaned on the fence by up to {1000 * share:.0f} "
            "meV/atom, so it is biased there. Add hotter frames if you need that temperature.",
        )
    if found.n_leaning:
        yield Reason(
            Grade.CAUTION if found.n_leaning > _OFTEN * len(found.examples) else Grade.NOTE,
            f"The fence's bias is in the errors of {found.n_leaning} of these "
            f"{len(found.examples)} frames: the training data hold nothing like them.",
        )
    if strayed := wording.straying(found.outcomes):
        yield Reason(Grade.CAUTION, strayed)
    elif not found.model.fence and not holes:
        yield Reason(Grade.NOTE, "It has no fence, so nothing keeps a longer run out of a hole.")


def _deviations(found: Assessment) -> Iterator[Reason]:
    if "forces" not in found.deviations:
        return
    share = coverage(found.deviations["forces"])
    text = f"{share:.1%} of the force errors lie within two predicted deviations"
    if share < _LEAST_COVERAGE:
        yield Reason(Grade.CAUTION, f"Only {text}, so it is surer than it should be.")
    else:
        yield Reason(Grade.GOOD, f"{text}, where the aim is 95%.")


def _crystals(found: Assessment) -> Iterator[Reason]:
    if unstable := [crystal.name for crystal in found.crystals if not crystal.is_stable]:
        yield Reason(
            Grade.CAUTION,
            f"It makes {abridge(unstable)} unstable, by its elastic constants or its phonons. "
            "If that is wrong, add strained and rattled cells of it.",
        )
    if stable := [crystal.name for crystal in found.crystals if crystal.is_stable]:
        yield Reason(Grade.GOOD, f"It keeps {abridge(stable)} stable against strains and phonons.")


def against_the_reference(found: Assessment) -> Iterator[Reason]:
    """Give the worst of each kind of property, for each crystal that the reference has checked."""
    for (crystal, kind), rows in groupby(found.comparisons, lambda row: (row.crystal, row.kind)):
        worst, (tolerated, share) = max(rows, key=lambda row: row.error), _TOLERATED[kind]
        is_off = not worst.error <= tolerated
        yield Reason(
            Grade.CAUTION if is_off else Grade.GOOD,
            f"Against the reference, it misses the {kind} of {crystal} by up to "
            f"{share.format(worst.error)}: {worst.name} is {worst.model:.4g} {worst.unit} for "
            f"{worst.reference:.4g}." + " More calls or a larger preset may mend that." * is_off,
        )
        if kind == PHONON and _is_polar(crystal) and not charges_in(found.model):
            yield Reason(
                Grade.CAUTION,
                f"{crystal} is probably polar. A model with no charges then has no LO-TO "
                "splitting, and misses the longest optical waves, which that supercell may lack.",
            )


def _is_polar(formula: str) -> bool:
    numbers = set(symbols2numbers(formula))
    return len(numbers) > 1 and not numbers.isdisjoint(NON_METALS)


def _evidence(found: Assessment) -> Iterator[Reason]:
    """Say what these frames, and the training frames, cannot show."""
    here, trained = found.errors["overall"], found.model.errors.get("overall", {})
    shared = [kind for kind in ("energy", "forces") if kind in here and kind in trained]
    if shared and all(
        math.isclose(here[k]["mae"], trained[k]["mae"], rel_tol=1e-3) for k in shared
    ):
        yield Reason(
            Grade.CAUTION,
            "These are its training frames, so the errors flatter it. Report on frames that it "
            "has not seen, or fit with --validate 0.1.",
        )
    if found.model.settings.get("e0") in ("fit", "average", "no energies"):
        yield Reason(
            Grade.NOTE,
            "Its e0 does not come from isolated atoms, so its dissociation and cohesive energies "
            "may mean nothing.",
        )
