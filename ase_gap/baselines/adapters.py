"""From the baseline that a user gives to a potential that can be saved, and back on loading."""

import operator
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from ase import Atoms
from ase.calculators.mixing import SumCalculator
from ase.calculators.singlepoint import SinglePointCalculator

from ase_gap._support.errors import GAPError
from ase_gap._support.spec import UNSAVED, same_spec
from ase_gap.baselines.ase_potential import ASEPotential
from ase_gap.baselines.core import JoinedCore
from ase_gap.baselines.learnt_charges import LearntCharges
from ase_gap.baselines.probe import Probe, probes_of
from ase_gap.baselines.stored import stored_form
from ase_gap.baselines.total import SumPotential, sum_of
from ase_gap.potential import Potential, PotentialCalculator, potential_of

_GETTERS = "calculate", "get_property", "get_potential_energy", "get_forces", "get_stress"


@dataclass(frozen=True, eq=False)
class ForeignCalculator(ASEPotential, stored_as="foreign_calculator"):
    """A calculator that a file cannot hold. The file records what it was and what it gave."""

    description: str
    probes: tuple[Probe, ...] = ()
    calculator: Any = field(default=None, metadata=UNSAVED)

    def attached(self, calculator: Any) -> Self:
        """Return this baseline running on `calculator`, once that has passed the probes."""
        if calculator is None:
            self._calculator  # noqa: B018  (raises unless one is attached already)
            return self
        calculator = _unfenced(as_calculator(calculator))
        candidate = replace(self, calculator=calculator)
        trial = replace(candidate, description=description_of(calculator))
        for probe in self.probes:
            if mismatch := probe.mismatch(trial):
                raise GAPError(
                    f"this baseline is not the one that the model was fitted over: {mismatch}. "
                    f"Pass baseline={self.description}, set up as it was for the fit."
                )
        return candidate

    @property
    def _calculator(self) -> Any:
        if self.calculator is None:
            raise GAPError(
                f"the model was fitted over the baseline {self.description}, which a file cannot "
                "hold. Pass that calculator as baseline= to GAPCalculator or GAPModel.load."
            )
        return self.calculator

    @property
    def hides_a_gap(self) -> bool:
        """Once the model has been saved, only the description can tell."""
        return "GAPCalculator" in self.description

    def summary(self) -> str:
        return self.description


def as_calculator(baseline: Any) -> Any:
    """Return the calculator that a user means: a list stands for the sum of its members."""
    if isinstance(baseline, list | tuple) and baseline:
        members = [as_calculator(member) for member in baseline]
        return members[0] if len(members) == 1 else SumCalculator(members)
    usable = hasattr(baseline, "get_potential_energy") and hasattr(baseline, "get_forces")
    if not usable or isinstance(baseline, type | Atoms | SinglePointCalculator):
        raise GAPError(
            "baseline must be an ASE calculator such as StillingerWeber(), EMT() or "
            f"GAPCalculator(model), or a list of them, not {baseline!r}."
        )
    return baseline


def as_potential(baseline: Any, frames: Iterable[tuple[str, Atoms]]) -> Potential:
    """Describe a baseline so that it can be saved, whole if possible and else by probes."""
    calculator = _unfenced(as_calculator(baseline))
    stored = _storable(calculator)
    if isinstance(calculator, PotentialCalculator) and stored is not None:
        return stored
    foreign = ForeignCalculator(description_of(calculator), calculator=calculator)
    probes = probes_of(foreign, frames)
    if stored is not None and not any(probe.mismatch(stored) for probe in probes):
        return stored
    return replace(foreign, probes=probes)


def attached(baseline: Any, calculator: Any) -> Any:
    """Return a model's baseline with `calculator` in place of the one that was given to its fit."""
    if isinstance(baseline, ForeignCalculator):
        return baseline.attached(calculator)
    if calculator is not None and is_stored_as(baseline, calculator):
        return baseline
    if hasattr(baseline, "with_baseline"):  # a GAP, which has a baseline of its own
        return baseline.with_baseline(calculator)
    *given, last = getattr(baseline, "members", [baseline])
    if len(given) == 1 and isinstance(last, JoinedCore | LearntCharges):  # which the fit has added
        ready = attached(given[0], calculator)
        return baseline if ready is given[0] else sum_of([ready, last])
    if calculator is not None:
        fitted = "no baseline" if baseline is None else f"the stored {baseline.summary()}"
        raise GAPError(f"the model was fitted over {fitted}, not this one. Omit baseline=.")
    return baseline


def is_stored_as(baseline: Potential | None, calculator: Any) -> bool:
    """Whether `calculator` is the very baseline that a model holds already."""
    stored = _storable(_unfenced(as_calculator(calculator)))
    return stored is not None and baseline is not None and same_spec(stored, baseline)


def _unfenced(calculator: Any) -> Any:
    """Leave out the fences of GAPs, or a higher level would have to unlearn them from its data."""
    if type(calculator) is SumCalculator:
        members = [_unfenced(member) for member in calculator.mixer.calcs]
        same = all(map(operator.is_, members, calculator.mixer.calcs))
        return calculator if same else SumCalculator(members)
    if not isinstance(calculator, PotentialCalculator) or not _is_plain(calculator):
        return calculator
    potential = potential_of(calculator).without_fence()
    return calculator if potential is potential_of(calculator) else PotentialCalculator(potential)


def _is_plain(calculator: PotentialCalculator) -> bool:
    """Whether it gives just what its potential does. A subclass may compute something else."""
    kind = type(calculator)
    return all(getattr(kind, name) is getattr(PotentialCalculator, name) for name in _GETTERS)


def _storable(calculator: Any) -> Potential | None:
    if isinstance(calculator, PotentialCalculator):
        return potential_of(calculator) if _is_plain(calculator) else None
    if type(calculator) is not SumCalculator:
        return stored_form(calculator)
    members = [_storable(member) for member in calculator.mixer.calcs]
    whole = [
        member
        for member in members
        if member and not any(isinstance(part, ForeignCalculator) for part in member.walk())
    ]
    return SumPotential(tuple(whole)) if len(whole) == len(members) else None


def description_of(calculator: Any) -> str:
    """Return a calculator's class and its numerical parameters, as a call would spell them."""
    if type(calculator) is SumCalculator:
        return f"[{', '.join(map(description_of, calculator.mixer.calcs))}]"
    parameters = getattr(calculator, "parameters", None)
    plain = parameters.items() if isinstance(parameters, Mapping) else ()
    # Numbers only: strings may be paths, which have no place in a file that people share.
    numbers = ", ".join(f"{key}={value}" for key, value in plain if isinstance(value, int | float))
    return f"{type(calculator).__module__}.{type(calculator).__qualname__}({numbers})"
