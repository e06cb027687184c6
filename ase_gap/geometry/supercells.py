"""Supercells of many shapes, which between them hold all the phonons of a crystal.

A wave of wave vector q fits into a supercell only if q · A is whole for each of its vectors A. So
copies of one supercell, however rattled, say nothing of the other waves. The rows of a triangular
matrix of whole numbers, times the unit cell, give supercells that are not diagonal and hold others.
"""

import math
from collections.abc import Iterator
from itertools import product

import numpy as np
from ase import Atoms
from numpy.random import Generator

from ase_gap._support.arrays import Ints
from ase_gap.geometry.lattices import compact_supercell, in_cell, reduced_cell

_SMALLEST_SHARE = 0.6  # of the most atoms
_THINNEST = 0.65  # the shortest vector, in edges of a cube of the same volume
_CHANCE_IF_THIN = 0.02  # since a long unit cell may allow nothing else
THIN_DIRECTIONS, _FEWEST_LAYERS, _LONGEST = 4, 6, 50.0  # of thin cells, the last in Å


def even_supercell(unit: Atoms, most: int) -> Atoms:
    """Return a compact supercell of at most so many atoms that holds the zone's boundary.

    It is made of 2 × 2 × 2 unit cells, whose waves include X, L, M and R. If those are too many
    atoms, it is merely compact.
    """
    return compact_supercell(unit.repeat(2) if 8 * len(unit) <= most else unit, most)


def random_supercells(unit: Atoms, most: int, rng: Generator) -> Iterator[Atoms]:
    """Yield supercells of a crystal without end, in random shapes and of nearly so many atoms."""
    largest = max(most // len(unit), 1)
    sizes = range(math.ceil(_SMALLEST_SHARE * largest), largest + 1)
    # Only sizes with many divisors can hold the waves of high symmetry.
    chances = np.array([len(_divisors(size)) for size in sizes]) ** 2
    while True:
        size = int(rng.choice(sizes, p=chances / chances.sum()))
        cell = reduced_cell(_random_matrix(size, rng) @ unit.cell.array)
        edge = (size * unit.get_volume()) ** (1 / 3)
        if np.linalg.norm(cell, axis=1).min() >= _THINNEST * edge or rng.random() < _CHANCE_IF_THIN:
            yield in_cell(unit, cell)


def thin_supercells(unit: Atoms, most: int) -> list[Atoms]:
    """Return supercells that are one unit cell across and up to 50 Å long, for the longest waves.

    Each is a stack of n lattice planes (hkl), and so holds the waves m / n × (hkl). The planes are
    the densest few that differ in spacing. No cell has more than `most` atoms.
    """
    unit, by_spacing = in_cell(unit, reduced_cell(unit.cell.array)), {}
    for plane in (hkl for hkl in product((1, 0, -1), repeat=3) if 1 in hkl):
        by_spacing[round(1 / np.linalg.norm(plane @ unit.cell.reciprocal()), 2)] = plane
    cells = []
    for spacing, plane in sorted(by_spacing.items(), reverse=True)[:THIN_DIRECTIONS]:
        layers = min(most // len(unit), int(_LONGEST / spacing))
        if layers >= _FEWEST_LAYERS:
            matrix, axis = np.eye(3), plane.index(1)
            matrix[:, axis] = np.negative(plane)
            matrix[axis, axis] = layers
            cells.append(in_cell(unit, reduced_cell(matrix @ unit.cell.array)))
    return cells


def _random_matrix(determinant: int, rng: Generator) -> Ints:
    """Return a matrix in Hermite's normal form. Each such matrix gives another supercell."""
    diagonal = []
    for _ in range(2):
        diagonal.append(int(rng.choice(_divisors(determinant))))
        determinant //= diagonal[-1]
    diagonal = sorted([*diagonal, determinant])
    return np.diag(diagonal) + np.triu(rng.integers(diagonal, size=(3, 3)), 1)


def _divisors(number: int) -> list[int]:
    return [n for n in range(1, number + 1) if number % n == 0]
