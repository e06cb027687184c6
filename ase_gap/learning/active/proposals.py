"""Which structures to label next: seeds at first, and then what the model's probes come upon."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
from ase import Atoms
from numpy.random import Generator

from ase_gap._support.errors import GAPError
from ase_gap._support.threads import ordered_map, serial_blas
from ase_gap.geometry.copies import geometry_of
from ase_gap.geometry.sameness import Lookalikes
from ase_gap.learning.active import variations
from ase_gap.learning.active.material import Material, has_whole_molecules, is_fit_to_label
from ase_gap.learning.selection import select_frames
from ase_gap.validation.probes.hunt import hunt
from ase_gap.validation.probes.kinds import Start, dynamics, relaxation
from ase_gap.validation.probes.landmarks import Landmarks
from ase_gap.validation.probes.watch import Outcome
from ase_gap.validation.trial_calculator import TrialCalculator

_NO_TIME, _NO_HURRY = 0.0, math.inf  # deadlines, so that no result depends on the machine's speed
_MD_STEPS, _LOOKS_TO_SETTLE = 400, 5
_STARTS_PER_CALL, _MOST_STARTS = 1.5, 24
_SHARE_FOR_HOLES = 0.25
_MOST_STRAIN = 0.15
_MOST_UNFIT = 24  # structures, after which a kind is taken not to suit the material
_HEAD_START = 0.3  # below a half, it favours the kinds with small shares


class Recipe(NamedTuple):
    """How one kind of structure is made, and how many of the calls it gets.

    Attributes
    ----------
    make : the function of `variations` that yields them.
    seeds, later : its share of the calls in the first round, and in each later one.
    probe : what a model does with one before it is labelled: "relax", "relax with cell", "md",
        or None.
    temperatures : the least and the greatest for its MD, as shares of the user's.
    """

    make: Callable[[Material, Generator], Iterator[Atoms]]
    seeds: float
    later: float
    probe: str | None = None
    temperatures: tuple[float, float] = (1.0, 1.0)


def _nothing(material: Material, rng: Generator) -> Iterator[Atoms]:
    return iter(())


#: By the config_type that their frames get.
RECIPES = {
    "perfect": Recipe(variations.perfect, 0.30, 0.01),
    "rattled": Recipe(variations.rattled, 0.12, 0.12, "md", (0.15, 1.0)),
    "molten": Recipe(variations.melts, 0.15, 0.36, "md", (0.9, 1.3)),
    "strained": Recipe(variations.strained, 0.20, 0.08),
    "surface": Recipe(variations.surfaces, 0.10, 0.10, "relax"),
    "vacancy": Recipe(variations.vacancies, 0.06, 0.08, "relax"),
    "antisite": Recipe(variations.antisites, 0.06, 0.07, "relax"),
    "mixture": Recipe(variations.mixtures, 0.08, 0.06, "relax with cell"),
    "interstitial": Recipe(variations.interstitials, 0.03, 0.03, "relax"),
    "isolated": Recipe(variations.isolated, 0.15, 0.0),
    "dimer": Recipe(variations.dimers, 0.09, 0.0),
    "warm_surface": Recipe(variations.surfaces, 0.0, 0.04, "md", (0.15, 1.0)),
    "warm_vacancy": Recipe(variations.vacancies, 0.0, 0.03, "md", (0.15, 0.7)),
    "probe": Recipe(_nothing, 0.0, 0.04),
}


def seeds(
    materials: Sequence[Material], count: int, known: Lookalikes, rng: Generator
) -> list[Atoms]:
    """Return up to so many structures, of every kind that suits the materials and not `known`."""
    streams = {name: _stream(recipe, materials, rng) for name, recipe in RECIPES.items()}
    shares = {name: recipe.seeds for name, recipe in RECIPES.items()}
    return _apportioned(streams, shares, Counter(), count, known)


class Findings(NamedTuple):
    """What a round of exploring came upon.

    Attributes
    ----------
    chosen : the structures to label, with those at holes first.
    n_probes, n_holes : how many probes ran, and how many of them fell into a hole.
    novelty : how far out the most novel of the chosen is, where the data reach to 1.
    """

    chosen: list[Atoms]
    n_probes: int
    n_holes: int
    novelty: float


class Explorer:
    """Sends the probes of `check` out from the variations, and picks among what they pass."""

    def __init__(
        self,
        landmarks: Landmarks,
        materials: Sequence[Material],
        temperature: float,
        rng: Generator,
        threads: int,
    ) -> None:
        self._landmarks, self._temperature = landmarks, temperature
        self._rng, self._threads = rng, threads
        self._materials = [self._relaxed(material) for material in materials]

    def explore(self, count: int, earlier: Counter[str], known: Lookalikes) -> Findings:
        """Choose so many structures. `earlier` counts by kind those of the rounds before."""
        outcomes = list(self._from_variations(count))
        seed = int(self._rng.integers(2**31))
        usual = hunt(self._landmarks, self._temperature, _NO_TIME, self._threads, seed)
        outcomes += [("probe", outcome) for outcome in usual]

        pools = defaultdict(list)
        for name, outcome in outcomes:
            trail = outcome.trail if RECIPES[name].probe == "md" and not outcome.hole else []
            for atoms in trail[_LOOKS_TO_SETTLE:] or filter(None, [outcome.doubtful]):
                if (suited := self._suited(atoms)) is not None:
                    pools["hole" if outcome.hole else name].append(suited)
        streams = {name: self._best(pool, count) for name, pool in pools.items()}
        holes, room = {"hole": streams.pop("hole", iter(()))}, math.ceil(_SHARE_FOR_HOLES * count)
        chosen = _apportioned(holes, {"hole": 1.0}, earlier, room, known)
        shares = {name: RECIPES[name].later for name in streams}
        chosen += _apportioned(streams, shares, earlier, count - len(chosen), known)
        ran = [outcome for _, outcome in outcomes if outcome.progress]
        novelty = max(map(self._landmarks.novelty, chosen), default=0.0)
        return Findings(chosen, len(ran), sum(bool(outcome.hole) for outcome in ran), novelty)

    def _relaxed(self, material: Material) -> Material:
        """Return a crystal as the model relaxes it, unless that changes it beyond recognition."""
        from ase_gap.validation.crystals import relaxed  # slow to import

        if not material.is_crystal:
            return material
        calculator = TrialCalculator(self._landmarks.model)
        try:
            unit = relaxed(material.unit, calculator, cell_too=True, force=1e-3)
        except (GAPError, NotImplementedError):  # a hole, or a baseline with no stress
            return material
        change = np.linalg.solve(material.unit.cell.array, unit.cell.array) - np.eye(3)
        sound = np.abs(change).max() < _MOST_STRAIN and has_whole_molecules(unit, [material])
        return Material(unit, material.most) if sound else material

    def _from_variations(self, count: int) -> Iterator[tuple[str, Outcome]]:
        jobs = []
        for name, recipe in RECIPES.items():
            size = min(math.ceil(_STARTS_PER_CALL * recipe.later * count), _MOST_STARTS)
            size = max(size // 3, 2) if recipe.probe == "md" else size + 3
            stream = _stream(recipe, self._materials, self._rng) if recipe.later else iter(())
            for atoms in islice(stream, size * len(self._materials)):
                share, seed = (
                    self._rng.uniform(*recipe.temperatures),
                    int(self._rng.integers(2**31)),
                )
                jobs.append((name, Start(name, atoms), share * self._temperature, seed))
        with serial_blas():
            yield from ordered_map(lambda job: (job[0], self._probe(*job)), jobs, self._threads)

    def _probe(self, name: str, start: Start, temperature: float, seed: int) -> Outcome:
        probe, landmarks = RECIPES[name].probe, self._landmarks
        if probe is None:
            return Outcome(name, name, doubtful=start.atoms)
        if probe == "md":
            return dynamics(landmarks, start, temperature, _NO_TIME, seed, _MD_STEPS)
        return relaxation(landmarks, start, _NO_HURRY, cell_too=probe == "relax with cell")

    def _suited(self, atoms: Atoms) -> Atoms | None:
        """Return a structure in the form that the reference can take, if there is one."""
        materials = self._materials
        if atoms.pbc.any() and not any(material.may_be_periodic for material in materials):
            atoms = variations.droplet_of(atoms)
        return atoms if is_fit_to_label(atoms, materials) else None

    def _best(self, pool: list[Atoms], count: int) -> Iterator[Atoms]:
        model, count = self._landmarks.model, min(count, len(pool))
        order = select_frames(model, pool, count, threads=self._threads) if pool else []
        return (pool[index] for index in order)


def _stream(recipe: Recipe, materials: Sequence[Material], rng: Generator) -> Iterator[Atoms]:
    """Yield one kind's structures from each material in turn, if they are fit to label."""
    streams, unfit = [recipe.make(material, rng) for material in materials], 0
    while streams and unfit < _MOST_UNFIT:
        if (atoms := next(stream := streams.pop(0), None)) is None:
            continue
        streams.append(stream)
        if is_fit_to_label(atoms, materials):
            yield atoms
        else:
            unfit += 1


def _apportioned(
    streams: dict[str, Iterator[Atoms]],
    shares: dict[str, float],
    earlier: Counter[str],
    count: int,
    known: Lookalikes,
) -> list[Atoms]:
    """Draw `count` structures from the `streams`, so that each kind approaches its share.

    The next always comes from the kind with the smallest (number taken + head start) / share, where
    the `earlier` rounds count too. Those that are `known` are passed over, and the rest become
    known.
    """
    taken, chosen = earlier.copy(), list[Atoms]()
    open_kinds = [name for name in streams if shares[name]]
    while open_kinds and len(chosen) < count:
        name = min(open_kinds, key=lambda name: (taken[name] + _HEAD_START) / shares[name])
        if (atoms := next(streams[name], None)) is None:
            open_kinds.remove(name)
        elif known.like(atoms) is None:
            chosen.append(geometry_of(atoms, config_type=name))
            known.add(atoms)
            taken[name] += 1
    return chosen
