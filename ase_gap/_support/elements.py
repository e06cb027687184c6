"""Chemical elements as users name them and as compiled code looks them up."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from ase.data import atomic_numbers, chemical_symbols

from ase_gap._support.arrays import Bools, Floats, Ints, as_ints
from ase_gap._support.compiled import compiled
from ase_gap._support.errors import GAPError

ANY = "*"
N_ELEMENTS = len(chemical_symbols)


def symbol(element: Any) -> str:
    """Return the symbol of an element given by symbol or atomic number."""
    if isinstance(element, Integral) and 0 <= int(element) < N_ELEMENTS:
        return chemical_symbols[int(element)]
    if isinstance(element, str) and element in atomic_numbers:
        return str(element)
    raise GAPError(f"{element!r} is not an element. Give a symbol such as 'Si'.")


def symbols(name: str, elements: Any, count: int | None = None) -> tuple[str, ...]:
    """Return a filter as a tuple of symbols, in which "*" stands for any element."""
    if isinstance(elements, str) or not isinstance(elements, Iterable):
        elements = [elements]
    chosen = tuple(ANY if element == ANY else symbol(element) for element in elements)
    if not chosen or count not in (None, len(chosen)):
        raise GAPError(f"{name} must list {count or 'one or more'} elements, not {len(chosen)}.")
    return chosen


def symbols_of(numbers: Any) -> tuple[str, ...]:
    """Return the distinct elements among atomic numbers, lightest first."""
    return tuple(symbol(number) for number in np.unique(numbers).tolist())


def numbers_of(elements: Iterable[str]) -> Ints:
    """Return the atomic numbers of some symbols, in their order."""
    return as_ints([atomic_numbers[element] for element in elements])


def by_atomic_number(values: Mapping[str, Any], absent: float) -> Any:
    """Return a table of values that are given by element. Other elements get `absent`."""
    table = np.full(N_ELEMENTS, absent)
    table[numbers_of(values)] = list(values.values())
    return table


def compositions(frames: Iterable[Ints], among: Ints | None = None) -> Floats:
    """Return each element's share of each frame's atomic numbers, (frames, elements).

    The elements are those `among` some atomic numbers, or else all that occur, lightest first.
    """
    counted = (np.bincount(numbers, minlength=N_ELEMENTS) for numbers in frames)
    counts = np.fromiter(counted, np.dtype((np.int32, N_ELEMENTS)))
    columns = np.flatnonzero(counts.any(axis=0)) if among is None else among
    return counts.take(columns, axis=1) / counts.sum(axis=1, keepdims=True)


def element_mask(elements: Iterable[str] | None) -> Bools:
    """Return a table, indexed by atomic number, of what a filter lets through."""
    mask = np.zeros(N_ELEMENTS, dtype=bool)
    for element in (ANY,) if elements is None else elements:
        mask[slice(None) if element == ANY else atomic_numbers[element]] = True
    return mask


def pair_mask(elements: Sequence[str] | None) -> Bools:
    """Return a table, indexed by two atomic numbers, that matches a pair in either order."""
    first, second = elements or (ANY, ANY)
    ordered = np.outer(element_mask([first]), element_mask([second]))
    return ordered | ordered.T


def type_table(elements: Sequence[str]) -> Ints:
    """Return each atomic number's position among `elements`, or -1."""
    return by_atomic_number({element: index for index, element in enumerate(elements)}, -1)


def check_known(numbers: Ints, types: Ints, subject: str, elements: Iterable[str]) -> None:
    """Refuse the atoms that a `type_table` lacks, rather than give them no energy."""
    if (first := _first_unknown(as_ints(numbers), types)) >= 0:
        strangers = ", ".join(symbols_of(numbers[types[numbers] < 0]))
        raise GAPError(
            f"{subject} knows only {', '.join(elements)}, but the structure holds {strangers} "
            f"(first at atom {first}). Use or fit one that covers {strangers}."
        )


@compiled
def _first_unknown(numbers: Ints, types: Ints) -> int:
    for atom, number in enumerate(numbers):
        if types[number] < 0:
            return atom
    return -1
