"""Terms that are splines, and how a model's few-body terms are replaced by them."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from ase import Atoms

from ase_gap._support.arrays import Floats, as_floats, as_ints
from ase_gap._support.errors import warn
from ase_gap._support.grid import interpolate
from ase_gap._support.threads import serial_blas
from ase_gap.descriptors.base import SplineDomain
from ase_gap.model.terms import KernelTerm
from ase_gap.potential import Potential, predict

if TYPE_CHECKING:
    from ase_gap.model.gap_model import GAPModel
from dataclasses import dataclass
from functools import cached_property

from ase_gap._support.errors import GAPError
from ase_gap._support.grid import Grid, curve_values, volume_values
from ase_gap._support.options import finite_array
from ase_gap.model.terms import ModelTerm

_FIRST_KNOTS = {1: 1000, 3: 30}  # per dimension, by the number of dimensions
_MOST_KNOTS = {1: 200_000, 3: 12_000_000}  # in all
_KNOTS_PER_SCALE = 50


@dataclass(frozen=True, eq=False, kw_only=True)
class SplineTerm(ModelTerm, stored_as="spline_term"):
    """A term held as B-spline coefficients of multiplicity × ε, from `low` to `high`.

    The grid covers the descriptor's `spline_domain`: r for a pair, and the vector for a triplet.
    """

    low: Floats
    high: Floats
    coefficients: Floats

    def __post_init__(self) -> None:
        super().__post_init__()
        if (domain := self.descriptor.spline_domain) is None:
            raise GAPError(f"{self.display_name} cannot be a spline.")
        rank = len(domain.low)
        self._settle(
            low=finite_array("low", self.low, rank),
            high=finite_array("high", self.high, rank),
            coefficients=finite_array("coefficients", self.coefficients, *[None] * rank),
        )
        covers = (self.low <= domain.low).all() and (self.high >= domain.high).all()
        if min(self.coefficients.shape) < 4 or not covers:
            raise GAPError(f"the spline of {self.display_name} does not cover its cutoff.")

    @property
    def size(self) -> int:
        return self.coefficients.size

    @cached_property
    def spline(self) -> Grid:
        return Grid.of(self.low, self.high, self.coefficients)

    def local_energy(self, x: Floats) -> tuple[Floats, Floats]:
        if (x < self.low - 1e-9).any() or (x > self.high + 1e-9).any():
            raise GAPError(f"a vector of {self.display_name} lies outside its spline_domain.")
        return (curve_values if len(self.low) == 1 else volume_values)(self.spline, x)


def tabulate(model: "GAPModel", tolerance: float) -> "GAPModel":
    """Tabulate every level, to within `tolerance` in eV/Å on the trial structures."""
    for part in model.plain_parts():
        if part.hides_a_gap:
            warn(
                f"the GAP within the baseline {part.summary()} stays as it is, since files "
                "cannot hold that sum. Tabulate it first, and fit over the result."
            )
    return model.with_each_gap(partial(_tabulate_level, tolerance=tolerance))


def _tabulate_level(model: "GAPModel", tolerance: float) -> "GAPModel":
    """Tabulate one GAP's own terms, and record the errors of its splines."""
    domains: dict[Any, Any] = {
        term: term.descriptor.spline_domain
        for term in model.terms
        if term.size and term.known_vectors is not None and term.descriptor.spline_domain
    }
    if not domains:
        return model
    structures = _trial_structures(model.elements, domains)
    # Curves are cheap to make fine, so the tolerance goes to the splines of three dimensions.
    volumes = sum(len(domain.low) > 1 for domain in domains.values())
    targets = {1: tolerance / 50, 3: 0.7 * tolerance / max(1, volumes) ** 0.35}
    with serial_blas():
        splines = {
            term: _refined(term, domain, model, structures, targets[len(domain.low)])
            for term, domain in domains.items()
        }
    energy, force = _errors(model.only(splines), model.only(splines.values()), structures)
    if force > tolerance:
        warn(f"the splines' forces are off by up to {force:.2g} eV/Å, even on the finest grid.")
    return model.with_terms(
        [splines.get(term, term) for term in model.terms],
        errors={**model.errors, "tabulation": {"energy": energy, "forces": force}},
        posterior=None,
    )


def _refined(
    term: KernelTerm, domain: SplineDomain, model: "GAPModel", trials: list[Atoms], target: float
) -> SplineTerm:
    """Refine a term's spline until its forces on the trial structures meet the target, in eV/Å."""
    descriptor, low, high = term.descriptor, domain.low, domain.high

    def local(points: Floats) -> Floats:
        return term.local_energy(as_floats(domain.to_vectors(points)))[0]

    # Knots go where the kernel's length scales ask for them.
    shape = np.ones(1) if len(low) == 1 else (high - low) / term.kernel.length_scales(high - low)
    shape *= domain.knot_density
    shape /= np.prod(shape) ** (1 / len(low))
    size, finest = float(_FIRST_KNOTS[len(low)]), _MOST_KNOTS[len(low)] ** (1 / len(low))
    if len(low) == 1 and domain.to_vectors is as_floats:  # the trials may reach little of it
        scales = float(((high - low) / term.kernel.length_scales(high - low))[0])
        size = min(max(size, _KNOTS_PER_SCALE * scales), finest)
    while True:
        coefficients = interpolate(local, low, high, as_ints(np.maximum(size * shape, 8)))
        spline = SplineTerm(descriptor=descriptor, low=low, high=high, coefficients=coefficients)
        error = _errors(model.only([term]), model.only([spline]), trials)[1]
        if error <= target or size >= finest:
            return spline
        growth = 1.05 * (error / target) ** (1 / 3)  # slopes converge as h³, once h is small
        size = min(size * min(growth, 2), finest)


def _errors(exact: Potential, splines: Potential, structures: list[Atoms]) -> tuple[float, float]:
    """Return the largest errors of the energy per atom and of a force component."""
    energy = force = 0.0
    for atoms in structures:
        wanted, found = predict(exact, atoms), predict(splines, atoms)
        energy = max(energy, abs(found.energy - wanted.energy) / len(atoms))
        force = max(force, float(np.abs(found.forces - wanted.forces).max()))
    return energy, force


def _trial_structures(known: Sequence[str], domains: dict[Any, SplineDomain]) -> list[Atoms]:
    """Return disordered cells with all mixtures of elements, closer packed than the data."""
    rng = np.random.default_rng(0)
    named = {name for term in domains for name in term.descriptor.named_elements}
    elements = [name for name in known if name in named] or known[:1]
    shortest = min(domain.shortest_bond(term.known_vectors) for term, domain in domains.items())
    spacing = max(1.3 * shortest, max(term.descriptor.cutoff for term in domains) / 3)
    sites = np.indices((4, 4, 4)).reshape(3, -1).T
    trials = [
        Atoms(
            rng.choice(elements, len(sites)),
            scale * spacing * (sites + rng.uniform(-0.22, 0.22, sites.shape)),
            cell=[4 * scale * spacing] * 3,
            pbc=True,
        )
        for scale in (1.0, 1.2)
    ]
    for name in {name for term in domains for name in term.descriptor.columns}:
        for atoms in trials:
            atoms.arrays[name] = np.arange(len(atoms)) % 3
    return trials
