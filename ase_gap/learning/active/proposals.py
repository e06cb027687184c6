"""Which structures to label next, of those that a model's probes come upon."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import cycle, islice
from typing import NamedTuple

import numpy as np
from ase import Atoms, units
from numpy.random import Generator

from ase_gap._support.errors import GAPError
from ase_gap._support.threads import ordered_map, serial_blas
from ase_gap.data.spool import spread_over
from ase_gap.fitting.fit import Fit
from ase_gap.geometry.lattices import filled_axes
from ase_gap.geometry.sameness import Lookalikes
from ase_gap.geometry.supercells import THIN_DIRECTIONS
from ase_gap.learning.active import variations
from ase_gap.learning.active.material import Material, has_whole_molecules, is_fit_to_label
from ase_gap.learning.active.recipes import (
    COLD,
    COLD_WAVE,
    RECIPES,
    apportioned,
    first_of,
    of_kind,
    stream_of,
)
from ase_gap.learning.active.scope import Scope
from ase_gap.learning.active.trajectories import worth_labelling
from ase_gap.learning.selection import select_frames
from ase_gap.validation.phonons import thermal_steps
from ase_gap.validation.probes.hunt import hunt
from ase_gap.validation.probes.kinds import Start, dynamics, relaxation
from ase_gap.validation.probes.landmarks import Landmarks
from ase_gap.validation.probes.watch import Outcome
from ase_gap.validation.trial_calculator import TrialCalculator

FROM_RUN, _POOL_FOR_EACH_PICK = "from_run", 3
_NO_TIME, _NO_HURRY = 0.0, math.inf  # deadlines, so that no result depends on the machine's speed
_MD_STEPS, _LOOKS_TO_SETTLE = 400, 5
_STARTS_PER_CALL, _MOST_STARTS = 1.5, 24
_FRAMES_FROM_A_RUN, _RUNS_AT_A_PRESSURE = 8, (True, True, False)  # the rest keep their volume
_SHARE_FOR_HOLES, _SHARE_FOR_CRYSTALS, _SHARE_FOR_GOALS = 0.25, 0.25, 0.35
_MOST_FOR_GOALS, _MOST_WEIGHED, _CELLS_FOR_PHONONS = 12, 8, 12  # picks, and two counts of a kind
_DEFECTS = "vacancy", "antisite", "interstitial", "surface"
_FOR_GOALS = COLD, "perfect", "strained", "rattled", *_DEFECTS
_COLD_KT, _SOFTEST = 20 * units.kB, 0.06  # eV, and a share of the highest frequency
_LONGEST_STEP = 1.0  # Å, beyond which a model has no sound modes
_SAME_VOLUME = 0.03  # a relative difference
_MOST_STRAIN, _MOST_SQUEEZED = 0.15, 0.5  # at no pressure, and a ratio of lengths under any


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
    """Sends the probes of `check` out from the variations, and picks among what they pass.

    Attributes
    ----------
    materials : the starts at each pressure, as the model relaxes them.
    """

    def __init__(
        self,
        fit: Fit,
        landmarks: Landmarks,
        materials: Sequence[Material],
        scope: Scope,
        rng: Generator,
    ) -> None:
        self._fit, self._landmarks, self._scope = fit, landmarks, scope
        self._rng, self._threads = rng, fit.threads
        self.materials = [
            self._relaxed(material, pressure)
            for pressure in scope.pressures
            for material in materials
        ]

    def explore(self, count: int, earlier: Counter[str], known: Lookalikes) -> Findings:
        """Choose so many structures. `earlier` counts by kind those of the rounds before."""
        outcomes = list(self._from_variations(count))
        seed = int(self._rng.integers(2**31))
        usual = hunt(self._landmarks, self._scope.temperature, _NO_TIME, self._threads, seed)
        outcomes += [("probe", outcome) for outcome in usual]

        pools = defaultdict(list)
        for name, outcome in outcomes:
            trail = outcome.trail if RECIPES[name].probe == "md" and not outcome.hole else []
            for atoms in trail[_LOOKS_TO_SETTLE:] or filter(None, [outcome.doubtful]):
                if (suited := self._suited(atoms)) is not None:
                    pools["hole" if outcome.hole else name].append(suited)
        streams = {name: self._best(pool, count) for name, pool in pools.items()}
        if waves := pools.get(COLD_WAVE):
            # Each direction gets its turn, since a model has no doubts about what it cannot see.
            streams[COLD_WAVE] = islice(cycle(waves), done := earlier[COLD_WAVE], done + len(waves))
        chosen = first_of("hole", streams.pop("hole", ()), _SHARE_FOR_HOLES * count, known)
        crystals = self._unlabelled_crystals()
        chosen += first_of(
            "perfect", crystals, min(_SHARE_FOR_CRYSTALS * count, count - len(chosen)), known
        )
        chosen += self._for_goals(pools, min(_SHARE_FOR_GOALS * count, _MOST_FOR_GOALS), known)
        earlier = earlier + Counter(atoms.info["config_type"] for atoms in chosen)
        shares = {name: RECIPES[name].later for name in streams}
        chosen += apportioned(streams, shares, earlier, count - len(chosen), known)
        ran = [outcome for _, outcome in outcomes if outcome.progress]
        novelty = max(map(self._landmarks.novelty, chosen), default=0.0)
        return Findings(chosen, len(ran), sum(bool(outcome.hole) for outcome in ran), novelty)

    def from_trajectory(self, count: int, known: Lookalikes) -> Findings:
        """Choose up to so many structures from the user's own runs."""
        most = max(material.most for material in self.materials)
        periodic = any(material.may_be_periodic for material in self.materials)
        setting = self._landmarks, _POOL_FOR_EACH_PICK * count, most, periodic, self._threads
        with serial_blas():
            pool = worth_labelling(self._scope.trajectory, *setting)
        chosen = first_of(FROM_RUN, self._best(pool, len(pool)), count, known)
        return Findings(chosen, 0, 0, max(map(self._landmarks.novelty, chosen), default=0.0))

    def _relaxed(self, material: Material, pressure: float) -> Material:
        """Return a crystal as the model relaxes it, unless that changes it beyond recognition."""
        from ase_gap.validation.crystals import relaxed  # slow to import

        guess = material.at(pressure)
        if not material.is_crystal:
            return guess
        calculator = TrialCalculator(self._landmarks.model)
        try:
            unit = relaxed(guess.unit, calculator, cell_too=True, force=1e-3, pressure=pressure)
        except (GAPError, NotImplementedError):  # a hole, or a baseline with no stress
            return guess
        change = np.linalg.solve(material.unit.cell.array, unit.cell.array)
        if pressure > 0:
            change /= np.clip(abs(np.linalg.det(change)) ** (1 / 3), _MOST_SQUEEZED, 1)
        if np.abs(change - np.eye(3)).max() > _MOST_STRAIN:
            return guess
        return material.at(pressure, unit) if has_whole_molecules(unit, [material]) else guess

    def _unlabelled_crystals(self) -> Iterator[Atoms]:
        """Yield the relaxed crystals whose volumes are not near that of any labelled perfect one.

        A model that cannot follow its hottest frames is surer of these than it should be, so its
        deviations would seldom ask for them. The highest pressure comes first.
        """
        labelled = [one.atoms for one in self._fit.data.examples if one.config_type == "perfect"]
        for unit in (one.unit for one in reversed(self.materials) if one.is_crystal):
            formula = unit.symbols.formula
            volumes = [one.cell.volume for one in labelled if one.symbols.formula == formula]
            if not np.isclose(volumes, unit.cell.volume, rtol=_SAME_VOLUME).any():
                yield unit.copy()

    def _n_probes(self, name: str, count: int) -> int:
        """Return how many of one kind set out, for a round of so many calls."""
        recipe, n_pressures = RECIPES[name], len(self._scope.pressures)
        n_starts, picks = len(self.materials) // n_pressures, recipe.later * count
        each = min(math.ceil(_STARTS_PER_CALL * picks), _MOST_STARTS)
        if name == COLD_WAVE:
            return len(self.materials) * THIN_DIRECTIONS
        if recipe.probe == "md":
            each = max(each // 3, 2, n_pressures * recipe.under_pressure)
            return max(each * n_starts, math.ceil(picks / _FRAMES_FROM_A_RUN))
        return n_starts * (_CELLS_FOR_PHONONS if name == COLD else each + 3) * bool(picks)

    def _from_variations(self, count: int) -> Iterator[tuple[str, Outcome]]:
        jobs = []
        for name, recipe in RECIPES.items():
            stream = islice(stream_of(name, self.materials, self._rng), self._n_probes(name, count))
            free = cycle(np.repeat(_RUNS_AT_A_PRESSURE, len(self.materials)))
            for (atoms, material), is_free in zip(stream, free, strict=False):
                temperature = self._rng.uniform(*recipe.temperatures) * self._scope.temperature
                pressure = material.pressure if is_free and filled_axes(atoms).all() else None
                jobs.append((name, atoms, temperature, pressure, int(self._rng.integers(2**31))))
        with serial_blas():
            yield from ordered_map(lambda job: (job[0], self._probe(*job)), jobs, self._threads)

    def _probe(
        self, name: str, atoms: Atoms, temperature: float, pressure: float | None, seed: int
    ) -> Outcome:
        probe, landmarks, start = RECIPES[name].probe, self._landmarks, Start(name, atoms)
        if probe is None:
            return Outcome(name, name, doubtful=atoms)
        if probe == "excite":
            return Outcome(name, name, doubtful=self._excited(atoms, np.random.default_rng(seed)))
        if probe == "md":
            return dynamics(landmarks, start, temperature, _NO_TIME, seed, _MD_STEPS, pressure)
        return relaxation(landmarks, start, _NO_HURRY, cell_too=probe == "relax with cell")

    def _excited(self, crystal: Atoms, rng: Generator) -> Atoms | None:
        """Return a copy whose normal modes are as far out as in the cold, if the model has any."""
        calculator, atoms = TrialCalculator(self._landmarks.model.unfenced), crystal.copy()
        with np.errstate(all="ignore"):
            steps = np.sqrt(_COLD_KT) * thermal_steps(crystal, calculator, _SOFTEST, rng)
        atoms.positions += steps
        return atoms if np.abs(steps).max() < _LONGEST_STEP else None

    def _suited(self, atoms: Atoms) -> Atoms | None:
        """Return a structure in the form that the reference can take, if there is one."""
        materials = self.materials
        if atoms.pbc.any() and not any(material.may_be_periodic for material in materials):
            atoms = variations.droplet_of(atoms)
        return atoms if is_fit_to_label(atoms, materials) else None

    def _best(self, pool: list[Atoms], count: int) -> Iterator[Atoms]:
        model, count = self._landmarks.model, min(count, len(pool))
        order = select_frames(model, pool, count, threads=self._threads) if pool else []
        return (pool[index] for index in order)

    def _for_goals(
        self, pools: Mapping[str, list[Atoms]], count: float, known: Lookalikes
    ) -> list[Atoms]:
        """Choose what most narrows the deviations of the crystals' properties."""
        from ase_gap.learning.active.goals import Goals  # slow to import

        if not (crystals := [one.unit for one in self.materials if one.is_crystal]):
            return []
        candidates = [
            of_kind(name, atoms)
            for name in _FOR_GOALS
            for atoms in spread_over(
                pools.get(name, []), _CELLS_FOR_PHONONS if name == COLD else _MOST_WEIGHED
            )
            if known.like(atoms) is None
        ]
        defects = [atoms for atoms in candidates if atoms.info["config_type"] in _DEFECTS]
        with serial_blas():
            goals = Goals(self._fit, self._landmarks.model, crystals, defects, self._rng)
            best = (candidates[index] for index in goals.best_of(candidates))
            return first_of(None, _each_defect_once(best), count, known)


def _each_defect_once(structures: Iterable[Atoms]) -> Iterator[Atoms]:
    """Pass over repeats, which would seem to average out a noise, but have the same errors."""
    seen = set()
    for atoms in structures:
        if (key := (atoms.info["config_type"], atoms.get_chemical_formula())) not in seen:
            yield atoms
        if key[0] in _DEFECTS:
            seen.add(key)
