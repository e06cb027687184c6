"""The four kinds of probe. Each takes a start and a deadline, and returns its Outcome."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from ase import Atoms, units

from ase_gap._support.errors import GAPError
from ase_gap.geometry.bodies import assembled, bodies_of
from ase_gap.geometry.copies import bare
from ase_gap.potential.base import dimer_curve
from ase_gap.validation.probes.barostat import STEPS_BETWEEN_MOVES, Barostat
from ase_gap.validation.probes.landmarks import Landmarks
from ase_gap.validation.probes.watch import Outcome, Watch, pair_name
from ase_gap.validation.trial_calculator import TrialCalculator, prediction_of

DIMER, SCALING, RELAXATION, DYNAMICS = "dimer", "scaling", "relaxation", "md"

_NEAREST, _DIMER_POINTS = 0.3, 150  # Å
_DIMER_WELL, _IMPASSABLE = 1.0, 10.0  # eV
_VOLUMES = np.geomspace(1, 0.6, 12), np.geomspace(1, 1.6, 12)[1:]
_RELAXATION_STEPS, _STEPS_BETWEEN_LOOKS = (20, 150), 5  # the fewest and the most
_RELAXED = 0.02  # eV/Å
_MD_STEPS_BETWEEN_LOOKS, _FEWEST_MD_STEPS, _LONGEST_MD = 20, 200, 10.0  # ps
_STRIDE, _LONGEST_STEP, _DAMPING = 0.015, 2.0, 200.0  # Å a step, fs and fs
_LARGE = 150  # atoms, beyond which even the fewest steps would take too long
_OVERTIME = 0.3  # of a run's time
_RUNAWAY = 5.0  # times the temperature that was asked for


class Start(NamedTuple):
    """A structure from which a probe sets out, and how to name it to the user."""

    title: str
    atoms: Atoms


def dimer(landmarks: Landmarks, pair: tuple[int, int]) -> Outcome:
    """Look for a well that two lone atoms can reach, inside the shortest distance of the data."""
    outcome, model = Outcome(DIMER, pair_name(pair)), landmarks.model
    reach, shortest = max(model.reach_among(np.array(pair)), 3.0), landmarks.shortest(pair)
    r = np.linspace(_NEAREST, reach, _DIMER_POINTS)
    try:
        fenced, plain = (
            dimer_curve(form, pair, np.append(r, 10 * reach))[0] for form in (model, model.unfenced)
        )
    except GAPError as error:
        outcome.obstacle = str(error)
        return outcome
    energies = fenced[:-1] - plain[-1]
    outcome.progress, outcome.energies = r.tolist(), energies.tolist()
    outcome.fence_energies = (fenced - plain)[:-1].tolist()

    inwards = np.flatnonzero(r <= max(shortest, _NEAREST))[::-1]
    rise = energies[inwards] - energies[inwards[0]]
    reachable = inwards[np.maximum.accumulate(rise) < _IMPASSABLE]
    lowest = reachable[energies[reachable].argmin()]
    if (depth := min(energies[inwards[0]], 0) - energies[lowest]) > _DIMER_WELL:
        outcome.hole = (
            f"inside {shortest:.2f} Å, where the data end, the energy falls by {depth:.1f} eV at "
            f"{r[lowest]:.2f} Å"
        )
        outcome.doubtful = Atoms(pair, [(0, 0, 0), (max(r[lowest], 0.6 * shortest), 0, 0)])
        outcome.novelty = landmarks.novelty(outcome.doubtful)
    return outcome


def scaling(landmarks: Landmarks, start: Start) -> Outcome:
    """Compress a structure evenly, and then expand it."""
    outcome = Outcome(SCALING, start.title)
    with _watching(landmarks, outcome, start, move_freely=False) as (watch, atoms):
        for volume in np.concatenate(_VOLUMES).tolist():
            atoms.cell = start.atoms.cell * volume ** (1 / 3)
            atoms.positions = start.atoms.positions * volume ** (1 / 3)
            if watch.look(volume, atoms):
                break
    outcome.doubtful = outcome.doubtful if outcome.hole else None  # no run would go that far
    return outcome


def relaxation(
    landmarks: Landmarks, start: Start, deadline: float, cell_too: bool = True
) -> Outcome:
    """Relax the positions and, if asked to and where there is a stress, the cell."""
    from ase.filters import UnitCellFilter  # these are slow to import
    from ase.optimize import LBFGS

    outcome, (fewest, most) = Outcome(RELAXATION, start.title), _RELAXATION_STEPS
    with _watching(landmarks, outcome, start, move_freely=True) as (watch, atoms):
        has_stress = cell_too and atoms.pbc.all() and prediction_of(atoms).virial is not None
        optimiser = LBFGS(UnitCellFilter(atoms) if has_stress else atoms, logfile=None)
        done = watch.look(0, atoms)
        while not done:
            done = optimiser.run(_RELAXED, _STEPS_BETWEEN_LOOKS) or optimiser.nsteps >= most
            done |= optimiser.nsteps >= fewest and time.monotonic() > deadline
            done |= watch.look(optimiser.nsteps, atoms, in_passing=not done)
        if not outcome.hole:  # where it ends matters, and not the random start
            outcome.doubtful, outcome.novelty = bare(atoms), landmarks.novelty(atoms)
    return outcome


def dynamics(
    landmarks: Landmarks,
    start: Start,
    temperature: float,
    deadline: float,
    seed: int = 0,
    steps: int = _FEWEST_MD_STEPS,
    pressure: float | None = None,
) -> Outcome:
    """Run Langevin dynamics, with steps in which the lightest atoms move a set distance.

    It takes so many `steps` however late it is, or fewer for a large structure. A run that has
    strayed far from the data may go on past its time, since a hole is then likely. With a
    `pressure` in GPa, a periodic cell changes its volume to suit, if the model has a stress.
    """
    from ase.md.langevin import Langevin  # slow to import

    outcome, rng = Outcome(DYNAMICS, start.title), np.random.default_rng(seed)
    overtime = _OVERTIME * max(deadline - time.monotonic(), 0)
    bodies = bodies_of(start.atoms) if pressure is not None else []
    if bodies:
        start = Start(start.title, assembled(bodies, start.atoms))
    with _watching(landmarks, outcome, start, move_freely=True) as (watch, atoms):
        speeds = np.sqrt(units.kB * temperature / atoms.get_masses())
        atoms.set_velocities(rng.normal(size=(len(atoms), 3)) * speeds[:, None])
        step = min(_STRIDE / speeds.max(), _LONGEST_STEP * units.fs)
        friction = 1 / (_DAMPING * units.fs)
        md = Langevin(
            atoms, step, temperature_K=temperature, friction=friction, fixcm=False, rng=rng
        )
        if pressure is not None and atoms.pbc.all() and prediction_of(atoms).virial is not None:
            barostat = Barostat(atoms, list(map(len, bodies)), pressure, temperature)
            md.attach(barostat, STEPS_BETWEEN_MOVES)
        fewest = steps * min(1, _LARGE / len(atoms))
        hottest = _RUNAWAY * max(temperature, landmarks.hot)
        while not watch.look(elapsed := md.get_time() / (1000 * units.fs), atoms):
            if atoms.get_temperature() > hottest:
                watch.end_in(f"the temperature ran away to {atoms.get_temperature():.0f} K")
            end = deadline + overtime * outcome.has_strayed
            late = md.nsteps >= fewest and time.monotonic() > end
            if outcome.hole or late or elapsed >= _LONGEST_MD:
                break
            md.run(_MD_STEPS_BETWEEN_LOOKS)
    return outcome


@contextmanager
def _watching(
    landmarks: Landmarks, outcome: Outcome, start: Start, move_freely: bool
) -> Iterator[tuple[Watch, Atoms]]:
    """Yield a Watch and atoms to move. A model that fails where it has led them has a hole."""
    atoms = bare(start.atoms)
    atoms.calc = TrialCalculator(landmarks.model)
    watch = Watch(landmarks, outcome, atoms, move_freely)
    try:
        yield watch, atoms
    except GAPError as error:
        if move_freely and outcome.progress:
            watch.end_in(f"the run broke down ({str(error).rstrip('.')})")
        else:
            outcome.obstacle = str(error)
