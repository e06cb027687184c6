"""Checks on the options that users give."""

import inspect
import math
from collections.abc import Callable, Collection, Mapping
from numbers import Integral, Real
from typing import Any, Self

import numpy as np

from ase_gap._support.errors import GAPError, suggest

#: The most that a kernel may have, which also limits the like atoms in a cluster of molecules.
MAX_PERMUTATIONS = 2000
#: Takes an option's name and value, and returns the value in its canonical form, or raises.
Check = Callable[[str, Any], Any]


class StrictOptions:
    """Base of classes that answer a misspelt keyword with the nearest spelling."""

    def __new__(cls, *args: Any, **options: Any) -> Self:
        if options:
            known = inspect.signature(cls.__init__).parameters
            if not any(entry.kind is entry.VAR_KEYWORD for entry in known.values()):
                for name in options.keys() - known.keys():
                    advice = suggest(name, list(known)[1:])
                    raise TypeError(f"{cls.__name__} has no option {name!r}. {advice}")
        return super().__new__(cls)

    def _settle(self, **fields: Any) -> None:
        """Replace fields of a frozen dataclass by their checked, canonical form."""
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    def _settle_by(self, **checks: Check) -> None:
        """Put each of these fields through its check, such as `positive`."""
        self._settle(**{name: check(name, getattr(self, name)) for name, check in checks.items()})


def optional(check: Check) -> Check:
    """Return a check that also lets None through."""
    return lambda name, value: None if value is None else check(name, value)


def finite(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise GAPError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    if finite(name, value) <= 0:
        raise GAPError(f"{name} must be greater than zero, not {value!r}.")
    return float(value)


def non_negative(name: str, value: Any) -> float:
    if finite(name, value) < 0:
        raise GAPError(f"{name} must be zero or more, not {value!r}.")
    return float(value)


def whole(name: str, value: Any, least: int, most: float = math.inf) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        bounds = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise GAPError(f"{name} must be a whole number {bounds}, not {value!r}.")
    return int(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise GAPError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise GAPError(f"unknown {name} {value!r}. {suggest(str(value), choices)}")
    return value


def finite_array(name: str, values: Any, *shape: int | None) -> np.ndarray:
    """Return a read-only float copy of the given shape, where None admits any length."""
    try:
        array = np.array(values, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        raise GAPError(f"{name} must be an array of numbers.") from None
    if array.ndim != len(shape) or any(
        wanted not in (None, length) for wanted, length in zip(shape, array.shape, strict=True)
    ):
        wanted_shape = ", ".join("any" if length is None else str(length) for length in shape)
        raise GAPError(f"{name} must have shape ({wanted_shape}), not {array.shape}.")
    if not np.isfinite(array).all():
        raise GAPError(f"{name} must be finite, but holds NaN or infinity.")
    array.flags.writeable = False
    return array


class FrozenDict(dict[str, Any]):
    """A dictionary field of an immutable object. Unlike a mapping proxy, it pickles."""

    def _refuse(self, *args: Any, **kwargs: Any) -> Any:
        raise TypeError("this dictionary belongs to an immutable object. Work on a dict(...) copy.")

    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return FrozenDict, (dict(self),)


def freeze(data: Any) -> Any:
    """Return JSON-like data with dictionaries frozen, lists as tuples and plain numbers."""
    if isinstance(data, Mapping):
        return FrozenDict({key: freeze(value) for key, value in data.items()})
    if isinstance(data, list | tuple):
        return tuple(map(freeze, data))
    return data.item() if isinstance(data, np.generic) else data


def thaw(data: Any) -> Any:
    """Return frozen data with plain dictionaries, which pickle with no reference to this module."""
    if isinstance(data, dict):
        return {key: thaw(value) for key, value in data.items()}
    return tuple(map(thaw, data)) if isinstance(data, tuple) else data
