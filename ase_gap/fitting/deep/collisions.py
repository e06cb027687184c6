"""Collisions of whole molecules, from which a network learns that closed shells repel.

Frames of a liquid never show two molecules pressed together, since that costs too much energy. A
network is then free to let them attract, and MD finds a reaction with no barrier. But it needs no
label to know better. If two rigid molecules with no unpaired electron overlap, the Pauli principle
pushes them apart, with nearly the forces of ZBL's screened nuclei. So a training is shown such
pairs, and is corrected where its forces stray far from those, in either direction. A mere lower
limit would be met by a wall so steep that it also spoils the contacts within a molecule.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from ase.symbols import symbols2numbers
from numpy.random import Generator

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.errors import GAPError
from ase_gap.baselines.ase_potential import runs_an_ase_calculator
from ase_gap.baselines.zbl import screened_coulomb
from ase_gap.data.labels import Example
from ase_gap.data.spool import spread_over
from ase_gap.descriptors.cutoff import cosine_cutoff
from ase_gap.fitting.descent.batches import Batch, Outputs
from ase_gap.fitting.descent.loss import Sweep, backpropagate
from ase_gap.geometry.bodies import NON_METALS
from ase_gap.geometry.molecules import pieces_of
from ase_gap.geometry.neighbours import neighbours_within
from ase_gap.potential import Potential, predict

_SHARE_OF_ZBL, _FADE = 0.8, 0.8  # the latter in Å beyond the edge
_LEEWAY, _LEAST_LEEWAY = 0.3, 0.1  # a share of the force, and eV/Å
_WEIGHT = 0.2  # beside that of a labelled force
_FRAMES_SURVEYED, _COLLISIONS, _TRIES_FOR_EACH, _DIRECTIONS = 1000, 3000, 4, 6
_MOST_ATOMS, _HIGHEST_ENERGY = 80, 4.0  # in a molecule, and eV
#: Distances in Å beyond the sum of the covalent radii. Hydrogen bonds, and those of the heavier
#: halogens and sulfur, still attract where other contacts repel.
_CLOSEST, _REPELS, _REPELS_IF_STICKY = 0.2, 1.1, 0.55
_HARD_PAIRS = symbols2numbers("CNOF"), symbols2numbers("HC")  # each with any of its own group
_WEAKEST_BOND = 0.5  # eV
_RARE = 0.05  # the share of the molecules that may have a closer contact in the data


class Collision(NamedTuple):
    """Two molecules that overlap.

    Attributes
    ----------
    examples : their frame, and then each of them alone. These have no labels.
    forces : (N, 3) what the molecules are expected to exert on each other's atoms, in eV/Å.
    leeway : (N,) by how much the true forces may well differ from those.
    """

    examples: Sequence[Example]
    forces: Floats
    leeway: Floats

    def teach(self, sweep: Sweep, cutoff: float, width: float) -> None:
        """Add the gradient of this collision's loss to the sum of the `sweep`.

        An atom whose force is off by s more than its leeway adds w √(s² + `width`²), as a label
        would with the weight w. Within the leeway the loss is level.
        """

        def slopes(outputs: Outputs) -> Outputs:
            together, alone = np.split(outputs.forces, 2)
            errors = together - alone - self.forces
            lengths = np.linalg.norm(errors, axis=1)
            excess = np.maximum(lengths - self.leeway, 0)
            factors = _WEIGHT * excess / np.hypot(excess, width) / np.maximum(lengths, self.leeway)
            by_force = factors[:, None] * errors
            return Outputs(
                0 * outputs.energies, np.vstack([by_force, -by_force]), 0 * outputs.virials
            )

        backpropagate(sweep, Batch.of(self.examples, cutoff), slopes)


def collisions_for(
    examples: Sequence[Example], morse: Floats | None, baseline: Potential | None, seed: int
) -> list[Collision]:
    """Return collisions among the free molecules of these frames, for a network over a baseline.

    There are none unless its (S, S, 2) `morse` strengths show that it learns the bonds. Labels that
    are differences between two methods hold neither those nor any repulsion. Nor are there any over
    an ASE calculator, which may be slow.
    """
    if morse is None or morse.max() < _WEAKEST_BOND or runs_an_ase_calculator(baseline):
        return []
    molecules, edges = _survey([one.atoms for one in spread_over(examples, _FRAMES_SURVEYED)])
    found = []
    for first, second, forces in islice(_collided(molecules, edges, seed), _COLLISIONS):
        frames = first + second, first, second
        leeway = _LEAST_LEEWAY + _LEEWAY * np.linalg.norm(forces, axis=1)
        with suppress(GAPError):  # the baseline may not know such molecules
            if baseline:
                together, *alone = (predict(baseline, atoms).forces for atoms in frames)
                forces = forces - together + np.vstack(alone)
            examples = [
                Example(one, "a collision", "", {}, np.ones(len(one), bool)) for one in frames
            ]
            found.append(Collision(examples, forces, leeway))
    return found


def _survey(frames: Sequence[Atoms]) -> tuple[list[Atoms], Floats]:
    """Return the molecules that may collide, and the distances within which their atoms repel.

    The distances, in Å, are indexed by two atomic numbers. They are shortened for any pair that
    often comes closer in the frames, which then know better.
    """
    size = max(NON_METALS) + 1
    edges = np.full((size, size), _REPELS_IF_STICKY)
    for group in _HARD_PAIRS:
        edges[np.ix_(group, group)] = _REPELS
    edges += np.add.outer(covalent_radii[:size], covalent_radii[:size])
    molecules, contacts = list[Atoms](), defaultdict(list)
    for atoms in frames:
        pieces, places, endless = pieces_of(atoms)
        owners = np.full(len(atoms), -1)
        for piece, has_no_end in zip(pieces, endless, strict=True):
            if not has_no_end and _is_closed_shell(atoms.numbers[piece]):
                owners[piece] = len(molecules)
                molecules.append(Atoms(atoms.numbers[piece], places[piece]))
        for (_, one, other), distance in _closest_contacts(atoms, owners, places, edges).items():
            contacts[one, other].append(distance)
    for pair, distances in contacts.items():
        rank = int(_RARE * sum(pair[0] in molecule.numbers for molecule in molecules))
        if rank < len(distances):
            edges[pair] = edges[pair[::-1]] = min(edges[pair], sorted(distances)[rank])
    return molecules, edges


def _is_closed_shell(numbers: Ints) -> bool:
    """Whether it is a molecule of non-metals that, if it is neutral, can pair all its electrons."""
    is_molecule = 1 < len(numbers) <= _MOST_ATOMS and np.isin(numbers, NON_METALS).all()
    return bool(is_molecule and numbers.sum() % 2 == 0)


def _closest_contacts(
    atoms: Atoms, owners: Ints, places: Floats, edges: Floats
) -> dict[tuple[int, int, int], float]:
    """Return the closest contacts between molecules, by (molecule, its element, the other's).

    `owners`, (N,), numbers each atom's molecule or is -1, and `places` make the molecules whole.
    """
    if not len(present := np.unique(atoms.numbers[owners >= 0])):
        return {}
    near = neighbours_within(atoms, edges[np.ix_(present, present)].max())
    i, j = near.centre, near.neighbour
    is_image = ~np.isclose(near.vectors, places[j] - places[i], atol=1e-3).all(axis=1)
    between = (owners[i] >= 0) & (owners[j] >= 0) & ((owners[i] != owners[j]) | is_image)
    order = np.flatnonzero(between)[np.argsort(-near.distances[between])]  # the closest comes last
    keys = np.column_stack([owners[i], atoms.numbers[i], atoms.numbers[j]])[order]
    return dict(zip(map(tuple, keys.tolist()), near.distances[order].tolist(), strict=True))


def _collided(
    molecules: Sequence[Atoms], edges: Floats, seed: int
) -> Iterator[tuple[Atoms, Atoms, Floats]]:
    """Yield pairs of molecules, each with the (N, 3) forces of their `_repulsion`.

    One atom of each is brought within the `edges`, and every pair of elements is tried as often.
    """
    from scipy.spatial.transform import Rotation  # slow to import

    rng, by_element = np.random.default_rng(seed), defaultdict(list)
    for molecule in molecules:
        for number in np.unique(molecule.numbers).tolist():
            by_element[number].append(molecule)
    for _ in range(_TRIES_FOR_EACH * _COLLISIONS if molecules else 0):
        pair = rng.choice(sorted(by_element), 2).tolist()
        if (closest := covalent_radii[pair].sum() + _CLOSEST) >= edges[*pair]:
            continue
        distance = rng.uniform(closest, edges[*pair])
        (first, way), (second, back) = (_exposed(by_element[z], z, distance, rng) for z in pair)
        twist = Rotation.from_rotvec(rng.uniform(0, 2 * np.pi) * way)
        turn = twist * Rotation.align_vectors(-way, back)[0]
        second.positions = turn.apply(second.positions) + distance * way
        if (forces := _repulsion(first, second, edges)) is not None:
            yield first, second, forces


def _exposed(
    molecules: Sequence[Atoms], number: int, distance: float, rng: Generator
) -> tuple[Atoms, Floats]:
    """Return a molecule with an atom of this element at the origin, and a way to it that is open.

    That is the one of a few random unit vectors that is least crowded at this `distance`.
    """
    molecule = molecules[int(rng.integers(len(molecules)))].copy()
    molecule.positions -= molecule.positions[rng.choice(np.flatnonzero(molecule.numbers == number))]
    ways = rng.normal(size=(_DIRECTIONS, 3))
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)
    gaps = np.linalg.norm(molecule.positions - distance * ways[:, None], axis=2)
    return molecule, ways[np.exp(-2 * gaps).sum(axis=1).argmin()]


def _repulsion(first: Atoms, second: Atoms, edges: Floats) -> Floats | None:
    """Return the (N, 3) forces between two molecules by ZBL, which fades beyond the `edges`.

    There are none if the two overlap by more than MD could ever bring about.
    """
    vectors = second.positions - first.positions[:, None]
    r = np.linalg.norm(vectors, axis=2)
    one, other = np.meshgrid(first.numbers, second.numbers, indexing="ij")
    fades = cosine_cutoff((r - edges[one, other]).ravel(), _FADE, _FADE)[0]
    energies, slopes = (
        _SHARE_OF_ZBL * fades * screened_coulomb(one.ravel(), other.ravel(), r.ravel())
    )
    is_too_close = (r < covalent_radii[one] + covalent_radii[other] + _CLOSEST).any()
    if is_too_close or energies.sum() > _HIGHEST_ENERGY:
        return None
    pulls = (slopes.reshape(r.shape) / r)[..., None] * vectors
    return np.vstack([pulls.sum(axis=1), -pulls.sum(axis=0)])
