"""One round of message passing, in which each atom gathers a density from its neighbours.

Every atom has a *state* of 3C channels, [K, T, E]. It keeps K for itself. Its neighbours receive T
as it is, and E as evaluated in the direction r̂ of the bond. The density of atom i is

    A_i[lm] = K_i[lm] + Σ_j { a_l(r) T_j[lm] + b_l(r) s_ij Y_lm(r̂) },  s_ij = Σ_lm E_j[lm] Y_lm(r̂)

for each channel, where r r̂ points from i to j. The radial functions a and b are cubic B-splines on
even knots, times the cosine cutoff. In the first round a state is only a learnt vector for each
element, with l = 0, and A is then much like SOAP's density.

Both directions only ever write to the atoms that they are given, so threads can share a round.
"""

from typing import Any, NamedTuple

import numpy as np

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.compiled import compiled, inlined
from ase_gap._support.compiled.lanes import WIDTH, Lanes, add_to, full, load, repeated, store, total
from ase_gap.descriptors.bonds import BondLayer, Bonds, bonds_around, directions_from
from ase_gap.descriptors.harmonics import fill_harmonics
from ase_gap.geometry.neighbours import PairArrays

Four = tuple[float, float, float, float]


class Messages(NamedTuple):
    """The parameters and tables of one round.

    Attributes
    ----------
    bonds : gives the cutoff, and picks a set of radial functions by the element of the sender j.
    radial : (sets, intervals + 3, F) the coefficients of the splines. F runs through the channels
        of b_l for each l of the density, and then through those of a_l for each l of the state.
    first_set : by the atomic number of the receiver i, what it adds to the index of the set.
    recurrence : that of the harmonics, up to the density's l_max.
    """

    bonds: BondLayer
    radial: Floats
    first_set: Ints
    recurrence: Floats


@compiled
def gather(handle: Any, near: PairArrays, states: Floats, out: Floats, receivers: Ints) -> None:
    """Write the densities of some atoms to their rows of `out`, (N, (l_max + 1)², C)."""
    routing, table, first_set, recurrence = handle[0]
    pairs, bonds = bonds_around(routing.routes, routing.weighting, near, receivers)
    n, n_l, n_sent = out.shape[2], len(recurrence), states.shape[1]
    per_spacing = (table.shape[1] - 3) / routing.weighting.cutoff
    harmonics = np.empty((1, n_l**2, WIDTH))
    for site, i in enumerate(receivers):
        for lm in range(n_l**2):
            for c in range(0, n, WIDTH):
                store(out, (i, lm, c), load(states, (i, lm, c)) if lm < n_sent else full(0.0))
        first, last = bonds.offsets[site], bonds.offsets[site + 1]
        for link in range(first, last):
            bond = (link - first) % WIDTH
            if bond == 0:
                fill_harmonics(recurrence, directions_from(bonds, link), False, harmonics, 0)
            j, which = near.neighbour[pairs[link]], first_set[near.numbers[i]] + bonds.sets[link]
            knot, basis, _ = _basis_at(bonds, link, per_spacing, table)
            for c in range(0, n, WIDTH):
                s = _along_bond(states, j, 2 * n + c, 0, n_sent, harmonics, bond)
                for l in range(n_l):
                    b = s * _spline(table, which, knot, l * n + c, basis)
                    if l * l < n_sent:
                        a = _spline(table, which, knot, (n_l + l) * n + c, basis)
                        for lm in range(l * l, (l + 1) ** 2):
                            running = load(out, (i, lm, c)) + a * load(states, (j, lm, n + c))
                            store(out, (i, lm, c), running + b * repeated(harmonics, (0, lm, bond)))
                    else:
                        for lm in range(l * l, (l + 1) ** 2):
                            add_to(out, (i, lm, c), b * repeated(harmonics, (0, lm, bond)))


@compiled
def pull_back_to_senders(
    handle: Any,
    near: PairArrays,
    states: Floats,
    by_density: Floats,
    by_state: Floats,
    by_vector: Floats,
    by_parameter: Floats,
    senders: Ints,
) -> None:
    """From ∂E/∂A of all atoms, write ∂E/∂(state) of some, and add ∂E/∂(their pair vectors).

    A message to i from j is found among the pairs of j, whose vector is the opposite one. Either
    of `by_vector`, (P, 3), and `by_parameter`, which is `radial` laid flat, may be empty.
    """
    routing, table, first_set, recurrence = handle[0]
    pairs, bonds = bonds_around(routing.routes, routing.weighting, near, senders)
    n, n_l, n_sent = by_density.shape[2], len(recurrence), states.shape[1]
    per_spacing = (table.shape[1] - 3) / routing.weighting.cutoff
    learns, moves = len(by_parameter) > 0, len(by_vector) > 0
    by_table = by_parameter.reshape(table.shape) if learns else table
    harmonics, factors = np.empty((4, n_l**2, WIDTH)), np.empty((n_l, WIDTH))
    for site, j in enumerate(senders):
        for lm in range(n_sent):
            for c in range(0, 3 * n, WIDTH):
                store(by_state, (j, lm, c), load(by_density, (j, lm, c)) if c < n else full(0.0))
        first, last = bonds.offsets[site], bonds.offsets[site + 1]
        for link in range(first, last):
            bond = (link - first) % WIDTH
            if bond == 0:
                x, y, z = directions_from(bonds, link)
                fill_harmonics(recurrence, (-1.0 * x, -1.0 * y, -1.0 * z), moves, harmonics, 0)
            i = near.neighbour[pairs[link]]
            which = first_set[near.numbers[i]] + routing.routes.sets[near.numbers[j]]
            knot, basis, slopes = _basis_at(bonds, link, per_spacing, table)
            by_r = by_x = by_y = by_z = full(0.0)
            for c in range(0, n, WIDTH):
                s, by_s = _along_bond(states, j, 2 * n + c, 0, n_sent, harmonics, bond), full(0.0)
                for l in range(n_l):
                    at, rows = l * n + c, (l * l, (l + 1) ** 2)
                    b = _spline(table, which, knot, at, basis)
                    seen = _along_bond(by_density, i, c, rows[0], rows[1], harmonics, bond)
                    by_s, by_b = by_s + seen * b, seen * s
                    store(factors, (l, 0), b * s)
                    by_r += by_b * _spline(table, which, knot, at, slopes)
                    if learns:
                        _add_to_spline(by_table, which, knot, at, basis, by_b)
                    if l * l < n_sent:
                        at += n_l * n
                        a, by_a = _spline(table, which, knot, at, basis), full(0.0)
                        for lm in range(rows[0], rows[1]):
                            slope = load(by_density, (i, lm, c))
                            by_a += slope * load(states, (j, lm, n + c))
                            add_to(by_state, (j, lm, n + c), a * slope)
                        by_r += by_a * _spline(table, which, knot, at, slopes)
                        if learns:
                            _add_to_spline(by_table, which, knot, at, basis, by_a)
                for lm in range(n_sent):
                    add_to(by_state, (j, lm, 2 * n + c), by_s * repeated(harmonics, (0, lm, bond)))
                for l in range(1, n_l if moves else 0):  # Y_00 has no slope
                    factor = load(factors, (l, 0))
                    for lm in range(l * l, (l + 1) ** 2):
                        by_harmonic = factor * load(by_density, (i, lm, c))
                        if lm < n_sent:
                            by_harmonic += by_s * load(states, (j, lm, 2 * n + c))
                        by_x += by_harmonic * repeated(harmonics, (1, lm, bond))
                        by_y += by_harmonic * repeated(harmonics, (2, lm, bond))
                        by_z += by_harmonic * repeated(harmonics, (3, lm, bond))
            if moves:
                by_direction = -total(by_x), -total(by_y), -total(by_z)
                _add_by_vector(bonds, link, total(by_r), by_direction, by_vector, pairs[link])


@inlined
def _along_bond(
    features: Floats, atom: int, c: int, first: int, last: int, harmonics: Floats, bond: int
) -> Lanes:
    """Return Σ features[lm] Y_lm over the rows from `first` up to `last`, for 8 channels."""
    running = full(0.0)
    for lm in range(first, last):
        running += load(features, (atom, lm, c)) * repeated(harmonics, (0, lm, bond))
    return running


@inlined
def _basis_at(bonds: Bonds, link: int, per_spacing: float, table: Floats) -> tuple[int, Four, Four]:
    """Return the first of a bond's four B-splines, their values times the cutoff, and slopes."""
    position = bonds.distances[link] * per_spacing
    knot = min(int(position), table.shape[1] - 4)
    t, u = position - knot, 1 + knot - position
    b = u * u * u / 6, 2 / 3 + t * t * (t / 2 - 1), 2 / 3 + u * u * (u / 2 - 1), t * t * t / 6
    f, fade = bonds.weights[link], bonds.weight_slopes[link]
    rate = f * per_spacing
    slopes = (
        fade * b[0] - rate * u * u / 2,
        fade * b[1] + rate * t * (1.5 * t - 2),
        fade * b[2] - rate * u * (1.5 * u - 2),
        fade * b[3] + rate * t * t / 2,
    )
    return knot, (f * b[0], f * b[1], f * b[2], f * b[3]), slopes


@inlined
def _spline(table: Floats, which: int, knot: int, at: int, basis: Four) -> Lanes:
    low = basis[0] * load(table, (which, knot, at)) + basis[1] * load(table, (which, knot + 1, at))
    high = basis[2] * load(table, (which, knot + 2, at))
    return low + (high + basis[3] * load(table, (which, knot + 3, at)))


@inlined
def _add_to_spline(out: Floats, which: int, knot: int, at: int, basis: Four, slope: Lanes) -> None:
    for k in range(4):
        add_to(out, (which, knot + k, at), basis[k] * slope)


@inlined
def _add_by_vector(
    bonds: Bonds,
    link: int,
    by_r: float,
    by_unit: tuple[float, float, float],
    out: Floats,
    pair: int,
) -> None:
    """Add the gradient in a bond's vector, from those in its length and in its unit vector."""
    unit, per_r = bonds.directions, bonds.directions[3, link]
    along = by_unit[0] * unit[0, link] + by_unit[1] * unit[1, link] + by_unit[2] * unit[2, link]
    for axis in range(3):
        out[pair, axis] += per_r * by_unit[axis] + (by_r - per_r * along) * unit[axis, link]
