"""The noise with which a fit makes its rows, and the noise and δs that it adopts after tuning."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

from ase_gap._support.errors import warn
from ase_gap.data.label_kinds import KINDS, OPTIONAL_KINDS
from ase_gap.data.noise import Noise
from ase_gap.fitting import tuning
from ase_gap.fitting.e0 import property_moments
from ase_gap.fitting.request import Request
from ase_gap.fitting.resuming import Choices
from ase_gap.fitting.running.workers import Factors
from ase_gap.fitting.training_set import TrainingSet
from ase_gap.model import FittedTerm

_MISSED_SHARE = 0.1  # of a property's spread, from which the tuning of its noise starts
_PROPERTY_SIGMA = 0.001  # QUIP's, for frames without their own where others have one


def noise_asked(request: Request) -> Noise:
    if request.local_property_key and request.asks_for_tuning:
        return Noise(local_property=_PROPERTY_SIGMA)
    return request.noise or Noise()


def provisional_noise(request: Request, data: TrainingSet) -> Noise:
    """Return the noise from which the tuning starts, which keeps whatever else was given."""
    if request.local_property_key:
        spread = property_moments(data.examples, ())[1] or 1.0
        return Noise(local_property=float(f"{_MISSED_SHARE * spread:.2g}"))
    given, typical = request.noise or Noise(), data.typical_force
    scale = float(f"{typical:.2g}") if typical and not data.at_rest else None
    sigmas: Any = {name: start for name, start in tuning.PROVISIONAL.items() if given.uses(name)}
    return replace(given, **sigmas, force_scale=given.force_scale or scale, tune=False)


def with_energy_weight(noise: Noise, weight: float, data: TrainingSet) -> Noise:
    """Apply the weight to noise that is not tuned, and say where it cannot act."""
    if weight == 1 or noise.energy is None:
        return noise
    with_energy = [example.atoms.info for example in data.examples if "energy" in example.labels]
    if not with_energy:
        warn("energy_weight has no effect, since no frame has an energy.")
    if n_overridden := sum("energy_sigma" in info for info in with_energy):
        warn(
            f"energy_weight does not apply to the {n_overridden} frames that have their own "
            "energy_sigma. Scale those sigmas yourself, or remove them."
        )
    return replace(noise, energy=noise.energy / weight)


class Tuned(NamedTuple):
    """The outcome of tuning, rounded to two digits so that what is printed is what is used.

    Attributes
    ----------
    delta_factors : the factor on the δ of each term that was asked for.
    sigma_factors : by kind of label, the factor on its sigma.
    noise : the noise with those factors applied.
    """

    delta_factors: list[float]
    sigma_factors: dict[str, float]
    noise: Noise


def tuned(choices: Choices, factors: Factors, terms: Sequence[FittedTerm], threads: int) -> Tuned:
    """Tune whatever the plan leaves open, on the `factors` of these terms' rows."""
    request, plan, noise = choices.request, choices.plan, choices.noise
    if not plan.tunes:
        return Tuned([1.0] * len(plan.requested), {}, noise)
    given = [kind.name for kind in OPTIONAL_KINDS if not request.local_property_key]
    with threadpool_limits(threads, "blas"):
        found = tuning.tune(factors, terms, plan.origins, request.jitter, plan.tunes_deltas, given)
    sigma_factors = {}
    for kind in (name for name in KINDS if name in found.sigmas and name not in given):
        before = getattr(noise, field := KINDS[kind].noise)
        weight = request.energy_weight if kind == "energy" else 1.0
        change: dict[str, Any] = {field: float(f"{before * found.sigmas[kind] / weight:.2g}")}
        noise, sigma_factors[kind] = replace(noise, **change), change[field] / before
    # Frames at rest say nothing of how stiff bonds are, so they cannot justify a small δ.
    deltas = found.deltas.clip(1 if choices.data.at_rest else 0)
    return Tuned([float(f"{factor:.2g}") for factor in deltas], sigma_factors, noise)
