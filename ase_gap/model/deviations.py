"""Evaluate a model's terms together with their standard deviations."""

from collections.abc import Sequence

import numpy as np

from ase_gap._support.arrays import Floats
from ase_gap.geometry.neighbours import Structure
from ase_gap.model.evaluation import TermGroup, add_terms, reach_of
from ase_gap.model.posterior import AtomVariances, Calibration, Posterior, variances_from
from ase_gap.model.terms import ModelTerm
from ase_gap.potential import DEVIATIONS, GRADE, Potential, Tally


def add_with_deviations(
    terms: Sequence[ModelTerm],
    groups: Sequence[TermGroup],
    calibration: Calibration,
    tally: Tally,
    structure: Structure,
) -> dict[str, Floats]:
    """Add the `groups` of these terms to the tally, and return their standard deviations.

    Unless the calibration is a `Posterior`, the groups must give grades.
    """
    n_atoms, reach = len(structure.numbers), reach_of(terms)
    of_terms = Tally(n_atoms, [*tally.wanted, GRADE], tally.threads)
    if isinstance(calibration, Posterior):
        of_atoms = AtomVariances(terms, calibration.sketches[0], n_atoms)
        add_terms(groups, of_terms, structure, of_atoms)
        variances = calibration.variances(of_atoms)
    else:
        add_terms(groups, of_terms, structure)
        variances = variances_from(np.asarray(of_terms.grades))
    tally.add_prediction(np.arange(n_atoms), found := of_terms.unchecked())
    return calibration.deviations(*variances, found.forces, structure.neighbours(reach), reach)


def widened(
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
