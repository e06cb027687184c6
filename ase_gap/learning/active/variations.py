"""Structures made from a material by geometry alone, with no model.

Each function takes a material and a random generator, and yields structures of one kind with the
most basic ones first. It yields none if that kind does not suit the material. Molecules move whole.
"""

from collections.abc import Iterator
from itertools import (
    chain,
    combinations,
    combinations_with_replacement,
    count,
    cycle,
    permutations,
    repeat,
)

import numpy as np
from ase import Atoms
from numpy.random import Generator

from ase_gap.geometry.bodies import NON_METALS, assembled, bodies_of, centres_of, deformed, scaled
from ase_gap.geometry.lattices import densest_planes, slab_of
from ase_gap.geometry.packing import pushed_apart, random_liquid, scattered, turned_at_random
from ase_gap.geometry.shaking import shaken
from ase_gap.geometry.supercells import even_supercell, random_supercells, thin_supercells
from ase_gap.learning.active.material import Material

_TREMOR = 0.02  # Å, which frees a structure of its symmetry so that its forces say something
_RATTLES = (0.06, 0.02, 0.12, 0.04, 0.09)  # root mean square, in diameters of an atom
_RATTLE_IN_A_MOLECULE = 1.0  # Å, the diameter that stands for a bonded atom's
_STRAINS = (0.01, 0.03, 0.005, 0.02, 0.05)  # the size of each component
_VOLUMES = (0.97, 1.03, 0.9, 1.1, 0.8, 1.25)
_MOLTEN_VOLUMES = (1.0, 1.25, 1.1, 1.6, 0.94)  # a molten salt takes up to 1.8 times its crystal's
_LIQUID_VOLUMES = (1.0, 1.1, 0.92)
_VIBRATIONS = (0.025, 0.04)  # as for the rattles
_DIMER_DISTANCES = (1.0, 0.8, 1.35)  # times the distance at which the two touch
_CROWDING = 0.87  # how near the atoms of a melt or a defect may come, in the same measure
_CLOSEST = 0.78  # and how near those of a rattled cell
_LIQUID_FILLING = 0.48  # of the volume, by hard spheres
_PLANES = (0, 1, 2, 0, 1, 2, 0, 3, 4)  # by their rank in density
_THICKNESS = (10.0, 13.0)  # Å
_PLACES_TRIED = 30


def perfect(material: Material, rng: Generator) -> Iterator[Atoms]:
    if (
        not material.is_molecular or len(bodies_of(material.unit)) > 1
    ):  # else it is the isolated body
        yield material.unit.copy()


def isolated(material: Material, rng: Generator) -> Iterator[Atoms]:
    """Yield each kind of body alone."""
    return (body.copy() for body in material.species.values())


def dimers(material: Material, rng: Generator) -> Iterator[Atoms]:
    """Yield each two kinds of body where they touch, and then nearer and further apart."""
    for share in _DIMER_DISTANCES:
        for pair in combinations_with_replacement(material.species.values(), 2):
            first, second = (turned_at_random(body, rng) for body in pair)
            contacts = share * np.add.outer(*(material.radii(body.numbers) for body in pair))
            x, y, z = np.moveaxis(first.positions[:, None] - second.positions, 2, 0)
            squares = contacts**2 - y**2 - z**2  # of how far along x two atoms touch
            second.positions[:, 0] += (x + np.sqrt(squares.clip(0)))[squares > 0].max(initial=0)
            yield first + second


def strained(material: Material, rng: Generator) -> Iterator[Atoms]:
    """Yield small cells, by turns sheared and evenly scaled."""
    if not material.unit.pbc.any():
        return
    cell = material.unit.cell.array
    along = np.linalg.pinv(cell) @ cell  # projects onto the periodic directions
    for size, volume in zip(cycle(_STRAINS), cycle(_VOLUMES)):
        shear, slight = rng.normal(0, [[[size]], [[0.003]]], (2, 3, 3))
        for strain in (shear + shear.T) / 2, (volume ** (1 / 3) - 1) * np.eye(3) + slight:
            atoms = deformed(material.small, np.eye(3) + along @ strain @ along)
            yield shaken(atoms, _TREMOR / 2, rng)


def rattled(material: Material, rng: Generator) -> Iterator[Atoms]:
    """Yield large cells whose bodies have moved at random, as have the atoms of molecules."""
    if len(material.large) == 1:
        return
    for size, cell in zip(cycle(_RATTLES), _large_cells(material, rng)):
        atoms = _rattled(material, cell, size, rng)
        if len(material.bodies) == len(material.unit):  # no molecules
            atoms = pushed_apart(bodies_of(atoms), _CLOSEST * material.radii(atoms.numbers), atoms)
        yield scaled(atoms, 1 + size * rng.uniform(-0.2, 0.7)) if material.is_crystal else atoms


def vibrating(material: Material, rng: Generator) -> Iterator[Atoms]:
    """Yield a crystal's supercells, rattled so little that their forces show its phonons."""
    if material.is_crystal:
        for size, cell in zip(cycle(_VIBRATIONS), _large_cells(material, rng)):
            yield _rattled(material, cell, size, rng)


def long_waves(material: Material, rng: Generator) -> Iterator[Atoms]:
    """Yield long, thin cells of a crystal that vibrate likewise, in waves that no other holds."""
    return (_rattled(material, cell, _VIBRATIONS[0], rng) for cell in thin_cells(material, rng))


def supercells(material: Material, rng: Generator) -> Iterator[Atoms]:
    """Yield a perfect crystal in many shapes, for a model to set its normal modes moving in."""
    if material.is_crystal and material.most > 1:
        yield from _large_cells(material, rng)


def thin_cells(material: Material, rng: Generator) -> Iterator[Atoms]:
    """Yield a perfect crystal in long, thin cells."""
    return cycle(thin_supercells(material.unit, material.most) if material.is_crystal else ())


def _large_cells(material: Material, rng: Generator) -> Iterator[Atoms]:
    """Yield a crystal in supercells of many shapes, or each kind of a liquid's molecules."""
    if material.liquid_volume:
        return cycle(body for body in material.species.values() if len(body) > 1)
    if not material.is_crystal:
        return repeat(material.large)
    unit, most = material.unit, material.most
    return chain([even_supercell(unit, most)], random_supercells(unit, most, rng))


def _rattled(material: Material, cell: Atoms, size: float, rng: Generator) -> Atoms:
    bodies = bodies_of(cell)
    diameters = np.array([[2 * material.radii(body.numbers).mean()] for body in bodies])
    moved = [shaken(body, size * _RATTLE_IN_A_MOLECULE, rng) for body in bodies]
    steps = rng.normal(0, size / 3**0.5, (len(bodies), 3)) * diameters
    return assembled(moved, cell, centres_of(bodies) + steps)


def vacancies(material: Material, rng: Generator) -> Iterator[Atoms]:
    """Yield cells that lack one body, of each kind in turn."""
    bodies = bodies_of(material.large)
    formulae = np.array([body.get_chemical_formula() for body in bodies])
    for formula in cycle(material.species) if len(bodies) > 2 else ():
        gone = rng.choice(np.flatnonzero(formulae == formula))
        yield shaken(assembled(bodies[:gone] + bodies[gone + 1 :], material.large), _TREMOR, rng)


def interstitials(material: Material, rng: Generator) -> Iterator[Atoms]:
    """Yield cells with one more atom, of each element in turn, in one of the roomier places."""
    from ase.geometry import get_distances

    if not material.is_crystal:
        return
    host = material.with_room_for_one_more
    for number in cycle(material.single_atoms):
        places = rng.random((_PLACES_TRIED, 3)) @ host.cell.array
        room = get_distances(places, host.positions, host.cell, True)[1].min(axis=1)
        yield _eased(material, host + Atoms([number], [places[room.argmax()]]), rng)


def antisites(material: Material, rng: Generator) -> Iterator[Atoms]:
    """Yield cells in which two unlike atoms have changed places, or one has taken another's."""
    bodies, numbers = bodies_of(material.large), material.single_atoms
    if material.liquid_volume:
        return
    host = assembled(bodies, material.large)
    single = np.repeat([len(body) == 1 for body in bodies], [len(body) for body in bodies])
    sites = {number: np.flatnonzero(single & (host.numbers == number)) for number in numbers}
    swaps = [(pair, True) for pair in combinations(numbers, 2)]
    for turn, ((one, other), both) in enumerate(
        cycle(swaps + [(pair, False) for pair in permutations(numbers, 2)])
    ):
        atoms, first = host.copy(), rng.choice(sites[one])
        atoms.numbers[first] = other
        if both:  # by turns with its nearest partner, and with any
            apart = host.get_distances(first, sites[other], mic=True)
            second = rng.choice(sites[other]) if turn % 2 else sites[other][apart.argmin()]
            atoms.numbers[second] = one
        yield _eased(material, atoms, rng)


def mixtures(material: Material, rng: Generator) -> Iterator[Atoms]:
    """Yield an alloy with its metals shuffled, with each alone, and in other proportions."""
    metals = [number for number in material.single_atoms if number not in NON_METALS]
    if len(metals) < 2 or material.liquid_volume:
        return

    def filled(host: Atoms, numbers: np.ndarray | int) -> Atoms:
        atoms = host.copy()
        atoms.numbers[np.isin(host.numbers, metals)] = numbers
        volumes = [np.sum(material.radii(one.numbers) ** 3) for one in (atoms, host)]
        atoms = scaled(atoms, volumes[0] / volumes[1]) if material.is_crystal else atoms
        return _eased(material, atoms, rng)

    present = material.large.numbers[np.isin(material.large.numbers, metals)]
    for turn in count():
        yield filled(material.large, rng.permutation(present))
        for metal in metals if turn % 2 == 0 else ():
            yield filled(material.small, metal)
        proportions = rng.dirichlet(np.ones(len(metals)))
        yield filled(material.large, rng.choice(metals, len(present), p=proportions))


def surfaces(material: Material, rng: Generator) -> Iterator[Atoms]:
    """Yield slabs of the densest planes, first cleaved where that is easiest and then elsewhere."""
    if not material.is_crystal:
        return
    planes = densest_planes(material.unit, max(_PLANES) + 1)
    for turn, rank in enumerate(cycle(_PLANES)):
        cut, thickness = int(turn % len(_PLANES) in (4, 5, 6)), rng.uniform(*_THICKNESS)
        slab = slab_of(material.unit, planes[rank], thickness, material.most, cut)
        yield shaken(slab, _TREMOR, rng)


def melts(material: Material, rng: Generator) -> Iterator[Atoms]:
    """Yield the bodies packed at random, at several densities."""
    if material.is_crystal:
        bodies = bodies_of(material.large)
        touching = material.radii(assembled(bodies, material.large).numbers)
        filled = 4 / 3 * np.pi * np.sum(touching**3) / material.large.get_volume()
        radii = touching * np.clip((_LIQUID_FILLING / filled) ** (1 / 3), _CROWDING, 1)
        for volume in cycle(_MOLTEN_VOLUMES):
            atoms = scattered(bodies, radii, material.large.cell.array * volume ** (1 / 3), rng)
            yield _with_trembling_molecules(atoms, rng)
    elif material.liquid_volume:
        for volume in cycle(_LIQUID_VOLUMES):
            yield _sample_of_liquid(material, volume, rng)
    elif material.is_molecular:
        while True:
            liquid = random_liquid(material.bodies * (material.most // len(material.unit)), rng)
            atoms = _with_trembling_molecules(liquid, rng)
            yield atoms if material.may_be_periodic else droplet_of(atoms)
    elif len(material.large) > 2:  # a cluster or a slab, which has no density to pack at
        while True:
            yield _eased(material, next(rattled(material, rng)), rng, 0.3)


def _sample_of_liquid(material: Material, volume: float, rng: Generator) -> Atoms:
    """Pack some of a liquid's molecules anew, in so many times the room that they had there."""
    bodies = [material.bodies[index] for index in rng.permutation(len(material.bodies))]
    if rng.random() < 0.5:  # so that a solute is not left out nearly always
        bodies.insert(0, list(material.species.values())[rng.integers(len(material.species))])
    sizes = np.cumsum([len(body) for body in bodies])
    taken = bodies[: np.searchsorted(sizes, material.most, "right")]
    part, whole = (
        np.sum(material.radii(assembled(some, Atoms()).numbers) ** 3)
        for some in (taken, material.bodies)
    )
    liquid = random_liquid(taken, rng, volume * material.liquid_volume * part / whole)
    return _with_trembling_molecules(liquid, rng)


def droplet_of(liquid: Atoms) -> Atoms:
    """Return the bodies of one periodic cell as a cluster."""
    bodies = bodies_of(liquid)
    centres = liquid.cell.scaled_positions(centres_of(bodies)) % 1 @ liquid.cell.array
    return assembled(bodies, Atoms(), centres)


def _eased(material: Material, atoms: Atoms, rng: Generator, step: float = _TREMOR) -> Atoms:
    """Move the bodies at random by about `step` Å, and push apart those that are then crowded."""
    bodies = bodies_of(atoms)
    for body in bodies:
        body.positions += rng.normal(0, step / 3**0.5, 3)
    radii = _CROWDING * material.radii(assembled(bodies, atoms).numbers)
    return pushed_apart(bodies, radii, atoms)


def _with_trembling_molecules(atoms: Atoms, rng: Generator) -> Atoms:
    return shaken(atoms, _RATTLES[0] * _RATTLE_IN_A_MOLECULE, rng)
