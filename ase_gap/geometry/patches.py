"""A large structure as patches, each of which is searched and evaluated on its own.

A patch's pairs stay in the cache from the search to the forces, and no list of all pairs is
ever held. So the cost per atom is that of a small structure, and threads share every step.
"""

import numpy as np

from ase_gap.arrays import Ints
from ase_gap.compiled import compiled
from ase_gap.geometry.neighbours import Found, Structure

#: Enough to hide Python's overheads behind the cheapest terms.
PATCH_SIZE = 1024
_MULTIPLE = 4  # of patches, so that a few threads finish together


class Patch(Structure):
    """Some centres, then the other atoms that neighbour them. It has pairs, but no positions.

    Attributes
    ----------
    members : its atoms' indices in the whole structure.
    """

    def __init__(self, whole: Structure, centres: Ints) -> None:
        self._found = Found.around(whole.search, centres, "atoms")
        self.members = _renumber(centres, self._found.neighbour, len(whole.numbers))
        self.numbers, self.reach = whole.numbers[self.members], whole.reach
        self.n_own = self.n_evaluated = len(centres)
        self._lists = {}


def patch_centres(whole: Structure) -> list[Ints]:
    """Share out the atoms to evaluate, by place. How many threads there are plays no part."""
    centres = whole.search.by_place()
    count = _MULTIPLE * -(-whole.n_evaluated // (_MULTIPLE * PATCH_SIZE))
    return np.array_split(centres[centres < whole.n_evaluated], count)


@compiled
def _renumber(centres: Ints, neighbour: Ints, n_atoms: int) -> Ints:
    """Return the members, and overwrite `neighbour` with positions among those."""
    position = np.zeros(n_atoms, dtype=np.int32)  # counted from 1
    members, count = np.concatenate((centres, neighbour)), len(centres)
    for n, atom in enumerate(centres):
        position[atom] = n + 1
    for p, atom in enumerate(neighbour):
        if position[atom] == 0:
            members[count] = atom
            count += 1
            position[atom] = count
        neighbour[p] = position[atom] - 1
    return members[:count]
