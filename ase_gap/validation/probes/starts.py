"""The structures from which the probes set out: diverse frames of the data, and random cells."""

from collections.abc import Callable, Sequence
from itertools import cycle, islice

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from numpy.random import Generator

from ase_gap._support.arrays import Ints
from ase_gap._support.elements import compositions
from ase_gap.data.labels import Example
from ase_gap.data.spool import spread_over
from ase_gap.data.spreads import lowest_of_each
from ase_gap.geometry.molecules import molecules_of
from ase_gap.geometry.packing import random_cell, random_liquid
from ase_gap.geometry.shaking import grown
from ase_gap.validation.probes.kinds import Start
from ase_gap.validation.probes.landmarks import Frame, Landmarks

_RUNS, _SCALINGS, _RANDOM_CELLS = 4, 4, 10
_FEWEST_ATOMS, _MOST_ATOMS = 32, 150  # of an MD run
_ATOMS_IN_A_CELL, _ATOMS_IN_A_LIQUID, _ATOMS_IN_A_DROP = (4, 6, 8, 12), 100, 30
_ROOM = 2.0  # the volume of a random cluster, in cubes of each atom's covalent diameter


def for_dynamics(landmarks: Landmarks, seed: int = 0) -> list[Start]:
    """Return diverse frames and, for molecules, a liquid, which is what they mostly end up in."""
    starts = [Start(_title(frame), _large_enough(frame.atoms)) for frame in _diverse(landmarks)]
    if landmarks.is_molecular:
        rng = np.random.default_rng(seed)
        starts.insert(0, _liquid(_usable(landmarks), _ATOMS_IN_A_LIQUID, rng))
    return starts[:_RUNS]


def for_scaling(landmarks: Landmarks) -> list[Start]:
    return [Start(_title(frame), frame.atoms) for frame in _diverse(landmarks)[:_SCALINGS]]


def for_relaxation(landmarks: Landmarks, seed: int = 0) -> list[Start]:
    """Return random cells of the data's compositions, or random clusters if no frame is a solid."""
    rng, frames = np.random.default_rng(seed), _usable(landmarks)
    if landmarks.is_molecular:
        return [_liquid(frames, _ATOMS_IN_A_DROP, rng) for _ in range(_RANDOM_CELLS // 2)]
    solids = [frame for frame in frames if _is_solid(frame.atoms)]
    models = spread_over(lowest_of_each(solids or frames, composition_of), _RANDOM_CELLS)
    starts = []
    for frame, size in islice(zip(cycle(models), cycle(_ATOMS_IN_A_CELL)), _RANDOM_CELLS):
        numbers = _in_proportion(frame.atoms.numbers, size if solids else min(len(frame.atoms), 20))
        if landmarks.floor(numbers) is None:
            numbers = frame.atoms.numbers
        share = len(numbers) / len(frame.atoms) * rng.uniform(0.85, 1.2)
        volume = frame.atoms.get_volume() if solids else _ROOM * _cubes(frame.atoms)
        atoms = random_cell(numbers, share * volume, rng)
        if not solids:
            atoms = Atoms(numbers, atoms.get_positions(wrap=True))
        starts.append(Start(f"random {atoms.get_chemical_formula()}", atoms))
    return starts


def composition_of(frame: Frame | Example) -> str:
    return frame.atoms.get_chemical_formula(empirical=True)


def _usable(landmarks: Landmarks) -> list[Frame]:
    """Return the frames that suit a probe, or the next best if there are none."""
    frames = landmarks.frames
    tests: list[Callable[[Frame], bool]] = [
        lambda frame: len(frame.atoms) > 1 or _is_solid(frame.atoms),
        lambda frame: len(frame.atoms) > 2 or _is_solid(frame.atoms),
        lambda frame: not landmarks.is_molecular or landmarks.has_sound_molecules(frame),
        lambda frame: len(frame.atoms) <= _MOST_ATOMS,
    ]
    for suits in tests:
        frames = list(filter(suits, frames)) or frames
    return frames


def _diverse(landmarks: Landmarks) -> list[Frame]:
    """Start with the largest frame, and go on to whichever is least like those chosen."""
    frames = _usable(landmarks)
    fractions = compositions((frame.atoms.numbers for frame in frames), landmarks.numbers)
    energies = np.array([frame.energy for frame in frames])
    energies -= fractions @ np.linalg.lstsq(fractions, energies, rcond=None)[0]
    temperatures = [frame.temperature for frame in frames]
    ranks = np.argsort(np.argsort(np.array([energies, temperatures]))) / len(frames)
    kinds = np.unique([frame.config_type for frame in frames], return_inverse=True)[1]
    traits = np.column_stack([*ranks, 2 * fractions, 0.3 * np.eye(kinds.max() + 1)[kinds]])
    chosen = [int(np.argmax([len(frame.atoms) for frame in frames]))]
    while len(chosen) < min(len(frames), max(_RUNS, _SCALINGS)):
        apart = np.linalg.norm(traits[:, None] - traits[chosen], axis=2).min(axis=1)
        apart[chosen] = -1
        chosen.append(int(apart.argmax()))
    return [frames[index] for index in chosen]


def _liquid(frames: Sequence[Frame], size: int, rng: Generator) -> Start:
    """Pack the molecules of random frames. Taking frames whole keeps to the data's compositions."""
    molecules: list[Atoms] = []
    small = [frame for frame in frames if len(frame.atoms) <= size] or frames
    while sum(map(len, molecules)) < 0.8 * size:
        atoms = small[int(rng.integers(len(small)))].atoms
        molecules += molecules_of(atoms) or [atoms]
    atoms = random_liquid(molecules, rng)
    return Start(f"a liquid of {len(molecules)} molecules ({atoms.get_chemical_formula()})", atoms)


def _in_proportion(numbers: Ints, size: int) -> Ints:
    """Return about `size` atoms with these proportions: exactly so, if a few atoms can."""
    kinds, counts = np.unique(numbers, return_counts=True)
    unit = counts // np.gcd.reduce(counts)
    if unit.sum() <= max(_ATOMS_IN_A_CELL):
        return np.repeat(kinds, unit * max(1, round(size / unit.sum())))
    return np.array(spread_over(np.sort(numbers).tolist(), max(size, *_ATOMS_IN_A_CELL)))


def _large_enough(atoms: Atoms) -> Atoms:
    return grown(atoms, _FEWEST_ATOMS) if _is_solid(atoms) else atoms


def _is_solid(atoms: Atoms) -> bool:
    """Tell condensed matter from a few atoms in a box. Solid argon takes up 4 cubes, and ice 9."""
    return bool(atoms.pbc.all()) and atoms.get_volume() < 12 * _cubes(atoms)


def _cubes(atoms: Atoms) -> float:
    return float(np.sum((2 * covalent_radii[atoms.numbers]) ** 3))


def _title(frame: Frame) -> str:
    return f"{frame.place} ({frame.atoms.get_chemical_formula()})"
