"""The bonds that SOAP sees, with their weights, laid out for its compiled kernels."""

from typing import NamedTuple

import numpy as np

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.compiled import compiled, inlined
from ase_gap._support.compiled.lanes import WIDTH, load
from ase_gap._support.compiled.layers import Sites
from ase_gap.descriptors.cutoff import cosine_cutoff
from ase_gap.descriptors.harmonics import Vector
from ase_gap.geometry.neighbours import PairArrays


class Routes(NamedTuple):
    """Where a bond goes, by the atomic number of its neighbour."""

    columns: Ints  # (Z,) the first column of coefficients that it adds to, or -1 for none
    used: Ints  # the distinct ones among those columns
    sets: Ints  # (Z,) its set of radial functions


class Weighting(NamedTuple):
    """W(r) = f(r) ρ / (ρ + (r / r₀)^m), where f is the cosine cutoff. With m = 0, W = f(r)."""

    cutoff: float
    width: float
    exponent: int
    scale: float
    rate: float


class Bonds(NamedTuple):
    """The neighbours of I centres, one per link. Those of a centre are sorted by `columns`."""

    offsets: Ints  # (I + 1,)
    directions: Floats  # (4, L + WIDTH) unit vectors and 1 / r, with room to read whole lanes
    distances: Floats  # (L,)
    columns: Ints  # (L,) as in Routes
    sets: Ints  # (L,)
    weights: Floats  # (L,) W(r)
    weight_slopes: Floats  # (L,) W′(r)


class BondLayer(NamedTuple):
    """The first layer of a site model, from a neighbour list to the `Bonds` of some sites.

    A bond's vector is its pair's, so the pull-back only says which pairs those were.
    """

    routes: Routes
    weighting: Weighting

    @property
    def cutoff(self) -> float:
        return self.weighting.cutoff

    @property
    def parameters(self) -> dict[str, Floats]:
        return {}

    def forward(self, sites: Sites, near: PairArrays) -> tuple[Bonds, Ints]:
        pairs, bonds = bonds_around(self.routes, self.weighting, near, sites.centres)
        return bonds, pairs

    def pull_back(
        self, sites: Sites, pairs: Ints, by_vector: Floats, by_parameter: Floats
    ) -> tuple[Ints, Floats]:
        return pairs, by_vector


@compiled
def bonds_around(
    routes: Routes, weighting: Weighting, near: PairArrays, centres: Ints
) -> tuple[Ints, Bonds]:
    """Return those of the centres' pairs that end in a density, and the same as Bonds."""
    numbers, offsets, neighbour, vectors, distances = near
    most = (offsets[centres + 1] - offsets[centres]).sum()
    pairs, columns, sets = np.empty((3, most), dtype=np.int64)
    starts, count = np.zeros(len(centres) + 1, dtype=np.int64), np.uint64(0)
    for n, i in enumerate(centres):
        for column in routes.used:
            for p in range(np.uint64(offsets[i]), np.uint64(offsets[i + 1])):
                end = np.uint64(numbers[np.uint64(neighbour[p])])
                if routes.columns[end] == column:
                    pairs[count], columns[count], sets[count] = p, column, routes.sets[end]
                    count += np.uint64(1)
        starts[n + 1] = count
    directions, r = np.empty((4, np.int64(count) + WIDTH)), np.empty(count)
    directions[:, count:] = 0
    for link in range(count):
        pair = np.uint64(pairs[link])
        r[link] = distances[pair]
        directions[3, link] = per_r = 1 / distances[pair]
        for axis in range(3):
            directions[axis, link] = vectors[pair, axis] * per_r
    weights, slopes = bond_weights(weighting, r)
    bonds = Bonds(starts, directions, r, columns[:count], sets[:count], weights, slopes)
    return pairs[:count], bonds


@compiled
def bond_weights(weighting: Weighting, r: Floats) -> tuple[Floats, Floats]:
    """Return W(r) and W′(r). With ρ = 0, the numerator is 1."""
    cutoff, width, exponent, scale, rate = weighting
    weights, slopes = cosine_cutoff(r, cutoff, width)
    if exponent:
        powers = np.ones(len(r))
        for _ in range(exponent):
            powers *= r * (1 / scale)
        for p in range(len(r)):
            share = 1 / (rate + powers[p])
            decay = (rate or 1.0) * share
            slopes[p] = decay * (slopes[p] - weights[p] * exponent * powers[p] * share / r[p])
            weights[p] *= decay
    return weights, slopes


@inlined
def end_of_run(bonds: Bonds, start: int, stop: int, most: int) -> int:
    """Return where the bonds that share the column of `start` end, taking at most so many."""
    end = min(start + most, stop)
    while bonds.columns[np.uint64(end - 1)] != bonds.columns[np.uint64(start)]:
        end -= 1
    return end


@inlined
def directions_from(bonds: Bonds, start: int) -> Vector:
    """Return the unit vectors of WIDTH bonds."""
    table = bonds.directions
    return load(table, (0, start)), load(table, (1, start)), load(table, (2, start))
