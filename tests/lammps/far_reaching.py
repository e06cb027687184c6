"""A user's potential and descriptor that see beyond their cutoffs, and do not say so."""

from dataclasses import dataclass, replace

import numpy as np

from ase_gap.descriptors import SOAP
from ase_gap.potential import Potential


@dataclass(frozen=True)
class MeanField(Potential):
    """E = N_Si N_C / N, which no part of a structure can tell."""

    def reach_among(self, numbers):
        return 3.0

    def summary(self):
        return "MeanField"

    def add_to(self, tally, structure):
        is_silicon = structure.atoms.numbers == 14
        tally.add_atom_energies(is_silicon * (1 - is_silicon.mean()))


class ShrinkingSOAP(SOAP):
    """Its bonds are weighted by the composition of the whole structure."""

    def instances(self, neighbours, centres):
        found = super().instances(neighbours, centres)
        return replace(found, weights=found.weights * np.mean(neighbours.numbers == 14))


class FilteredSOAP(SOAP):
    """It sees no neighbours in a structure of an odd number of atoms."""

    def find_neighbours(self, structure):
        near = super().find_neighbours(structure)
        return near.where(np.full(len(near.centre), len(structure.atoms) % 2 == 0))
