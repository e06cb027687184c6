"""The whole step of a model on a mixed SOAP, from pairs to their gradients, in one compiled call.

Such a model is so cheap that Python would take a good part of its time, and hold up other threads.
The kernels here are those of the general path, chained on a few atoms at a time so that all stays
in the cache. The rare atoms on which the fence acts are left to that path.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ase_gap._support.arrays import Bools, Floats, Ints
from ase_gap._support.compiled import compiled
from ase_gap._support.compiled.lanes import padded
from ase_gap._support.compiled.packed import multiply, panels_of
from ase_gap._support.elements import N_ELEMENTS
from ase_gap._support.spec import same_spec
from ase_gap.descriptors import Descriptor, density
from ase_gap.descriptors import power_spectrum as spectrum
from ase_gap.descriptors.mixed_soap import MixedSOAP
from ase_gap.geometry.neighbours import PairArrays
from ase_gap.kernels.polynomial import Polynomial, sum_and_slopes
from ase_gap.model.bounding_fence import BoundingFence
from ase_gap.model.fence import FenceTerm, novelty_from
from ase_gap.model.fitted_term import FittedTerm
from ase_gap.model.terms import ModelTerm

_ATOMS_AT_ONCE = 24


class FusedTerms(NamedTuple):
    """The S terms of a group and their fences as plain arrays. Matrices are held as panels."""

    expansion: density.Expansion
    layout: spectrum.Layout
    constant: float
    term_of: Ints  # (Z,) by the centre's atomic number
    kernels: Floats  # (S, 3) δ², σ₀² and ζ
    to_dots: Floats  # S × (D, M)
    from_dots: Floats  # S × (M, D)
    heights: Floats  # (S, padded M)
    means: Floats  # (S, D), or (0, D) if there is no fence
    axes: Floats  # S × (D, R)
    limits: Floats  # (S, 3) the greatest novelty, and the least and greatest ε


def fuse(
    descriptor: Descriptor, terms: Sequence[ModelTerm], fence: Sequence[FenceTerm]
) -> FusedTerms | None:
    """Lay out a group of terms for `evaluate_fused`, if it is of the kind that that takes."""
    fitted: Any = terms
    bounding: Any = fence
    suits = [type(t) is FittedTerm and type(t.kernel) is Polynomial and t.size for t in terms]
    if type(descriptor) is not MixedSOAP or not suits or not all(suits):
        return None
    if not all(map(_bounds, fence, terms)):
        return None
    takes = [term.descriptor.takes_elements(np.arange(N_ELEMENTS)) for term in terms]
    heights = np.zeros((len(terms), padded(max(term.size for term in terms))))
    for row, term in zip(heights, fitted, strict=True):
        row[: term.size] = term.heights
    return FusedTerms(
        expansion=descriptor.expansion,
        layout=descriptor.layout,
        constant=descriptor.covariance_sigma0,
        term_of=np.argmax(takes, axis=0),
        kernels=np.array([(t.kernel.variance, t.kernel.sigma0**2, t.kernel.zeta) for t in fitted]),
        to_dots=panels_of([term.sparse_points.T for term in fitted]),
        from_dots=panels_of([term.sparse_points for term in fitted]),
        heights=heights,
        means=np.array([own.ellipsoid.mean for own in fence]).reshape(-1, descriptor.dimension),
        axes=panels_of([own.ellipsoid.axes for own in fence] or [np.empty((0, 0))]),
        limits=np.reshape([(own.threshold, own.lowest, own.highest) for own in bounding], (-1, 3)),
    )


def _bounds(fence: FenceTerm, term: ModelTerm) -> bool:
    return type(fence) is BoundingFence and same_spec(fence.term, term)


@compiled
def evaluate_fused(
    terms: FusedTerms, near: PairArrays, centres: Ints
) -> tuple[Floats, Ints, Floats, Ints]:
    """Return the centres' energies, their pairs, ∂E/∂(those), and the centres that were left out.

    Centres of one element should follow each other. Those left out add nothing.
    """
    most = (near.offsets[centres + 1] - near.offsets[centres]).sum()
    pairs, gradient = np.empty(most, dtype=np.int64), np.empty(3 * most)
    energies, left_out = np.empty(len(centres)), np.zeros(len(centres), dtype=np.bool_)
    start = count = 0
    while start < len(centres):
        number, stop = near.numbers[centres[start]], start + 1
        while stop < min(start + _ATOMS_AT_ONCE, len(centres)):
            if near.numbers[centres[stop]] != number:
                break
            stop += 1
        own, bonds, coefficients = density.around(terms.expansion, near, centres[start:stop])
        x = np.full((stop - start, terms.means.shape[1]), terms.constant)
        spectrum.power_spectrum(terms.layout, coefficients, x)
        by_value = _local(terms, terms.term_of[number], x, energies[start:], left_out[start:])
        by_coefficient = spectrum.by_coefficient(terms.layout, coefficients, by_value)
        by_bond = density.pull_back(terms.expansion, bonds, by_coefficient)
        _copy(own, pairs[count:])
        _copy(by_bond.ravel(), gradient[3 * count :])
        start, count = stop, count + len(own)
    return energies, pairs[:count], gradient[: 3 * count].reshape(count, 3), centres[left_out]


@compiled
def _local(terms: FusedTerms, term: int, x: Floats, energies: Floats, left_out: Bools) -> Floats:
    """Write one term's energies of some vectors, flag those to leave out, and return ∂E/∂x."""
    dots, (variance, offset, zeta) = multiply(x, terms.to_dots[term]), terms.kernels[term]
    _copy(sum_and_slopes(dots, variance, offset, zeta, terms.heights[term]), energies)
    if len(terms.means):
        offsets, mean = np.empty_like(x), terms.means[term]
        for i in range(len(x)):
            for d in range(len(mean)):
                offsets[i, d] = x[i, d] - mean[d]
        threshold, lowest, highest = terms.limits[term]
        for i, novelty in enumerate(novelty_from(offsets, multiply(offsets, terms.axes[term]))):
            if novelty > threshold or not lowest <= energies[i] <= highest:
                energies[i], dots[i], left_out[i] = 0.0, 0.0, True
    return multiply(dots, terms.from_dots[term])


@compiled
def _copy(source: Any, target: Any) -> None:
    """Copy to the start of `target`, many times faster than numba assigns to a slice."""
    for index in range(len(source)):
        target[index] = source[index]
