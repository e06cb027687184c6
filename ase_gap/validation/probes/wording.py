"""The probes' outcomes in plain words, for the terminal and the report alike."""

from collections.abc import Sequence

import numpy as np

from ase_gap.validation.probes.kinds import DIMER, DYNAMICS, RELAXATION, SCALING
from ase_gap.validation.probes.watch import Outcome

_NOTICEABLE = -0.05  # eV per atom


def heading(kind: str, temperature: float) -> str:
    return {
        DIMER: "Dimers, pushed together",
        SCALING: "Compression and expansion",
        RELAXATION: "Relaxed random structures",
        DYNAMICS: f"MD at {temperature:g} K",
    }[kind]


def finding(outcome: Outcome) -> str:
    """Say what a probe found, and how far it got."""
    if outcome.obstacle and not outcome.progress:
        return f"not run, since {outcome.obstacle}"
    progress, last = outcome.progress, outcome.progress[-1]
    if outcome.hole:
        when = {
            DIMER: "",
            SCALING: f" at {last:.0%} of its volume",
            RELAXATION: f" after {last:.0f} steps",
            DYNAMICS: f" after {last:.2f} ps",
        }
        return f"HOLE{when[outcome.kind]}: {outcome.hole}."
    height = f"{outcome.energies[-1]:+.2f} eV/atom from the floor"
    if outcome.energies[-1] < _NOTICEABLE:
        height += ", which is within the floor's own uncertainty"
    extent = {
        DIMER: "within reach",
        SCALING: f"from {min(progress):.0%} to {max(progress):.0%} of its volume",
        RELAXATION: f"in {last:.0f} steps, ending {height}",
        DYNAMICS: f"in {last:.2f} ps",
    }
    return f"no hole {extent[outcome.kind]}."


def leaning(outcome: Outcome, is_fenced: bool) -> str:
    """Say how far a probe leaned on the fence or, if there is none, how far it left the data."""
    if outcome.kind == DIMER or not outcome.progress:
        return ""
    if not is_fenced:
        far = f"It went {outcome.novelty:.1f} times as far out as the data."
        return far if outcome.novelty > 1.05 else "It stayed among the data."
    energies = 1000 * np.array(outcome.fence_energies)
    if not outcome.n_leaning:
        return "It never leaned on the fence."
    if outcome.kind == RELAXATION:
        return f"The fence's share went from {energies[0]:.0f} to {energies[-1]:.0f} meV/atom."
    if outcome.kind == SCALING:
        return f"The fence gave up to {energies.max():.0f} meV/atom."
    share = outcome.n_leaning / len(energies)
    return f"It leaned on the fence {share:.0%} of the time, by {energies.mean():.1f} meV/atom."


def straying(outcomes: Sequence[Outcome]) -> str | None:
    """Warn of MD that went far from the data, even if it has not found a hole yet."""
    runs = [one for one in outcomes if one.kind == DYNAMICS and one.has_strayed and not one.hole]
    if not runs:
        return None
    return (
        f"MD went up to {max(run.novelty for run in runs):.0f} times as far out as the data, with "
        "no fence to hold it. A longer run may well find a hole there."
    )


def conclusion(outcomes: Sequence[Outcome], is_fenced: bool) -> str:
    """Say what all of the probes amount to, and what to do about it."""
    ran = [outcome for outcome in outcomes if outcome.progress]
    if not (holes := sum(outcome.hole is not None for outcome in outcomes)):
        return f"None of {len(ran)} probes found a hole. They were short, so that is no proof."
    remedy = "" if is_fenced else " Or refit with --fence, which closes most holes at once."
    return (
        f"{holes} of {len(ran)} probes found a hole, into which MD or a relaxation can fall. Label "
        f"the doubtful structures that `ase-gap check` writes, and refit with them.{remedy}"
    )
