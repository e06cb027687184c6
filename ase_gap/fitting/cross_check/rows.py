"""A small GAP that is the same for every fit, as rows of a linear problem."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.elements import ANY, symbols_of
from ase_gap.data.labels import Example
from ase_gap.data.noise import Target
from ase_gap.data.spool import spread_over
from ase_gap.descriptors import SOAP, Distance2b
from ase_gap.fitting.linear.rows import RIGHT_HAND_SIDES, weighted_rows
from ase_gap.fitting.linear.solving import prior_factor
from ase_gap.kernels import Polynomial, SquaredExponential
from ase_gap.model import FittedTerm

CHECKED = "energy", "forces", "virial"
_MOST_ELEMENTS = 4  # beyond which it no longer tells all pairs of them apart
_PAIR_POINTS, _SOAP_POINTS = 10, 60


class Rows(NamedTuple):
    """R labels of one kind, and their (R, M) features, whose coefficients have a unit prior."""

    features: Floats
    labels: Floats


class SampleRows:
    """The rows of some frames, whose nearest neighbours are about `bond` Å apart."""

    def __init__(self, sample: Sequence[Example], bond: float) -> None:
        elements = symbols_of(np.concatenate([one.atoms.numbers for one in sample]))
        terms = [*_pair_terms(elements, bond), _soap_term(elements, bond, sample)]
        usual = float(np.median([one.given_force for one in sample if one.given_force] or [1.0]))
        self._targets = [_target(one, usual) for one in sample]
        rows = weighted_rows(terms, self._targets)
        prior = linalg.block_diag(*(prior_factor(term, None) for term in terms))
        features = linalg.solve_triangular(prior, rows[:, :-RIGHT_HAND_SIDES].T, trans="T").T
        self._rows = Rows(features, rows[:, -RIGHT_HAND_SIDES])
        kinds = [target.example.row_kinds() for target in self._targets]
        self._kinds = np.concatenate(kinds)
        self._frames = np.repeat(np.arange(len(sample)), list(map(len, kinds)))

    def of(self, kind: str, frames: Sequence[int]) -> Rows:
        """Return one kind's rows in these frames, less what e0 could explain of energies."""
        wanted = (self._kinds == kind) & np.isin(self._frames, frames)
        features, labels = self._rows.features[wanted], self._rows.labels[wanted]
        if kind != "energy" or not wanted.any():
            return Rows(features, labels)
        free = linalg.null_space(self._compositions(self._frames[wanted]).T).T
        return Rows(free @ features, free @ labels)

    def _compositions(self, frames: Ints) -> Floats:
        """Return the rows of a constant for each element."""
        targets = [self._targets[frame] for frame in frames]
        numbers = np.unique(np.concatenate([one.atoms.numbers for one, _ in targets]))[:, None]
        return np.array(
            [
                (one.atoms.numbers == numbers).sum(axis=1) / sigmas["energy"]
                for one, sigmas in targets
            ]
        )


def _target(example: Example, usual_force: float) -> Target:
    """Give a frame sigmas that do not depend on its units, and grow with its forces."""
    labels = {name: label for name, label in example.labels.items() if name in CHECKED}
    sigma = np.hypot(1, (example.given_force or 0) / usual_force)
    total = sigma * np.sqrt(len(example.atoms))
    sigmas = {
        name: np.full(example.shape_of(name), sigma if name == "forces" else total)
        for name in labels
    }
    return Target(replace(example, labels=labels, memo={}), sigmas)


def _pair_terms(elements: Sequence[str], bond: float) -> list[FittedTerm]:
    cutoff = max(4.0, 2.1 * bond)
    pairs = list(combinations_with_replacement(elements, 2))
    if len(elements) > _MOST_ELEMENTS:
        pairs = [(element, ANY) for element in elements]
    points, step = np.linspace(0.7 * bond, cutoff, _PAIR_POINTS, retstep=True)
    kernel = SquaredExponential(theta=1.5 * float(step))
    descriptors = (
        Distance2b(cutoff=cutoff, cutoff_transition_width=1.0, elements=pair) for pair in pairs
    )
    return [FittedTerm.on_points(descriptor, kernel, points[:, None]) for descriptor in descriptors]


def _soap_term(elements: Sequence[str], bond: float, sample: Sequence[Example]) -> FittedTerm:
    species = elements if len(elements) <= _MOST_ELEMENTS else [ANY]
    soap = SOAP(
        cutoff=max(3.5, 1.8 * bond),
        cutoff_transition_width=1.0,
        n_max=4,
        l_max=4,
        atom_sigma=0.2 * max(bond, 2),
        species=species,
        basis_error_exponent=0.5,
    )
    count = _SOAP_POINTS * min(len(species), 2)
    vectors = [vector for one in sample for vector in soap.compute(one.atoms).values]
    return FittedTerm.on_points(soap, Polynomial(zeta=2), np.array(spread_over(vectors, count)))
