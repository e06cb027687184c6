"""Ewald's sum for Gaussian charges, with any number of periodic directions.

Two charges whose Gaussians have the standard deviation σ have the energy q q′ erf(r / 2σ) / r,
times e² / 4πε₀. No charge feels itself, in a crystal or in a molecule, though it does feel its
images.

The sum is split at a width s ≥ σ. Gaussians of that width are summed as waves, and the rest,
[erf(r / 2σ) - erf(r / 2s)] / r, over near pairs. The result does not depend on s, so s is chosen
for speed. A crystal has conducting surroundings, and if it is charged, a uniform background.
"""

import math
from typing import NamedTuple

import numpy as np
from ase import units
from ase.geometry import minkowski_reduce

from ase_gap._support.arrays import Bools, Floats, Ints, as_floats
from ase_gap._support.compiled import compiled
from ase_gap._support.errors import GAPError
from ase_gap._support.memory import check_memory
from ase_gap.electrostatics.green import Box, Waves
from ase_gap.electrostatics.transforms import DirectTransform, MeshTransform, Transform
from ase_gap.geometry.cell import survey
from ase_gap.geometry.chain_rule import VOIGT
from ase_gap.geometry.neighbours import PairList
from ase_gap.geometry.search import Search

#: e² / 4πε₀, in eV Å.
COULOMB = units.Hartree * units.Bohr
_PAIR_REACH = 8.2  # times s, where erfc(r / 2s) is 1e-8
_NARROWEST, _WIDENING, _TRIALS = 0.5, 1.25, 24  # s is tried from 0.5 Å upwards, by this factor
_CENTRES_AT_ONCE, _WAVES_AT_ONCE = 512, 30_000
_BYTES_PER_WAVE = 200
# What each piece of work takes, in µs. Only their ratios matter.
_PAIRS, _PAIR, _WAVES, _WAVE = 60.0, 0.06, 250.0, 0.04
_ATOM_AND_WAVE, _MESH, _MESH_WAVE, _MESH_ATOM = 0.0016, 200.0, 0.05, 1.2


class CoulombSum(NamedTuple):
    """What N charges q give each other. Their energy is ½ Σ q φ.

    Attributes
    ----------
    potentials : (N,) φ = ∂E/∂q, in V.
    forces : (N, 3) at fixed charges, in eV/Å.
    virials : (N, 6) each atom's share of -∂E/∂(strain) at fixed charges, in eV. Unless they were
        asked for `by_atom`, only their sum has a meaning.
    """

    potentials: Floats
    forces: Floats
    virials: Floats


def coulomb_sum(
    positions: Floats,
    cell: Floats,
    pbc: Bools,
    charges: Floats,
    width: float,
    *,
    by_atom: bool = False,
    threads: int = 1,
    split: float | None = None,
    on_mesh: bool | None = None,
) -> CoulombSum:
    """Sum the (N,) charges, in e, whose Gaussians have this `width` σ in Å. It is 0 for points.

    `split` is s in Å, and `on_mesh` chooses the method. By default both are the fastest.
    """
    found = CoulombSum(np.zeros(count := len(charges)), np.zeros((count, 3)), np.zeros((count, 6)))
    if count == 0:
        return found
    frame = short_frame(cell, pbc)
    extents = np.ptp(positions @ frame.T, axis=0)
    split = split or _fastest_split(frame, pbc, extents, width, count)
    if split > width:
        reach = _PAIR_REACH * split if pbc.any() or split < np.inf else np.linalg.norm(extents) + 1
        _add_near_pairs(Search(positions, cell, pbc, float(reach)), charges, width, split, found)
    if split < np.inf:
        box = Box.around(frame, pbc, extents, split)
        n_waves = _count_waves(box)
        check_memory(_BYTES_PER_WAVE * n_waves, "the Coulomb sum's mesh", "Use a smaller cell.")
        waves, fractions = Waves.of(box), positions @ np.linalg.inv(box.vectors)
        transform: Transform
        if np.argmin(_costs_of_waves(n_waves, count)) if on_mesh is None else on_mesh:
            transform = MeshTransform(waves, fractions, threads)
        else:
            transform = DirectTransform(waves, fractions)
        _add_waves(box, waves, transform, positions, charges, by_atom, found)
    return CoulombSum(*(COULOMB * part for part in found))


def open_projector(cell: Floats, pbc: Bools) -> Floats:
    """Return the (3, 3) matrix that keeps the part of a vector which is normal to all periods."""
    directions = short_frame(cell, pbc)[~pbc]
    return directions.T @ directions


def short_frame(cell: Floats, pbc: Bools) -> Floats:
    """Return short periodic vectors, and in the other rows unit vectors normal to all."""
    frame, _, heights, _ = survey(cell, pbc, 1.0)
    if not heights.min() > 1e-6:
        raise GAPError(
            f"pbc is {pbc.tolist()}, but the periodic cell vectors are zero or linearly dependent. "
            "Set a cell, or set pbc=False along the open directions."
        )
    is_skewed = (np.linalg.norm(frame, axis=1) > 1.5 * heights).any()
    return survey(as_floats(minkowski_reduce(frame, pbc)[0]), pbc, 1.0)[0] if is_skewed else frame


def _count_waves(box: Box) -> float:
    return math.prod((2.0 * box.highest + 1).tolist()) / 2


def _costs_of_waves(n_waves: float, n_atoms: int) -> tuple[float, float]:
    """Return about how long the direct sum takes, and how long the mesh."""
    shared, mesh = _WAVES + _WAVE * n_waves, _MESH + _MESH_WAVE * n_waves + _MESH_ATOM * n_atoms
    return shared + _ATOM_AND_WAVE * n_waves * n_atoms, shared + mesh


def _fastest_split(frame: Floats, pbc: Bools, extents: Floats, width: float, count: int) -> float:
    """Return the s that costs least. A small molecule gets infinity, and so has no waves."""
    lengths = np.where(pbc, np.linalg.norm(frame, axis=1), extents + 1)
    best, last = (np.inf if pbc.any() else _PAIRS + _PAIR * count**2, np.inf), np.inf
    if best[0] < _WAVES:
        return np.inf
    for trial in range(_TRIALS):
        split = max(width, _NARROWEST) * _WIDENING**trial
        cost = min(_costs_of_waves(_count_waves(Box.around(frame, pbc, extents, split)), count))
        if split > width:
            reached = 1.6 * _PAIR_REACH * split / lengths  # a cube as large as the sphere
            cost += _PAIRS + _PAIR * count**2 * np.prod(np.where(pbc, reached, reached.clip(max=1)))
            if cost > last:
                break
            last = cost
        best = min(best, (cost, split))
    return best[1]


def _add_near_pairs(
    search: Search, charges: Floats, width: float, split: float, sums: CoulombSum
) -> None:
    for start in range(0, len(charges), _CENTRES_AT_ONCE):
        centres = np.arange(start, min(start + _CENTRES_AT_ONCE, len(charges)))
        pairs = PairList.around(search, centres, "atoms")
        _add_pairs(pairs, centres, charges, 0.5 / width if width else np.inf, 0.5 / split, sums)


@compiled
def _add_pairs(
    pairs: PairList, centres: Ints, charges: Floats, sharp: float, blunt: float, sums: CoulombSum
) -> None:
    """Add to each centre what its pairs give by [erf(sharp r) - erf(blunt r)] / r."""
    for p in range(len(pairs.centre)):
        i, q, r = centres[pairs.centre[p]], charges[pairs.neighbour[p]], pairs.distances[p]
        value, bump = math.erfc(blunt * r), -blunt * math.exp(-((blunt * r) ** 2))
        if sharp * r < 6:  # beyond which it adds less than round-off
            value -= math.erfc(sharp * r)
            bump += sharp * math.exp(-((sharp * r) ** 2))
        sums.potentials[i] += q * value / r
        pull = charges[i] * q * (2 / math.sqrt(math.pi) * bump - value / r) / (r * r)
        for axis in range(3):
            sums.forces[i, axis] += pull * pairs.vectors[p, axis]
        for component in range(6):
            a, b = VOIGT[component, 0], VOIGT[component, 1]
            sums.virials[i, component] -= 0.5 * pull * pairs.vectors[p, a] * pairs.vectors[p, b]


def _add_waves(
    box: Box,
    waves: Waves,
    transform: Transform,
    positions: Floats,
    charges: Floats,
    by_atom: bool,
    sums: CoulombSum,
) -> None:
    """Add E = ½ Σ_k G(k) |S(k)|², less each charge's energy in its own field."""
    factors = transform.structure_factors(charges)
    moments = _moments(waves, transform, factors, charges, by_atom)
    potentials, gradients = transform.at_atoms(np.multiply(factors, waves.green, out=factors))
    forces = -charges[:, None] * gradients @ np.linalg.inv(box.vectors).T
    if box.pbc.all():  # the background, which cancels the mean of the near pairs' potential
        potentials -= 4 * np.pi * box.width**2 * charges.sum() / abs(np.linalg.det(box.vectors))
    sums.potentials[:] += potentials - charges / (np.sqrt(np.pi) * box.width)
    sums.forces[:] += forces

    # A strain of the periods changes the volume and the waves.
    across = open_projector(box.vectors, box.pbc)
    virials = waves.periodic.T @ moments @ waves.periodic
    energies = charges * potentials / 2 if by_atom else np.array([charges @ potentials / 2])
    virials += energies[:, None, None] * (np.eye(3) - across)
    if not box.pbc.all():  # any other strain only moves the atoms
        arms = (positions - positions.mean(axis=0)) @ across
        turning = arms[:, :, None] * forces[:, None, :] if by_atom else (arms.T @ forces)[None]
        virials += (
            turning
            + turning.swapaxes(1, 2)
            - (turning @ across + across @ turning.swapaxes(1, 2)) / 2
        )
    sums.virials[: len(virials)] += virials[:, VOIGT[:, 0], VOIGT[:, 1]]


def _moments(
    waves: Waves, transform: Transform, factors: Floats, charges: Floats, by_atom: bool
) -> Floats:
    """Return ½ Σ_k slope(k) |S(k)|² n_a n_b as (N, 3, 3) shares of the atoms, or as (1, 3, 3)."""
    moments = np.zeros((len(charges) if by_atom else 1, 3, 3))
    if by_atom:
        for a, b in VOIGT:
            shares = transform.at_atoms(waves.slopes * waves.along(a) * waves.along(b) * factors)[0]
            moments[:, a, b] = moments[:, b, a] = charges * shares / 2
        return moments
    x, y, z = waves.indices
    powers = np.vander(z, 3, increasing=True) * np.where(z, 1, 0.5)[:, None]  # for mirror images
    step = _WAVES_AT_ONCE // factors[0].size + 1
    pieces = (
        (waves.slopes[at : at + step], factors[at : at + step]) for at in range(0, len(x), step)
    )
    sums = [slopes * (part.real**2 + part.imag**2) @ powers for slopes, part in pieces]
    plain, first, second = np.moveaxis(np.concatenate(sums), 2, 0)
    xy, xz, yz = x @ plain @ y, x @ first.sum(axis=1), first.sum(axis=0) @ y
    xx, yy = x**2 @ plain.sum(axis=1), plain.sum(axis=0) @ y**2
    return np.array([[(xx, xy, xz), (xy, yy, yz), (xz, yz, second.sum())]])
