"""Set frames aside from a training set, to score the fit on."""

from collections import Counter
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
from ase import Atoms

from ase_gap._support.errors import GAPError
from ase_gap.data.labels import DEFAULT_CONFIG_TYPE, Example, check_labelled, read_examples
from ase_gap.data.spool import kept_like
from ase_gap.data.spreads import is_isolated_atom
from ase_gap.geometry.sameness import geometry_key


def check_fraction(fraction: Any) -> None:
    if not isinstance(fraction, Real) or not 0 < float(fraction) < 1:
        raise GAPError(f"the fraction to hold out must be between 0 and 1, not {fraction!r}.")


def held_out(frames: Sequence[Atoms], fraction: float, seed: int) -> list[int]:
    """Return the indices of about this fraction of the frames, drawn from every config_type alike.

    Copies of one structure go together, or the fit would have seen what it is scored on. Isolated
    atoms stay in the fit, and so does the last frame of any element.
    """
    check_fraction(fraction)
    copies: dict[bytes, list[int]] = {}
    types, elements = {}, {}
    for index, atoms in enumerate(frames):
        if not is_isolated_atom(atoms):
            copies.setdefault(key := geometry_key(atoms), []).append(index)
            types[key] = str(atoms.info.get("config_type", DEFAULT_CONFIG_TYPE))
            elements[key] = set(atoms.numbers.tolist())
    left = Counter(number for numbers in elements.values() for number in numbers)
    rng, keys = np.random.default_rng(seed), list(copies)
    keys = sorted((keys[index] for index in rng.permutation(len(keys))), key=types.__getitem__)
    chosen, count, start = [], max(1, round(fraction * len(keys))), rng.random()
    for step in range(count if keys else 0):
        key = keys[int((start + step) * len(keys) / count)]
        if all(left[number] > 1 for number in elements[key]):
            left.subtract(elements[key])
            chosen += copies[key]
    if not chosen:
        raise GAPError(
            "there are too few distinct frames to hold any out. Leave out validate= (--validate)."
        )
    return sorted(chosen)


def split_off(
    frames: Sequence[Atoms],
    names: Sequence[str] | None,
    keys: Mapping[str, str | None],
    fraction: float,
    seed: int,
) -> tuple[Sequence[Atoms], list[str], Sequence[Example]]:
    """Return the frames to fit and their names, and the `held_out` ones with their labels."""
    examples, _ = read_examples(frames, keys, names)  # all, so that both parts have the same labels
    check_labelled(examples, keys)
    aside = held_out(frames, fraction, seed)
    kept = sorted(set(range(len(frames))) - set(aside))
    return (
        kept_like(frames, (frames[index] for index in kept)),
        [names[index] if names else f"frame {index}" for index in kept],
        kept_like(frames, (examples[index] for index in aside)),
    )
