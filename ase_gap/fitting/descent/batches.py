"""Several labelled frames joined into one mini-batch, for a step of gradient descent."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from ase import Atoms
from ase.stress import voigt_6_to_full_3x3_strain
from numpy.random import Generator

from ase_gap._support.arrays import Bools, Floats, Ints, as_floats
from ase_gap._support.compiled import compiled
from ase_gap.data.labels import Example
from ase_gap.geometry.chain_rule import VOIGT
from ase_gap.geometry.neighbours import Neighbours

_ATOMS_IN_A_SAMPLE, _FRAMES_EACH = 3000, 5
_LEAST_FORCE = 0.05  # eV/Å


class Outputs(NamedTuple):
    """The (B,) energies, (N, 3) forces and (B, 6) virials of a batch, or values for each."""

    energies: Floats
    forces: Floats
    virials: Floats


@dataclass(frozen=True, eq=False)
class Batch:
    """B frames with N atoms in all, and their labels. A label that a frame lacks is NaN.

    Attributes
    ----------
    near : the neighbours of all the atoms, numbered from frame to frame.
    sizes, frames : (B,) the atoms in each frame, and (N,) the frame of each atom.
    energies, forces, virials : (B,), (N, 3) and (B, 6).
    trust : the root of each label's weight, by which its error is multiplied.
    atoms, motion : the frames, and the shifts and strains by which the batch has `moved` from them.
    """

    near: Neighbours
    sizes: Ints
    frames: Ints
    energies: Floats
    forces: Floats
    virials: Floats
    trust: Outputs
    atoms: Sequence[Atoms]
    motion: tuple[Floats, Floats] | None = None

    @classmethod
    def of(cls, examples: Sequence[Example], cutoff: float) -> Self:
        forces = []
        for example in examples:
            given = example.labels.get("forces", np.full(3, np.nan))
            forces.append(np.where(example.counted[:, None], given, np.nan))
        sizes = np.array([len(example.atoms) for example in examples])

        def trust(name: str) -> list[Floats]:
            return [np.full(e.shape_of(name), np.sqrt(e.weights.get(name, 1.0))) for e in examples]

        return cls(
            near=_joined([example.neighbours(cutoff) for example in examples]),
            sizes=sizes,
            frames=np.repeat(np.arange(len(sizes)), sizes),
            energies=np.array([example.labels.get("energy", np.nan) for example in examples]),
            forces=np.concatenate(forces),
            virials=np.array([example.labels.get("virial", [np.nan] * 6) for example in examples]),
            trust=Outputs(
                np.array(trust("energy")),
                np.concatenate(trust("forces")),
                np.array(trust("virial")),
            ),
            atoms=[example.atoms for example in examples],
        )

    @property
    def typical_force(self) -> float:
        """The weighted root mean square force component in eV/Å, but no less than 0.05."""
        known = np.isfinite(self.forces)
        weights = self.trust.forces[known] ** 2
        mean_square = np.sum(weights * self.forces[known] ** 2) / (weights.sum() or 1)
        return max(float(np.sqrt(mean_square)), _LEAST_FORCE)

    def mean_energies(self, types: Ints, n_elements: int) -> Floats:
        """Return the (S, 1) constants in eV that best explain the frames' energies per atom.

        `types`, (N,), numbers the atoms' elements.
        """
        known = np.isfinite(self.energies)
        shares = self.by_frame(np.eye(n_elements)[types]) / self.sizes[:, None]
        trust = self.trust.energies[known, None]
        per_atom = (self.energies / self.sizes)[known, None]
        return as_floats(np.linalg.lstsq(trust * shares[known], trust * per_atom, rcond=None)[0])

    def by_frame(self, values: Floats) -> Floats:
        """Sum values along their first axis, from atoms to frames."""
        return np.add.reduceat(values, np.cumsum(self.sizes) - self.sizes)

    def moved(self, shifts: Floats, strains: Floats) -> Self:
        """Return it with the same pairs, after (N, 3) shifts of the atoms and (B, 6) strains."""
        near = self.near
        vectors, distances = _moved(
            near.centre, near.neighbour, near.vectors, shifts, strains[self.frames]
        )
        near = replace(near, vectors=vectors, distances=distances)
        return replace(self, near=near, motion=(shifts, strains))

    def geometries(self) -> Iterator[tuple[slice, Floats, Floats, Bools]]:
        """Yield each frame's place among the N atoms, and its positions, cell and pbc."""
        for frame, (atoms, end) in enumerate(zip(self.atoms, np.cumsum(self.sizes), strict=True)):
            place, positions, cell = slice(end - len(atoms), end), atoms.positions, atoms.cell.array
            if self.motion:
                strain = voigt_6_to_full_3x3_strain(self.motion[1][frame])
                positions, cell = positions @ strain + self.motion[0][place], cell @ strain
            yield place, as_floats(positions), as_floats(cell), np.array(atoms.pbc)


#: Given the number of a step, it returns further lessons for that step's batch.
Extras = Callable[[int], list[Example]]


def no_extras(step: int) -> list[Example]:
    return []


def endless_draws(sizes: Sequence[int], n_atoms: int, rng: Generator) -> Iterator[list[int]]:
    """Go through frames of these sizes again and again at random, about so many atoms at a time."""
    chosen, count = [], 0
    while True:
        for index in rng.permutation(len(sizes)).tolist():
            chosen.append(index)
            if (count := count + sizes[index]) >= n_atoms or len(chosen) == len(sizes):
                yield chosen
                chosen, count = [], 0


def sample_batch(examples: Sequence[Example], cutoff: float, rng: Generator) -> Batch:
    """Return random frames, enough for statistics, in which every element occurs a few times."""
    chosen, n_atoms, seen = [], 0, Counter[int]()
    for index in rng.permutation(len(examples)).tolist():
        numbers = set((example := examples[index]).atoms.numbers.tolist())
        if n_atoms < _ATOMS_IN_A_SAMPLE or min(map(seen.__getitem__, numbers)) < _FRAMES_EACH:
            chosen.append(example)
            n_atoms += len(example.atoms)
            seen.update(numbers)
    return Batch.of(chosen, cutoff)


def _joined(lists: Sequence[Neighbours]) -> Neighbours:
    def joined(name: str, starts: Sequence[int] | None = None) -> np.ndarray:
        parts = [getattr(near, name) for near in lists]
        return np.concatenate(parts if starts is None else list(map(np.add, parts, starts)))

    first_atoms = np.cumsum([0, *(len(near.numbers) for near in lists)]).tolist()
    return Neighbours(
        numbers=joined("numbers"),
        offsets=np.append(0, np.cumsum(joined("counts"))),
        centre=joined("centre", first_atoms),
        neighbour=joined("neighbour", first_atoms),
        vectors=joined("vectors"),
        distances=joined("distances"),
        forward=joined("forward"),
    )


@compiled
def _moved(
    centre: Ints, neighbour: Ints, vectors: Floats, shifts: Floats, strains: Floats
) -> tuple[Floats, Floats]:
    moved, distances = np.empty_like(vectors), np.empty(len(vectors))
    for p in range(len(vectors)):
        i, j = np.uint64(centre[p]), np.uint64(neighbour[p])
        for axis in range(3):
            moved[p, axis] = vectors[p, axis] + shifts[j, axis] - shifts[i, axis]
        for component in range(6):
            a, b = VOIGT[component, 0], VOIGT[component, 1]
            moved[p, a] += 0.5 * strains[i, component] * vectors[p, b]
            moved[p, b] += 0.5 * strains[i, component] * vectors[p, a]
        distances[p] = np.sqrt(moved[p, 0] ** 2 + moved[p, 1] ** 2 + moved[p, 2] ** 2)
    return moved, distances
