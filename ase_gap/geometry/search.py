"""Find the atoms within a cutoff of others, refusing geometry that would crash the search."""

from typing import Any

import numpy as np
from ase import Atoms
from ase.geometry import minkowski_reduce

from ase_gap._support.arrays import Bools, Floats, Ints, as_floats, as_ints
from ase_gap._support.compiled import compiled
from ase_gap._support.elements import N_ELEMENTS
from ase_gap._support.errors import GAPError
from ase_gap._support.memory import check_memory
from ase_gap.geometry.bins import MARGIN, Pairs, pairs_around, sort_into_bins
from ase_gap.geometry.cell import survey

MAX_NEIGHBOURS = 20_000
MAX_COORDINATE = 1e8
#: Up to here, one bin for all atoms is faster than sorting them.
FEW_ATOMS = 100
_IMAGES_OF_FEW = 1000  # beyond which a cell is reduced first
_BYTES_PER_PAIR = 80
_FLAT = 1e-6
_MAX_IMAGES = 200_000
_UNITS_ADVICE = "Check that positions, cell and cutoff are all in Å."


def check_geometry(atoms: Atoms) -> None:
    """Refuse positions, cells and atomic numbers that mean nothing."""
    if not _all_between(as_floats(atoms.positions), -MAX_COORDINATE, MAX_COORDINATE):
        atom = int(np.argmin((np.abs(atoms.positions) < MAX_COORDINATE).all(axis=1)))
        raise GAPError(
            f"atom {atom} is at {atoms.positions[atom].tolist()}: positions must be finite "
            f"(no NaN) and below {MAX_COORDINATE:g} Å. Mend it or, in MD, shorten the time step."
        )
    cell = atoms.cell.array
    if not _all_between(as_floats(cell), -MAX_COORDINATE, MAX_COORDINATE):
        raise GAPError(
            f"the cell {cell.tolist()} must be finite (no NaN) and below {MAX_COORDINATE:g} Å. "
            "Set a valid cell."
        )
    if not _all_between(as_ints(atoms.numbers), -1, N_ELEMENTS):
        raise GAPError(f"atomic numbers must be below {N_ELEMENTS}. Correct atoms.numbers.")


@compiled
def _all_between(values: Any, low: float, high: float) -> bool:
    inside = True
    for value in values.flat:
        inside &= low < value < high
    return inside


class Search:
    """Points, sorted once so that any of them can be asked for its neighbours."""

    def __init__(self, positions: Floats, cell: Floats, pbc: Bools, cutoff: float) -> None:
        self._radius = cutoff + MARGIN
        pbc = pbc if len(positions) else np.zeros(3, dtype=bool)  # no atoms need no cell
        box, inverse, heights, images = survey(cell, pbc, cutoff)
        if not all(height > _FLAT for height in heights.tolist()):
            raise GAPError(
                f"pbc is {pbc.tolist()}, but the periodic cell vectors are zero or linearly "
                "dependent. Set a cell, or set pbc=False along the open directions."
            )
        few = len(positions) <= FEW_ATOMS
        if images > (_IMAGES_OF_FEW if few else 125):  # perhaps only skewed
            box, inverse, heights, images = survey(
                as_floats(minkowski_reduce(box, pbc)[0]), pbc, cutoff
            )
        if images > _MAX_IMAGES:
            raise GAPError(
                f"the cell is far too small for a cutoff of {cutoff:g} Å. {_UNITS_ADVICE}"
            )
        self._typical_count = 0.0
        if len(positions) * images > MAX_NEIGHBOURS:
            self._typical_count = _checked_density(positions @ inverse, heights, pbc, cutoff)
        self._bins = sort_into_bins(positions, box, inverse, heights, pbc, self._radius, few)

    def by_place(self) -> Ints:
        """Return the points in an order that keeps near ones together."""
        bins = self._bins
        return bins.atoms[bins.home[bins.atoms] == np.arange(len(bins.atoms))]

    def around(self, centres: Ints) -> Pairs:
        """List the neighbours of `centres`, periodic images included, out to a hair too far."""
        if needed := _BYTES_PER_PAIR * self._typical_count * len(centres):
            work = f"the neighbours of {len(centres):,} atoms"
            check_memory(needed, work, "Use fewer, or LAMMPS.")
        return pairs_around(self._bins, centres, self._radius)


@compiled
def all_pairs_of_few(positions: Floats, cell: Floats, pbc: Bools, cutoff: float) -> Pairs | None:
    """Do a whole Search in one call, since a few atoms take less time than handing arrays around.

    Return None for any structure that needs a Search's care.
    """
    box, inverse, heights, images = survey(cell, pbc, cutoff)
    if not 0 < len(positions) <= FEW_ATOMS or not (heights > _FLAT).all():
        return None
    if images > _IMAGES_OF_FEW or len(positions) * images > MAX_NEIGHBOURS:
        return None
    bins = sort_into_bins(positions, box, inverse, heights, pbc, cutoff + MARGIN, True)
    return pairs_around(bins, np.arange(len(positions)), cutoff + MARGIN)


def _checked_density(scaled: Floats, heights: Floats, pbc: Bools, cutoff: float) -> float:
    """Estimate an atom's neighbours, and refuse more than any material has."""
    # From bins of about one cutoff; a sphere holds four such bins.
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
    return per_bin * float(counts @ counts) / len(scaled)
