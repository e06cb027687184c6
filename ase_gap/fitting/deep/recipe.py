"""What the preset "deep" chooses: its term, its held-out frames, and how long it trains."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from ase.data import atomic_numbers

from ase_gap._support.arrays import Floats
from ase_gap._support.errors import GAPError
from ase_gap.data.labels import Example
from ase_gap.data.noise import Noise
from ase_gap.data.spool import Spool, subset
from ase_gap.data.spreads import is_isolated_atom
from ase_gap.descriptors.deep.architecture import Architecture
from ase_gap.descriptors.deep.descriptor import DeepDescriptor
from ase_gap.fitting.deep.priors import nearest_element
from ase_gap.fitting.deep.training import atoms_in_a_batch
from ase_gap.fitting.descent.importance import Importance
from ase_gap.geometry.sameness import geometry_key
from ase_gap.kernels import Polynomial
from ase_gap.model import FittedTerm, GAPModel, Term

DEEP = "deep"
FEWEST_FRAMES, _FEWEST_LABELS = 20, 1000
_MOST_ELEMENTS_BY_PAIR = 6
_MORSE_FADE, _SMOOTHNESS = 2.5, 0.8  # Å, and a pure number
_HELD_OUT, _FRAMES_HELD_OUT = (0.05, 0.15), 25  # the least and the most share, and the aim
_MOST_HELD_OUT = 500
_PASSES, _ATOMS_FOR_THOSE, _FEWEST_STEPS = 100, 13_000, 1000


def architecture_for(n_elements: int) -> Architecture:
    return Architecture(
        l_max=(3, 3),
        channels=16,
        products=16,
        hidden=64,
        features=32,
        intervals=32,
        by_pair=n_elements <= _MOST_ELEMENTS_BY_PAIR,
    )


def blank_network(cutoff: float, elements: Sequence[str]) -> DeepDescriptor:
    """Return the usual network for these elements, which is yet to be learnt."""
    return DeepDescriptor(
        cutoff=cutoff,
        architecture=architecture_for(len(elements)),
        species=elements,
        morse_fade=_MORSE_FADE,
        smoothness=_SMOOTHNESS,
    )


def deep_term(bond: float, elements: Sequence[str], earlier: GAPModel | None, reach: float) -> Term:
    """Return the term whose network is yet to be learnt, for data with this typical `bond` in Å.

    The kernel is the dot product of the features, which as many sparse points as there are features
    represent exactly. An `earlier` model hands on its cutoff and its sizes.
    """
    cutoff = round(reach * float(np.clip(2.25 * bond, 5.0, max(5.2, 1.85 * bond))), 1)
    descriptor = blank_network(cutoff, elements)
    if earlier is not None:
        descriptor = replace(deep_term_of(earlier).descriptor, parameters=None, morse=None)
    descriptor = replace(descriptor, species=sorted(elements, key=atomic_numbers.__getitem__))
    return Term(descriptor, Polynomial(zeta=1), n_sparse=descriptor.dimension)


def deep_term_of(model: GAPModel) -> Any:
    """Return the term of a model that a training is to go on from."""
    terms = model.terms if isinstance(model, GAPModel) else ()
    if not terms or not isinstance(terms[0].descriptor, DeepDescriptor):
        raise GAPError(
            "a training can go on only from a model of the preset 'deep'. Give one, or leave out "
            "start_from (--from)."
        )
    return terms[0]


def carried_over(earlier: FittedTerm, blank: DeepDescriptor) -> tuple[DeepDescriptor, Floats]:
    """Return an earlier network for the elements of `blank`, and the factors on its features.

    An element that is new starts as the earlier one that is most like it.
    """
    old: Any = earlier.descriptor
    sources = [nearest_element(name, old.species) for name in blank.named_elements]
    pairs = np.add.outer(np.multiply(sources, len(old.species)), sources).ravel()
    arrays = old.architecture.by_name(old.parameters, len(old.species))
    parts = [
        values[pairs if name == "radial" and old.architecture.by_pair else sources].ravel()
        for (name, _), values in arrays.items()
    ]
    slopes = earlier.local_energy(np.zeros((1, old.dimension)))[1][0]
    count = old.architecture.features
    morse = slopes[count] * old.morse[np.ix_(sources, sources)]
    return replace(blank, parameters=np.concatenate(parts), morse=morse), slopes[:count]


def count_distinct(examples: Sequence[Example]) -> int:
    return len({geometry_key(example.atoms) for example in examples})


def check_enough(examples: Sequence[Example], n_labels: int) -> None:
    """Refuse data that are too few to train a network on."""
    distinct = count_distinct(examples)
    if distinct < FEWEST_FRAMES or n_labels < _FEWEST_LABELS:
        raise GAPError(
            f"the preset 'deep' needs at least {FEWEST_FRAMES} distinct frames and "
            f"{_FEWEST_LABELS} labels to train on, and there are {distinct} and {n_labels}. Use "
            "the preset 'default'."
        )


def validation_frames(examples: Sequence[Example]) -> list[int]:
    """Return the indices of the frames that the network does not see: 5 to 15%, and at most 500.

    They are those with the lowest hashes of their geometry. So copies of a frame go together, and a
    frame that is held out of a larger set was also held out of any smaller one. That keeps the
    validation fair when a training goes on from an earlier one. Isolated atoms are always learnt,
    and so are most of the frames of a rare element.
    """
    share = min(
        np.clip(_FRAMES_HELD_OUT / len(examples), *_HELD_OUT), _MOST_HELD_OUT / len(examples)
    )
    lots, left = [], Counter[int]()
    for index, example in enumerate(examples):
        if example.n_rows and not is_isolated_atom(example.atoms):
            numbers = set(example.atoms.numbers.tolist())
            lots.append((int.from_bytes(geometry_key(example.atoms)[:4]) / 2**32, index, numbers))
            left.update(numbers)
    least, chosen = {number: 0.7 * count for number, count in left.items()}, list[int]()
    for lot, index, numbers in sorted(lots):
        if lot > share and len(chosen) >= share * len(lots) / 2:
            break
        if all(left[number] - 1 >= least[number] for number in numbers):
            left.subtract(numbers)
            chosen.append(index)
    if not chosen:
        raise GAPError("no element has frames enough to hold some out. Use the preset 'default'.")
    return sorted(chosen)


def lessons_and_checks(
    examples: Sequence[Example], noise: Noise, prepare: Callable[[Example], Example] = lambda x: x
) -> tuple[Sequence[Example], Sequence[Example], list[int]]:
    """Return the weighted frames to train on, those that validate, and the indices of those."""
    weighted = Spool(map(prepare, map(Importance(noise, examples).given_to, examples)))
    unseen = validation_frames(examples)
    seen = np.setdiff1d(np.arange(len(weighted)), unseen)
    return subset(weighted, seen), subset(weighted, unseen), unseen


def steps_to_train(n_atoms: float, n_frames: int) -> int:
    """Return the planned steps: 100 passes through 13,000 atoms, and fewer through larger sets."""
    passes = _PASSES * min(np.sqrt(_ATOMS_FOR_THOSE / n_atoms), 1.5)
    return int(max(passes * n_atoms / atoms_in_a_batch(n_atoms, n_frames), _FEWEST_STEPS))
