"""Where a model's fence stands, and how steeply it rises."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_masses

from ase_gap._support.elements import numbers_of
from ase_gap._support.errors import GAPError
from ase_gap._support.threads import serial_blas
from ase_gap.data.labels import Example
from ase_gap.data.spool import spread_over
from ase_gap.descriptors import Descriptor
from ase_gap.descriptors.deep.descriptor import DeepDescriptor
from ase_gap.fitting.automatic import plain_environments
from ase_gap.fitting.fence.bounds import with_bounds
from ase_gap.fitting.fence.floors import has_holes, with_floors
from ase_gap.fitting.fence.networks import (
    around_a_network,
    boundary_of_a_network,
)
from ase_gap.fitting.fence.sampling import (
    FEWEST_ATOMS,
    SHAKE,
    enclosing_all,
    novelty_of_alloys,
    sample_of,
    vectors_of,
)
from ase_gap.fitting.fence.valence import against_overbonding
from ase_gap.geometry.shaking import grown, shaken
from ase_gap.model import Boundary, BoundingFence, FenceTerm, GAPModel
from ase_gap.model.fence import MARGIN
from ase_gap.model.novelty import Ellipsoid
from ase_gap.model.terms import lasting
from ase_gap.potential import predict

# The near ramp's rise over the length of one threshold:
_RISE_BY_ERROR = 6.0  # Å, times the mean error of the forces
_USUAL_RISE, _SLOPES_BY_DELTA = 0.3, np.array([1, 8])  # eV, if its slope is then within these × δ
_HIGHEST_RISE = 0.7  # eV times √(mass in u); any more would need shorter steps in MD
_FAR_START, _FAR_WIDTH = 3.0, 0.04  # in thresholds, and as a novelty
_FAR_BY_DELTA, _FAR_BY_STIFFNESS = 10.0, 10.0  # least far slopes: a pure number, and Å²
_KNEE, _KNEE_WITH_BOUNDS = 10.0, 1.0  # eV
_FRAMES_FOR_STIFFNESS = 12
_LEAST_THRESHOLD = 1e-5
_DELTA_OF_MIXED = 3.0  # eV, as in a usual fit, since learnt points have no δ that says as much
_USUAL_RESPONSE = 0.002  # the novelty that a shake is worth in a normalised SOAP
_FRAMES_SHAKEN = 12
_MARGINS_WITH_BOUNDS = np.array([1.5, 2.5])  # on the threshold: the least, and the most for alloys
_FAR_RISE_WITH_BOUNDS = 3.0  # times the near ramp's rise
_NEVER = 1e3  # a novelty; that of a normalised SOAP is at most 2


def fence_for(
    model: GAPModel,
    examples: Sequence[Example],
    errors: Mapping[str, Any],
    threads: int,
    floors: bool = True,
) -> tuple[FenceTerm, ...]:
    """Return a fence around these frames, with a term for each descriptor of environments.

    An environment's novelty s measures how far the model extrapolates there. The threshold lies at
    1.5 times the largest novelty of the training frames, or of frames held out by cross-validation.

    `errors` is the fit's `score`. A model with large errors among its data has larger ones just
    outside them, and so does one with a large δ, so the slope of the near ramp grows with both.
    Further out a term can be wrong by its whole size, so the far ramp also grows with the stiffness
    of the bonds. A model with no such descriptor gets a small SOAP for the purpose, and its largest
    δ counts. A fence that is only to measure novelty needs no `floors`.
    """
    largest_delta = max((term.delta for term in model.terms), default=1.0)
    terms = lasting(model.terms)
    deltas = {term.descriptor: term.delta for term in terms if term.descriptor.is_environment}
    deltas = deltas or dict.fromkeys(plain_environments(examples, model.elements), largest_delta)
    with serial_blas():
        samples = sample_of(list(deltas), examples, threads)
        shapes = enclosing_all(samples, examples, threads)
    force_error = errors.get("overall", {}).get("forces", {}).get("mae", 0.0)
    fence, stiffness = [], _bond_stiffness(model, examples)
    for descriptor, (boundary, enclosed) in shapes.items():
        threshold, delta = max(MARGIN * enclosed, _LEAST_THRESHOLD), deltas[descriptor]
        if isinstance(descriptor, DeepDescriptor):
            term = next(term for term in model.terms if term.descriptor == descriptor)
            fence.append(around_a_network(term, boundary, threshold, examples))
            continue
        unit = 1.0
        if descriptor.has_arbitrary_scale:
            unit = _unit_of_novelty(descriptor, boundary.ellipsoid, examples)
            delta = _DELTA_OF_MIXED
        mass = _lightest_centre(descriptor, model.elements)
        rise = _near_rise(force_error, delta * threshold / unit, mass)
        part = FenceTerm(
            **boundary.__getstate__(),
            threshold=threshold,
            slope=rise / threshold,
            far_start=_FAR_START * threshold,
            far_width=_FAR_WIDTH * unit,
            far_slope=max(_FAR_BY_DELTA * delta, _FAR_BY_STIFFNESS * stiffness) / unit,
            knee=_KNEE,
        )
        if descriptor.has_arbitrary_scale:
            part = _widened(part, novelty_of_alloys(boundary, examples, model.elements))
        fence.append(part)
    fence = with_bounds(fence, model, samples, examples, threads)
    is_deep = any(isinstance(descriptor, DeepDescriptor) for descriptor in deltas)
    # The floors of a mixed SOAP are so steep that they would tear hydrogen off in MD.
    is_fragile = "H" in model.elements and any(isinstance(part, BoundingFence) for part in fence)
    if floors and not (is_deep or is_fragile):
        fence = with_floors(fence, replace(model, fence=()), samples, examples)
    fence += against_overbonding(model, examples)
    if floors and is_deep:
        fence += _floors_for_a_network(replace(model, fence=tuple(fence)), examples, threads)
    return tuple(fence)


def _floors_for_a_network(
    model: GAPModel, examples: Sequence[Example], threads: int
) -> list[FenceTerm]:
    """Return floors on a small SOAP, if searches find holes within a deep model's fence.

    A network can take another crystal for the one that it knows, and then its own features leave no
    room for a floor between them. So that it keeps its accuracy outside its data, these parts have
    no ramps, and their SOAP is blind to a new mixture of elements.
    """
    if not has_holes(model, examples):
        return []
    descriptors = plain_environments(examples, model.elements, one_density=True)
    with serial_blas():
        samples = sample_of(descriptors, examples, threads)
        shapes = enclosing_all(samples, examples, threads)
    no_ramps: dict[str, Any] = dict.fromkeys(("threshold", "far_start", "edge"), _NEVER)
    no_ramps |= dict.fromkeys(("slope", "far_width", "far_slope", "knee"), 1.0)
    blank = [FenceTerm(**boundary.__getstate__() | no_ramps) for boundary, _ in shapes.values()]
    return [part for part in with_floors(blank, model, samples, examples) if len(part.floors)]


def boundaries_for(
    model: GAPModel, examples: Sequence[Example], threads: int
) -> tuple[Boundary, ...]:
    """Return where these frames end, for each of a model's descriptors of environments."""
    terms = lasting(model.terms)
    descriptors = [term.descriptor for term in terms if term.descriptor.is_environment]
    networks = [one for one in descriptors if isinstance(one, DeepDescriptor)]
    with serial_blas():
        found = [boundary_of_a_network(network, examples) for network in networks]
        if others := [one for one in dict.fromkeys(descriptors) if one not in networks]:
            shapes = enclosing_all(sample_of(others, examples, threads), examples, threads)
            found += [boundary for boundary, _ in shapes.values()]
    return (*found, *(part.boundary for part in against_overbonding(model, examples)))


def _widened(part: FenceTerm, of_alloys: float) -> FenceTerm:
    """Return the fence of a mixed SOAP, which can stand further out and rise more gently.

    Its bounds already keep the term's energy from falling, so its ramps need only turn a run back.
    A low knee keeps them from storing energy that would heat a run which starts outside the data.
    It also admits the novelty `of_alloys`, since a new mixture of like elements is nearly harmless.
    """
    threshold = float(np.clip(of_alloys, *_MARGINS_WITH_BOUNDS * part.threshold))
    rise = part.slope * part.threshold
    return replace(
        part,
        threshold=threshold,
        slope=rise / threshold,
        far_start=_FAR_START * threshold,
        far_width=max(part.far_width, threshold),
        far_slope=min(part.far_slope, _FAR_RISE_WITH_BOUNDS * max(rise, _USUAL_RISE) / threshold),
        knee=_KNEE_WITH_BOUNDS,
    )


def novelty_in_thresholds(fence: Sequence[FenceTerm], atoms: Atoms) -> float:
    """Return the largest s / threshold of any atom. Above 1, the fence acts."""
    vectors = vectors_of([term.descriptor for term in fence], atoms)
    ratios = (t.ellipsoid.novelty(x) / t.threshold for t, x in zip(fence, vectors, strict=True))
    return max((float(ratio.max(initial=0)) for ratio in ratios), default=0.0)


def highest_grade(fence: Sequence[FenceTerm], atoms: Atoms) -> float:
    """Return the highest grade that the fence's boundaries give any atom."""
    vectors = vectors_of([term.descriptor for term in fence], atoms)
    grades = (term.boundary.grades(x) for term, x in zip(fence, vectors, strict=True))
    return float(np.concatenate([[0.0], *grades]).max())


def _near_rise(force_error: float, prior_rise: float, mass: float) -> float:
    """Return how much the near ramp rises over the length of one threshold, in eV.

    `force_error` is the fit's, in eV/Å, and `prior_rise` is δ × threshold, in eV. The `mass` in u
    sets an upper limit, since a steeper wall would need shorter time steps in MD.
    """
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
    bonded = [float(stiffness) for stiffness in found if stiffness]  # which leaves out lone atoms
    return float(np.median(bonded)) if bonded else 0.0


def _lightest_centre(descriptor: Descriptor, elements: Sequence[str]) -> float:
    numbers = numbers_of(elements)
    centres = numbers[descriptor.takes_elements(numbers)] if descriptor.element_field else numbers
    return float(atomic_masses[centres].min())


def _unit_of_novelty(
    descriptor: Descriptor, shape: Ellipsoid, examples: Sequence[Example]
) -> float:
    """Return how many times faster its novelty grows than a normalised SOAP's, as atoms move.

    The size of its vectors is arbitrary, and the fence's slopes are meant for those of length 1.
    """
    rng = np.random.default_rng(0)
    frames = (examples[index].atoms for index in rng.permutation(len(examples)).tolist())
    with_centres = (a for a in frames if descriptor.takes_elements(a.numbers).any())
    responses = [np.empty(0)]
    for atoms in (grown(frame, FEWEST_ATOMS) for frame in islice(with_centres, _FRAMES_SHAKEN)):
        before = vectors_of([descriptor], atoms)[0]
        after = vectors_of([descriptor], shaken(atoms, SHAKE, rng))[0]
        responses.append(shape.novelty(shape.mean + after - before))
    moved = np.concatenate(responses)
    return float(np.median(moved[moved > 0]) / _USUAL_RESPONSE) if moved.any() else 1.0
