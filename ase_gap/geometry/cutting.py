"""Cut a small periodic cell out of a large structure, around one of its atoms.

The new cell has the large one's angles. Its edges are those along which the atoms most nearly
repeat, so a piece of a crystal is a crystal again. In a liquid no edge is much better than another,
and the atoms that meet across a face are pushed apart. Molecules stay whole.
"""

from collections import Counter
from collections.abc import Sequence
from itertools import product

import numpy as np
from ase import Atoms
from scipy.ndimage import minimum_filter1d
from scipy.spatial import KDTree

from ase_gap._support.arrays import Floats
from ase_gap.geometry.bodies import NON_METALS, assembled, centres_of, members_of_bodies
from ase_gap.geometry.neighbours import neighbours_within
from ase_gap.geometry.packing import pushed_apart

_EDGES = np.linspace(0.6, 1.35, 61)  # in edges of the cube that would hold the most atoms
_SURROUNDINGS = 16  # times the most atoms, are all that can matter
_MARGIN = 1.3  # how far out, in half edges, a body may be taken to fill the cell
_WORTH_OF_SIZE, _WORTH_OF_SHAPE = 0.6, 2.0  # in Å of mismatch
_ORDERED, _NEAR_EDGES = 0.6, 11  # a ratio of mismatches, and how many edges a minimum must beat
_SAME_SITE = 0.5  # of the distance at which two bodies touch
_CONTACT = 4.0  # Å


def cut_out(atoms: Atoms, centre: int, most: int, periodic: bool = True) -> Atoms | None:
    """Return at most so many atoms around one, which comes first, or None if its molecule has more.

    If the structure or the result is not to be `periodic`, they are simply the nearest bodies.
    """
    bodies = _surroundings(atoms, centre, _SURROUNDINGS * most)
    if len(bodies[0]) > most:
        return None
    bodies[0] = bodies[0][np.linalg.norm(bodies[0].positions, axis=1).argsort()]
    if not (periodic and atoms.pbc.any()):
        n_bodies = np.searchsorted(np.cumsum([len(body) for body in bodies]), most, "right")
        return assembled(bodies[:n_bodies], Atoms())
    around = assembled(bodies, Atoms())
    around = around[np.linalg.norm(around.positions, axis=1).argsort()]
    density = _density_at_origin(around, most)
    cell = _best_cell(around, atoms.cell.complete().array, density, most)
    room = min(round(1.03 * density * abs(np.linalg.det(cell))), most)
    radii = _touching_radii(bodies)
    kept = _filling(bodies, cell, room, radii, _formula_unit(atoms))
    box = Atoms(cell=cell, pbc=True)
    return pushed_apart(kept, radii[assembled(kept, box).numbers], box)


def _surroundings(atoms: Atoms, centre: int, count: int) -> list[Atoms]:
    """Return the nearest bodies and images, of about so many atoms, with `centre` at the origin.

    Its own body comes first, and the others by the distance of their first atoms.
    """
    members, positions = members_of_bodies(atoms)
    cell, positions = atoms.cell.complete(), positions - positions[centre]
    own = next(n for n, indices in enumerate(members) if centre in indices)
    firsts = positions[[indices[0] for indices in members]]
    firsts[own] = 0
    home = -np.rint(cell.scaled_positions(firsts)) * atoms.pbc
    reach = (count / len(atoms) * cell.volume * 3 / (4 * np.pi)) ** (1 / 3)
    spans = np.rint(reach * cell.reciprocal().lengths()).astype(int) * atoms.pbc
    images = np.array(list(product(*(range(-n, n + 1) for n in spans))))
    shifts = (images[:, None] + home) @ cell.array
    nearest = np.linalg.norm(shifts + firsts, axis=2).argsort(axis=None)
    image, body = np.divmod(nearest[: count * len(members) // len(atoms) + 1], len(members))
    return [
        Atoms(atoms.numbers[members[n]], positions[members[n]] + shift)
        for n, shift in zip(body, shifts[image, body], strict=True)
    ]


def _density_at_origin(around: Atoms, most: int) -> float:
    """Return the atoms in each Å³, by a Gaussian weight, which is smooth across shells."""
    distances = np.linalg.norm(around.positions, axis=1)
    width = 0.7 * distances[:most].max()
    return float(np.exp(-0.5 * (distances / width) ** 2).sum() / (2 * np.pi * width**2) ** 1.5)


def _best_cell(around: Atoms, parent: Floats, density: float, most: int) -> Floats:
    """Return the cell, along the `parent`'s vectors, that is large and least mismatched."""
    lengths = np.linalg.norm(parent, axis=1)
    axes = parent / lengths[:, None]
    edge = (most / density / abs(np.linalg.det(axes))) ** (1 / 3)
    choices = [np.minimum(edge * _EDGES, length) for length in lengths]
    inner = around[: max(most // 2, 2)]
    trees = {z: KDTree(around.positions[around.numbers == z]) for z in set(inner.numbers)}

    def mismatch(vector: Floats) -> float:
        """Return how far atoms near one face land from like atoms, on average, at the other."""
        starts = inner.positions - np.sign(inner.positions @ vector + 1e-9)[:, None] * vector
        misses = [tree.query(starts[inner.numbers == z])[0] for z, tree in trees.items()]
        return float(np.concatenate(misses).mean())

    misses = np.array([[mismatch(length * axes[n]) for length in choices[n]] for n in range(3)])
    # A crystal must not be strained for the sake of a few more atoms.
    is_crystalline = misses.min(axis=1, keepdims=True) < _ORDERED * misses.max(
        axis=1, keepdims=True
    )
    misses += is_crystalline & (misses > minimum_filter1d(misses, _NEAR_EDGES))
    edges = np.array(np.meshgrid(*choices, indexing="ij"))
    size = edges.prod(axis=0) / edge**3
    cost = np.mean(np.meshgrid(*misses, indexing="ij"), axis=0)
    cost += _WORTH_OF_SHAPE * np.log(edges).var(axis=0) - _WORTH_OF_SIZE * np.log(size)
    return edges.reshape(3, -1)[:, [np.where(size < 1.04, cost, np.inf).argmin()]] * axes


def _touching_radii(bodies: Sequence[Atoms]) -> Floats:
    """Return by atomic number half of the least distance at which it meets another body, in Å."""
    atoms = assembled(bodies, Atoms())
    body_of = np.repeat(np.arange(len(bodies)), [len(body) for body in bodies])
    near, radii = neighbours_within(atoms, _CONTACT), np.full(atoms.numbers.max() + 1, _CONTACT / 2)
    apart = body_of[near.centre] != body_of[near.neighbour]
    np.minimum.at(radii, atoms.numbers[near.centre[apart]], near.distances[apart] / 2)
    return radii


def _formula_unit(atoms: Atoms) -> Counter[int]:
    """Return the counts by atomic number whose ratio must be kept, since they may be ions."""
    numbers, counts = np.unique(atoms.numbers, return_counts=True)
    if not np.isin(numbers, NON_METALS).any():
        return Counter()
    return Counter(dict(zip(numbers.tolist(), counts // np.gcd.reduce(counts), strict=True)))


def _filling(
    bodies: Sequence[Atoms], cell: Floats, room: int, radii: Floats, formula: Counter[int]
) -> list[Atoms]:
    """Take bodies from the middle outwards, but for those whose image is taken already.

    The result has at most `room` atoms, and whole formula units if a few of those fit.
    """
    from ase.geometry import get_distances

    outwards = 2 * np.abs(centres_of(bodies) @ np.linalg.inv(cell)).max(axis=1)
    outwards[0] = 0
    order = [n for n in outwards.argsort(kind="stable") if outwards[n] < _MARGIN]
    n_units = room // formula.total() if formula else 0
    for units in range(n_units, max(n_units // 2, 1), -1) or [0]:
        left, kept = Counter({z: units * count for z, count in formula.items()}), [bodies[0]]
        left.subtract(bodies[0].numbers.tolist())
        for body in (bodies[n] for n in order[1:]):
            taken, needed = assembled(kept, Atoms()), Counter(body.numbers.tolist())
            if len(taken) + len(body) > room or (units and needed - left):
                continue
            apart = get_distances(body.positions, taken.positions, cell, True)[1]
            if (apart > _SAME_SITE * np.add.outer(radii[body.numbers], radii[taken.numbers])).all():
                kept.append(body)
                left -= needed
        if not +left:
            break
    return kept
