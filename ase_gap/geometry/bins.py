"""Atoms and their periodic images, sorted into cubic bins of one cutoff.

Only occupied bins are stored, so sheets, needles and far-flung atoms cost nothing extra. The
neighbours of any chosen atoms can be listed without those of the rest.
"""

from typing import NamedTuple

import numpy as np

from ase_gap._support.arrays import Bools, Floats, Ints
from ase_gap._support.compiled import compiled, compiled_as_written, inlined

# A bin's key is its three indices, as digits in this base. Bins further out are lumped together.
_BITS = 20
_BASE = 2**_BITS
#: Images are placed with round-off. So the search goes this much too far, in Å, and the pair
#: vectors, which are exactly opposite for (i, j) and (j, i), decide.
MARGIN = 1e-6


class Bins(NamedTuple):
    """G images, the atoms themselves among them, in the order of their B bins."""

    positions: Floats  # (N, 3) of the atoms
    box: Floats  # (3, 3)
    points: Floats  # (G, 3) = positions[atoms] + shifts @ box
    atoms: Ints  # (G,)
    shifts: Floats  # (G, 3) whole numbers
    home: Ints  # (N,) each atom's image inside the box
    bin_of: Ints  # (G,)
    runs: Ints  # (B, 9, 2) the ranges of images that fill a bin and the 26 around it


@compiled
def sort_into_bins(
    positions: Floats,
    box: Floats,
    inverse: Floats,
    heights: Floats,
    pbc: Bools,
    width: float,
    in_one_bin: bool,
) -> Bins:
    """Sort the atoms, and their images up to `width` outside the box, into bins of that width."""
    scaled = np.empty_like(positions)
    for i in range(len(positions)):
        for axis in range(3):
            scaled[i, axis] = _offset(
                inverse, positions[i, 0], positions[i, 1], positions[i, 2], axis
            )
    atoms, shifts, home = _images(scaled, pbc, width / heights)
    points, keys = _place(positions, box, atoms, shifts, 0.0 if in_one_bin else 1 / width)
    if not in_one_bin:
        order = _stable_order(keys)
        points, shifts = _rows(points, order), _rows(shifts, order)
        atoms, keys = atoms[order], keys[order]
        slots = np.empty_like(order)
        for slot, image in enumerate(order):
            slots[image] = slot
        home = slots[home]
    bin_of, runs = _runs(keys)
    return Bins(positions, box, points, atoms, shifts, home, bin_of, runs)


@compiled
def _stable_order(keys: Ints) -> Ints:
    """Sort by counting, one index of the bins after another. That beats comparing the keys."""
    order, spare = np.arange(len(keys)), np.empty(len(keys), dtype=np.int64)
    for axis in range(3):
        digits = (keys >> (_BITS * axis)) & (_BASE - 1)
        digits -= digits.min()
        starts = np.cumsum(np.bincount(digits + 1))
        for image in order:
            spare[starts[digits[image]]] = image
            starts[digits[image]] += 1
        order, spare = spare, order
    return order


@inlined
def _rows(vectors: Floats, order: Ints) -> Floats:
    chosen = np.empty((len(order), 3))
    for row, index in enumerate(order):
        for axis in range(3):
            chosen[row, axis] = vectors[index, axis]
    return chosen


@compiled
def _images(scaled: Floats, pbc: Bools, depth: Floats) -> tuple[Ints, Floats, Ints]:
    first, stop = np.zeros(scaled.shape, dtype=np.int64), np.ones(scaled.shape, dtype=np.int64)
    count = 0
    for i in range(len(scaled)):
        copies = 1
        for axis in range(3):
            if pbc[axis]:
                first[i, axis] = np.ceil(-depth[axis] - scaled[i, axis])
                stop[i, axis] = np.floor(1 + depth[axis] - scaled[i, axis]) + 1
            copies *= stop[i, axis] - first[i, axis]
        count += copies
    atoms, shifts = np.empty(count, dtype=np.int64), np.empty((count, 3))
    home, g = np.empty(len(scaled), dtype=np.int64), 0
    for i in range(len(scaled)):
        u, v, w = np.floor(scaled[i, 0]), np.floor(scaled[i, 1]), np.floor(scaled[i, 2])
        for a in range(first[i, 0], stop[i, 0]):
            for b in range(first[i, 1], stop[i, 1]):
                for c in range(first[i, 2], stop[i, 2]):
                    atoms[g], shifts[g, 0], shifts[g, 1], shifts[g, 2] = i, a, b, c
                    if a == -u * pbc[0] and b == -v * pbc[1] and c == -w * pbc[2]:
                        home[i] = g
                    g += 1
    return atoms, shifts, home


@inlined
def _offset(box: Floats, a: float, b: float, c: float, axis: int) -> float:
    return a * box[0, axis] + b * box[1, axis] + c * box[2, axis]


@compiled
def _place(
    positions: Floats, box: Floats, atoms: Ints, shifts: Floats, per_width: float
) -> tuple[Floats, Ints]:
    points, keys = np.empty_like(shifts), np.zeros(len(atoms), dtype=np.int64)
    for g in range(len(atoms)):
        a, b, c = shifts[g, 0], shifts[g, 1], shifts[g, 2]
        for axis in range(3):
            points[g, axis] = positions[atoms[g], axis] + _offset(box, a, b, c, axis)
            index = int(np.floor(points[g, axis] * per_width)) + _BASE // 2
            keys[g] = _BASE * keys[g] + min(max(index, 1), _BASE - 2)
    return points, keys


@compiled
def _runs(keys: Ints) -> tuple[Ints, Ints]:
    """Find the runs of sorted images near a bin. Three bins in a row make one run."""
    bin_of = np.zeros(len(keys), dtype=np.int64)
    starts, count = np.zeros(len(keys) + 1, dtype=np.int64), min(len(keys), 1)
    for g in range(1, len(keys)):
        if keys[g] != keys[g - 1]:
            starts[count] = g
            count += 1
        bin_of[g] = count - 1
    starts[count] = len(keys)
    runs = np.empty((count, 9, 2), dtype=np.int64)
    reached = np.zeros((9, 2), dtype=np.int64)
    for occupied in range(count):
        for run in range(9):
            middle = keys[starts[occupied]] + _BASE * (_BASE * (run // 3 - 1) + run % 3 - 1)
            for end in range(2):
                other = reached[run, end]
                while other < count and keys[starts[other]] < middle - 1 + 3 * end:
                    other += 1
                reached[run, end], runs[occupied, run, end] = other, starts[other]
    return bin_of, runs


#: The fields of a `PairList`, which compiled code returns faster as a plain tuple.
Pairs = tuple[Ints, Ints, Ints, Floats, Floats, Bools, float, float]


@compiled
def pairs_around(bins: Bins, centres: Ints, cutoff: float) -> Pairs:
    """List the images within `cutoff` of the centres."""
    offsets, images = _close_images(bins, centres, cutoff)
    neighbour, vectors, forward = _measure(bins, centres, offsets, images)
    return with_distances(offsets, neighbour, vectors, forward)


@compiled
def with_distances(offsets: Ints, neighbour: Ints, vectors: Floats, forward: Bools) -> Pairs:
    """Complete a list of pairs with what follows from their vectors."""
    centre, distances = np.empty_like(neighbour), np.empty(len(vectors))
    for n in range(len(offsets) - 1):
        centre[offsets[n] : offsets[n + 1]] = n
    for p in range(len(vectors)):
        distances[p] = np.sqrt(vectors[p, 0] ** 2 + vectors[p, 1] ** 2 + vectors[p, 2] ** 2)
    shortest, longest = np.inf, 0.0
    for p in range(len(vectors)):
        shortest, longest = min(shortest, distances[p]), max(longest, distances[p])
    return offsets, centre, neighbour, vectors, distances, forward, shortest, longest


@compiled
def _close_images(bins: Bins, centres: Ints, cutoff: float) -> tuple[Ints, Ints]:
    """Return offsets, (C + 1,), into a list of the images within `cutoff` of each centre."""
    offsets = np.zeros(len(centres) + 1, dtype=np.int64)
    found = np.empty(64 * len(centres), dtype=np.int64)
    for n, centre in enumerate(centres):
        home, needed = bins.home[centre], offsets[n]
        for run in range(9):
            needed += bins.runs[bins.bin_of[home], run, 1] - bins.runs[bins.bin_of[home], run, 0]
        if needed > len(found):
            found = np.concatenate((found, np.empty(needed, dtype=np.int64)))
        offsets[n + 1] = _scan(bins, home, cutoff * cutoff, found, offsets[n])
    return offsets, found[: offsets[-1]]


@inlined
def _scan(bins: Bins, home: int, limit: float, found: Ints, start: int) -> int:
    points, runs, where = bins.points, bins.runs, bins.bin_of[home]
    x, y, z, count = points[home, 0], points[home, 1], points[home, 2], np.uint64(start)
    for run in range(9):
        for g in range(np.uint64(runs[where, run, 0]), np.uint64(runs[where, run, 1])):
            square = (points[g, 0] - x) ** 2 + (points[g, 1] - y) ** 2 + (points[g, 2] - z) ** 2
            found[count] = g  # kept only if the count moves on, which saves a branch
            count += np.uint64((square < limit) & (g != np.uint64(home)))
    return int(count)


@compiled_as_written
def _measure(bins: Bins, centres: Ints, offsets: Ints, images: Ints) -> tuple[Ints, Floats, Bools]:
    """Return each listed image's atom, its vector from its centre, and whether it is forward."""
    neighbour, vectors = np.empty_like(images), np.empty((len(images), 3))
    forward, shifts = np.empty(len(images), dtype=np.bool_), bins.shifts
    for n, i in enumerate(centres):
        home = np.uint64(bins.home[i])
        for p in range(np.uint64(offsets[n]), np.uint64(offsets[n + 1])):
            g = np.uint64(images[p])
            j = neighbour[p] = bins.atoms[g]
            a, b = shifts[g, 0] - shifts[home, 0], shifts[g, 1] - shifts[home, 1]
            c = shifts[g, 2] - shifts[home, 2]
            for axis in range(3):
                apart = bins.positions[j, axis] - bins.positions[i, axis]
                vectors[p, axis] = apart + _offset(bins.box, a, b, c, axis)
            forward[p] = (a, b, c) > (0.0, 0.0, 0.0) if i == j else i < j
    return neighbour, vectors, forward
