"""Evaluate a model's terms together with their standard deviations."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ase_gap._support.arrays import Floats
from ase_gap.geometry.neighbours import Structure
from ase_gap.model.evaluation import add_terms, reach_of, variances_of
from ase_gap.model.groups import TermGroup
from ase_gap.model.posterior import AtomVariances, Posterior, variances_from
from ase_gap.potential import DEVIATIONS, GRADE, Potential, Tally

if TYPE_CHECKING:
    from ase_gap.model.gap_model import GAPModel


def add_with_deviations(model: "GAPModel", tally: Tally, structure: Structure) -> None:
    """Add a model's terms to the tally, and give that their standard deviations.

    These come from the posterior, or in a model with none from the grades.
    """
    calibration = model.require_deviations()
    n_atoms, reach = len(structure.numbers), reach_of(model.terms)
    follows_grades = model.has_grades and (not model.posterior or model.posterior.follows_grades)
    wanted = [*tally.wanted, GRADE] if follows_grades else tally.wanted
    of_terms = Tally(n_atoms, wanted, tally.threads)
    model.add_terms_to(of_terms, structure)
    if isinstance(calibration, Posterior):
        variances = calibration.variances(atom_variances(model, structure, tally.threads))
    else:
        variances = variances_from(np.asarray(of_terms.grades), calibration.grade_power)
    tally.add_prediction(np.arange(n_atoms), added := of_terms.unchecked())
    found = calibration.deviations(*variances, added.forces, structure.neighbours(reach), reach)
    if model.posterior and follows_grades:
        factors = np.maximum(np.asarray(of_terms.grades), 1)
        scales = factors.sum() / max(n_atoms, 1), factors, factors[:, None]
        found = {name: scale * found[name] for name, scale in zip(DEVIATIONS, scales, strict=True)}
    fence = () if tally.fence_energies is None else model.fence_groups
    tally.deviations = _widened(found, model.joined_core, fence, structure, tally.threads)


def atom_variances(model: "GAPModel", structure: Structure, threads: int) -> AtomVariances:
    """Return how uncertain each atom's energy is, by the model's posterior."""
    sketch = model.require_posterior().sketches[0]
    return variances_of(model.terms, model.groups, sketch, structure, threads)


def _widened(
    deviations: dict[str, Floats],
    core: Potential | None,
    fence: Sequence[TermGroup],
    structure: Structure,
    threads: int,
) -> dict[str, Floats]:
    """Add in quadrature what the core and the fence give, which rest on no data."""
    if core is None and not fence:
        return deviations
    tally = Tally(len(structure.numbers), (), threads)
    if core is not None:
        core.add_to(tally, structure)
    add_terms(fence, tally, structure)
    guess = tally.unchecked()
    sizes = zip(DEVIATIONS, (guess.energy, guess.energies, guess.forces), strict=True)
    return {name: np.hypot(deviations[name], np.asarray(size)) for name, size in sizes}
