"""A structure as rigid bodies, which are its molecules and all other atoms singly."""

from collections.abc import Sequence

import numpy as np
from ase import Atoms
from ase.symbols import symbols2numbers

from ase_gap._support.arrays import Floats, Ints
from ase_gap.geometry.molecules import pieces_of

NON_METALS = symbols2numbers("HCNOFPSClBrI")


def bodies_of(atoms: Atoms) -> list[Atoms]:
    """Return the bodies where they stand, with no molecule cut by the cell's boundary."""
    members, positions = members_of_bodies(atoms)
    return [Atoms(atoms.numbers[indices], positions[indices]) for indices in members]


def members_of_bodies(atoms: Atoms) -> tuple[list[Ints], Floats]:
    """Return the indices of each body's atoms, and (N, 3) positions at which each body is whole.

    A molecule is a finite piece of bonded atoms, most of them non-metals. Among the other atoms, a
    finite piece of non-metals is one too, such as a carbonate ion or water on a metal.
    """
    light, left, molecules = np.isin(atoms.numbers, NON_METALS), np.ones(len(atoms), bool), []
    positions = atoms.get_positions()
    for allowed in (left, light):
        if not len(among := np.flatnonzero(allowed & left)):
            continue
        pieces, places, endless = pieces_of(atoms[among])
        for piece, has_no_end in zip(pieces, endless, strict=True):
            members = among[piece]
            if len(members) > 1 and not has_no_end and light[members].mean() >= 0.5:
                molecules.append(members)
                positions[members] = atoms.positions[members[0]] + places[piece]
                left[members] = False
    return molecules + list(np.flatnonzero(left)[:, None]), positions


def centres_of(bodies: Sequence[Atoms]) -> Floats:
    return np.array([body.positions.mean(axis=0) for body in bodies])


def assembled(bodies: Sequence[Atoms], like: Atoms, centres: Floats | None = None) -> Atoms:
    """Return the bodies as one structure in the cell of `like`, moved to any `centres` given."""
    shifts = np.zeros((len(bodies), 3)) if centres is None else centres - centres_of(bodies)
    numbers = np.concatenate([body.numbers for body in bodies])
    positions = [body.positions + shift for body, shift in zip(bodies, shifts, strict=True)]
    return Atoms(numbers, np.concatenate(positions), cell=like.cell, pbc=like.pbc)


def deformed(atoms: Atoms, gradient: Floats) -> Atoms:
    """Multiply the cell and the bodies' centres by a (3, 3) matrix. Molecules keep their shape."""
    bodies, like = bodies_of(atoms), Atoms(cell=atoms.cell.array @ gradient, pbc=atoms.pbc)
    return assembled(bodies, like, centres_of(bodies) @ gradient)


def scaled(atoms: Atoms, volume: float) -> Atoms:
    """Return it `deformed` evenly, to this many times its volume."""
    return deformed(atoms, np.eye(3) * volume ** (1 / 3))
