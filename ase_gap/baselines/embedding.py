"""The many-body part of an embedded-atom potential, as in QUIP's Glue."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.compiled import compiled
from ase_gap._support.elements import check_known, symbol, type_table
from ase_gap._support.errors import GAPError
from ase_gap._support.splines import Spline, SplineSet, spline_at
from ase_gap.baselines.pair_table import cut_splines
from ase_gap.geometry.neighbours import Structure
from ase_gap.potential import Potential, Tally


@dataclass(frozen=True, eq=False)
class EmbeddingPotential(Potential, stored_as="embedding"):
    """E = Σ_i F_i(Σ_j ρ_j(r_ij)), with a density ρ and an embedding function F per element."""

    elements: Sequence[str]
    densities: tuple[Spline, ...]
    embeddings: tuple[Spline, ...]

    is_local: ClassVar[Any] = True

    def __post_init__(self) -> None:
        self._settle(elements=tuple(map(symbol, self.elements)))
        for splines in (self.densities, self.embeddings):
            if not splines or [type(spline) for spline in splines] != [Spline] * len(self.elements):
                raise GAPError("each element needs one density and one embedding function.")

    def summary(self) -> str:
        return f"Embedding({' '.join(self.elements)})"

    def reach_among(self, numbers: Ints) -> float:
        return max(float(spline.x[-1]) for spline in self.densities)

    @cached_property
    def _tables(self) -> tuple[Ints, SplineSet, SplineSet]:
        return (
            type_table(self.elements),
            SplineSet.of(self.densities),
            SplineSet.of(self.embeddings),
        )

    def check_elements(self, numbers: Ints) -> None:
        check_known(numbers, self._tables[0], "this Glue potential", self.elements)

    def splines_of(self, number: int) -> tuple[Spline, Spline]:
        """Return ρ and F of an atomic number."""
        index = self._tables[0][number]
        return self.densities[index], self.embeddings[index]

    def add_to(self, tally: Tally, structure: Structure) -> None:
        by_number, densities, embeddings = self._tables
        types = by_number[structure.numbers]
        near = structure.neighbours(self.reach_among(structure.numbers))
        shares, slopes = cut_splines(densities, types[near.neighbour], near.distances)
        density = np.bincount(near.centre, shares, len(types)).astype(float)
        energies, by_density = embed(embeddings, types, density)
        tally.add_atom_energies(energies[: structure.n_evaluated])
        tally.add_radial(near, by_density[near.centre] * slopes)


@compiled
def embed(splines: SplineSet, types: Ints, density: Floats) -> tuple[Floats, Floats]:
    """Return the value and the slope of one embedding function for each density."""
    energies, slopes = np.empty(len(types)), np.empty(len(types))
    for i in range(len(types)):
        energies[i], slopes[i] = spline_at(splines, types[i], density[i])
    return energies, slopes
