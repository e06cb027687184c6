"""The total charge of a frame, which its `info` may state."""

from numbers import Real

import numpy as np
from ase import Atoms

from ase_gap._support.errors import GAPError

TOTAL_CHARGE = "total_charge"
CHARGE_KEYS = TOTAL_CHARGE, "charge"


def stated_charge(atoms: Atoms) -> float | None:
    """Return the charge that a frame states, in e. Whatever is no number is passed over."""
    for key in CHARGE_KEYS:
        if key in atoms.info and _is_number(value := atoms.info[key]):
            return float(value)
    return None


def total_charge(atoms: Atoms) -> float:
    """Return the frame's charge in e, for an energy that depends on it. By default it is 0."""
    stated = {key: atoms.info[key] for key in CHARGE_KEYS if atoms.info.get(key) is not None}
    for key, value in stated.items():
        if not _is_number(value):
            raise GAPError(f"info[{key!r}] is {value!r}. Give the total charge as a number, in e.")
    if len(set(map(float, stated.values()))) > 1:
        listed = " and ".join(f"{key}={value:g}" for key, value in stated.items())
        raise GAPError(f"the frame states two total charges, {listed}. Remove the wrong one.")
    return stated_charge(atoms) or 0.0


def _is_number(value: object) -> bool:
    value = value[()] if isinstance(value, np.ndarray) and value.ndim == 0 else value
    return isinstance(value, Real) and not isinstance(value, bool) and abs(float(value)) < np.inf
