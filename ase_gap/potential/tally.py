"""The running sums to which every part of a potential adds."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from ase_gap._support.arrays import Floats, Ints, as_floats, as_ints
from ase_gap._support.compiled import compiled
from ase_gap._support.errors import GAPError
from ase_gap.geometry.chain_rule import spread_gradient
from ase_gap.geometry.groups import GroupLinks
from ase_gap.geometry.neighbours import Neighbours

DEVIATIONS = ("energy_std", "energies_std", "forces_std")
GRADE = "grade"
BORN_CHARGES = "born_effective_charges"
#: ASE's names for what a potential with charges gives besides.
OF_CHARGES = ("charges", "dipole", BORN_CHARGES)


@dataclass(frozen=True)
class Prediction:
    """What a potential gives for one structure.

    Attributes
    ----------
    energy : in eV.
    forces : (N, 3) in eV/Å.
    virial : (6,) -∂E/∂(strain), in eV.
    energies, virials : (N,) and (N, 6), each atom's share.
    unavailable : why any of the last three is None, under the name of its ASE property.
    deviations : the standard deviations, if they were asked for.
    fence_energies : (N,) how much of each atom's energy a fence gives, or None if it gives none.
    grades : (N,) each atom's extrapolation grade, if those were asked for.
    hessian : the curvatures along some directions in eV/Å², if they were worked out for scoring.
    fence_energy, long_range_energy : how much of the energy is a fence's, and how much is that of
        charges and of dispersion, in eV.
    extras : by ASE's names, what else there is, such as the charges.
    """

    energy: float
    forces: Floats
    virial: Floats | None
    energies: Floats | None
    virials: Floats | None
    unavailable: dict[str, str]
    deviations: dict[str, Floats]
    fence_energies: Floats | None
    grades: Floats | None = None
    hessian: Floats | None = None
    fence_energy: float = 0.0
    long_range_energy: float = 0.0
    extras: dict[str, Floats] = field(default_factory=dict)

    @property
    def local_property(self) -> Floats | None:
        """A model of a per-atom property gives it as the atoms' energies."""
        return self.energies


class Tally:
    """The running sums for one structure. `wanted` names the ASE properties to work out."""

    def __init__(self, n_atoms: int, wanted: Collection[str], threads: int) -> None:
        self.wanted, self.threads = wanted, threads
        self.energy = 0.0
        self.energies = np.zeros(n_atoms)
        self.forces = np.zeros((n_atoms, 3))
        self.virial = np.zeros(6)
        self.virials = np.zeros((n_atoms if "stresses" in wanted else 0, 6))
        self.unavailable = {} if "stresses" in wanted else {"stresses": "they were not asked for"}
        self.deviations: dict[str, Floats] | None = None
        self.fence_energies: Floats | None = None
        self.grades = np.zeros(n_atoms) if GRADE in wanted else None
        self.long_range_energy, self.extras = 0.0, dict[str, Floats]()
        self._gradients: dict[Neighbours, Floats] = {}

    def add_energies(self, owners: Ints, energies: Floats) -> None:
        """Add energies, (I,), each shared equally by its owners, (I, K)."""
        self.energy += _share(as_ints(owners), energies, self.energies)

    def add_atom_energies(self, energies: Floats) -> None:
        """Add one energy for each of the first atoms."""
        self.energy += _add_to_first(as_floats(energies), self.energies)

    def add_long_range(self, energies: Floats, forces: Floats, virials: Floats) -> None:
        """Add the (N,) energies, (N, 3) forces and (N, 6) virials of a sum with no pair list."""
        self.add_atom_energies(energies)
        self.long_range_energy += float(energies.sum())
        self.forces += forces
        self.virial += virials.sum(axis=0)
        self.virials += virials[: len(self.virials)]

    def note_fence(self, atoms: Ints, energies: Floats) -> None:
        """Record that so much of what has been added to these atoms' energies is a fence's."""
        if self.fence_energies is None:
            self.fence_energies = np.zeros(len(self.energies))
        _share(as_ints(atoms).reshape(-1, 1), energies, self.fence_energies)

    def note_grades(self, atoms: Ints, grades: Floats) -> None:
        """Record the grades of distinct atoms. Each keeps the highest that any term gives it."""
        if self.grades is not None:
            self.grades[atoms] = np.maximum(self.grades[atoms], grades)

    def pair_gradient(self, neighbours: Neighbours) -> Floats:
        """Return ∂E/∂(pair vector), (P, 3), to be added to."""
        if neighbours not in self._gradients:
            self._gradients[neighbours] = np.zeros(neighbours.vectors.shape)
        return self._gradients[neighbours]

    def add_gradient(self, neighbours: Neighbours, gradient: Floats) -> None:
        """Add ∂E/∂(pair vector), (P, 3), for all of the pairs. The array is the tally's to keep."""
        if self._gradients.setdefault(neighbours, gradient) is not gradient:
            self._gradients[neighbours] += gradient

    def add_links(self, neighbours: Neighbours, pairs: Ints | slice, gradient: Floats) -> None:
        """Add ∂E/∂(pair vector), (L, 3), for a range of pairs or for pairs that may repeat."""
        if isinstance(pairs, slice):
            self.pair_gradient(neighbours)[pairs] += gradient
        else:
            _add_rows(pairs, gradient, self.pair_gradient(neighbours))

    def add_radial(self, neighbours: Neighbours, slopes: Floats) -> None:
        """Add ∂E/∂(pair distance), (P,)."""
        gradient = self.pair_gradient(neighbours)
        gradient += neighbours.vectors * (slopes / neighbours.distances)[:, None]

    def add_prediction(self, atoms: Ints, part: Prediction) -> None:
        """Add what was found for some of the atoms."""
        assert part.energies is not None and part.virial is not None
        self.energy += part.energy
        self.virial += part.virial
        _share(atoms.reshape(-1, 1), part.energies, self.energies)
        _add_rows(atoms, part.forces, self.forces)
        if part.virials is not None:
            self.virials[atoms] += part.virials
        if part.fence_energies is not None:
            self.note_fence(atoms, part.fence_energies)
        if part.grades is not None:
            self.note_grades(atoms, part.grades)

    def finish(self) -> Prediction:
        """Turn the gradients into forces and virials, and refuse a result that is not finite."""
        found = self.unchecked()
        if not math.isfinite(self.energy + _total(self.forces, self.virial)):
            raise GAPError(
                "the energy or its derivatives came out as NaN or infinity. Look for atoms that "
                "almost overlap, and check that the baseline suits this structure."
            )
        return found

    def unchecked(self) -> Prediction:
        """Finish a part, whose faults may have a cause that only another part can name."""
        virials = np.zeros((max(len(self.virials), 1), 6, 1))
        for neighbours, gradient in self._gradients.items():
            pairs = np.arange(len(gradient))
            by_link = virials
            if isinstance(neighbours, GroupLinks) and len(self.virials):
                neighbours.add_virials(gradient[..., None], virials)
                by_link = virials[:0]
            spread_gradient(neighbours, pairs, gradient[..., None], self.forces[..., None], by_link)
        self.virial += virials[0, :, 0] if len(virials) == 1 else virials.sum(axis=(0, 2))
        return Prediction(
            energy=float(self.energy),
            forces=self.forces,
            virial=None if "stress" in self.unavailable else self.virial,
            energies=None if "energies" in self.unavailable else self.energies,
            virials=None if "stresses" in self.unavailable else self.virials + virials[..., 0],
            unavailable=self.unavailable,
            deviations=self.deviations or {},
            fence_energies=self.fence_energies,
            grades=self.grades,
            fence_energy=0.0 if self.fence_energies is None else float(self.fence_energies.sum()),
            long_range_energy=self.long_range_energy,
            extras=self.extras,
        )


@compiled
def _share(owners: Ints, energies: Floats, out: Floats) -> float:
    """Share the energies among their owners, and return their sum."""
    for i in range(len(energies)):
        for k in range(owners.shape[1]):
            out[owners[i, k]] += energies[i] / owners.shape[1]
    return energies.sum()


@compiled
def _add_to_first(energies: Floats, out: Floats) -> float:
    for atom in range(len(energies)):
        out[atom] += energies[atom]
    return energies.sum()


@compiled
def _add_rows(rows: Ints, values: Floats, out: Floats) -> None:
    for link in range(len(rows)):
        for axis in range(3):
            out[rows[link], axis] += values[link, axis]


@compiled
def _total(forces: Floats, virial: Floats) -> float:
    return forces.sum() + virial.sum()
