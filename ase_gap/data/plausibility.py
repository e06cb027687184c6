"""Stop a fit whose errors dwarf its labels, which is always a fault and never a poor model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ase_gap._support.errors import GAPError, warn
from ase_gap.data.label_kinds import KINDS
from ase_gap.data.labels import Example
from ase_gap.data.scores import comparable

#: No real label is larger than this, and errors below 1 are never doubted. In eV and Å.
_LARGEST_LABEL = 1e6
#: Errors as multiples of the labels' own size. Predicting nothing at all would give 1.
_DOUBTFUL, _ABSURD = 10.0, 1e4
#: A sound baseline can be far off for one close pair, so a single frame is given more room.
_ABSURD_BASELINE = 1e12


def check_baseline_leaves(remainder: Example) -> Example:
    """Return what a baseline leaves of a frame's labels, unless that is absurd."""
    for kind, values in comparable(remainder).items():
        if (largest := np.abs(values).max()) > _ABSURD_BASELINE:
            raise GAPError(
                f"{remainder.place}: the baseline misses the {kind} by {largest:.1e} "
                f"{KINDS[kind].unit}. Check the label, and the baseline's parameters and tables."
            )
    return remainder


def check_errors(errors: Mapping[str, Any], labels: Mapping[str, Any]) -> None:
    """Compare the `score` of a fit's errors with the `score` of the labels as they were given."""
    for kind in (name for name in KINDS if name in errors["overall"]):
        error, size = errors["overall"][kind]["rmse"], labels["overall"][kind]["rmse"]
        ratio = error / np.clip(size, 1, _LARGEST_LABEL)
        message = (
            f"the fit misses the {kind} by {error:.1e} {KINDS[kind].unit} (RMSE), where the labels "
            f"are of size {size:.1e}. Check the baseline, e0, and the labels themselves."
        )
        if not ratio <= _ABSURD:
            raise GAPError(message)
        if ratio > _DOUBTFUL:
            warn(message)
