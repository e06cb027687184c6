"""A large structure as patches, each of which is searched and evaluated on its own.

A patch's pairs stay in the cache from the search to the forces, and no list of all pairs is
ever held. So the cost per atom is that of a small structure, and threads share every step.
"""

import numpy as np

from ase_gap._support.arrays import Ints
from ase_gap._support.compiled import compiled
from ase_gap.geometry.neighbours import PairList, Structure

#: Enough to hide Python's overheads behind the cheapest terms.
PATCH_SIZE = 1024
_MULTIPLE = 4  # of patches, so that a few threads finish together


class Patch(Structure):
    """A part of a structure: some centres, and then the other atoms that neighbour them.

    Attributes
    ----------
    members : its atoms' indices in the whole structure.
    """

    def __init__(self, whole: Structure, centres: Ints) -> None:
        self._pairs = PairList.around(whole.search, centres, "atoms", whole.name_of)
        self.members = renumber(centres, self._pairs.neighbour, len(whole.numbers))
        self.numbers, self.reach = whole.numbers[self.members], whole.reach
        self.n_own = self.n_evaluated = len(centres)
        self._lists = {}


def patch_centres(whole: Structure) -> list[Ints]:
    """Share out the atoms to evaluate, by place. How many threads there are plays no part."""
    centres = whole.search.by_place()
    return in_patches(centres[centres < whole.n_evaluated])


def in_patches(centres: Ints) -> list[Ints]:
    """Split centres into patches. Those that are near each other should follow each other."""
    if len(centres) <= PATCH_SIZE:
        return [centres] if len(centres) else []
    return np.array_split(centres, _MULTIPLE * -(-len(centres) // (_MULTIPLE * PATCH_SIZE)))


@compiled
def renumber(first: Ints, atoms: Ints, n_atoms: int) -> Ints:
    """Return `first` and then the other distinct `atoms`, and overwrite those with their places."""
    position = np.zeros(n_atoms, dtype=np.int32)  # counted from 1
    members, count = np.concatenate((first, atoms)), len(first)
    for n, atom in enumerate(first):
        position[atom] = n + 1
    for p, atom in enumerate(atoms):
        if position[atom] == 0:
            members[count] = atom
            count += 1
            position[atom] = count
        atoms[p] = position[atom] - 1
    return members[:count]
