"""Find the pairs of atoms within a cutoff, refusing geometry that would crash the search."""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
import vesin
from ase import Atoms
from ase.geometry import minkowski_reduce

from ase_gap.arrays import Bools, Floats, Ints, as_floats, as_ints
from ase_gap.elements import N_ELEMENTS
from ase_gap.errors import GAPError
from ase_gap.geometry.small_search import all_pairs, survey
from ase_gap.memory import check_memory

MAX_NEIGHBOURS = 20_000
MAX_COORDINATE = 1e8
#: Up to here, trying every pair is faster than setting up a grid of bins.
FEW_ATOMS = 250
_BYTES_PER_PAIR = 80
_FLAT = 1e-6
_MAX_IMAGES = 200_000
_VESIN_MAX_BINS = 100_000
_UNITS_ADVICE = "Check that positions, cell and cutoff are all in Å."

#: `find_pairs`, or something that returns at least the same pairs.
Search = Callable[[Floats, Floats, Bools, float], tuple[Ints, Ints]]


def check_geometry(atoms: Atoms) -> None:
    """Refuse positions, cells and atomic numbers that mean nothing."""
    if not np.abs(atoms.positions).max(initial=0) < MAX_COORDINATE:
        atom = int(np.argmin((np.abs(atoms.positions) < MAX_COORDINATE).all(axis=1)))
        raise GAPError(
            f"atom {atom} is at {atoms.positions[atom].tolist()}: positions must be finite "
            f"(no NaN) and below {MAX_COORDINATE:g} Å. Mend it or, in MD, shorten the time step."
        )
    cell = atoms.cell.array
    if not np.abs(cell).max() < MAX_COORDINATE:
        raise GAPError(
            f"the cell {cell.tolist()} must be finite (no NaN) and below {MAX_COORDINATE:g} Å. "
            "Set a valid cell."
        )
    if len(atoms) and not 0 <= atoms.numbers.min() <= atoms.numbers.max() < N_ELEMENTS:
        raise GAPError(f"atomic numbers must be below {N_ELEMENTS}. Correct atoms.numbers.")


def find_pairs(positions: Floats, cell: Floats, pbc: Bools, cutoff: float) -> tuple[Ints, Ints]:
    """Return each unordered pair within `cutoff` once, periodic images included.

    Returns
    -------
    pairs : (P/2, 2) atom indices i, j.
    shifts : (P/2, 3) integers, such that the pair vector is r_j - r_i + shift @ cell.
    """
    box, inverse, heights, images = survey(cell, pbc, cutoff)
    if not heights.min() > _FLAT:
        raise GAPError(
            f"pbc is {pbc.tolist()}, but the periodic cell vectors are zero or linearly dependent. "
            "Set a cell, or set pbc=False along the open directions."
        )
    few, to_given_cell = len(positions) <= FEW_ATOMS, None
    if images > (1000 if few else 125):  # perhaps only skewed
        reduced, to_given_cell = minkowski_reduce(box, pbc)
        box, inverse, heights, images = survey(as_floats(reduced), pbc, cutoff)
    if images > _MAX_IMAGES:
        raise GAPError(f"the cell is far too small for a cutoff of {cutoff:g} Å. {_UNITS_ADVICE}")
    scaled = positions @ inverse
    if len(positions) * images > MAX_NEIGHBOURS:
        _check_density(scaled, heights, pbc, cutoff)

    if few:
        pairs, shifts = all_pairs(scaled, box, pbc, cutoff / heights, cutoff)
    elif _vesin_can_bin(positions, box, pbc, cutoff):
        search = vesin.NeighborList(cutoff=cutoff, full_list=False, n_threads=1)
        pairs, shifts = map(as_ints, search.compute(positions, box, pbc, "PS", copy=False))
    else:
        pairs, shifts = _tree_search(positions, box, pbc, cutoff)
    return pairs, shifts if to_given_cell is None else as_ints(shifts @ to_given_cell)


def _heights(box: Floats) -> Floats:
    return 1 / np.linalg.norm(np.linalg.inv(box), axis=0)


def _check_density(scaled: Floats, heights: Floats, pbc: Bools, cutoff: float) -> None:
    """Refuse, before allocating them, more neighbours than any material has."""
    # Estimate from the fullest bin of about one cutoff; a sphere holds four such bins.
    wrapped = scaled - pbc * np.floor(scaled)
    bins = np.floor(wrapped * (heights / cutoff)).astype(np.int64)
    buckets = (bins @ [73856093, 19349663, 83492791]) % (4 * len(scaled) + 1)
    counts, per_bin = np.bincount(buckets), 4 * np.prod(np.maximum(cutoff / heights[pbc], 1))
    neighbours = per_bin * counts.max()
    if neighbours > MAX_NEIGHBOURS:
        raise GAPError(
            f"atoms have about {neighbours:.0f} neighbours within {cutoff:g} Å, and the limit is "
            f"{MAX_NEIGHBOURS}. {_UNITS_ADVICE}"
        )
    needed = _BYTES_PER_PAIR * per_bin * float(counts @ counts)
    check_memory(needed, f"the neighbours of {len(scaled):,} atoms", "Use fewer atoms, or LAMMPS.")


def _vesin_can_bin(positions: Floats, box: Floats, pbc: Bools, cutoff: float) -> bool:
    """Whether vesin's grid suffices. Past its cap it coarsens the grid, and a thin axis can
    get zero bins, which kills the interpreter. The margins cover its own padding. It is also
    slow on a grid that is mostly empty."""
    spans = np.where(pbc, _heights(box), np.ptp(positions @ np.linalg.inv(box), axis=0))
    if not pbc.all():
        # Its bounding box is Cartesian, whichever way the open directions point.
        widest = np.maximum(np.ptp(positions, axis=0).max(), spans)
        spans_at_most = np.where(pbc, spans, widest)
    else:
        spans_at_most = spans
    most_bins = math.prod(spans_at_most / cutoff + 2)
    if most_bins > 10 * len(positions) + _VESIN_MAX_BINS / 4:
        return False
    fewest = max(1.0, spans.min() // cutoff)
    return most_bins < _VESIN_MAX_BINS * (1 if fewest < 4 else fewest**3 / 8)


def _tree_search(positions: Floats, box: Floats, pbc: Bools, cutoff: float) -> tuple[Ints, Ints]:
    """Search with a k-d tree, which minds neither sheets nor far-flung atoms."""
    from scipy.spatial import KDTree  # slow to import and rarely needed

    wraps = np.where(pbc, np.floor(positions @ np.linalg.inv(box)), 0).astype(np.int64)
    wrapped = positions - wraps @ box
    tree = KDTree(wrapped)
    pairs = [tree.query_pairs(cutoff, output_type="ndarray")]
    shifts = [np.zeros((len(pairs[0]), 3), dtype=np.int64)]
    for shift in _half_of_the_images(np.ceil(cutoff / _heights(box)).astype(int) * pbc):
        image = KDTree(wrapped + shift @ box)
        found = tree.sparse_distance_matrix(image, cutoff, output_type="ndarray")
        pairs.append(np.column_stack([found["i"], found["j"]]))
        shifts.append(np.tile(shift, (len(found), 1)))
    joined = as_ints(np.concatenate(pairs))
    return joined, as_ints(np.concatenate(shifts) + wraps[joined[:, 0]] - wraps[joined[:, 1]])


def _half_of_the_images(reach: Ints) -> Iterator[Ints]:
    for shift in itertools.product(*(range(-n, n + 1) for n in reach)):
        if shift > (0, 0, 0):
            yield np.array(shift)
