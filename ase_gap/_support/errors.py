"""What the package raises and warns with."""

import difflib
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path


class GAPError(ValueError):
    """Input that cannot be used. The message gives the cause and the remedy."""

    __module__ = "ase_gap"  # as tracebacks and pickles name it


class GAPWarning(UserWarning):
    """Input that can be used, but is probably not what was meant."""

    __module__ = "ase_gap"


def warn(message: str) -> None:
    """Issue a GAPWarning that points at the caller's caller."""
    warnings.warn(message, GAPWarning, stacklevel=3)


@contextmanager
def located(place: str | Path) -> Iterator[None]:
    """Prefix any GAPError raised inside with where it happened."""
    try:
        yield
    except GAPError as error:
        error.args = (f"{place}: {error}",)
        raise


def suggest(word: str, known: Iterable[str]) -> str:
    """Return a sentence offering the nearest spelling of `word`, else all the choices."""
    choices = sorted(known)
    if nearest := difflib.get_close_matches(word, choices, n=1):
        return f"Did you mean {nearest[0]!r}?"
    return f"Choose from: {', '.join(choices)}." if choices else "There are none to choose from."


def abridge(items: Sequence[object], limit: int = 6) -> str:
    """List the first few items and count the rest."""
    shown = ", ".join(str(item) for item in items[:limit])
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit} more"
