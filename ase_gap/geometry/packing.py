"""Random periodic cells of atoms or of whole molecules, in which nothing overlaps."""

from collections.abc import Sequence

import numpy as np
from ase import Atoms
from ase.data import covalent_radii, vdw_radii
from numpy.random import Generator

from ase_gap._support.arrays import Floats, Ints
from ase_gap.geometry.bodies import assembled, centres_of
from ase_gap.geometry.neighbours import neighbours_within

_FILLED = 0.22  # of a cell of atoms, by the spheres that keep them apart
_SOFTNESS = 0.9  # molecules may come this near, as a share of their van der Waals radii
_SKEW = 0.1
_MOST_SCRAMBLED, _SKIN, _LOOSENESS = 16, 0.5, (0.7, 2.0)  # atoms, Å, and factors on the volume
_OVERLAP, _MOST_STEPS = 0.1, 600  # Å
_PUSH, _TURN = 0.1, 0.03  # for each Å of overlap, and in radians for each Å² of torque


def random_cell(numbers: Ints, volume: float, rng: Generator) -> Atoms:
    """Return these atoms at random places in a skewed cell of this volume, in Å³."""
    cell = np.eye(3) + rng.normal(0, _SKEW, (3, 3))
    cell *= (volume / abs(np.linalg.det(cell))) ** (1 / 3)
    radii = covalent_radii[numbers]
    radii = radii * (_FILLED * volume / _spheres(radii)) ** (1 / 3)
    return scattered([Atoms([number]) for number in numbers], radii, cell, rng)


def scrambled(atoms: Atoms, rng: Generator) -> Atoms:
    """Return a random cell of up to 16 of these atoms, about as dense as a liquid or a solid."""
    numbers = rng.permutation(atoms.numbers)[:_MOST_SCRAMBLED]
    volume = _spheres(covalent_radii[numbers] + _SKIN) * rng.uniform(*_LOOSENESS)
    return random_cell(numbers, volume, rng)


def random_liquid(molecules: Sequence[Atoms], rng: Generator, volume: float | None = None) -> Atoms:
    """Return these molecules, whole and turned at random, in a cube of this volume in Å³.

    By default that is the sum of their atoms' van der Waals spheres, which gives water and
    organic liquids about their real density.
    """
    radii = van_der_waals_radii(np.concatenate([molecule.numbers for molecule in molecules]))
    cell = np.eye(3) * (volume or _spheres(radii)) ** (1 / 3)
    return scattered(molecules, _SOFTNESS * radii, cell, rng)


def van_der_waals_radii(numbers: Ints) -> Floats:
    """Return ASE's radii in Å, with an estimate for the elements that its table lacks."""
    tabulated = np.append(vdw_radii, np.nan)[np.minimum(numbers, len(vdw_radii))]
    return np.where(np.isnan(tabulated), covalent_radii[numbers] + 0.8, tabulated)


def _spheres(radii: Floats) -> float:
    return float(4 / 3 * np.pi * np.sum(radii**3))


def scattered(bodies: Sequence[Atoms], radii: Floats, cell: Floats, rng: Generator) -> Atoms:
    """Place and turn rigid bodies at random in a periodic cell, and then push them apart."""
    turned = [turned_at_random(body, rng) for body in bodies]
    for body, centre in zip(turned, rng.random((len(bodies), 3)) @ cell, strict=True):
        body.positions += centre
    return pushed_apart(turned, radii, Atoms(cell=cell, pbc=True))


def turned_at_random(body: Atoms, rng: Generator) -> Atoms:
    """Return a copy with its centre at the origin."""
    from scipy.spatial.transform import Rotation  # slow to import

    arms = body.positions - body.positions.mean(axis=0)
    return Atoms(body.numbers, Rotation.from_quat(rng.normal(size=4)).apply(arms))


def pushed_apart(bodies: Sequence[Atoms], radii: Floats, like: Atoms) -> Atoms:
    """Push and turn rigid bodies, in the cell of `like`, until their atoms' spheres hardly overlap.

    The `radii`, in Å, are those of all the atoms, body after body.
    """
    from scipy.spatial.transform import Rotation  # slow to import

    body_of = np.repeat(np.arange(len(bodies)), [len(body) for body in bodies])
    atoms, centres, reach = assembled(bodies, like), centres_of(bodies), 2 * radii.max()
    arms = atoms.positions - centres[body_of]
    for _ in range(_MOST_STEPS):
        atoms.positions = centres[body_of] + arms
        near = neighbours_within(atoms, reach)
        i, j = near.centre, near.neighbour
        # A body can overlap with its own periodic images, but not with itself.
        itself = np.abs(near.vectors - (arms[j] - arms[i])).max(axis=1, initial=0) < 1e-6
        overlaps = (radii[i] + radii[j] - near.distances).clip(0)
        overlaps[itself & (body_of[i] == body_of[j])] = 0
        if overlaps.max(initial=0) < _OVERLAP:
            break
        pushes = -near.vectors * (overlaps / near.distances)[:, None]
        torques = np.zeros_like(centres)
        np.add.at(centres, body_of[i], _PUSH * pushes)
        np.add.at(torques, body_of[i], _TURN * np.cross(arms[i], pushes))
        arms = Rotation.from_rotvec(torques)[body_of].apply(arms)
    return atoms
