"""Errors of predictions against labels."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ase_gap._support.arrays import Floats
from ase_gap._support.errors import GAPError, located
from ase_gap._support.threads import map_sharing_threads
from ase_gap.data.hessians import displaced
from ase_gap.data.label_kinds import KINDS
from ase_gap.data.labels import Example
from ase_gap.potential import Potential, Prediction, predict
from ase_gap.potential.base import evaluate


def remainders(
    potential: Potential, examples: Sequence[Example], threads: int
) -> Iterator[Example]:
    """Yield each example with what the potential leaves of its labels."""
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
        structure = example.structure(potential.reach_among(example.atoms.numbers))
        labelled = [KINDS[name].ase_property for name in example.labels]
        found = evaluate(potential, structure, [*filter(None, labelled), *also], threads)
        if "hessian" not in example.labels or example.steps is None:
            return found
        curvatures = np.zeros(len(example.steps))
        for index, moved, weights in displaced(example.atoms, example.steps):
            curvatures[index] += np.sum(weights * predict(potential, moved, (), threads).forces)
        return replace(found, hessian=curvatures)


def subtract(example: Example, prediction: Prediction) -> Example:
    """Return the example with the errors of a prediction in place of its labels."""
    predicted = {name: getattr(prediction, name) for name in example.labels}
    for kind in (KINDS[name] for name in predicted if predicted[name] is None):
        raise GAPError(
            f"{example.place} has {' or '.join(kind.sources)} labels, but "
            f"{prediction.unavailable[kind.ase_property]}. Switch them off with "
            f"Noise({kind.noise}=None), or use another baseline."
        )
    return example.less(predicted)


def comparable(example: Example) -> dict[str, Floats]:
    """Return the labels as they are scored: totals per atom, and forces without the masked."""
    rows = {name: example.rows_of(name, label)[:, 0] for name, label in example.labels.items()}
    sizes = {name: len(example.atoms) if KINDS[name].is_total else 1 for name in rows}
    return {name: rows[name] / sizes[name] for name in rows if len(rows[name])}


def rms_by_kind(example: Example, kinds: Iterable[str]) -> list[float]:
    """Return the root mean square of each of these `comparable` labels, or 0 where it has none."""
    labels = comparable(example)
    return [float(np.sqrt(np.mean(np.square(labels.get(kind, 0.0))))) for kind in kinds]


def errors_and_deviations(
    examples: Iterable[Example], predictions: Iterable[Prediction]
) -> dict[str, Floats]:
    """Return |error| and the predicted deviation, (2, n), as `comparable` gives labels.

    That is for the energies and the forces that have labels.
    """
    found: dict[str, list[Any]] = defaultdict(list)
    for example, prediction in zip(examples, predictions, strict=True):
        errors = comparable(subtract(example, prediction))
        stated = {name: prediction.deviations.get(f"{name}_std") for name in errors}
        stated = {name: sigmas for name, sigmas in stated.items() if name in ("energy", "forces")}
        for name, deviations in comparable(replace(example, labels=stated)).items():
            found[name].append([np.abs(errors[name]), deviations])
    return {name: np.concatenate(parts, axis=1) for name, parts in found.items()}


def coverage(errors_and_stated: Floats) -> float:
    """Return the share of errors that lie within two of their deviations."""
    return float(np.mean(errors_and_stated[0] <= 2 * errors_and_stated[1]))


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
    """The count, the absolute sum and the sum of squares of each kind of error."""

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
