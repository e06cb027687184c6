"""A model's fence, from the geometry of its training frames alone, in bounded memory."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
from ase import Atoms
from ase.data import atomic_masses, atomic_numbers

from ase_gap._support.arrays import Floats
from ase_gap._support.errors import GAPError
from ase_gap._support.threads import ordered_map, serial_blas
from ase_gap.data.labels import Example
from ase_gap.data.spool import spread_over
from ase_gap.descriptors import Descriptor
from ase_gap.fitting.automatic import plain_environments
from ase_gap.fitting.fence.enclosure import enclosing, held_out_novelty
from ase_gap.fitting.points.candidates import Reservoir
from ase_gap.fitting.points.choice import describe
from ase_gap.geometry.neighbours import Structure
from ase_gap.geometry.shaking import grown, shaken
from ase_gap.model import FenceTerm, GAPModel
from ase_gap.model.fence import Ellipsoid
from ase_gap.potential import predict

_STRENGTH = 8.0  # times δ
_FAR_STRENGTH, _FAR_WIDTH = 6.0, 0.025  # Å², times the stiffness of bonds; and a novelty
_FRAMES_FOR_STIFFNESS = 12
_STEEPEST = 0.6  # eV for each threshold, times √(mass in u); any more would need shorter MD steps
_MARGIN = 1.2  # on the novelty of the training frames
_SHAKE = 0.05  # Å; a fit to forces knows that much of each frame's surroundings
_FEWEST_ATOMS = 30  # of a shaken cell, since a small one moves in step with its own images
_FOLDS = 4
_MOST_FROM_HELD_OUT = 4.0  # times the training frames' own novelty
_LEAST_THRESHOLD = 1e-5
_FEWEST_VECTORS, _MOST_COPIES = 600, 40  # of each element, and of one frame
_VECTORS_IN_A_FOLD, _DOUBLES_IN_A_FOLD, _MOST_STRAGGLERS = (150, 1200), 800_000, 300


def fence_for(model: GAPModel, examples: Sequence[Example], threads: int) -> tuple[FenceTerm, ...]:
    """Return a fence around these frames, on each descriptor of whole environments in the model.

    Its slope follows that term's δ, which is how fast the term can go wrong near the data. Further
    out any of the terms can go wrong, so the far slope follows the stiffness of the bonds that they
    make between them. A model with no such descriptor gets a small SOAP for the purpose, and then
    its largest δ counts.
    """
    largest_delta = max((term.delta for term in model.terms), default=1.0)
    deltas = {term.descriptor: term.delta for term in model.terms if term.descriptor.is_environment}
    deltas = deltas or dict.fromkeys(plain_environments(examples, model.elements), largest_delta)
    with serial_blas():
        folds = _sample(list(deltas), examples, threads)
        samples = {own: parts for own, parts in folds.items() if sum(map(len, parts))}
        shapes = _enclosing_all(samples, examples, threads)
        held_out = list(ordered_map(held_out_novelty, samples.values(), threads))
    fence, far_slope = [], _FAR_STRENGTH * _bond_stiffness(model, examples)
    for (own, (ellipsoid, largest)), fresh in zip(shapes.items(), held_out, strict=True):
        threshold = _threshold(largest, fresh)
        steepest = _STEEPEST * np.sqrt(_lightest_centre(own, model.elements)) / threshold
        fence.append(
            FenceTerm(
                descriptor=own,
                ellipsoid=ellipsoid,
                threshold=threshold,
                slope=min(_STRENGTH * deltas[own], steepest),
                far_slope=far_slope,
                far_width=_FAR_WIDTH,
            )
        )
    return tuple(fence)


def novelty_in_thresholds(fence: Sequence[FenceTerm], atoms: Atoms) -> float:
    """Return s / s₀ for the most novel atom of a structure. Above 1, it is outside the fence."""
    vectors = _vectors([term.descriptor for term in fence], atoms)
    ratios = (t.ellipsoid.novelty(x) / t.threshold for t, x in zip(fence, vectors, strict=True))
    return max((float(own.max(initial=0)) for own in ratios), default=0.0)


def doubles_held(descriptors: Sequence[Descriptor]) -> float:
    """Estimate how many numbers are in memory at once while a fence is built on these."""
    sizes = [_FOLDS * _fold_size(own) * own.dimension for own in descriptors if own.is_environment]
    return 2.3 * sum(sizes) + 4 * max(sizes, default=0)  # the samples, and work on the largest


def _fold_size(descriptor: Descriptor) -> int:
    return int(np.clip(_DOUBLES_IN_A_FOLD // descriptor.dimension, *_VECTORS_IN_A_FOLD))


def _threshold(largest: float, held_out: float) -> float:
    """Leave room for the training frames, and for fresh frames that are like them."""
    fresh = min(held_out, _MOST_FROM_HELD_OUT * largest)
    return max(_MARGIN * max(largest, fresh), _LEAST_THRESHOLD)


def _bond_stiffness(model: GAPModel, examples: Sequence[Example]) -> float:
    """Return how fast the terms' forces change as atoms are shaken, in eV/Å²."""
    terms, rng, found = model.only(model.terms), np.random.default_rng(0), []
    for example in spread_over(examples, _FRAMES_FOR_STIFFNESS):
        atoms = grown(example.atoms, _FEWEST_ATOMS)
        moved = shaken(atoms, _SHAKE, rng)
        with suppress(GAPError):  # a molecule may have come apart
            change = predict(terms, moved).forces - predict(terms, atoms).forces
            found.append(np.linalg.norm(change) / np.linalg.norm(moved.positions - atoms.positions))
    return float(np.median([own for own in found if own] or [0.0]))  # lone atoms have no bonds


def _lightest_centre(descriptor: Descriptor, elements: Sequence[str]) -> float:
    numbers = np.array([atomic_numbers[element] for element in elements])
    centres = numbers[descriptor.takes_elements(numbers)] if descriptor.element_field else numbers
    return float(atomic_masses[centres].min())


def _vectors(descriptors: Sequence[Descriptor], atoms: Atoms) -> list[Floats]:
    structure = Structure(atoms, max((own.neighbour_cutoff for own in descriptors), default=1.0))
    return [
        np.concatenate([np.empty((0, own.dimension)), *(values for values, _ in blocks)])
        for own, blocks in zip(descriptors, describe(descriptors, structure), strict=True)
    ]


def _sample(
    descriptors: Sequence[Descriptor], examples: Sequence[Example], threads: int
) -> dict[Descriptor, list[Floats]]:
    """Return each descriptor's sample of the frames and their shaken copies, in folds by frame."""
    rng, pools = np.random.default_rng(0), {}
    for own in descriptors:
        size = _fold_size(own)
        pools[own] = [Reservoir(size, own.dimension, False, rng) for _ in range(_FOLDS)]

    def work(dealt: tuple[int, Atoms]) -> tuple[int, list[Floats]]:
        return dealt[0] % _FOLDS, _vectors(descriptors, dealt[1])

    for fold, found in ordered_map(work, _with_shaken_copies(examples), threads):
        for own, vectors in zip(descriptors, found, strict=True):
            pools[own][fold].add(vectors, np.ones(len(vectors)))
    return {own: [pool.drain()[0] for pool in pools[own]] for own in descriptors}


def _with_shaken_copies(examples: Sequence[Example]) -> Iterator[tuple[int, Atoms]]:
    """Yield each frame and its copies, with its index. Those of rare elements get more copies."""
    rng, counts = np.random.default_rng(0), Counter[int]()
    for example in examples:
        counts.update(example.atoms.numbers.tolist())
    for index, example in enumerate(examples):
        yield index, example.atoms
        atoms = grown(example.atoms, _FEWEST_ATOMS)
        rarest = min(counts[number] for number in atoms.numbers)
        copies = -(-_FEWEST_VECTORS * len(example.atoms) // (rarest * len(atoms)))
        for _ in range(min(copies, _MOST_COPIES) if len(atoms) > 1 else 0):
            yield index, shaken(atoms, _SHAKE, rng)


def _enclosing_all(
    samples: dict[Descriptor, list[Floats]], examples: Sequence[Example], threads: int
) -> dict[Descriptor, tuple[Ellipsoid, float]]:
    """Return each descriptor's ellipsoid, and the largest novelty of its sample and of any frame.

    A sample misses rare environments. So the most novel ones of all the frames are added to it.
    """
    descriptors = list(samples)
    pools = [np.concatenate(folds) for folds in samples.values()]
    for _ in range(2):
        ellipsoids = list(ordered_map(enclosing, pools, threads))
        radii = [own.novelty(pool).max() for own, pool in zip(ellipsoids, pools, strict=True)]
        stragglers = [pool[:0] for pool in pools]
        frames = (example.atoms for example in examples)
        for found in ordered_map(partial(_vectors, descriptors), frames, threads):
            for n, (own, vectors) in enumerate(zip(ellipsoids, found, strict=True)):
                if len(outside := vectors[own.novelty(vectors) > 1.001 * radii[n]]):
                    outside = np.concatenate([stragglers[n], outside])
                    stragglers[n] = outside[np.argsort(own.novelty(outside))[-_MOST_STRAGGLERS:]]
        pools = [np.concatenate(parts) for parts in zip(pools, stragglers, strict=True)]
        if not any(map(len, stragglers)):
            break
    largest = (float(own.novelty(x).max()) for own, x in zip(ellipsoids, pools, strict=True))
    return dict(zip(descriptors, zip(ellipsoids, largest, strict=True), strict=True))
