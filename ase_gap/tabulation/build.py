"""Replace a model's few-body terms by splines, refined until their measured error is small."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from ase import Atoms

from ase_gap.arrays import Floats, as_floats, as_ints
from ase_gap.baselines.adapters import ForeignCalculator
from ase_gap.descriptors import Angle3b, Distance2b
from ase_gap.errors import warn
from ase_gap.model import GAPModel
from ase_gap.potential import predict
from ase_gap.summand import Summand
from ase_gap.tabulation.grid import interpolate
from ase_gap.tabulation.terms import SplineTerm, domain
from ase_gap.threads import serial_blas

_FIRST_KNOTS = {1: 1000, 3: 30}  # per dimension, by the number of dimensions
_MOST_KNOTS = {1: 200_000, 3: 12_000_000}  # in all


def tabulate(model: GAPModel, tolerance: float) -> GAPModel:
    for part in model._walk():
        if isinstance(part, ForeignCalculator) and "GAPCalculator" in part.description:
            warn(
                f"the GAP within the baseline {part.description} stays as it is, since files "
                "cannot hold that sum. Tabulate it first, and fit over the result."
            )
    return model._with_each_gap(partial(_tabulate_level, tolerance=tolerance))


def _tabulate_level(model: GAPModel, tolerance: float) -> GAPModel:
    chosen = [term for term in model.terms if _can_be_tabulated(term)]
    if not chosen:
        return model
    structures = _trial_structures(model, chosen)
    pairs = [term for term in chosen if isinstance(term.descriptor, Distance2b)]  # these are cheap
    share = 0.7 * tolerance / max(1, len(chosen) - len(pairs)) ** 0.35
    with serial_blas():
        splines = {
            term: _refined(term, model, structures, tolerance / 50 if term in pairs else share)
            for term in chosen
        }
    energy, force = _errors(chosen, list(splines.values()), model, structures)
    if force > tolerance:
        warn(f"the splines' forces are off by up to {force:.2g} eV/Å, even on the finest grid.")
    return model._with_terms(
        [splines.get(term, term) for term in model.terms],
        errors={**model.errors, "tabulation": {"energy": energy, "forces": force}},
        posterior=None,
    )


def _can_be_tabulated(term: Summand) -> bool:
    return (
        term._size > 0 and not isinstance(term, SplineTerm) and domain(term.descriptor) is not None
    )


def _refined(term: Summand, model: GAPModel, structures: list[Atoms], target: float) -> SplineTerm:
    descriptor, corners = term.descriptor, domain(term.descriptor)
    assert corners is not None
    low, high = corners

    def local(x: Floats) -> Floats:
        powers = descriptor.exponents if isinstance(descriptor, Distance2b) else 1
        return term._local(as_floats(x ** np.array(powers)))[0]

    # Knots go where the kernel's length scales ask for them.
    kernel = term.kernel  # type: ignore[attr-defined]
    shape = np.ones(1) if len(low) == 1 else (high - low) / kernel._length_scales(high - low)
    if isinstance(descriptor, Angle3b):
        shape[1] *= 1.7  # (r - r′)² changes faster with the positions than the other two do
    shape /= np.prod(shape) ** (1 / len(low))
    size, finest = float(_FIRST_KNOTS[len(low)]), _MOST_KNOTS[len(low)] ** (1 / len(low))
    while True:
        coefficients = interpolate(local, low, high, as_ints(np.maximum(size * shape, 8)))
        spline = SplineTerm(descriptor=descriptor, low=low, high=high, coefficients=coefficients)
        error = _errors([term], [spline], model, structures)[1]
        if error <= target or size >= finest:
            return spline
        growth = 1.05 * (error / target) ** (1 / 3)  # slopes converge as h³, once h is small
        size = min(size * min(growth, 2), finest)


def _errors(
    exact: Sequence[Summand], splines: Sequence[Summand], model: GAPModel, structures: list[Atoms]
) -> tuple[float, float]:
    """Return the largest errors of the energy per atom and of a force component."""
    e0 = dict.fromkeys(model.e0, 0.0)
    pair = [GAPModel(terms=tuple(terms), e0=e0) for terms in (exact, splines)]
    energy = force = 0.0
    for atoms in structures:
        wanted, found = (predict(version, atoms) for version in pair)
        energy = max(energy, abs(found.energy - wanted.energy) / len(atoms))
        force = max(force, float(np.abs(found.forces - wanted.forces).max()))
    return energy, force


def _trial_structures(model: GAPModel, terms: Sequence[Summand]) -> list[Atoms]:
    """Disordered cells with all mixtures of elements, closer packed than the training data."""
    rng = np.random.default_rng(0)
    named = {name for term in terms for name in term.descriptor._elements_named}
    elements = [name for name in model.elements if name in named] or model.elements[:1]
    longest = max(term.descriptor.cutoff for term in terms)
    spacing = max(1.3 * min(map(_shortest_bond, terms)), longest / 3)
    sites = np.indices((4, 4, 4)).reshape(3, -1).T
    return [
        Atoms(
            rng.choice(elements, len(sites)),
            scale * spacing * (sites + rng.uniform(-0.22, 0.22, sites.shape)),
            cell=[4 * scale * spacing] * 3,
            pbc=True,
        )
        for scale in (1.0, 1.2)
    ]


def _shortest_bond(term: Summand) -> float:
    points = getattr(term, "sparse_points", getattr(term, "points", np.empty(0)))
    descriptor = term.descriptor
    if isinstance(descriptor, Angle3b):
        return float(np.min(points[:, 0] - np.sqrt(np.abs(points[:, 1]))) / 2)
    if isinstance(descriptor, Distance2b):
        return float(np.min(np.abs(points[:, 0]) ** (1 / (descriptor.exponents[0] or 1))))
    return float(points.min())
