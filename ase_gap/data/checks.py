"""Warnings about frames that can be fitted, but whose labels or lengths are probably wrong."""

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.data import covalent_radii, vdw_radii

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.elements import compositions
from ase_gap._support.errors import abridge, warn
from ase_gap.data.electronic_states import warn_of_mixed_states
from ase_gap.data.frame_keys import LEARN_CALL
from ase_gap.data.labels import Example
from ase_gap.data.unused import warn_of_unused
from ase_gap.geometry.neighbours import neighbours_within
from ase_gap.geometry.sameness import state_key

_NET_FORCE = 0.02  # eV/Å per √atom, and as a share of the typical force
_SAME_ENERGY, _SAME_FORCE = 1e-3, 1e-2  # eV per atom, eV/Å
_FAR, _FAR_AT_LEAST = 5.0, 2.0  # times the span of all the others, and eV per atom
_NOBLE_GASES = [2, 10, 18, 36, 54, 86]
_RADII = covalent_radii.copy()
_RADII[_NOBLE_GASES] = vdw_radii[_NOBLE_GASES]
#: Real bonds are 0.7 to 1.2 of the sum of the radii. In Bohr they are 1.89 times that, in nm 0.1.
_LONG, _SHORT, _TINY = 1.45, 0.55, 0.25
_FARTHEST = 12.0


def check_labels(
    examples: Sequence[Example], kinds: Collection[str], sees_charge: bool = False
) -> None:
    """Warn of unused labels, drifting forces, conflicting duplicates and outlying energies."""
    first_seen: dict[object, int] = {}
    drifting, conflicting, energies = [], [], {}
    for index, example in enumerate(examples):
        if "forces" in example.labels and net_force(example) > _NET_FORCE:
            drifting.append(example.place)
        earlier = first_seen.setdefault(state_key(example.atoms), index)
        if earlier != index and _disagree(examples[earlier], example):
            conflicting.append(f"{example.place} repeats {examples[earlier].place}")
        if "energy" in example.labels and len(example.atoms) > 1:  # lone atoms lie far off anyway
            energies[index] = example.atoms.numbers, example.labels["energy"]

    warn_of_unused(examples, kinds)
    warn_of_mixed_states(examples, sees_charge)
    if drifting:
        warn(
            f"the forces do not sum to zero in {abridge(drifting, 3)}. Constraints may have zeroed "
            "some, or the calculation may not have converged. force_mask leaves forces out."
        )
    if conflicting:
        warn(
            f"duplicate frames have different labels: {abridge(conflicting, 3)}. Keep one of each."
        )
    far = (examples[index] for index in _far_from_the_rest(energies))
    if outliers := [one.place for one in far if LEARN_CALL not in one.atoms.info]:
        warn(
            f"the energy per atom of {abridge(outliers, 3)} is far from all the others. Check "
            "units, settings and convergence."
        )


def check_held_out(training: Iterable[Atoms], test: Iterable[Example]) -> None:
    """Warn if test frames are among the training frames."""
    keys = set(map(state_key, training))
    shared = [e.place for e in test if len(e.atoms) > 1 and state_key(e.atoms) in keys]
    if shared:
        warn(
            f"the test set shares frames with the training set ({abridge(shared, 3)}), so its "
            "errors will look too good. Remove them from one of the two."
        )


def net_force(example: Example) -> float:
    """Return the sum of a frame's forces for each √atom, in eV/Å or in typical forces if larger."""
    forces = example.labels["forces"]
    if not example.counted.all():
        return 0.0
    net = np.abs(forces.sum(axis=0)).max() / np.sqrt(len(forces))
    return float(net / max(1, np.sqrt(np.mean(forces**2))))


def misses_of_composition(frames: Collection[tuple[Ints, float]]) -> Floats:
    """Return how far each energy lies from what its composition suggests, in eV/atom.

    Each frame is given as its atomic numbers and its energy.
    """
    design, weights = compositions(numbers for numbers, _ in frames), np.ones(len(frames))
    values = np.array([energy / len(numbers) for numbers, energy in frames])
    for _ in range(30):  # least absolute deviations, so that outliers do not hide themselves
        fit = np.linalg.lstsq(design * weights[:, None], values * weights, rcond=1e-6)[0]
        differences = np.abs(values - design @ fit)
        weights = 1 / np.sqrt(differences + 1e-2)
    return differences


def _disagree(one: Example, other: Example) -> bool:
    size, both = len(one.atoms), one.counted & other.counted
    for name, tolerance in (
        ("energy", _SAME_ENERGY * size),
        ("forces", _SAME_FORCE),
        ("virial", _SAME_FORCE * size),
    ):
        first, second = one.labels.get(name), other.labels.get(name)
        if first is not None and second is not None:
            differences = np.abs(first - second)
            if np.any((differences[both] if name == "forces" else differences) > tolerance):
                return True
    return False


def _far_from_the_rest(energies: dict[int, tuple[Ints, float]]) -> list[int]:
    """Find the few beyond a gap that dwarfs the others' span, once composition is allowed for."""
    if len(energies) < 5:
        return []
    differences = misses_of_composition(energies.values())
    order = np.argsort(differences)
    for split in range(len(order) - max(1, len(order) // 10), len(order)):
        inside, outside = differences[order[split - 1 : split + 1]]
        if outside - inside > max(_FAR_AT_LEAST, (_FAR - 1) * inside):
            return sorted(np.take(list(energies), order[split:]).tolist())
    return []


class NearestBond(NamedTuple):
    """The median distance to an atom's nearest neighbour: in Å, and over the sum of their radii."""

    length: float
    stretch: float


def nearest_bond(example: Example) -> NearestBond | None:
    """Return a frame's typical nearest distance, unless its atoms are all far apart."""
    atoms = example.atoms
    extents = np.where(atoms.pbc, atoms.cell.lengths(), np.ptp(atoms.positions, axis=0))
    volume = atoms.get_volume() if atoms.pbc.all() else extents.max() ** 3
    # No packing keeps its atoms further apart than this, so the search is short in any unit.
    reach = min(1.8 * np.cbrt(volume / len(atoms)), _FARTHEST)
    if reach == 0 or len((near := neighbours_within(atoms, reach)).distances) == 0:
        return None
    starts = near.offsets[:-1][near.counts > 0]
    radii = _RADII[near.numbers[near.centre]] + _RADII[near.numbers[near.neighbour]]
    least = np.minimum.reduceat([near.distances, near.distances / radii], starts, axis=1)
    return NearestBond(*np.median(least, axis=1))


def warn_of_lengths(bonds: Sequence[NearestBond], where: str) -> bool:
    """Warn if nearly all of these frames have bonds far too long or short, and return whether."""
    shortest, typical, longest = np.quantile([bond.stretch for bond in bonds], [0.1, 0.5, 0.9])
    if shortest < _LONG and longest > _SHORT:
        return False
    guess, unit = "are in Bohr", "bohr"
    if typical < _TINY:
        guess, unit = "are in nanometres", "nm"
    elif typical < 1:
        guess, unit = "were in Å, but were converted from Bohr", "angstrom"
    warn(
        f"the nearest neighbours{where} are {typical:.2g} times as far apart as usual for their "
        f"elements, as if the positions {guess}. If so, read the file with --units "
        f"length={unit}, or with units= in read_frames."
    )
    return True
