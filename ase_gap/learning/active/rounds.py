"""The rounds of a run: label what is waiting, fit, explore, and ask for more."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from ase import Atoms
from numpy.random import Generator

from ase_gap._support.errors import GAPError, warn
from ase_gap._support.threads import thread_count
from ase_gap.data.labels import read_examples
from ase_gap.data.scores import remainders, score
from ase_gap.data.spreads import is_isolated_atom
from ase_gap.fitting.finishing import finish
from ase_gap.fitting.fit import Fit
from ase_gap.fitting.report import Reporter
from ase_gap.fitting.trainer import GAPTrainer
from ase_gap.geometry.sameness import Lookalikes, geometry_key
from ase_gap.learning.active import labelling
from ase_gap.learning.active.final_fit import for_wide_range, quietly
from ase_gap.learning.active.folder import CALL, ROUND, Folder
from ase_gap.learning.active.material import Material
from ase_gap.learning.active.proposals import Explorer, Findings
from ase_gap.learning.active.recipes import seeds
from ase_gap.learning.active.reference import Reference
from ase_gap.learning.active.results import Point
from ase_gap.learning.active.scope import Scope
from ase_gap.learning.active.screening import fit_without_nonsense
from ase_gap.learning.active.starts import for_the_reference
from ase_gap.model import GAPModel
from ase_gap.validation.probes.landmarks import Landmarks

_SHARE_FOR_SEEDS, _FEWEST_SEEDS, _MOST_SEEDS = 0.35, 12, 70  # the last for each start
_GROWTH, _SMALLEST_ROUND = 0.3, 8  # of the calls so far, and calls
_MOST_ROUNDS = 7  # after the seeds. A large budget grows faster, since each round costs a fit.
_ROUNDS_BEFORE_CHECKS = 2
_ENOUGH_TO_EXPLORE = 20  # frames of the user's
#: A round is idle if fitting it lowered its force error by less than this ratio, or if its
#: errors were below these, in eV per atom and eV/Å, before it was fitted.
_LEAST_GAIN, _NEGLIGIBLE = 1.05, (1e-3, 0.01)


class Rounds:
    """The state of a run is all in its folder, so each step here can follow a kill."""

    def __init__(
        self,
        folder: Folder,
        starts: Sequence[Atoms],
        trainer: GAPTrainer,
        report: Reporter,
        scope: Scope,
    ) -> None:
        self._folder, self._starts, self._report = folder, starts, report
        self._scope, self._budget = scope, scope.budget
        self._materials = [Material(atoms, scope.max_atoms) for atoms in starts]
        preset = trainer.preset if trainer.terms else "fast"
        self._quick = replace(
            trainer, preset=preset, fence=False, verbose=False, time_limit=None, start_from=None
        )
        self._quick = replace(self._quick, charges=False, dipole_key=None, charges_key=None)
        self._threads = thread_count(trainer.threads)

    def run(self, reference: Reference | None) -> list[Atoms]:
        """Go on until the end, or until structures need labels from a queue, and return those."""
        folder = self._folder
        if reference is not None and folder.answered and self._calls_left:
            labelling.check_same_reference(reference, folder)  # before any time goes into exploring
        self._note_any_new_task()
        while True:
            if waiting := folder.waiting[: self._calls_left]:
                if reference is None:
                    return waiting
                labelling.call_reference(reference, waiting, folder, self._report)
                if self._has_broken_down(waiting):
                    return []
            if not (structures := self._next_round()):
                return []
            folder.add_round(structures)
            folder.notes["seeded"] = len(self._starts)
            folder.save_notes()
            kinds = Counter(atoms.info["config_type"] for atoms in structures).most_common()
            listed = ", ".join(f"{count} {name}" for name, count in kinds)
            self._report.say(f"Round {folder.n_rounds} asks for {len(structures)}: {listed}.")

    @property
    def _calls_left(self) -> int:
        return max(self._budget - self._folder.n_calls, 0)

    def _note_any_new_task(self) -> None:
        """If more is asked than before, forget that the last rounds taught the model nothing."""
        notes, scope, trajectory = self._folder.notes, self._scope, self._scope.trajectory
        is_wider = scope.exceeds(notes.get("asked_for"))
        key = geometry_key(trajectory[-1]).hex() if trajectory else None
        is_new_run = key is not None and key not in notes.get("runs", ())
        if is_new_run and not self._calls_left:
            raise GAPError(
                f"the {self._budget} calls are spent. Raise the budget by as many as you will pay "
                "for the frames of this run."
            )
        if is_wider and not self._calls_left:
            warn(
                f"the {self._budget} calls are spent, so nothing is learnt of the new temperature "
                "or pressure. Raise the budget too."
            )
            return
        if is_wider or is_new_run or notes.get("seeded", np.inf) < len(self._starts):
            notes["idle"] = []
        notes["asked_for"] = scope.conditions
        notes["runs"] = notes.get("runs", []) + [key] * is_new_run
        self._folder.save_notes()

    def _has_broken_down(self, called: Sequence[Atoms]) -> bool:
        """Tell whether a round's worth of calls have all failed, so that more would be wasted."""
        folder = self._folder
        if len(called) < _SMALLEST_ROUND or any(a.info[CALL] not in folder.failed for a in called):
            return False
        warn(
            f"the last {len(called)} calls have all failed, so learning stops here. "
            f"{folder.path / 'failed.xyz'} tells why. Mend that, and run this again to go on."
        )
        return True

    def _next_round(self) -> list[Atoms]:
        """Return the structures to label next, or none if the run is to end."""
        folder, say = self._folder, self._report.say
        folder.reread()
        rng = np.random.default_rng([self._quick.seed, folder.n_rounds])
        known = Lookalikes([*folder.asked, *folder.labelled])
        first = labelling.comparison_for(folder) if folder.labelled and not folder.asked else []
        if unseeded := self._unseeded():
            most = _MOST_SEEDS * len(unseeded)
            count = self._size(np.clip(_SHARE_FOR_SEEDS * self._calls_left, _FEWEST_SEEDS, most))
            guesses = [one.at(pressure) for pressure in self._scope.pressures for one in unseeded]
            (folder.path / "latest.h5").unlink(missing_ok=True)  # no model picks this round
            chosen = seeds(guesses, count - len(first), known, rng)
            if chosen or not folder.asked:
                return for_the_reference(first + chosen, self._starts)
        if not self._can_explore(2):
            raise GAPError(
                f"too few calls have succeeded to fit every element. {folder.path / 'failed.xyz'} "
                "tells why. Mend that, and give the model another name."
            )
        fit, model = self._screened_fit()
        self._judge_latest_round(model)
        if not self._calls_left:
            say(f"The budget of {self._budget} calls is spent.")
            return []
        found, checks = self._explore(fit, model, rng, known, len(first))
        is_settled = {folder.n_rounds - 1, folder.n_rounds} <= set(folder.notes.get("idle", ()))
        if not found.chosen or (is_settled and not found.n_holes and found.novelty <= 1):
            say(f"The probes find nothing new, after {folder.n_calls} calls.")
            return []
        model.save(folder.path / "latest.h5")
        return for_the_reference(first + found.chosen + checks, self._starts)

    def _unseeded(self) -> list[Material]:
        """Return the materials that need a round of seeds before a model can explore them."""
        if not self._folder.asked:
            return [] if self._can_explore(_ENOUGH_TO_EXPLORE) else self._materials
        seeded = self._folder.notes.get("seeded", len(self._materials))
        return self._materials[seeded:] if self._calls_left else []

    def _can_explore(self, fewest_frames: int) -> bool:
        frames = [atoms for atoms in self._folder.training if not is_isolated_atom(atoms)]
        seen = {number for atoms in frames for number in atoms.numbers.tolist()}
        wanted = {number for atoms in self._starts for number in atoms.numbers.tolist()}
        return len(frames) >= fewest_frames and wanted <= seen

    def _size(self, wanted: float) -> int:
        """Return the size of a round, which takes any rest that would make too small a one."""
        count, left = max(round(wanted), _SMALLEST_ROUND), self._calls_left
        return left if left < 1.5 * count else count

    def _screened_fit(self) -> tuple[Fit, GAPModel]:
        """Return a quick fit with no fence, having set aside the answers that are nonsense."""
        frames, fits = self._folder.training, dict[int, Fit]()

        def fitted(some: list[Atoms]) -> GAPModel:
            fit = Fit(for_wide_range(self._quick, frames), some)
            fits[id(model := fit.run())] = fit
            return model

        with quietly():  # the final fit warns of whatever is left
            model, faults = fit_without_nonsense(frames, fitted, self._threads)
        for index, fault in faults.items():
            labelling.record_failure(frames[index], fault, self._folder, self._report)
        return fits[id(model)], model

    def _judge_latest_round(self, model: GAPModel) -> None:
        """Add the latest round to the curve and, if it taught the model nothing, to the idle."""
        folder, picker = self._folder, self._folder.path / "latest.h5"
        new = [atoms for atoms in folder.training if atoms.info.get(ROUND) == folder.n_rounds]
        name, curve = f"round {folder.n_rounds}", folder.notes.setdefault("curve", {})
        if not new or name in curve or not picker.exists():
            return
        baseline = self._quick.given_baselines or None
        earlier, examples = GAPModel.load(picker, baseline=baseline), read_examples(new)[0]

        def point_of(fitted: GAPModel) -> Point:
            errors = score(remainders(fitted, examples, self._threads))
            return Point.of(fitted.errors["overall"]["frames"], name, errors)

        before, after = point_of(earlier), point_of(model)
        is_exact = before.energy_rmse < _NEGLIGIBLE[0] and before.force_rmse < _NEGLIGIBLE[1]
        if is_exact or before.force_rmse < _LEAST_GAIN * after.force_rmse:
            folder.notes.setdefault("idle", []).append(folder.n_rounds)
        curve[name] = before
        folder.save_notes()
        self._report.say(
            f"The model that picked {name} missed it by {1000 * before.energy_rmse:.1f} meV/atom "
            f"and {before.force_rmse:.3f} eV/Å (RMSE)."
        )

    def _explore(
        self, fit: Fit, model: GAPModel, rng: Generator, known: Lookalikes, reserved: int
    ) -> tuple[Findings, list[Atoms]]:
        """Return what the model would have labelled next, and any checks of its crystals."""
        examples = read_examples(self._folder.training)[0]
        fenced = finish(model, examples, self._threads, fence=True)
        landmarks = Landmarks(fenced, examples, self._threads)
        explorer = Explorer(fit, landmarks, self._materials, self._scope, rng)
        count, left, checks = self._next_size() - reserved, self._calls_left - reserved, []
        if self._folder.n_rounds >= _ROUNDS_BEFORE_CHECKS or count == left:
            from ase_gap.learning.active.checking import checks_for  # slow to import

            relaxed = explorer.materials[: len(self._materials)]
            checks = checks_for(relaxed, fenced, self._folder, self._budget, count // 2, rng)
        for atoms in checks:
            known.add(atoms)
        found = self._picks(explorer, min(count, left - len(checks)), known)
        holes = f", {found.n_holes} of {found.n_probes} probes fall into a hole. The"
        self._report.say(
            f"With {len(examples)} frames fitted{holes if found.n_probes else ', the'} picks lie "
            f"up to {found.novelty:.1f} times as far out as the data."
        )
        return found, checks

    def _picks(self, explorer: Explorer, count: int, known: Lookalikes) -> Findings:
        """Give the user's run all of the calls, or half if there are new conditions to explore."""
        of_run = Findings([], 0, 0, 0.0)
        if self._scope.trajectory:
            is_wider = self._scope.exceeds(self._folder.notes.get("learnt_for"))
            of_run = explorer.from_trajectory(count - is_wider * (count // 2), known)
        if len(of_run.chosen) == count:
            return of_run
        earlier = Counter(a.info["config_type"] for a in self._folder.asked if a.info[ROUND] > 1)
        more = explorer.explore(count - len(of_run.chosen), earlier, known)
        novelty = max(of_run.novelty, more.novelty)
        return more._replace(chosen=of_run.chosen + more.chosen, novelty=novelty)

    def _next_size(self) -> int:
        n_seeds = min(_SHARE_FOR_SEEDS * self._budget, _MOST_SEEDS)
        growth = max((self._budget / n_seeds) ** (1 / _MOST_ROUNDS) - 1, _GROWTH)
        return self._size(growth * max(len(self._folder.asked), n_seeds))
