"""Errors of predictions against labels."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ase_gap.arrays import Floats
from ase_gap.errors import GAPError, located
from ase_gap.fitting.labels import LABEL_FIELDS, Example
from ase_gap.potential import Potential, predict
from ase_gap.tally import Prediction
from ase_gap.threads import map_sharing_threads


def remainders(
    potential: Potential, examples: Sequence[Example], threads: int
) -> Iterator[Example]:
    """Yield the examples with what the potential leaves of their labels."""

    def remainder(example: Example, threads: int) -> Example:
        with located(example.place):
            prediction = predict(potential, example.atoms, wanted_for(example), threads)
        return subtract(example, prediction)

    return map_sharing_threads(remainder, examples, threads)


def wanted_for(example: Example) -> list[str]:
    labels = {"stress": example.virial, "energies": example.energies}
    return [name for name, label in labels.items() if label is not None]


def subtract(example: Example, prediction: Prediction) -> Example:
    if example.virial is not None and prediction.virial is None:
        raise GAPError(
            f"{example.place} has a virial or stress, but {prediction.gaps['stress']}. Switch "
            "virials off with Noise(virial=None), or use another baseline."
        )
    if example.energies is not None and prediction.energies is None:
        raise GAPError(
            f"{example.place} has per-atom energies, but {prediction.gaps['energies']}. Leave "
            "them out of the fit, or use another baseline."
        )
    differences = {
        name: label - getattr(prediction, name)
        for name in LABEL_FIELDS
        if (label := getattr(example, name)) is not None
    }
    return replace(example, **differences)


def score(examples: Iterable[Example]) -> dict[str, Any]:
    """Return MAE and RMSE, overall and by config_type, from examples holding the errors.

    Energies and virials are in eV per atom, and force components in eV/Å.
    """
    everything: list[Example] = []
    by_type = defaultdict(list)
    for example in examples:
        everything.append(example)
        by_type[example.config_type].append(example)
    return {
        "overall": _score_group(everything),
        "config_types": {
            name: _score_group(by_type[name]) for name in sorted(by_type, key=_natural)
        },
    }


def _natural(name: str) -> str:
    """Sort Si9 before Si10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), name)


def _score_group(examples: list[Example]) -> dict[str, Any]:
    errors: dict[str, list[Floats]] = defaultdict(list)
    for example in examples:
        if example.energy is not None:
            errors["energy"].append(np.array([example.energy / len(example.atoms)]))
        if example.forces is not None and example.counted.any():
            errors["forces"].append(example.forces[example.counted].ravel())
        if example.virial is not None:
            errors["virial"].append(example.virial / len(example.atoms))
        if example.energies is not None:
            errors["energies"].append(example.energies)
    scores: dict[str, Any] = {"frames": len(examples)}
    for name, parts in errors.items():
        values = np.concatenate(parts)
        mae, rmse = float(np.abs(values).mean()), float(np.sqrt(np.mean(values**2)))
        scores[name] = {"count": len(values), "mae": mae, "rmse": rmse}
    return scores
