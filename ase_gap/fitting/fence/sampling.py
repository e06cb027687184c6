"""The environments that a fence must enclose, gathered from the frames in bounded memory."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from ase import Atoms

from ase_gap._support.arrays import Floats
from ase_gap._support.elements import numbers_of
from ase_gap._support.threads import ordered_map
from ase_gap.data.labels import Example
from ase_gap.data.spool import spread_over
from ase_gap.descriptors import Descriptor
from ase_gap.fitting.deep.priors import are_alike
from ase_gap.fitting.fence.enclosure import (
    HELD_OUT_SHARE,
    enclosing,
    held_out_novelty,
)
from ase_gap.fitting.points.candidates import Reservoir
from ase_gap.fitting.points.choice import describe
from ase_gap.geometry.neighbours import Structure
from ase_gap.geometry.shaking import grown, shaken
from ase_gap.model import Boundary
from ase_gap.model.novelty import Ellipsoid

SHAKE = 0.05  # Å; a fit to forces knows that much of each frame's surroundings
_DEEP_SHAKE = 0.1  # Å, since a network stays sound further out
FEWEST_ATOMS = 30  # of a shaken cell, since a small one moves in step with its own images
_FOLDS = 4
_FEWEST_VECTORS, _MOST_COPIES = 600, 40  # of each element, and of one frame
_VECTORS_IN_A_FOLD, _DOUBLES_IN_A_FOLD = (150, 1200), 800_000
_MOST_STRAGGLERS = 300
_FRAMES_ALLOYED, _OF_ALLOYS = 60, 0.9
_MOST_FROM_HELD_OUT = 4.0  # times the sample's own novelty
_LEAST_EDGE = 0.1  # of what the fence encloses, since a perfect crystal has next to no novelty
LEAST_NOVELTY = 1e-9


def vectors_of(descriptors: Sequence[Descriptor], atoms: Atoms) -> list[Floats]:
    """Return each descriptor's (I, D) vectors of a structure."""
    structure = Structure(
        atoms, max((descriptor.neighbour_cutoff for descriptor in descriptors), default=1.0)
    )
    return [
        np.concatenate([np.empty((0, descriptor.dimension)), *(values for values, _ in blocks)])
        for descriptor, blocks in zip(descriptors, describe(descriptors, structure), strict=True)
    ]


def sample_of(
    descriptors: Sequence[Descriptor], examples: Sequence[Example], threads: int
) -> dict[Descriptor, list[Floats]]:
    """Return for each descriptor a sample of its vectors, as four (I, D) folds.

    The vectors come from the frames and from copies whose atoms are shaken. A frame and its copies
    share a fold, so the folds can serve for cross-validation. A descriptor with none is left out.
    """
    rng, pools = np.random.default_rng(0), {}
    shake = _DEEP_SHAKE if any(one.shares_links for one in descriptors) else SHAKE
    for descriptor in descriptors:
        size = _fold_size(descriptor)
        pools[descriptor] = [
            Reservoir(size, descriptor.dimension, False, rng) for _ in range(_FOLDS)
        ]

    def work(dealt: tuple[int, Atoms]) -> tuple[int, list[Floats]]:
        return dealt[0] % _FOLDS, vectors_of(descriptors, dealt[1])

    for fold, found in ordered_map(work, _with_shaken_copies(examples, shake), threads):
        for descriptor, vectors in zip(descriptors, found, strict=True):
            pools[descriptor][fold].add(vectors, np.ones(len(vectors)))
    drained = {one: [pool.drain()[0] for pool in pools[one]] for one in descriptors}
    return {descriptor: folds for descriptor, folds in drained.items() if sum(map(len, folds))}


def _with_shaken_copies(examples: Sequence[Example], shake: float) -> Iterator[tuple[int, Atoms]]:
    """Yield each frame and its copies, with its index. Those of rare elements get more copies."""
    rng, counts = np.random.default_rng(0), Counter[int]()
    for example in examples:
        counts.update(example.atoms.numbers.tolist())
    for index, example in enumerate(examples):
        yield index, example.atoms
        atoms = grown(example.atoms, FEWEST_ATOMS)
        rarest = min(counts[number] for number in atoms.numbers)
        copies = -(-_FEWEST_VECTORS * len(example.atoms) // (rarest * len(atoms)))
        for _ in range(min(copies, _MOST_COPIES) if len(atoms) > 1 else 0):
            yield index, shaken(atoms, shake, rng)


def enclosing_all(
    samples: dict[Descriptor, list[Floats]], examples: Sequence[Example], threads: int
) -> dict[Descriptor, tuple[Boundary, float]]:
    """Return each descriptor's boundary, and the novelty that a fence must enclose.

    A sample misses rare environments. So the most novel ones of all the frames are added to it.
    """
    descriptors = list(samples)
    pools = [np.concatenate(folds) for folds in samples.values()]
    for _ in range(2):
        ellipsoids = list(ordered_map(enclosing, pools, threads))
        radii = [
            ellipsoid.novelty(pool).max() for ellipsoid, pool in zip(ellipsoids, pools, strict=True)
        ]
        stragglers, edges = [pool[:0] for pool in pools], [0.0] * len(pools)
        frames = (example.atoms for example in examples)
        for found in ordered_map(partial(vectors_of, descriptors), frames, threads):
            for n, (ellipsoid, vectors) in enumerate(zip(ellipsoids, found, strict=True)):
                edges[n] = (novelty := ellipsoid.novelty(vectors)).max(initial=edges[n])
                if len(outside := vectors[novelty > 1.001 * radii[n]]):
                    outside = np.concatenate([stragglers[n], outside])
                    stragglers[n] = outside[
                        np.argsort(ellipsoid.novelty(outside))[-_MOST_STRAGGLERS:]
                    ]
        pools = [np.concatenate(parts) for parts in zip(pools, stragglers, strict=True)]
        if not any(map(len, stragglers)):
            break
    held_out = ordered_map(held_out_novelty, samples.values(), threads)
    extents = map(_extent, descriptors, ellipsoids, pools, edges, held_out)
    return dict(zip(descriptors, extents, strict=True))


def _extent(
    descriptor: Descriptor, ellipsoid: Ellipsoid, pool: Floats, of_frames: float, held_out: float
) -> tuple[Boundary, float]:
    """Return the boundary, and the novelty that a fence must enclose.

    `of_frames` is the greatest novelty in any frame. An ellipsoid fits its own `pool` of vectors
    too well, so that is raised in the ratio by which `held_out` vectors lie further out.
    """
    novelty = ellipsoid.novelty(pool)
    enclosed = max(novelty.max(), min(held_out, _MOST_FROM_HELD_OUT * novelty.max()))
    optimism = max(held_out / max(np.quantile(novelty, HELD_OUT_SHARE), LEAST_NOVELTY), 1.0)
    edge = max(np.clip(optimism * of_frames, _LEAST_EDGE * enclosed, enclosed), of_frames)
    edge = max(float(edge), LEAST_NOVELTY)
    return Boundary(descriptor=descriptor, ellipsoid=ellipsoid, edge=edge), float(enclosed)


def novelty_of_alloys(
    boundary: Boundary, examples: Sequence[Example], elements: Sequence[str]
) -> float:
    """Return the novelty that 90% of atoms keep within when like elements are swapped at random.

    That is 0 if no two of the elements are alike.
    """
    rng, numbers = np.random.default_rng(0), numbers_of(elements)
    alike = {z: numbers[row] for z, row in zip(numbers.tolist(), are_alike(elements), strict=True)}
    if all(len(others) == 1 for others in alike.values()):
        return 0.0
    found = [np.empty(0)]
    for example in spread_over(examples, _FRAMES_ALLOYED):
        atoms = grown(example.atoms, FEWEST_ATOMS)
        atoms.numbers = np.array([rng.choice(alike[z]) for z in atoms.numbers.tolist()])
        found.append(boundary.ellipsoid.novelty(vectors_of([boundary.descriptor], atoms)[0]))
    return float(np.quantile(novelty, _OF_ALLOYS)) if len(novelty := np.concatenate(found)) else 0.0


def doubles_held(descriptors: Sequence[Descriptor]) -> float:
    """Estimate how many doubles are in memory at once while a fence is built on these."""
    sizes = [
        _FOLDS * _fold_size(descriptor) * descriptor.dimension
        for descriptor in descriptors
        if descriptor.is_environment
    ]
    return 2.3 * sum(sizes) + 4 * max(sizes, default=0)  # the samples, and work on the largest


def _fold_size(descriptor: Descriptor) -> int:
    return int(np.clip(_DOUBLES_IN_A_FOLD // descriptor.dimension, *_VECTORS_IN_A_FOLD))
