"""Run all of the probes on a model, side by side and within a budget of time."""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import combinations_with_replacement

from ase import Atoms

from ase_gap._support.threads import ordered_map, serial_blas
from ase_gap.geometry.lattices import with_vacuum
from ase_gap.validation.probes import kinds, starts
from ase_gap.validation.probes.kinds import Start
from ase_gap.validation.probes.landmarks import Landmarks
from ase_gap.validation.probes.watch import Outcome

_SHARE_FOR_RELAXATIONS = 0.25
_MOST_DOUBTFUL = 20


def hunt(
    landmarks: Landmarks, temperature: float, deadline: float, threads: int, seed: int = 0
) -> Iterator[Outcome]:
    """Yield each probe's outcome, kind by kind.

    Relaxations and MD share the time up to the `deadline`, which is by `time.monotonic`. Each takes
    a few steps however late it is. All are seeded, so only their lengths depend on the machine.
    """

    def in_turn(
        probe: Callable[..., Outcome], given: Sequence[Start], share: float
    ) -> Iterator[Outcome]:
        end = time.monotonic() + share * (deadline - time.monotonic())

        def run(index: int) -> Outcome:
            now, rounds_left = time.monotonic(), -(-(len(given) - index) // threads)
            return probe(landmarks, given[index], deadline=now + (end - now) / rounds_left)

        return ordered_map(run, range(len(given)), threads)

    with serial_blas():
        pairs = combinations_with_replacement(landmarks.numbers.tolist(), 2)
        yield from ordered_map(partial(kinds.dimer, landmarks), pairs, threads)
        frames = starts.for_scaling(landmarks)
        yield from ordered_map(partial(kinds.scaling, landmarks), frames, threads)
        cells = starts.for_relaxation(landmarks, seed)
        yield from in_turn(kinds.relaxation, cells, _SHARE_FOR_RELAXATIONS)
        dynamics = partial(kinds.dynamics, temperature=temperature, seed=seed)
        yield from in_turn(dynamics, starts.for_dynamics(landmarks, seed), 1.0)


def most_doubtful(outcomes: Sequence[Outcome]) -> list[Atoms]:
    """Return structures to label: those at holes first, and then the most novel.

    Each says where it came from, and has a box around it if it had none, as DFT codes want.
    """
    frames = []
    for outcome in sorted(outcomes, key=lambda outcome: (not outcome.hole, -outcome.novelty)):
        if outcome.doubtful is not None:
            atoms = outcome.doubtful
            atoms = atoms.copy() if atoms.pbc.any() else with_vacuum(atoms)
            atoms.wrap()
            atoms.info = {
                "config_type": f"check_{outcome.kind}",
                "novelty": round(outcome.novelty, 2),
                "at_hole": outcome.hole is not None,
            }
            frames.append(atoms)
    return frames[:_MOST_DOUBTFUL]
