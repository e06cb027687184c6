"""Errors of predictions against labels."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ase_gap.arrays import Floats
from ase_gap.errors import GAPError, located
from ase_gap.fitting.labels import LABEL_FIELDS, Example
from ase_gap.potential import Potential, evaluate
from ase_gap.tally import Prediction
from ase_gap.threads import map_sharing_threads


def remainders(
    potential: Potential, examples: Sequence[Example], threads: int
) -> Iterator[Example]:
    return map_sharing_threads(partial(remainder, potential), examples, threads)


def remainder(potential: Potential, example: Example, threads: int = 1) -> Example:
    """Return the example with what the potential leaves of its labels."""
    return subtract(example, prediction_for(potential, (), example, threads))


def predictions_for(
    potential: Potential, also: Sequence[str], examples: Sequence[Example], threads: int
) -> list[Prediction]:
    return list(map_sharing_threads(partial(prediction_for, potential, also), examples, threads))


def prediction_for(
    potential: Potential, also: Sequence[str], example: Example, threads: int
) -> Prediction:
    """Predict what the example has labels for, and those of `also` that it can have."""
    also = [name for name in also if name != "stress" or example.atoms.cell.rank == 3]
    with located(example.place):
        structure = example.structure(potential._reach_among(example.atoms.numbers))
        return evaluate(potential, structure, [*_wanted_for(example), *also], threads)


def _wanted_for(example: Example) -> list[str]:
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


def comparable(example: Example) -> dict[str, Floats]:
    """Return the labels as they are scored: energies and virials per atom, forces unmasked."""
    found, size = {}, len(example.atoms)
    if example.energy is not None:
        found["energy"] = np.array([example.energy / size])
    if example.forces is not None and example.counted.any():
        found["forces"] = example.forces[example.counted].ravel()
    if example.virial is not None:
        found["virial"] = example.virial / size
    if example.energies is not None:
        found["energies"] = example.energies
    return found


def errors_in_deviations(
    examples: Iterable[Example], predictions: Iterable[Prediction]
) -> dict[str, Floats]:
    """Return |error| / predicted deviation, for the energies and forces that have labels."""
    ratios: dict[str, list[Any]] = defaultdict(list)
    for example, prediction in zip(examples, predictions, strict=True):
        misses, deviations = subtract(example, prediction), prediction.deviations
        if misses.energy is not None:
            ratios["energy"].append([misses.energy / (deviations["energy_std"] + 1e-300)])
        if misses.forces is not None and example.counted.any():
            scaled = misses.forces / (deviations["forces_std"] + 1e-300)
            ratios["forces"].append(scaled[example.counted].ravel())
    return {kind: np.abs(np.concatenate(parts)) for kind, parts in ratios.items()}


def score(examples: Iterable[Example]) -> dict[str, Any]:
    """Return MAE and RMSE, overall and by config_type, from examples holding the errors.

    Energies and virials are in eV per atom, and force components in eV/Å.
    """
    overall = _Sums()
    by_type: dict[str, _Sums] = defaultdict(_Sums)
    for example in examples:
        moments = {
            name: np.array([len(errors), np.abs(errors).sum(), errors @ errors])
            for name, errors in comparable(example).items()
        }
        overall.add(moments)
        by_type[example.config_type].add(moments)
    return {
        "overall": overall.result(),
        "config_types": {name: by_type[name].result() for name in sorted(by_type, key=_natural)},
    }


def _natural(name: str) -> str:
    """Sort Si9 before Si10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), name)


class _Sums:
    def __init__(self) -> None:
        self.frames = 0
        self.moments: dict[str, Any] = defaultdict(float)

    def add(self, moments: dict[str, Floats]) -> None:
        self.frames += 1
        for name in moments:
            self.moments[name] += moments[name]

    def result(self) -> dict[str, Any]:
        return {"frames": self.frames} | {
            name: {"count": int(n), "mae": float(total / n), "rmse": float(np.sqrt(squares / n))}
            for name, (n, total, squares) in self.moments.items()
        }
