"""What potentials of the pair distance alone have in common."""

from abc import abstractmethod
from typing import Any, ClassVar

from ase_gap._support.arrays import Floats, Ints
from ase_gap.geometry.neighbours import Neighbours, Structure
from ase_gap.potential import Potential, Tally


class PairPotential(Potential, stored_as=""):
    """E = Σ_pairs V(r), with half of each pair's energy on each of its atoms."""

    is_local: ClassVar[Any] = True

    @abstractmethod
    def curve(self, first: Ints, second: Ints, r: Floats) -> tuple[Floats, Floats]:
        """Return V and V′ for pairs of the given atomic numbers, all (P,)."""

    @abstractmethod
    def kinks(self, first: int, second: int) -> Floats:
        """Return the distances at which V or a derivative of it jumps, for two atomic numbers."""

    def add_to(self, tally: Tally, structure: Structure) -> None:
        if (reach := self.reach_among(structure.numbers)) <= structure.shortest_distance:
            return  # as a core mostly does
        near = structure.neighbours(reach)
        values, slopes = self.curve(*end_numbers(near), near.distances)
        tally.add_energies(near.centre[:, None], 0.5 * values)
        tally.add_radial(near, 0.5 * slopes)


def end_numbers(near: Neighbours) -> tuple[Ints, Ints]:
    return near.numbers[near.centre], near.numbers[near.neighbour]
