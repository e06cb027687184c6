"""Primitive cells, compact supercells, slabs and vacuum."""

import warnings
from itertools import product
from typing import Any

import numpy as np
from ase import Atoms
from ase.geometry import minkowski_reduce

from ase_gap._support.arrays import Bools, Floats, Ints
from ase_gap.geometry.bodies import assembled, bodies_of, centres_of

VACUUM = 6.0  # Å on each side
_WIDEST_GAP = 4.5  # Å, beyond which a cell is a slab
_SAME_PLACE, _SAME_GAP = 1e-3, 0.05  # Å
#: The cubic, face-centred and body-centred lattices, which keep an atom far from its images.
_COMPACT = np.eye(3), 1 - np.eye(3), 1 - 2 * np.eye(3)
_INDICES = np.array([hkl for hkl in product(range(-3, 4), repeat=3) if np.gcd.reduce(hkl) == 1])


def filled_axes(atoms: Atoms) -> Bools:
    """Return along which cell vectors a structure is periodic, with no layer of vacuum."""
    cell = atoms.cell.complete()
    widths = _gaps(cell.scaled_positions(atoms.positions))[1].max(axis=0)
    return atoms.pbc & (widths / cell.reciprocal().lengths() < _WIDEST_GAP)


def without_vacuum(atoms: Atoms) -> Atoms:
    """Return the geometry alone, in one piece, and periodic only along its `filled_axes`."""
    filled, cell = filled_axes(atoms), atoms.cell.complete()
    places, boxed = cell.scaled_positions(atoms.positions), atoms.pbc & ~filled
    below, widths = _gaps(places)
    middles = (below + widths / 2)[widths.argmax(axis=0), range(3)]
    places[:, boxed] = (places - middles)[:, boxed] % 1
    return Atoms(atoms.numbers, places @ cell, cell=cell.array * filled[:, None], pbc=filled)


def with_vacuum(atoms: Atoms) -> Atoms:
    """Return a copy with a box along each direction that is not periodic, as DFT codes want."""
    atoms = atoms.copy()
    atoms.cell = atoms.cell.array * atoms.pbc[:, None]
    atoms.center(VACUUM, axis=np.flatnonzero(~atoms.pbc).tolist())
    return atoms


def ask_spglib(function: str, crystal: Atoms, *arguments: Any) -> Any:
    """Return what one of spglib's functions gives for a crystal, or None if it fails."""
    import spglib  # slow to import

    given = crystal.cell.array, crystal.get_scaled_positions(), crystal.numbers
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            return getattr(spglib, function)(given, *arguments)
    except getattr(spglib, "SpglibError", ()):  # older releases return None instead
        return None


def primitive_of(crystal: Atoms) -> Atoms:
    """Return the smallest cell that repeats to give the crystal, with short cell vectors."""
    found = ask_spglib("standardize_cell", crystal, True, True, _SAME_PLACE)
    cell, places, numbers = found or (crystal.cell, crystal.get_scaled_positions(), crystal.numbers)
    return Atoms(numbers, places @ cell, cell=reduced_cell(cell), pbc=True)


def compact_supercell(unit: Atoms, most: int) -> Atoms:
    """Return the supercell of at most so many atoms whose atoms lie furthest from their images."""
    repeats, trials = np.ones(3, int), [np.eye(3, dtype=int)]
    while unit.pbc.any():
        repeats[np.where(unit.pbc, repeats * unit.cell.lengths(), np.inf).argmin()] += 1
        if repeats.prod() * len(unit) > most:
            break
        trials.append(np.diag(repeats))
    if not unit.pbc.all():
        return unit.repeat(trials[-1].diagonal())
    longest = 1.1 * (most / len(unit) * unit.get_volume()) ** (1 / 3)
    for shape, length in product(_COMPACT, np.linspace(0, longest, 60)):
        trials.append(np.rint(length * shape @ np.linalg.inv(unit.cell.array)).astype(int))

    def merit(matrix: Ints) -> tuple[float, int]:
        size = abs(round(np.linalg.det(matrix))) * len(unit)
        if not 0 < size <= max(most, len(unit)):
            return 0.0, 0
        return round(np.linalg.norm(reduced_cell(matrix @ unit.cell.array), axis=1).min(), 2), -size

    best = max(np.unique(trials, axis=0), key=merit)
    return in_cell(unit, reduced_cell(best @ unit.cell.array))


def densest_planes(crystal: Atoms, count: int) -> Ints:
    """Return Miller indices, (count, 3), of planes with different spacings, the widest first."""
    lengths = np.linalg.norm(_INDICES @ crystal.cell.reciprocal().array, axis=1)
    return _INDICES[_distinct(np.log(lengths), 0.01)[:count]]


def slab_of(crystal: Atoms, plane: Ints, thickness: float, most: int, cut: int = 0) -> Atoms:
    """Return a slab that is periodic along two vectors, with at most so many atoms if it can be.

    It is about `thickness` Å thick and as wide as its atoms allow. It ends at the widest gap
    between its layers of bodies, or for `cut` = 1, 2, … at the next widest.
    """
    vectors = _INDICES @ crystal.cell.array
    order = np.argsort(np.linalg.norm(vectors, axis=1), kind="stable")
    within, across = (order[_INDICES[order] @ plane == step] for step in (0, 1))
    first = within[0]
    second = next(n for n in within if (np.cross(_INDICES[first], _INDICES[n]) == plane).all())
    spacing = 1 / np.linalg.norm(plane @ crystal.cell.reciprocal().array)
    layers = int(np.clip(np.ceil(thickness / spacing), 1, max(most // len(crystal), 1)))
    stack = in_cell(crystal, vectors[[first, second, across[0]]] * [[1], [1], [layers]])

    bodies = bodies_of(stack)
    places = stack.cell.scaled_positions(centres_of(bodies))
    below, widths = (sides[:, 2] for sides in _gaps(places))
    gaps = _distinct(-widths, _SAME_GAP / (layers * spacing))
    gaps = gaps[widths[gaps] * layers * spacing > _SAME_GAP]
    gap = gaps[cut % len(gaps)] if len(gaps) else widths.argmax()
    places[:, 2] = (places[:, 2] - below[gap] - widths[gap] / 2) % 1
    flat = Atoms(cell=stack.cell.array * [[1], [1], [0]], pbc=[True, True, False])
    slab = compact_supercell(assembled(bodies, flat, places @ stack.cell.array), most)
    # Turn it so that its normal is z, where DFT codes expect the vacuum.
    turn = np.linalg.solve(slab.cell.complete(), slab.cell.complete().standard_form()[0])
    return Atoms(slab.numbers, slab.positions @ turn, cell=slab.cell.array @ turn, pbc=slab.pbc)


def _gaps(places: Floats) -> tuple[Floats, Floats]:
    """Return where each gap between fractional coordinates begins, and its width, both (N, 3)."""
    layers = np.sort(places % 1, axis=0)
    return layers, np.diff(layers, axis=0, append=layers[:1] + 1)


def _distinct(values: Floats, tolerance: float) -> Ints:
    """Return the index of one from each run of nearly equal values, in ascending order."""
    order = np.argsort(values, kind="stable")
    return order[np.append(True, np.diff(values[order]) > tolerance)]


def reduced_cell(cell: Floats) -> Floats:
    """Return the shortest vectors of the same lattice, in right-handed order."""
    short = np.array(minkowski_reduce(cell)[0])
    return short * np.sign(np.linalg.det(short))


def in_cell(crystal: Atoms, cell: Floats) -> Atoms:
    """Return the crystal in a cell whose vectors are whole multiples of its own."""
    from ase.build import make_supercell  # slow to import

    return make_supercell(crystal, np.rint(cell @ np.linalg.inv(crystal.cell.array)).astype(int))
