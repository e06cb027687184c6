"""Evaluate a model's terms together with their standard deviations."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ase_gap._support.arrays import Floats
from ase_gap.geometry.neighbours import Structure
from ase_gap.model.evaluation import TermGroup, add_terms, reach_of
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
    of_terms = Tally(n_atoms, [*tally.wanted, GRADE], tally.threads)
    if isinstance(calibration, Posterior):
        of_atoms = AtomVariances(model.terms, calibration.sketches[0], n_atoms)
        add_terms(model.groups.for_tally(tally), of_terms, structure, of_atoms)
        variances = calibration.variances(of_atoms)
    else:
        add_terms(model.groups.graded, of_terms, structure)
        variances = variances_from(np.asarray(of_terms.grades))
    tally.add_prediction(np.arange(n_atoms), added := of_terms.unchecked())
    found = calibration.deviations(*variances, added.forces, structure.neighbours(reach), reach)
    fence = () if tally.fence_energies is None else model.groups.fence_alone
    tally.deviations = _widened(found, model.joined_core, fence, structure, tally.threads)


def atom_variances(model: "GAPModel", tally: Tally, structure: Structure) -> AtomVariances:
    """Add a model's terms to the tally, and return how uncertain each atom's energy is."""
    sketch = model.require_posterior().sketches[0]
    variances = AtomVariances(model.terms, sketch, len(structure.numbers))
    add_terms(model.groups.for_tally(tally), tally, structure, variances)
    return variances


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
