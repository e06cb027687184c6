"""How a fit is recognised in a checkpoint, even if an earlier release began it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from ase_gap.data.label_names import FREE_ENERGY, NOT_FREE
from ase_gap.data.noise import Noise, Target, weigh
from ase_gap.data.spool import Mapped
from ase_gap.fitting.charges.labels import ChargeLabels
from ase_gap.fitting.network_stage import has_network_to_learn
from ase_gap.fitting.plan import Plan
from ase_gap.fitting.report import Reporter
from ase_gap.fitting.request import Request
from ase_gap.fitting.running.checkpoint import Checkpoint
from ase_gap.fitting.running.fingerprint import Problem
from ase_gap.fitting.training_set import TrainingSet
from ase_gap.formats.migrations.earlier_choices import switched_core, with_first_network
from ase_gap.potential import Potential


class Choices(NamedTuple):
    """What a fit has settled before it makes any rows."""

    request: Request
    plan: Plan
    noise: Noise
    baseline: Potential | None
    data: TrainingSet
    charge_labels: ChargeLabels | None

    @property
    def targets(self) -> Sequence[Target]:
        """The frames with their sigmas, and with their labels as they were given."""
        return Mapped(partial(weigh, self.noise), self.data.examples)

    def problem(self) -> Problem:
        request, plan, examples = self.request, self.plan, self.data.examples
        plain: list[Any] = [request.e0, request.seed, request.jitter, request.energy_weight]
        plain += [plan.tunes_noise]
        plain += [self.charge_labels.sums(examples)] if self.charge_labels else []
        specs: list[Any] = [*plan.terms, *([] if self.baseline is None else [self.baseline])]
        specs += [] if request.start_from is None else request.start_from.terms
        return Problem(self.targets, [*plain, plan.templates], specs)

    def as_in(self, saved: Checkpoint, read_again: Callable[..., TrainingSet]) -> "Choices":
        """Return the choices with which a checkpoint's fit began, if a release once made others."""
        matching = (
            earlier
            for earlier in self._with_earlier_settings()
            if saved.settings.matches(earlier.problem(), "settings")
        )
        choices = next(matching, self)
        has_free_energy = FREE_ENERGY in self.data.label_names.get("energy", ())[:-1]
        if has_free_energy and not saved.data.matches(choices.problem(), "data"):
            keys = self.request.label_keys() | {"energy": NOT_FREE}
            return choices._replace(data=read_again(keys, choices.noise, Reporter(False)))
        return choices

    def _with_earlier_settings(self) -> Iterator["Choices"]:
        """Yield each set of settings that a release may have chosen for this request."""
        plan, noise, forms = self.plan, self.request.noise, [self]
        if plan.core and plan.templates:
            forms.append(self._replace(baseline=switched_core(plan.core)))
        if has_network_to_learn(plan.terms):
            requested, terms = map(with_first_network, (plan.requested, plan.terms))
            forms.append(self._replace(plan=replace(plan, requested=requested, terms=terms)))
        for form in forms:
            yield form
            if noise and plan.tunes_noise:
                untuned = replace(form.plan, tunes_noise=False)
                yield form._replace(plan=untuned, noise=replace(noise, tune=False))
