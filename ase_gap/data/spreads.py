"""How much the labels themselves vary, which is the yardstick for a model's errors."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from operator import attrgetter
from typing import Any

import numpy as np
from ase import Atoms

from ase_gap._support.arrays import Floats
from ase_gap._support.elements import compositions, symbol
from ase_gap.data.label_kinds import KINDS
from ase_gap.data.labels import Example
from ase_gap.data.scores import comparable
from ase_gap.geometry.neighbours import neighbours_within

#: Shares of the labels' spread. A model with larger errors is doubtful, and then poor.
DOUBTFUL_SHARE, POOR_SHARE = 0.2, 0.4
_NO_SPREAD = 1e-4  # eV and eV/Å, as among perfect crystals
_OUT_OF_REACH = 5.0  # Å


def is_isolated_atom(atoms: Atoms, reach: float = _OUT_OF_REACH) -> bool:
    """Whether a frame is one atom, with no image of its own within `reach`."""
    return len(atoms) == 1 and len(neighbours_within(atoms, reach).distances) == 0


def lowest_of_each(
    frames: Iterable[Any],
    group_of: Callable[[Any], object],
    energy_of: Callable[[Any], float] = attrgetter("energy"),
) -> list[Any]:
    """Return the frame of lowest energy in each group, the largest group first."""
    groups = defaultdict(list)
    for frame in frames:
        groups[group_of(frame)].append(frame)
    largest = sorted(groups.values(), key=len, reverse=True)
    return [min(group, key=energy_of) for group in largest]


def energies_beyond_composition(examples: Iterable[Example]) -> Floats:
    """Return each energy per atom less the best fit of one constant for each element.

    Without that, the differences between compositions would hide all others. Isolated atoms would
    too, so they are given NaN. Frames that have no energy are passed over.
    """
    energies, numbers = [], []
    for example in (one for one in examples if "energy" in one.labels):
        lone = is_isolated_atom(example.atoms)
        energies.append(np.nan if lone else example.labels["energy"] / len(example.atoms))
        numbers.append(example.atoms.numbers)
    fractions = compositions(numbers)
    if not (bound := np.isfinite(energies)).any():
        return np.array(energies)
    constants = np.linalg.lstsq(fractions[bound], np.array(energies)[bound], rcond=1e-10)[0]
    return np.array(energies) - fractions @ constants


def shares_of_spread(errors: Mapping[str, Any], examples: Sequence[Example]) -> dict[str, float]:
    """Return each kind's RMSE, from a `score`, over the labels' standard deviation.

    Predicting the mean would give 1. Kinds whose labels hardly vary are left out.
    """
    moments: dict[str, Any] = defaultdict(float)
    for example in examples:
        for name, values in comparable(example).items():
            rows = values.reshape(-1, *KINDS[name].components or (1,))
            moments[name] += np.array([np.ones_like(rows), rows, rows**2]).sum(axis=1)
    spreads = {
        name: np.sqrt(max(np.mean(squares / n - (total / n) ** 2), 0))
        for name, (n, total, squares) in moments.items()
    }
    if "energy" in spreads:
        beyond = energies_beyond_composition(examples)
        spreads["energy"] = np.sqrt(np.nansum(beyond**2) / max(np.isfinite(beyond).sum(), 1))
    return {
        name: float(errors["overall"][name]["rmse"] / spreads[name])
        for name in KINDS
        if name in errors["overall"] and spreads.get(name, 0) > _NO_SPREAD
    }


def force_errors_by_element(
    examples: Iterable[Example], misses: Iterable[Example]
) -> dict[str, dict[str, float]]:
    """Return by element the count of atoms, the MAE, the RMSE and its share of the forces' size."""
    sums: dict[int, Any] = defaultdict(float)
    for example, missed in zip(examples, misses, strict=True):
        for number in np.unique(example.atoms.numbers[example.counted]).tolist():
            if "forces" in example.labels:
                chosen = (example.atoms.numbers == number) & example.counted
                errors, forces = missed.labels["forces"][chosen], example.labels["forces"][chosen]
                sums[number] += np.sum(
                    [np.ones_like(errors), abs(errors), errors**2, forces**2], (1, 2)
                )
    return {
        symbol(number): {
            "atoms": n / 3,
            "mae": total / n,
            "rmse": np.sqrt(squares / n),
            "share": np.sqrt(squares / size) if size / n > _NO_SPREAD**2 else np.nan,
        }
        for number, (n, total, squares, size) in sorted(sums.items())
    }
