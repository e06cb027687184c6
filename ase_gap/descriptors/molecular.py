"""Monomers, dimers and trimers of small molecules."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations, product
from typing import Any, ClassVar

import numpy as np
from ase.symbols import symbols2numbers

from ase_gap._support.arrays import Floats
from ase_gap._support.elements import symbols_of
from ase_gap._support.errors import GAPError
from ase_gap._support.options import MAX_PERMUTATIONS, finite, optional, positive
from ase_gap.descriptors.cluster import ClusterDescriptor
from ase_gap.geometry import groups
from ase_gap.geometry.groups import Groups
from ase_gap.geometry.molecules import MoleculeFinder
from ase_gap.geometry.neighbours import Structure

_FORMULA = re.compile(r"([A-Z][a-z]?[0-9]{0,2}){1,40}")


@dataclass(frozen=True, kw_only=True)
class _MoleculeCluster(ClusterDescriptor, stored_as=""):
    """A cluster whose parts are whole molecules, which are found by their bonds."""

    monomer_cutoff: float | None = None
    ignore: Sequence[str] = ()

    #: One formula for each molecule of the cluster.
    molecules: ClassVar[Sequence[str]]

    def __post_init__(self) -> None:
        super().__post_init__()
        self._settle_by(ignore=_formulae, monomer_cutoff=optional(positive))
        known = dict.fromkeys([*self.molecules, *self.ignore])
        if len({tuple(sorted(symbols2numbers(formula))) for formula in known}) < len(known):
            raise GAPError(f"two of {', '.join(known)} are the same molecule. Spell them alike.")

    def _find(self, structure: Structure) -> Groups:
        found = self._finder.find(structure)[: max(self._kinds) + 1]
        if len(self._kinds) == 1:
            return found[0]
        counts = [len(molecules.members) for molecules in found]
        kinds = np.repeat(range(len(found)), counts)
        offsets = [
            anchor @ molecules.positions
            for molecules, anchor in zip(found, self._anchors, strict=True)
        ]
        roots = np.concatenate([molecules.members[:, 0] for molecules in found])
        sites = structure.positions[roots] + np.concatenate(offsets)
        near = structure.neighbours_of_points(kinds, sites, self.cutoff)
        if len(self._kinds) == 2:
            clusters = groups.pairs(near, in_order=len(found) > 1)
        else:
            clusters = groups.connected_triplets(near, structure.cell, self.cutoff)
        if len(found) > 1:
            clusters = clusters.where((kinds[clusters.members] == sorted(self._kinds)).all(axis=1))

        members, positions = [], []
        for kind, column in zip(self._kinds, self._columns, strict=True):
            chosen = clusters.members[:, column] - sum(counts[:kind])
            root = clusters.positions[:, column] - offsets[kind][chosen]
            members.append(found[kind].members[chosen])
            positions.append(found[kind].positions[chosen] + root[:, None])
        return Groups(np.concatenate(members, axis=1), np.concatenate(positions, axis=1))

    @cached_property
    def _finder(self) -> MoleculeFinder:
        return MoleculeFinder(
            [*dict.fromkeys([*self.molecules, *self.ignore])], self.monomer_cutoff
        )

    @cached_property
    def _kinds(self) -> list[int]:
        return [self._finder.formulae.index(formula) for formula in self.molecules]

    @cached_property
    def _columns(self) -> list[int]:
        """Where each molecule stands in a cluster that is sorted by kind."""
        return np.argsort(np.argsort(self._kinds, kind="stable")).tolist()

    @cached_property
    def _anchors(self) -> list[Floats]:
        """For each kind, the weights that give the mean position of its first element."""
        firsts = [template == template[0] for template in self._finder.templates]
        return [first / first.sum() for first in firsts[: max(self._kinds) + 1]]

    @cached_property
    def _sites(self) -> Floats:
        from scipy.linalg import block_diag

        return block_diag(*(self._anchors[kind] for kind in self._kinds))

    @property
    def named_elements(self) -> Sequence[str]:
        return symbols_of(np.concatenate(self._finder.templates))

    @property
    def neighbour_cutoff(self) -> float:
        return self._finder.reach

    @property
    def instance_span(self) -> float:
        longest = max(map(len, self._finder.templates)) * self._finder.reach
        return (len(self._kinds) - 1) * self.cutoff + 2 * longest

    def _exchanges(self) -> Iterator[Sequence[int]]:
        templates = [self._finder.templates[kind] for kind in self._kinds]
        starts = np.cumsum([0, *map(len, templates)])
        for molecules in _like_for_like(self._kinds):
            for atoms in product(*map(_like_for_like, templates)):
                yield [
                    starts[m] + a
                    for m, members in zip(molecules, atoms, strict=True)
                    for a in members
                ]


@dataclass(frozen=True, kw_only=True)
class Molecules(_MoleculeCluster, stored_as="molecules"):
    """One, two or three molecules, as the distances r_ab, a < b, between all of their atoms.

    Each cluster counts once, and its atoms share its energy. A fit makes the kernel symmetric
    under exchanges of like atoms within a molecule, and of like molecules.

    Parameters
    ----------
    molecules : their formulae, such as ``["OH2", "CO2"]``. Atoms are numbered as written, and
        a molecule's site is the mean position of its atoms of the first element.
    cutoff, cutoff_transition_width : r_c and w of the cosine cutoff between sites, in Å.
        A trimer needs two of its three contacts. A monomer needs no cutoff.
    monomer_cutoff : the longest bond, in Å. By default it follows from covalent radii.
    ignore : the formulae of other molecules that share elements with these. Any atom of those
        elements that is in no known molecule is an error.
    """

    molecules: Sequence[str]  # type: ignore[misc]
    cutoff: Any = None

    def __post_init__(self) -> None:
        molecules = _formulae("molecules", self.molecules)
        templates = [symbols2numbers(formula) for formula in molecules]
        if not 1 <= len(molecules) <= 3 or not 2 <= sum(map(len, templates)) <= 40:
            raise GAPError(
                "molecules must list one, two or three formulae, of 2 to 40 atoms in all."
            )
        counts = [n for listed in (molecules, *templates) for n in Counter(listed).values()]
        if (exchanges := math.prod(map(math.factorial, counts))) > MAX_PERMUTATIONS:
            raise GAPError(
                f"{' + '.join(molecules)} has {exchanges} exchanges of like atoms, and the limit "
                f"is {MAX_PERMUTATIONS}. Use SOAP for molecules of this size."
            )
        self._settle(molecules=molecules)
        if self.cutoff is None and len(molecules) == 1:
            self._settle(cutoff=1.0)
        super().__post_init__()


@dataclass(frozen=True, kw_only=True)
class WaterDimer(_MoleculeCluster, stored_as="water_dimer"):
    """Two water molecules, as their 15 distances, with the weight f(r_OO′).

    The order is OO′, OH₁, OH₂, OH₁′, OH₂′, O′H₁, O′H₂, O′H₁′, O′H₂′, H₁H₂, H₁H₁′, H₁H₂′, H₂H₁′,
    H₂H₂′, H₁′H₂′. There are 8 permutations. Each dimer counts twice, as in QUIP.

    Parameters
    ----------
    cutoff, cutoff_transition_width, monomer_cutoff, ignore : as for `Molecules`.
    power, dist_shift : p and s (Å), to use (r + s)^p for each distance r.
    """

    monomer_cutoff: float | None = 1.5
    power: float = 1.0
    dist_shift: float = 0.0

    molecules: ClassVar[Sequence[str]] = ("OHH", "OHH")
    multiplicity: ClassVar[int] = 2
    #: The permutation that exchanges the two molecules.
    EXCHANGE: ClassVar[Sequence[int]] = [0, 7, 8, 5, 6, 3, 4, 1, 2, 14, 10, 12, 11, 13, 9]

    def __post_init__(self) -> None:
        super().__post_init__()
        self._settle_by(power=finite, dist_shift=finite)

    @property
    def _atom_pairs(self) -> Sequence[tuple[int, int]]:
        oxygens_first = (0, 3, 1, 2, 4, 5)
        return [(a, b) for k, a in enumerate(oxygens_first) for b in oxygens_first[k + 1 :]]

    def _transform(self, distances: Floats) -> Floats:
        return (distances + self.dist_shift) ** self.power

    def _transform_jacobian(self, distances: Floats, jacobian: Floats) -> Floats:
        return jacobian * (self.power * (distances + self.dist_shift) ** (self.power - 1))[:, None]


@dataclass(frozen=True, kw_only=True)
class WaterMonomer(_MoleculeCluster, stored_as="water_monomer"):
    """One water molecule with the bonds v₁, v₂ of lengths r₁, r₂: (r₁ + r₂, (r₁ - r₂)², v₁ · v₂).

    Parameters
    ----------
    cutoff : the longest O-H bond, in Å.
    ignore : as for `Molecules`.
    """

    cutoff: float = 1.5

    molecules: ClassVar[Sequence[str]] = ("OHH",)

    def __post_init__(self) -> None:
        self._settle(monomer_cutoff=self.monomer_cutoff or self.cutoff)
        super().__post_init__()

    def _exchanges(self) -> Iterator[Sequence[int]]:
        yield (0, 1, 2)  # the vector is symmetric already

    def _transform(self, distances: Floats) -> Floats:
        first, second, across = distances.T
        dot = (first**2 + second**2 - across**2) / 2
        return np.column_stack([first + second, (first - second) ** 2, dot])

    def _transform_jacobian(self, distances: Floats, jacobian: Floats) -> Floats:
        slopes = np.zeros((len(distances), 3, 3))
        slopes[:, :2, 0] = 1
        slopes[:, :2, 1] = np.outer(distances[:, 0] - distances[:, 1], [2, -2])
        slopes[:, :, 2] = distances * [1, 1, -1]
        return jacobian @ slopes


def _formulae(name: str, given: Any) -> tuple[str, ...]:
    listed = (given,) if isinstance(given, str) else given
    try:
        if all(_FORMULA.fullmatch(entry) and symbols2numbers(entry) for entry in listed):
            return tuple(listed)
    except (KeyError, TypeError, ValueError):
        pass
    raise GAPError(f"{name} must list formulae such as 'OH2' or 'CO2', not {given!r}.")


def _like_for_like(labels: Any) -> list[list[int]]:
    """Return the permutations of positions that exchange only equal labels."""
    classes = [np.flatnonzero(np.equal(labels, label)) for label in dict.fromkeys(labels)]
    back = np.argsort(np.concatenate(classes))
    return [np.concatenate(parts)[back].tolist() for parts in product(*map(permutations, classes))]
