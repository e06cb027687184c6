"""The terms whose descriptor is a sum over an atom's bonds of functions of their lengths."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.splines import Spline, SplineSet
from ase_gap.baselines.embedding import EmbeddingPotential, embed
from ase_gap.baselines.pair_potential import PairPotential
from ase_gap.baselines.pair_table import cut_splines
from ase_gap.formats.exported.arrays import distinct, text
from ase_gap.formats.exported.curves import Functions, curves, pieces_of, sampled
from ase_gap.formats.exported.layers import chain, layer, linear_read_out
from ase_gap.geometry.neighbours import COINCIDENT
from ase_gap.model import ModelTerm

# An embedding function goes on as a straight line, which pieces of growing length follow.
_DECADES = np.geomspace(1e-3, 1e12, 16)


def radial_sums(of_pair: Callable[[int, int], bytes | None], numbers: Ints) -> bytes:
    """Write the functions of each pair (centre, neighbour) of these atomic numbers."""
    sets = [of_pair(*pair) for pair in product(numbers.tolist(), repeat=2)]
    return distinct("set_of_pair", sets if any(sets) else [_zero()] * len(sets), [len(numbers)] * 2)


def up_to_zero(
    functions: Functions, reach: float, kinks: Any = (), low: float = COINCIDENT
) -> bytes | None:
    """Sample functions of a distance until all are zero, so that libgap skips longer bonds."""
    knots, polynomials = pieces_of(functions, low, reach, kinks)
    count = np.flatnonzero(polynomials.any(axis=(1, 2))).max(initial=-1) + 1
    return curves(knots[: count + 1], polynomials[:count]) if count else None


def pair_term(potentials: Sequence[PairPotential], terms: Sequence[Any], numbers: Ints) -> bytes:
    """Write the sum of some pair potentials and of a GAP's pair terms, as one term."""
    low = max([COINCIDENT, *(term.descriptor.spline_domain.low[0] for term in terms)])

    @cache
    def of_pair(*pair: int) -> bytes | None:
        both = np.array(pair)
        taken = [term for term in terms if term.descriptor.takes_elements(both)[0, 1]]
        parts = [partial(_pair_term_at, term) for term in taken]
        parts += [partial(_pair_potential_at, potential, both) for potential in potentials]
        reaches = [term.descriptor.cutoff for term in taken]
        reaches += [potential.reach_among(both) for potential in potentials]
        kinks = [*map(_kinks, taken), *(potential.kinks(*pair) for potential in potentials)]

        def half(r: Floats) -> Any:
            total = np.zeros((2, len(r)))
            for part, reach in zip(parts, reaches, strict=True):
                total[:, r < reach] += part(r[r < reach])
            return total / 2

        return up_to_zero(half, max(reaches), np.concatenate(kinks), low) if parts else None

    sums = radial_sums(lambda *pair: of_pair(*sorted(pair)), numbers)
    return text("term", "radial sums") + sums + chain([linear_read_out(np.ones(1))]) * len(numbers)


def _pair_potential_at(potential: PairPotential, pair: Ints, r: Floats) -> tuple[Floats, Floats]:
    return potential.curve(np.full(len(r), pair[0]), np.full(len(r), pair[1]), r)


def _pair_term_at(term: Any, r: Floats) -> tuple[Floats, Floats]:
    """Return the energy c(r) ε(x(r)) of a pair, and its slope. A spline's x is r itself."""
    powers = np.array([1.0] if term.spline else term.descriptor.exponents)
    local, by_x = term.local_energy(x := r[:, None] ** powers)
    weights, slopes = term.descriptor.pair_weights(r)
    return weights * local, slopes * local + weights * ((by_x * x) @ powers) / r


def embedding_term(potential: EmbeddingPotential, numbers: Ints) -> bytes:
    def on(evaluate: Any, spline: Spline) -> Functions:
        alone = partial(evaluate, SplineSet.of([spline]))
        return lambda x: alone(np.zeros(len(x), dtype=np.int64), x)

    densities, chains = {}, []
    for number in numbers:
        density, embedding = potential.splines_of(number)
        densities[number] = up_to_zero(on(cut_splines, density), density.x[-1], density.x)
        kinks = [*embedding.x, *(embedding.x[0] - _DECADES), *(embedding.x[-1] + _DECADES)]
        curve = sampled(on(embed, embedding), min(kinks), max(kinks), kinks)
        chains.append(chain([layer("curve", curve)]))
    sums = radial_sums(lambda centre, neighbour: densities[neighbour], numbers)
    return b"".join([text("term", "radial sums"), sums, *chains])


def curve_read_out(term: ModelTerm) -> bytes:
    """Write a term's ε(x), where x is one number, over all of its descriptor's spline domain."""
    domain: Any = term.descriptor.spline_domain
    low, high = domain.low[0], domain.high[0]

    def energies(x: Floats) -> tuple[Floats, Floats]:
        values, slopes = term.local_energy(x[:, None])
        return values, slopes[:, 0]

    # A first sampling must not step over a narrow kernel function.
    return layer("curve", sampled(energies, low, high, _knots(term, np.linspace(low, high, 2000))))


def _kinks(term: Any) -> Floats:
    cutoff, width = term.descriptor.cutoff, term.descriptor.cutoff_transition_width
    return np.append(_knots(term, np.linspace(0, cutoff, 50)), [cutoff - width, cutoff])


def _knots(term: Any, otherwise: Floats) -> Floats:
    return np.linspace(*term.low, *term.high, *term.spline.knots) if term.spline else otherwise


def _zero() -> bytes:
    return curves(np.array([0, COINCIDENT]), np.zeros((1, 8, 1)))
