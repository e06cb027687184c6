"""Choose the structures that most narrow the deviations of what users compute.

Force constants, stresses and defect energies are all linear in a model's coefficients α. So each is
G α for some rows G, just as the labels of a structure are A α. Measure both in units in which the
posterior of α is the identity. The summed variance of a goal is then |G|², and labelling a
structure would lower it by tr(G Aᵀ (1 + A Aᵀ)⁻¹ A Gᵀ), whatever its labels turn out to be.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from ase import Atoms
from numpy.random import Generator
from scipy import linalg

from ase_gap._support.arrays import Floats
from ase_gap._support.threads import ordered_map
from ase_gap.data.frame_keys import FRAME_WEIGHT
from ase_gap.data.labels import Example
from ase_gap.data.noise import Target, weigh
from ase_gap.fitting.fit import Fit
from ase_gap.fitting.linear.rows import RIGHT_HAND_SIDES, weighted_rows
from ase_gap.geometry.copies import bare
from ase_gap.geometry.lattices import compact_supercell
from ase_gap.geometry.shaking import shaken
from ase_gap.model import GAPModel
from ase_gap.potential import predict
from ase_gap.validation.crystals import strained_by

_ATOMS_FOR_PHONONS, _STEP, _STRAIN = 260, 0.01, 0.005  # the step is in Å
_MOST_ROWS = 100  # of a goal, to which more are projected at random


class Goals:
    """The phonons, lattice and elastic constants of some crystals, and the energies of defects.

    Parameters
    ----------
    fit, model : a sparse fit that has been run, and what it gave.
    crystals : relaxed unit cells.
    defects : relaxed cells with a defect or a surface, which are set against the first crystal.
    """

    def __init__(
        self,
        fit: Fit,
        model: GAPModel,
        crystals: Sequence[Atoms],
        defects: Sequence[Atoms],
        rng: Generator,
    ) -> None:
        assert fit.solution is not None
        self._solution, self._noise, self._model = fit.solution, fit.noise, model
        self._threads, self._rows = fit.threads, list[Floats]()
        self._has_virials = any("virial" in one.labels for one in fit.data.examples)
        for crystal in crystals:
            # For a random displacement u, the variance of Φ u is on average that of all of Φ.
            wide = compact_supercell(crystal, _ATOMS_FOR_PHONONS)
            forces = self._features(shaken(wide, _STEP, rng), "forces") - self._features(
                wide, "forces"
            )
            self._rows.append(rng.normal(size=(_MOST_ROWS, len(forces))) @ forces)
            self._rows.append(at_rest := self._features(crystal, "virial"))
            strained = (strained_by(crystal, strain) for strain in _STRAIN * np.eye(6))
            self._rows.append(
                np.vstack([self._features(one, "virial") - at_rest for one in strained])
            )
        if defects:
            per_atom = self._features(crystals[0], "energy") / len(crystals[0])
            excess = [self._features(one, "energy") - len(one) * per_atom for one in defects]
            self._rows.append(np.vstack(excess))
        self._rows = list(map(self._solution.factor.whiten, self._rows))

    def best_of(self, candidates: Sequence[Atoms]) -> Iterator[int]:
        """Yield the indices of the candidates, each as the best once those before are labelled.

        The best takes the largest shares off the goals' variances, summed over the goals. So no
        goal needs a weight or a unit.
        """
        left = dict(enumerate(ordered_map(self._whitened_labels, candidates, self._threads)))
        goals = list(self._rows)

        def gain(rows: Floats) -> float:
            lower = linalg.cholesky(np.eye(len(rows)) + rows @ rows.T, lower=True)
            drops = (linalg.solve_triangular(lower, rows @ one.T, lower=True) for one in goals)
            return sum(np.sum(d**2) / np.sum(one**2) for d, one in zip(drops, goals, strict=True))

        while left:
            gains = list(ordered_map(gain, left.values(), self._threads))
            yield (best := list(left)[int(np.argmax(gains))])
            _, values, axes = np.linalg.svd(left.pop(best), full_matrices=False)
            shrinking = axes * (1 - 1 / np.hypot(1, values))[:, None]
            goals = [rows - rows @ axes.T @ shrinking for rows in goals]
            left = {index: rows - rows @ axes.T @ shrinking for index, rows in left.items()}

    def _features(self, atoms: Atoms, kind: str) -> Floats:
        """Return the rows that give one kind of a structure's labels from the coefficients."""
        example = _example(atoms, [kind], None)
        return self._rows_of(Target(example, {kind: np.ones(example.shape_of(kind))}))

    def _whitened_labels(self, atoms: Atoms) -> Floats:
        """Return the rows that a structure would add, with the noise that its forces would get."""
        typical = float(np.sqrt(np.mean(predict(self._model, atoms).forces ** 2)))
        kinds = ["energy", "forces", *["virial"] * (self._has_virials and bool(atoms.pbc.all()))]
        rows = self._rows_of(weigh(self._noise, _example(atoms, kinds, typical)))
        return self._solution.factor.whiten(rows * np.sqrt(atoms.info.get(FRAME_WEIGHT, 1)))

    def _rows_of(self, target: Target) -> Floats:
        return weighted_rows(self._solution.terms, [target])[:, :-RIGHT_HAND_SIDES]


def _example(atoms: Atoms, kinds: Sequence[str], typical_force: float | None) -> Example:
    shapes: dict[str, Any] = {"energy": (), "forces": (len(atoms), 3), "virial": 6}
    labels, counted = {kind: np.zeros(shapes[kind]) for kind in kinds}, np.ones(len(atoms), bool)
    return Example(bare(atoms), "a proposal", "", labels, counted, given_force=typical_force)
