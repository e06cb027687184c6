"""The two senses in which structures are the same: atom for atom, or up to order and rotation."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import product
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.stress import full_3x3_to_voigt_6_stress

from ase_gap._support.arrays import Floats
from ase_gap.geometry.neighbours import neighbours_within
from ase_gap.geometry.total_charge import stated_charge

_REACH = 5.0  # Å
_SAME = 2e-3  # in a signature, which rounding to 1e-4 Å changes by less
_PER_ANGSTROM = 2.0  # the weight of a signature's distances


def geometry_key(atoms: Atoms) -> bytes:
    """Return a hash that two frames share if their atoms and cells agree to 1e-5 Å.

    It stays the same when a frame goes through extended XYZ, which keeps eight decimals.
    """
    lengths = np.concatenate([atoms.positions.round(8), atoms.cell.array * atoms.pbc[:, None]])
    rounded = np.rint(1e5 * lengths).astype(np.int64).tobytes() + atoms.numbers.tobytes()
    return hashlib.blake2b(rounded, digest_size=12).digest()


class Lookalikes:
    """Some structures, to be found again whatever their atoms' order and their rotation.

    A slight shear of a symmetric crystal counts as the same structure, unless they are `strict`.
    """

    def __init__(self, structures: Iterable[Atoms], strict: bool = False) -> None:
        self._by_formula: dict[str, list[tuple[Atoms, Floats]]] = defaultdict(list)
        self._strict = strict
        for atoms in structures:
            self.add(atoms)

    def add(self, atoms: Atoms) -> None:
        self._by_formula[atoms.get_chemical_formula()].append((atoms, self._signature(atoms)))

    def like(self, atoms: Atoms) -> Atoms | None:
        """Return the one that is the same structure as this, if there is one."""
        if not (entries := self._by_formula.get(atoms.get_chemical_formula())):
            return None
        signature = self._signature(atoms)
        differences = [_difference(signature, known) for _, known in entries]
        return entries[int(np.argmin(differences))][0] if min(differences) < _SAME else None

    def _signature(self, atoms: Atoms) -> Floats:
        """Return two smooth counts of each atom's neighbours, sorted within each element.

        If it is strict, all distances follow in order, each as how far it lies within the reach.
        """
        near = neighbours_within(atoms, _REACH)
        weights = np.log(2 + atoms.numbers[near.neighbour]) * (1 - near.distances / _REACH) ** 2
        columns = [np.bincount(near.centre, column, len(atoms)) for column in (weights, weights**2)]
        parts: list[Any] = [column[np.lexsort((column, atoms.numbers))] for column in columns]
        if self._strict:
            parts.append(_PER_ANGSTROM * (_REACH - np.sort(near.distances)))
        return np.concatenate(parts)


def _difference(one: Floats, other: Floats) -> float:
    """Return the largest difference of two signatures, of which the shorter goes on as zeros."""
    short, long = sorted((one, other), key=len)
    return max(np.abs(short - long[: len(short)]).max(), long[len(short) :].max(initial=0))


def as_asked(answer: Atoms, question: Atoms) -> Atoms | None:
    """Return a periodic `question` with the labels of its lookalike, or None if they do not match.

    The answer may have been rotated and shifted, its cell given other edges, and its atoms wrapped
    and put in another order.
    """
    if len(answer) != len(question):
        return None
    cell = question.cell.minkowski_reduce()[0].array
    unlike = question.numbers[:, None] != answer.numbers
    wanted = (question.positions - question.positions[0]) @ np.linalg.inv(cell)
    for edges in _edges_like(cell, answer):
        places, turn = answer.positions @ np.linalg.inv(edges), np.linalg.solve(edges, cell)
        for origin in places[~unlike[0]]:
            apart = wanted[:, None] - (places - origin)
            distances = np.linalg.norm((apart - np.rint(apart)) @ cell, axis=2) + unlike
            if distances.min(axis=1).max() < _SAME:
                labels = {"forces": answer.get_forces()[distances.argmin(axis=1)] @ turn}
                if "stress" in answer.calc.results:
                    stress = turn.T @ answer.get_stress(voigt=False) @ turn
                    labels["stress"] = full_3x3_to_voigt_6_stress(stress)
                frame = question.copy()
                frame.calc = SinglePointCalculator(frame, **labels)
                return frame
    return None


def _edges_like(reduced: Floats, atoms: Atoms) -> Iterator[Floats]:
    """Yield each triple of the atoms' lattice vectors that is a rotation of a `reduced` cell."""
    vectors = np.array(list(product((0, 1, -1), repeat=3))) @ atoms.cell.minkowski_reduce()[0].array
    lengths = np.linalg.norm(vectors, axis=1)
    alike = (vectors[np.isclose(lengths, np.linalg.norm(edge), _SAME)] for edge in reduced)
    for edges in map(np.array, product(*alike)):
        turn = np.linalg.solve(reduced, edges)
        if np.allclose(turn @ turn.T, np.eye(3), atol=_SAME):
            yield edges


def state_key(atoms: Atoms) -> tuple[bytes, float]:
    """Return what two frames share if they have the same geometry and the same total charge."""
    return geometry_key(atoms), stated_charge(atoms) or 0.0
