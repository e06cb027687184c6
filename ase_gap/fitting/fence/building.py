"""Where a model's fence stands, and how steeply it rises."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_masses

from ase_gap._support.elements import numbers_of
from ase_gap._support.errors import GAPError
from ase_gap._support.threads import ordered_map, serial_blas
from ase_gap.data.labels import Example
from ase_gap.data.spool import spread_over
from ase_gap.descriptors import Descriptor
from ase_gap.fitting.automatic import plain_environments
from ase_gap.fitting.fence.bounds import unit_of_novelty, with_bounds
from ase_gap.fitting.fence.enclosure import held_out_novelty
from ase_gap.fitting.fence.sampling import FEWEST_ATOMS, SHAKE, enclosing_all, sample_of, vectors_of
from ase_gap.geometry.shaking import grown, shaken
from ase_gap.model import FenceTerm, GAPModel
from ase_gap.potential import predict

_MARGIN = 1.5  # on the novelty of the training frames
# The near ramp's rise over the length of one threshold:
_RISE_BY_ERROR = 6.0  # Å, times the mean error of the forces
_USUAL_RISE, _SLOPES_BY_DELTA = 0.3, np.array([1, 8])  # eV, if its slope is then within these × δ
_HIGHEST_RISE = 0.7  # eV times √(mass in u); any more would need shorter steps in MD
_FAR_START, _FAR_WIDTH = 3.0, 0.04  # in thresholds, and as a novelty
_FAR_BY_DELTA, _FAR_BY_STIFFNESS = 10.0, 10.0  # least far slopes: a pure number, and Å²
_KNEE = 10.0  # eV
_FRAMES_FOR_STIFFNESS = 12
_MOST_FROM_HELD_OUT = 4.0  # times the training frames' own novelty
_LEAST_THRESHOLD = 1e-5
_DELTA_OF_MIXED = 3.0  # eV, as in a usual fit, since learnt points have no δ that says as much


def fence_for(
    model: GAPModel, examples: Sequence[Example], errors: Mapping[str, Any], threads: int
) -> tuple[FenceTerm, ...]:
    """Return a fence around these frames, on each descriptor of whole environments in the model.

    `errors` is the `score` of the fit. A model that misses by much among its data misses by more
    just outside them, and so does one with a large δ, so the near ramp follows both. Further out
    any term can go wrong by its whole size, so the far ramp also follows the bonds' stiffness.
    A model with no such descriptor gets a small SOAP for the purpose, and its largest δ counts.
    """
    largest_delta = max((term.delta for term in model.terms), default=1.0)
    deltas = {term.descriptor: term.delta for term in model.terms if term.descriptor.is_environment}
    deltas = deltas or dict.fromkeys(plain_environments(examples, model.elements), largest_delta)
    with serial_blas():
        folds = sample_of(list(deltas), examples, threads)
        samples = {own: parts for own, parts in folds.items() if sum(map(len, parts))}
        shapes = enclosing_all(samples, examples, threads)
        held_out = list(ordered_map(held_out_novelty, samples.values(), threads))
    force_error = errors.get("overall", {}).get("forces", {}).get("mae", 0.0)
    fence, stiffness = [], _bond_stiffness(model, examples)
    for (own, (ellipsoid, largest)), fresh in zip(shapes.items(), held_out, strict=True):
        threshold, delta = _threshold(largest, fresh), deltas[own]
        unit = 1.0
        if own.has_arbitrary_scale:
            unit, delta = unit_of_novelty(own, ellipsoid, examples), _DELTA_OF_MIXED
        mass = _lightest_centre(own, model.elements)
        fence.append(
            FenceTerm(
                descriptor=own,
                ellipsoid=ellipsoid,
                threshold=threshold,
                slope=_near_rise(force_error, delta * threshold / unit, mass) / threshold,
                far_start=_FAR_START * threshold,
                far_width=_FAR_WIDTH * unit,
                far_slope=max(_FAR_BY_DELTA * delta, _FAR_BY_STIFFNESS * stiffness) / unit,
                knee=_KNEE,
            )
        )
    return tuple(with_bounds(fence, model, samples, examples, threads))


def novelty_in_thresholds(fence: Sequence[FenceTerm], atoms: Atoms) -> float:
    """Return s / s₀ for the most novel atom of a structure. Above 1, it is outside the fence."""
    vectors = vectors_of([term.descriptor for term in fence], atoms)
    ratios = (t.ellipsoid.novelty(x) / t.threshold for t, x in zip(fence, vectors, strict=True))
    return max((float(own.max(initial=0)) for own in ratios), default=0.0)


def _threshold(largest: float, held_out: float) -> float:
    """Leave room for the training frames, and for fresh frames that are like them."""
    fresh = min(held_out, _MOST_FROM_HELD_OUT * largest)
    return max(_MARGIN * max(largest, fresh), _LEAST_THRESHOLD)


def _near_rise(force_error: float, prior_rise: float, mass: float) -> float:
    """Return how much the near ramp rises over one threshold, where δ alone gives `prior_rise`."""
    by_delta = np.clip(_USUAL_RISE, *_SLOPES_BY_DELTA * prior_rise)
    return float(min(max(_RISE_BY_ERROR * force_error, by_delta), _HIGHEST_RISE * np.sqrt(mass)))


def _bond_stiffness(model: GAPModel, examples: Sequence[Example]) -> float:
    """Return how fast the terms' forces change as atoms are shaken, in eV/Å²."""
    terms, rng, found = model.only(model.terms), np.random.default_rng(0), []
    for example in spread_over(examples, _FRAMES_FOR_STIFFNESS):
        atoms = grown(example.atoms, FEWEST_ATOMS)
        moved = shaken(atoms, SHAKE, rng)
        with suppress(GAPError):  # a molecule may have come apart
            change = predict(terms, moved).forces - predict(terms, atoms).forces
            found.append(np.linalg.norm(change) / np.linalg.norm(moved.positions - atoms.positions))
    bonded = [float(own) for own in found if own]  # which leaves out lone atoms
    return float(np.median(bonded)) if bonded else 0.0


def _lightest_centre(descriptor: Descriptor, elements: Sequence[str]) -> float:
    numbers = numbers_of(elements)
    centres = numbers[descriptor.takes_elements(numbers)] if descriptor.element_field else numbers
    return float(atomic_masses[centres].min())
