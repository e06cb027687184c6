"""Standard deviations from the posterior of a sparse GP, at about the cost of a step.

Atom i's energy is φ_i · α, where φ_i holds what each of the M sparse points gives it. With Σ the
posterior covariance of the coefficients α, its variance v_i is φ_iᵀ Σ φ_i, plus the prior variance
that the sparse points cannot represent. A *sketch* is a thin (M, R) matrix S with S Sᵀ ≈ Σ, which
gives the first part as |φ_i S|² in M × R operations and not M².

No label says how a total energy is shared among atoms, and that freedom would swamp v_i. So for
single atoms, the leading patterns of that sharing are projected out of Σ. The variance of the total
energy is the plain posterior's.

The exact variance of a force would cost as much as its row in the fit. It is estimated from the v
of the atoms that exert the force, on a scale that the fit calibrates by cross-validation.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ase_gap._support.arrays import Floats, Ints, as_floats
from ase_gap._support.compiled import compiled
from ase_gap._support.errors import GAPError
from ase_gap._support.options import finite_array, flag, non_negative, positive
from ase_gap._support.spec import OPTIONAL, Spec
from ase_gap.geometry.neighbours import Neighbours
from ase_gap.model.fitted_term import Observation
from ase_gap.model.terms import ModelTerm


@dataclass(frozen=True, eq=False, kw_only=True)
class Calibration(Spec, stored_as="calibration"):
    """What turns estimates of variances into standard deviations that match real errors.

    Each deviation is √(floor² + gain² × variance); for a total energy, floor² is per atom. A model
    with no posterior takes its grades to the `grade_power` for the roots of the variances, in eV.

    Strong forces are missed by more than weak ones, even where the data are dense. So for the
    forces' deviations, (`force_length` × |F|)² is added to the variance of an atom with the force
    F. Where forces are uncertain so are energies, whose variances gain (`energy_length` × the
    deviation)² of each force component.

    Attributes
    ----------
    force_floor, force_gain : in eV/Å and 1/Å.
    energy_floor, energy_gain : in eV, and a pure number.
    force_length, energy_length : in Å.
    grade_power : it was 1 in the first compact models.
    """

    force_floor: float
    force_gain: float
    energy_floor: float
    energy_gain: float
    force_length: float = field(default=0.0, metadata=OPTIONAL)
    grade_power: float = field(default=1.0, metadata=OPTIONAL)
    energy_length: float = field(default=0.0, metadata=OPTIONAL)

    def __post_init__(self) -> None:
        self._settle_by(
            force_floor=non_negative, force_gain=non_negative, force_length=non_negative
        )
        self._settle_by(energy_floor=non_negative, energy_gain=non_negative)
        self._settle_by(grade_power=positive, energy_length=non_negative)

    def deviations(
        self, local: Floats, total: float, forces: Floats, near: Neighbours, reach: float
    ) -> dict[str, Floats]:
        """Return them from the (N,) variances of the atoms' energies and that of their `total`.

        `forces`, (N, 3), are those of the terms. The bonds `near` go out to `reach`, in Å.
        """
        squares = np.einsum("nx,nx->n", forces, forces)
        on_forces = force_variances(near, reach, local + self.force_length**2 * squares)
        of_forces = self.force_floor**2 + self.force_gain**2 * on_forces
        floors = self.energy_floor**2 + self.energy_length**2 * of_forces.sum(axis=1)
        return {
            "energy_std": np.sqrt(floors.sum() + self.energy_gain**2 * total),
            "energies_std": np.sqrt(floors + self.energy_gain**2 * local),
            "forces_std": np.sqrt(of_forces),
        }


def variances_from(grades: Floats, power: float) -> tuple[Floats, float]:
    """Return what stands in for the variances of atoms and of their total, with no posterior.

    The errors of like atoms are alike, so it is the deviations that add up, and not their squares.
    """
    return grades ** (2 * power), float(np.sum(grades**power) ** 2)


@dataclass(frozen=True, eq=False, kw_only=True)
class Posterior(Calibration, stored_as="posterior"):
    """The calibrated posterior of a sparse fit.

    Its `sketches`, (2, M, R), are for single atoms and for totals, over the points of all terms.
    That of a network knows only the last layer, and hardly grows beyond the data. So it
    `follows_grades`: an atom's deviations are multiplied by its grade, where that is above 1.
    """

    sketches: Floats
    follows_grades: bool = field(default=False, metadata=OPTIONAL)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._settle_by(follows_grades=flag)
        self._settle(sketches=finite_array("sketches", self.sketches, 2, None, None))

    def check_suits(self, terms: Sequence[ModelTerm]) -> None:
        sizes = [term.size if term.sparse else np.inf for term in terms]
        if sum(sizes) != self.sketches.shape[1]:
            raise GAPError("the posterior does not belong to these terms.")

    def variances(self, found: "AtomVariances") -> tuple[Floats, float]:
        """Return the (N,) variances of the atoms' energies, and that of their total, in eV²."""
        local = np.einsum("nr,nr->n", found.samples, found.samples) + found.unexplained
        return local, np.sum((found.totals @ self.sketches[1]) ** 2) + found.unexplained.sum()


class VarianceShare(NamedTuple):
    """What one term adds to the `AtomVariances` for one block of atoms.

    `columns` are the term's places among the M sparse points of all terms.
    """

    columns: slice
    seen: Observation
    samples: Floats
    totals: Floats


class AtomVariances:
    """The variances of the atoms' energies, summed over a model's terms.

    Attributes
    ----------
    samples : (N, R) φ_i S in eV, whose squared length is the variance. With no sketch it is φ_i.
    totals : (M,) Σ_i φ_i, the features of the total energy.
    unexplained : (N,) the prior variance that the sparse points cannot represent, in eV².
    """

    def __init__(self, terms: Sequence[ModelTerm], sketch: Floats | None, n_atoms: int) -> None:
        edges = np.cumsum([0, *(term.size for term in terms)])
        self._sketch = sketch
        self._columns = dict(zip(terms, map(slice, edges, edges[1:]), strict=True))
        self.samples = np.zeros((n_atoms, edges[-1] if sketch is None else sketch.shape[1]))
        self.totals, self.unexplained = np.zeros(edges[-1]), np.zeros(n_atoms)

    def observe(self, term: ModelTerm, x: Floats, weights: Floats, owners: Ints) -> VarianceShare:
        """Return the share of some instances of a term, which is for `add` to take in."""
        seen = term.sparse.observe(x, weights, owners, len(self.samples))
        columns = self._columns[term]
        samples = seen.features if self._sketch is None else seen.features @ self._sketch[columns]
        return VarianceShare(columns, seen, samples, seen.features.sum(axis=0))

    def add(self, shares: Iterable[VarianceShare]) -> None:
        for columns, seen, samples, totals in shares:
            self.samples[seen.atoms, columns if self._sketch is None else slice(None)] += samples
            self.totals[columns] += totals
            self.unexplained[seen.atoms] += seen.unexplained


def force_variances(near: Neighbours, reach: float, local: Floats) -> Floats:
    """Return (N, 3) averages of v_i + v_j over each atom's bonds, for (N,) variances v in eV².

    A bond of length r has the weight (1 - r / reach)⁴. For each axis its v_i + v_j is multiplied by
    1/2 + 3/2 cos²θ, where θ is the angle between the two, since bonds push mostly along themselves.
    """
    return _along_bonds(
        near.offsets, near.neighbour, near.vectors, near.distances, reach, as_floats(local)
    )


@compiled
def _along_bonds(
    offsets: Ints, neighbour: Ints, vectors: Floats, r: Floats, reach: float, local: Floats
) -> Floats:
    variances = np.zeros((len(local), 3))
    for i in range(len(local)):
        total = 1e-300
        for p in range(offsets[i], offsets[i + 1]):
            weight = (1 - r[p] / reach) ** 4
            total += weight
            for axis in range(3):
                aligned = 0.5 + 1.5 * (vectors[p, axis] / r[p]) ** 2
                variances[i, axis] += weight * aligned * (local[i] + local[neighbour[p]])
        for axis in range(3):
            variances[i, axis] /= total
    return variances
