"""One fit, stage by stage: labels, plan, baseline and e0, sparse points, rows, tuning, solution."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import attrgetter
from typing import Any

import numpy as np
from ase import Atoms

from ase_gap._support.atomic import check_writable
from ase_gap._support.errors import GAPError
from ase_gap._support.spec import has_user_code
from ase_gap._support.threads import serial_blas, thread_count
from ase_gap.baselines.adapters import as_potential
from ase_gap.baselines.charge_potential import charges_in
from ase_gap.baselines.probe import probes_of
from ase_gap.baselines.total import sum_of
from ase_gap.data.checks import check_labels
from ase_gap.data.holdout import split_off
from ase_gap.data.labels import Example
from ase_gap.data.noise import Target, weigh
from ase_gap.data.plausibility import check_errors
from ase_gap.data.scores import remainder, score
from ase_gap.data.spool import Mapped, subset
from ase_gap.fitting.automatic import USUAL_REACH, Reach
from ase_gap.fitting.calibration import posterior_of, rows_left_out, sharing_modes
from ase_gap.fitting.charges.labels import ChargeLabels
from ase_gap.fitting.charges.recipe import without_lone_ions
from ase_gap.fitting.charges.stage import learn_charges
from ase_gap.fitting.compact.channels import (
    learn_channels,
    on_learnt_channels,
    seen_and_unseen,
    with_learnt_points,
)
from ase_gap.fitting.cross_check.check import cross_check
from ase_gap.fitting.deep.recipe import validation_frames
from ase_gap.fitting.e0 import resolve_e0, without_isolated_atoms
from ase_gap.fitting.exact import fit_exact
from ase_gap.fitting.finishing import finish, validation_on
from ase_gap.fitting.hyperparameters import (
    noise_asked,
    provisional_noise,
    tuned,
    with_energy_weight,
)
from ase_gap.fitting.kernel_rival import plan_beside
from ase_gap.fitting.linear.factor import Factor
from ase_gap.fitting.linear.solving import solve, with_prior
from ase_gap.fitting.network_stage import has_network_to_learn, learn_network
from ase_gap.fitting.plan import make_plan, with_kernel_terms
from ase_gap.fitting.points.choice import choose_points
from ase_gap.fitting.report import (
    Reporter,
    e0_line,
    errors_in_brief,
    no_isolated_atoms_line,
    term_table,
)
from ase_gap.fitting.request import Request
from ase_gap.fitting.resuming import Choices
from ase_gap.fitting.running.accumulation import accumulate, combined
from ase_gap.fitting.running.checkpoint import Checkpointer, checkpoint_in
from ase_gap.fitting.running.dask_workers import DaskWorkers
from ase_gap.fitting.running.workers import Workers
from ase_gap.fitting.settings import chosen_options, settings_of
from ase_gap.fitting.training_set import net_of, read_training_set, targets_of
from ase_gap.model import FittedTerm, GAPModel, ModelTerm, Term
from ase_gap.model.posterior import Posterior
from ase_gap.potential import Potential

_UNTESTED_FORCE_ERROR = 0.1  # eV/Å, what a fair model misses by in a warm solid


@dataclass
class Solution:
    """What a sparse fit leaves behind, which is all that adding frames to it needs.

    Attributes
    ----------
    terms : the terms with their sparse points.
    factor : R, where RᵀR is the posterior precision of the coefficients.
    modes : the (M, K) `sharing_modes`, if the fit gives uncertainties.
    """

    terms: Sequence[FittedTerm]
    factor: Factor
    modes: Any = None


class Fit:
    """One fit. Making it reads the labels and plans the work, and `run` does that work.

    So whatever cannot be done is refused before any time is spent. `names` are what messages call
    the frames, `allow_bare` admits frames with no labels, and `reach` tells how far automatic terms
    see. A request for charges takes any `charges` that were learnt before, and does not learn them.
    """

    def __init__(
        self,
        request: Request,
        frames: Sequence[Atoms],
        names: Sequence[str] | None = None,
        allow_bare: bool = False,
        reach: Reach = USUAL_REACH,
        charges: Potential | None = None,
    ) -> None:
        self._known_charges = charges
        self.request, self.report = request, Reporter(request.verbose)
        self.threads, self._began = thread_count(request.threads), time.monotonic()
        self.workers = Workers(self.threads)
        if request.client is not None:
            self.workers = DaskWorkers(request.client, self.threads)
        if request.checkpoint is not None:
            check_writable(request.checkpoint)
        keys, noise = request.label_keys(), noise_asked(request)
        self.held_out: Sequence[Example] = ()
        if request.validate is not None:
            frames, names, self.held_out = split_off(
                frames, names, keys, request.validate, request.seed
            )
            self.report.say(f"{len(self.held_out)} frames are held out of the fit, to score it on.")
        self.data = read_training_set(frames, names, keys, noise, self.report, allow_bare)
        self._read_again = partial(read_training_set, frames, names, allow_bare=allow_bare)
        self._charge_labels = None
        if request.charges:
            self._charge_labels = ChargeLabels.find(self.data.examples, request)
            self.report.say(self._charge_labels.summary)
        check_labels(self.data.examples, keys, request.charges)
        cross_check(self.data.examples)
        self.plan = make_plan(request, self.data, self.threads, reach)
        self.noise = with_energy_weight(
            replace(noise, tune=False), request.energy_weight, self.data
        )
        if self.plan.tunes_noise:
            self.noise = provisional_noise(request, self.data)
        self.solution: Solution | None = None

    @cached_property
    def baseline(self) -> Potential | None:
        if self.plan.baseline is None:
            return None
        baseline = as_potential(self.plan.baseline, self._named_frames)
        baseline.require_energy()
        charges_in(baseline)  # which refuses two sets
        return baseline

    @cached_property
    def property_name(self) -> str | None:
        """The name of the local property, if that is all that is fitted."""
        names = self.data.label_names
        return names["local_property"][0] if list(names) == ["local_property"] else None

    @property
    def _named_frames(self) -> Sequence[tuple[str, Atoms]]:
        return Mapped(attrgetter("place", "atoms"), self.data.examples)

    @property
    def choices(self) -> Choices:
        return Choices(
            self.request, self.plan, self.noise, self.baseline, self.data, self._charge_labels
        )

    def run(self, *, fenced: bool = True) -> GAPModel:
        """Do the fit, and return its model. A caller may put off the fence and the grades."""
        model = finish(
            self._regression(),
            self.data.examples,
            self.threads,
            calibration=self._posterior,
            walls=self.plan.core,
            fence=fenced and self.request.wants_fence,
            graded=fenced and self.request.wants_grades,
            measurements=validation_on(self.held_out, self.report, self.threads),
            report=self.report,
        )
        if self.plan.tunes and fenced:
            self.report.say(f"These options repeat the fit:\n  {chosen_options(model.settings)}")
        return model

    def _regression(self) -> GAPModel:
        """Return the Gaussian process over its baseline, which is yet to be finished."""
        checkpointer, resumed = self._resumed()
        request, plan, report = self.request, self.plan, self.report
        if (baseline := self.baseline) is not None:
            report.say(f"Baseline: {baseline.summary()}")
        self.examples = net_of(baseline, self.data.examples, self.workers, report)
        if request.charges:
            known = self._known_charges or checkpointer.charges
            charges = known or self._learn_charges(checkpointer)
            self.examples = net_of(charges, self.examples, self.workers, report)
            self.baseline = baseline = sum_of([baseline, charges])
        for_e0 = without_lone_ions(self.examples) if request.charges else self.examples
        e0, e0_method = resolve_e0(request.e0, for_e0, plan.elements, plan.cutoff)
        report.say(f"e0 ({e0_method}): {e0_line(e0)}")
        speaks = report.verbose and not self.property_name
        if speaks and (lacking := without_isolated_atoms(for_e0, plan.elements, plan.cutoff)):
            report.say(no_isolated_atoms_line(lacking))

        delta_factors = [1.0] * len(plan.requested)
        if request.exact:
            model = self._exact(e0)
        else:
            targets = targets_of(self.examples, self.noise, e0)
            delta_factors = self._solve(targets, checkpointer, resumed)
            model = self._sparse(targets, e0)
        if report.verbose:
            report.say(errors_in_brief("the training set", model.errors, self.data.examples))
        check_errors(model.errors, score(self.data.examples))
        settings = settings_of(
            request, self.plan, delta_factors, self.noise, e0_method, self.data.label_names
        )
        settings |= {"local_property": self.property_name} if self.property_name else {}
        needs_probes = any(map(has_user_code, plan.terms))
        model = model.probed_on(probes_of(model, self._named_frames) if needs_probes else ())
        return replace(model, baseline=baseline, settings=settings)

    def _learn_charges(self, checkpointer: Checkpointer) -> Potential:
        assert self._charge_labels is not None
        examples = Mapped(lambda example: weigh(self.noise, example).example, self.examples)
        data = examples, self._charge_labels, self.noise, self.plan.cutoff
        return learn_charges(*data, self.request, checkpointer, _run, self.threads)

    def _sparse(self, targets: Sequence[Target], e0: Mapping[str, float]) -> GAPModel:
        """Solve for the coefficients, and score the result."""
        assert self.solution is not None
        with serial_blas():
            terms = solve(self.solution.factor, self.solution.terms)
            return GAPModel(terms=tuple(terms), e0=e0, errors=self._errors(terms, targets))

    def _posterior(self, model: GAPModel) -> Posterior | None:
        """Calibrate the standard deviations of a sparse fit. Nothing could do so for a property."""
        if self.solution is None or not self.request.uncertainty or self.property_name:
            return None
        targets, factor = targets_of(self.examples, self.noise, model.e0), self.solution.factor
        terms = [term.sparse for term in model.terms]
        rows = rows_left_out(factor.count, self.plan.tunes)
        modes = self.solution.modes = sharing_modes(factor, terms, targets, self.threads)
        unseen = seen_and_unseen(self.plan.terms, self.examples, self.request.seed)[1]
        is_deep = has_network_to_learn(self.plan.terms)
        learnt = bool(unseen) or is_deep
        if is_deep or (self.request.charges and not unseen):
            unseen = validation_frames(self.examples)
        fair = subset(targets, unseen) if unseen else targets
        posterior = posterior_of(factor, terms, fair, modes, rows, self.workers, learnt, is_deep)
        if self.data.at_rest:  # no force has tested it
            return replace(posterior, force_floor=max(posterior.force_floor, _UNTESTED_FORCE_ERROR))
        return posterior

    def _exact(self, e0: Mapping[str, float]) -> GAPModel:
        targets = [t for t in targets_of(self.examples, self.noise, e0) if t.example.n_rows]
        with serial_blas():
            asked = on_learnt_channels(self.plan.terms, self._channels(targets))
            terms = fit_exact(asked, targets, self.threads, self.report)
            self._show(terms)
            return GAPModel(terms=tuple(terms), e0=e0, errors=self._errors(terms, targets))

    def _channels(self, targets: Sequence[Target]) -> dict[int, FittedTerm]:
        examples = Mapped(attrgetter("example"), targets)
        return learn_channels(self.plan.terms, examples, self.noise, self.request.seed, self.report)

    def _with_points(
        self, targets: Sequence[Target], checkpointer: Checkpointer
    ) -> list[FittedTerm]:
        """Return the terms with any network or channels that they must learn, and sparse points."""
        terms, seed, examples = self.plan.terms, self.request.seed, self.examples
        if has_network_to_learn(terms):
            terms = self._with_network(Mapped(attrgetter("example"), targets), checkpointer)
        seen, unseen = seen_and_unseen(terms, examples, seed)
        if unseen:
            targets, examples = subset(targets, seen), subset(examples, seen)
        asked = on_learnt_channels(terms, learnt := self._channels(targets))
        chosen = choose_points(asked, examples, seed, self.workers, self.report)
        return with_learnt_points(chosen, learnt)

    def _with_network(self, examples: Sequence[Example], checkpointer: Checkpointer) -> list[Term]:
        """Return the terms with their network trained, and with any kernel terms that it needs."""
        running = checkpointer, self.threads, self._began
        data = examples, self.baseline, self.noise
        network = learn_network(self.plan.terms, *data, self.request, *running)
        self.plan = plan_beside(network, self.choices, _run, self.threads, self._began)
        return network.put_into(self.plan.terms)

    def _solve(
        self, targets: Sequence[Target], checkpointer: Checkpointer, resumed: Any
    ) -> list[float]:
        """Make the posterior's triangular factor. Return the factor by which each δ was tuned."""
        request, report = self.request, self.report
        with serial_blas():
            if resumed is None:
                terms = self._with_points(targets, checkpointer)
                resumed = terms, np.zeros(len(targets), dtype=bool), {}
                checkpointer.save(*resumed)
            else:
                report.say(f"Resuming with {resumed[1].sum()} of {len(targets)} frames done.")
            terms, done, factors = resumed
            if len(terms) > len(self.plan.terms):  # they joined before the checkpoint was saved
                self.plan = with_kernel_terms(self.plan, request, self.data, self.threads)
            self._show(terms)
            steps = accumulate(
                factors, done, terms, targets, self.plan.tunes_noise, self.workers, checkpointer
            )
            for _ in report.progress(steps, int((~done).sum()), "fitting"):
                pass

        if self.plan.tunes:
            report.say("Tuning…")
        delta_factors, sigmas, self.noise = tuned(self.choices, factors, terms, self.threads)
        by_term = [delta_factors[origin] for origin in self.plan.origins]
        terms = [
            term if delta_factor == 1 else replace(term, kernel=term.kernel.scaled(delta_factor))
            for term, delta_factor in zip(terms, by_term, strict=True)
        ]
        with serial_blas():
            factor = combined(factors, terms, by_term, sigmas, self.threads)
            factor = with_prior(factor, terms, request.jitter, self.threads)
        self.solution = Solution(terms, factor)
        return delta_factors

    def _errors(self, terms: Sequence[ModelTerm], targets: Sequence[Target]) -> dict[str, Any]:
        learnt = GAPModel(terms=tuple(terms), e0=dict.fromkeys(self.plan.elements, 0.0))
        misses = self.workers.map(
            partial(remainder, learnt), Mapped(attrgetter("example"), targets)
        )
        return score(self.report.progress(misses, len(targets), "scoring"))

    def _show(self, terms: Sequence[ModelTerm]) -> None:
        self.report.say(term_table(terms))
        if not any(term.size for term in terms):
            raise GAPError(
                "no term has any instance in these frames. Lengthen the cutoffs (in Å), and check "
                "the elements that the descriptors name."
            )

    def _resumed(self) -> tuple[Checkpointer, Any]:
        """Return what saves this fit's progress, and any progress that it has saved before."""
        path, choices = self.request.checkpoint, self.choices
        if saved := checkpoint_in(path):
            choices = choices.as_in(saved, self._read_again)
            _, self.plan, self.noise, self.baseline, self.data, _ = choices
        checkpointer = Checkpointer(path, choices.problem())
        return checkpointer, saved and checkpointer.resume(saved)


def _run(
    request: Request, frames: Sequence[Atoms], reach: Reach = USUAL_REACH
) -> tuple[Fit, GAPModel]:
    """Do a fit that helps another."""
    fit = Fit(request, frames, reach=reach)
    return fit, fit.run()
