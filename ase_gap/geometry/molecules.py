"""Find whole molecules, whatever the order of their atoms and across periodic boundaries."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols, covalent_radii
from ase.symbols import Symbols, symbols2numbers

from ase_gap._support.arrays import Bools, Floats, Ints, as_ints
from ase_gap._support.compiled import compiled
from ase_gap._support.elements import N_ELEMENTS
from ase_gap._support.errors import GAPError, abridge
from ase_gap.geometry.groups import Groups
from ase_gap.geometry.neighbours import Neighbours, Structure, neighbours_within

_STRETCH, _HYDROGEN_STRETCH = 1.3, 1.5


class MoleculeFinder:
    """Knows some kinds of molecule by their formulae, and accounts for all of their elements.

    Atoms are bonded if their elements share a known molecule and they are closer than
    `longest_bond`, by default 1.3 times the sum of their covalent radii (1.5 with hydrogen).
    A hydrogen keeps only its shortest bond, so hydrogen bonds never join two molecules.
    """

    def __init__(self, formulae: Sequence[str], longest_bond: float | None) -> None:
        self.formulae = formulae
        self.templates = [as_ints(symbols2numbers(formula)) for formula in formulae]
        self._compositions = np.array(
            [np.bincount(t, minlength=N_ELEMENTS) for t in self.templates]
        )
        self._limits = np.zeros((N_ELEMENTS, N_ELEMENTS))
        for template in self.templates:
            for one, other in combinations(template, 2):
                if one != 1 or other != 1 or template.max() == 1:
                    stretch = _HYDROGEN_STRETCH if 1 in (one, other) else _STRETCH
                    limit = longest_bond or stretch * covalent_radii[[one, other]].sum()
                    self._limits[one, other] = self._limits[other, one] = limit
        self.reach = max(float(self._limits.max()), 0.1)

    def find(self, structure: Structure) -> list[Groups]:
        """Return the molecules of each kind, with atoms in the order of its formula.

        Like atoms are ordered by their distance from the first atom.
        """
        near, numbers = structure.neighbours(self.reach), structure.numbers
        bonded = _bonds(self._limits, numbers, near.centre, near.neighbour, near.distances)
        starts, atoms, positions, endless = _walk(
            near.offsets, near.neighbour, near.vectors, bonded
        )
        kinds = _identify(self._compositions, numbers, starts, atoms)
        for piece in ((kinds == _BROKEN) | endless).nonzero()[0]:
            self._refuse(structure, atoms[starts[piece] : starts[piece + 1]], endless[piece])
        return [
            Groups(*_arrange(template, numbers, starts[:-1][kinds == kind], atoms, positions))
            for kind, template in enumerate(self.templates)
        ]

    def _refuse(self, structure: Structure, atoms: Ints, endless: bool) -> None:
        if not structure.answers_for(atoms):
            return
        numbers = structure.numbers
        names = [f"{structure.name_of(i)} ({chemical_symbols[numbers[i]]})" for i in sorted(atoms)]
        named = abridge(names, 9)
        shape = "an endless chain" if endless else Symbols(numbers[atoms]).get_chemical_formula()
        raise GAPError(
            f"a broken or unknown molecule: {shape}, of the atoms {named}, is not "
            f"{' or '.join(self.formulae)}. Mend it, raise monomer_cutoff if a bond is only "
            "stretched, or list its formula under ignore= if it belongs there."
        )


def bonds_of(atoms: Atoms, stretch: float) -> set[tuple[int, int]]:
    """Return the atoms (i, j), i ≤ j, nearer than `stretch` times their summed covalent radii."""
    near, bonded = _within_radii(atoms, stretch)
    bonded &= near.centre <= near.neighbour
    return set(zip(near.centre[bonded].tolist(), near.neighbour[bonded].tolist(), strict=True))


def molecules_of(atoms: Atoms, stretch: float = _STRETCH) -> list[Atoms] | None:
    """Return the pieces that such bonds join, each in one place, or None if one has no end."""
    pieces, positions, endless = pieces_of(atoms, stretch)
    return (
        None
        if endless.any()
        else [Atoms(atoms.numbers[piece], positions[piece]) for piece in pieces]
    )


def pieces_of(atoms: Atoms, stretch: float = _STRETCH) -> tuple[list[Ints], Floats, Bools]:
    """Return the atoms of each piece that bonds join, their places, and which pieces are endless.

    The places, (N, 3) in Å, are measured from the first atom of each piece.
    """
    near, bonded = _within_radii(atoms, stretch)
    starts, order, positions, endless = _walk(near.offsets, near.neighbour, near.vectors, bonded)
    return np.split(order, starts[1:-1]), positions, endless


def _within_radii(atoms: Atoms, stretch: float) -> tuple[Neighbours, Bools]:
    radii = stretch * covalent_radii[atoms.numbers]
    near = neighbours_within(atoms, 2 * radii.max())
    return near, near.distances < radii[near.centre] + radii[near.neighbour]


_BYSTANDER, _BROKEN = -1, -2


@compiled
def _bonds(limits: Floats, numbers: Ints, centre: Ints, neighbour: Ints, r: Floats) -> Bools:
    bonded, shortest = np.empty(len(r), dtype=np.bool_), np.full(len(numbers), np.inf)
    for p in range(len(r)):
        bonded[p] = r[p] < limits[numbers[centre[p]], numbers[neighbour[p]]]
        if bonded[p]:
            shortest[centre[p]] = min(shortest[centre[p]], r[p])
    for p in range(len(r)):
        for atom in (centre[p], neighbour[p]):
            if numbers[atom] == 1 and r[p] > shortest[atom]:
                bonded[p] = False
    return bonded


@compiled
def _walk(
    offsets: Ints, neighbour: Ints, vectors: Floats, bonded: Bools
) -> tuple[Ints, Ints, Floats, Bools]:
    """Follow bonds to list the atoms piece by piece, and place each piece's atoms together."""
    n_atoms = len(offsets) - 1
    starts, atoms = np.empty(n_atoms + 1, dtype=np.int64), np.empty(n_atoms, dtype=np.int64)
    positions, seen = np.zeros((n_atoms, 3)), np.zeros(n_atoms, dtype=np.bool_)
    endless, pieces, listed = np.zeros(n_atoms, dtype=np.bool_), 0, 0
    for root in range(n_atoms):
        if seen[root]:
            continue
        starts[pieces] = visited = listed
        atoms[listed], seen[root] = root, True
        listed += 1
        while visited < listed:
            i = atoms[visited]
            visited += 1
            for p in range(offsets[i], offsets[i + 1]):
                j = neighbour[p]
                for axis in range(3 if bonded[p] else 0):
                    reached = positions[i, axis] + vectors[p, axis]
                    if seen[j] and abs(reached - positions[j, axis]) > 1e-4:
                        endless[pieces] = True  # it meets its own periodic image
                    positions[j, axis] = positions[j, axis] if seen[j] else reached
                if bonded[p] and not seen[j]:
                    atoms[listed], seen[j] = j, True
                    listed += 1
        pieces += 1
    starts[pieces] = n_atoms
    return starts[: pieces + 1], atoms, positions, endless[:pieces]


@compiled
def _identify(compositions: Ints, numbers: Ints, starts: Ints, atoms: Ints) -> Ints:
    kinds, counts = np.full(len(starts) - 1, _BYSTANDER), np.zeros(N_ELEMENTS, dtype=np.int64)
    for piece in range(len(kinds)):
        for k in range(starts[piece], starts[piece + 1]):
            counts[numbers[atoms[k]]] += 1
        for kind in range(len(compositions)):
            if kinds[piece] == _BYSTANDER and compositions[kind, numbers[atoms[starts[piece]]]]:
                kinds[piece] = _BROKEN
            differences = 0
            for number in range(N_ELEMENTS):
                differences += counts[number] != compositions[kind, number]
            if differences == 0:
                kinds[piece] = kind
        for k in range(starts[piece], starts[piece + 1]):
            counts[numbers[atoms[k]]] = 0
    return kinds


@compiled
def _arrange(
    template: Ints, numbers: Ints, starts: Ints, atoms: Ints, positions: Floats
) -> tuple[Ints, Floats]:
    size = len(template)
    members, placed = np.empty((len(starts), size), np.int64), np.empty((len(starts), size, 3))
    for m in range(len(starts)):
        taken = np.zeros(size, dtype=np.bool_)
        for slot in range(size):
            best, nearest = 0, np.inf
            for k in range(size):
                atom, square = atoms[starts[m] + k], 0.0
                for axis in range(3 if slot else 0):
                    square += (positions[atom, axis] - positions[members[m, 0], axis]) ** 2
                if not taken[k] and numbers[atom] == template[slot] and square < nearest:
                    best, nearest = k, square
            taken[best], members[m, slot] = True, atoms[starts[m] + best]
            for axis in range(3):
                placed[m, slot, axis] = (
                    positions[members[m, slot], axis] - positions[members[m, 0], axis]
                )
    return members, placed
