"""The constant energy of each element."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from ase.data import atomic_numbers

from ase_gap._support.elements import N_ELEMENTS, compositions, numbers_of, symbol
from ase_gap._support.errors import GAPError
from ase_gap._support.options import FrozenDict, finite, freeze, one_of
from ase_gap.data.labels import Example
from ase_gap.data.spool import kept_like
from ase_gap.data.spreads import is_isolated_atom

METHODS = ("isolated", "average", "fit")
_SAME_ENERGY = 1e-6


class OffsetE0(NamedTuple):
    """A method, and what to add to its result."""

    method: str
    offsets: Mapping[str, float]


class FoundE0(FrozenDict):
    """The values of an earlier fit, which remember the method that found them."""

    def __init__(self, values: Mapping[str, float], method: str) -> None:
        super().__init__(values)
        self.method = method

    def __reduce__(self) -> tuple[Any, ...]:
        return FoundE0, (dict(self), self.method)


E0 = float | str | Mapping[Any, float] | OffsetE0 | None


def check_e0(e0: Any) -> E0:
    if isinstance(e0, OffsetE0 | FoundE0 | None):
        return e0
    if isinstance(e0, str):
        return one_of("e0 method", e0, METHODS)
    if isinstance(e0, Mapping):
        return freeze({symbol(key): finite(f"e0 of {key}", value) for key, value in e0.items()})
    return finite("e0", e0)


def resolve_e0(
    e0: E0, examples: Sequence[Example], elements: Sequence[str], reach: float
) -> tuple[dict[str, float], str]:
    """Return e0 by element and the method used. The examples are net of the baseline."""
    if isinstance(e0, OffsetE0):
        found, method = resolve_e0(e0.method, examples, elements, reach)
        return {element: found[element] + e0.offsets[element] for element in elements}, method
    if isinstance(e0, Mapping):
        if missing := [element for element in elements if element not in e0]:
            raise GAPError(f"e0 has no value for {', '.join(missing)}. Add it, or use e0='fit'.")
        return {element: e0[element] for element in elements}, getattr(e0, "method", "given")
    if isinstance(e0, int | float):
        return dict.fromkeys(elements, float(e0)), "given"

    if {name for one in examples for name in one.labels} == {"local_property"}:
        if e0 not in (None, "fit"):
            raise GAPError(f"e0={e0!r} needs energies. For a property give numbers, or 'fit'.")
        return property_moments(examples, elements)[0], "fit"
    totals = ((one, one.labels.get("energy", one.labels.get("energies"))) for one in examples)
    labelled = kept_like(
        examples,
        (
            replace(one, labels={"energy": np.sum(total)})
            for one, total in totals
            if total is not None
        ),
    )
    if not labelled:
        if e0 is not None:
            raise GAPError(f"e0={e0!r} needs energies, and there are none. Give e0 as a number.")
        return dict.fromkeys(elements, 0.0), "no energies"
    if e0 in (None, "isolated"):
        isolated = _isolated(labelled, reach)
        if not (missing := [element for element in elements if element not in isolated]):
            return {element: isolated[element] for element in elements}, "isolated"
        if e0 == "isolated":
            raise GAPError(
                f"e0='isolated' found no isolated atom of {', '.join(missing)}: a one-atom frame "
                f"with an energy and no image within {reach:g} Å. Add one, or use e0='fit'."
            )

    per_atom = np.array([example.labels["energy"] for example in labelled], dtype=float)
    per_atom /= [len(example.atoms) for example in labelled]
    if e0 == "average":
        return dict.fromkeys(elements, float(per_atom.mean())), "average"
    fractions = compositions((one.atoms.numbers for one in labelled), numbers_of(elements))
    # Where compositions do not fix every e0, this is the solution of least norm.
    solution = np.linalg.lstsq(fractions, per_atom, rcond=1e-10)[0]
    return dict(zip(elements, solution.tolist(), strict=True)), "fit"


def property_moments(
    examples: Iterable[Example], elements: Sequence[str]
) -> tuple[dict[str, float], float]:
    """Return each element's mean local property, and the root mean square distance from those."""
    sums = np.zeros((3, N_ELEMENTS))
    for example in (one for one in examples if "local_property" in one.labels):
        numbers = example.atoms.numbers[example.included]
        values = example.labels["local_property"][example.included]
        sums += [np.bincount(numbers, values**power, N_ELEMENTS) for power in range(3)]
    means = sums[1] / np.maximum(sums[0], 1)
    spread = np.sqrt(max(sums[2].sum() - means @ sums[1], 0) / max(sums[0].sum(), 1))
    return {name: float(means[atomic_numbers[name]]) for name in elements}, float(spread)


def without_isolated_atoms(
    examples: Iterable[Example], elements: Sequence[str], reach: float
) -> list[str]:
    """Return the elements of which no frame gives the energy of an isolated atom."""
    labelled = (one.atoms for one in examples if one.labels.keys() & {"energy", "energies"})
    found = {atoms.symbols[0] for atoms in labelled if is_isolated_atom(atoms, reach)}
    return [element for element in elements if element not in found]


def _isolated(labelled: Sequence[Example], reach: float) -> dict[str, float]:
    found: dict[str, tuple[float, str]] = {}
    for example in labelled:
        atoms = example.atoms
        if not is_isolated_atom(atoms, reach):
            continue
        labelled_energy = float(example.labels["energy"])
        energy, place = found.setdefault(atoms.symbols[0], (labelled_energy, example.place))
        if abs(energy - labelled_energy) > _SAME_ENERGY:
            raise GAPError(
                f"{place} and {example.place} are both an isolated {atoms.symbols[0]} atom, but "
                "their energies differ. Remove one, or give e0."
            )
    return {element: energy for element, (energy, _) in found.items()}
