"""The read-out of a site model for a pair term, whose curves are sums of Gaussians."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.compiled import compiled
from ase_gap._support.compiled.lanes import WIDTH, exp, full, load, padded, total
from ase_gap._support.compiled.layers import Sites
from ase_gap.descriptors.bonds import Bonds
from ase_gap.model.fitted_term import FittedTerm


class PairReadOut(NamedTuple):
    """The layer from `Bonds` to (I, 1) energies in eV, which are half of those of an atom's pairs:

        ε_i = ½ Σ_j W(r_j) φ(r_j),  where φ(r) = b + Σ_m h_m exp(-(r - s_m)² / 2θ²)

    Each array has a row for each of S curves φ. Those with fewer points are filled up with zeros.

    Attributes
    ----------
    copy_for : by the atomic numbers of a bond's two atoms, the row that serves it, or -1 for none.
    per_theta, constants : (S,) 1 / θ in 1/Å, and b in eV.
    points, heights : (S, M) s_m / θ, and h_m in eV.
    """

    copy_for: Ints
    per_theta: Floats
    constants: Floats
    points: Floats
    heights: Floats

    @classmethod
    def of(cls, terms: Sequence[FittedTerm], copy_for: Ints) -> Self:
        """Make it from terms whose kernels have a `gaussian_form`."""
        variances, offsets, thetas = np.array([term.kernel.gaussian_form for term in terms]).T
        points, heights = np.zeros((2, len(terms), padded(max(term.size for term in terms))))
        for copy, term in enumerate(terms):
            points[copy, : term.size] = term.sparse_points[:, 0] * (1 / thetas[copy])
            heights[copy, : term.size] = variances[copy] * term.heights
        constants = offsets * [term.heights.sum() for term in terms]
        return cls(copy_for, 1 / thetas, constants, points, heights)

    @property
    def parameters(self) -> dict[str, Floats]:
        return {}

    def forward(self, sites: Sites, bonds: Bonds) -> tuple[Floats, tuple[Bonds, Floats]]:
        energies, slopes = _sum_over_bonds(self, self.copy_for[sites.number], bonds)
        return energies, (bonds, slopes)

    def pull_back(
        self, sites: Sites, saved: tuple[Bonds, Floats], by_energy: Floats, by_parameter: Floats
    ) -> Floats:
        bonds, slopes = saved
        by_vector = np.empty((len(slopes), 3))
        for i in range(len(by_energy)):
            for link in range(np.uint64(bonds.offsets[i]), np.uint64(bonds.offsets[i + 1])):
                pull = by_energy[i, 0] * slopes[link]
                for axis in range(3):
                    by_vector[link, axis] = pull * bonds.directions[axis, link]
        return by_vector


@compiled
def _sum_over_bonds(layer: PairReadOut, copies: Ints, bonds: Bonds) -> tuple[Floats, Floats]:
    """Return the (I, 1) energies, and their (L,) derivatives in the bonds' lengths."""
    energies, slopes = np.zeros((len(bonds.offsets) - 1, 1)), np.zeros(len(bonds.distances))
    for i in range(len(energies)):
        for link in range(np.uint64(bonds.offsets[i]), np.uint64(bonds.offsets[i + 1])):
            copy = copies[bonds.sets[link]]
            if copy < 0:
                continue
            scaled = bonds.distances[link] * layer.per_theta[copy]
            values = derivatives = full(0.0)
            for m in range(0, layer.points.shape[1], WIDTH):
                gap = load(layer.points, (copy, m)) - scaled
                term = exp(-0.5 * (gap * gap)) * load(layer.heights, (copy, m))
                values, derivatives = values + term, derivatives + term * gap
            value = total(values) + layer.constants[copy]
            slope = total(derivatives) * layer.per_theta[copy]
            energies[i, 0] += 0.5 * bonds.weights[link] * value
            slopes[link] = 0.5 * (bonds.weights[link] * slope + bonds.weight_slopes[link] * value)
    return energies, slopes
