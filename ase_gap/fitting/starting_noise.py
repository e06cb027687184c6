"""The noise with which a fit makes its rows, before any tuning."""

from dataclasses import replace
from typing import Any

from ase_gap._support.errors import warn
from ase_gap.data.noise import Noise
from ase_gap.fitting import tuning
from ase_gap.fitting.e0 import property_moments
from ase_gap.fitting.request import Request
from ase_gap.fitting.training_set import TrainingSet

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
