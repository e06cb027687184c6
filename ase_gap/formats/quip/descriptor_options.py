"""What the readers of QUIP's descriptor options share."""

import os
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

from ase_gap._support.elements import ANY, symbol
from ase_gap._support.errors import GAPError, warn
from ase_gap.formats.quip.syntax import Options, list_of, to_integer, to_number

#: The values of gap_version from which each convention holds.
SOAP_SCALED_BY_L = 1423143769
SOAP_CENTRE_IN_OWN_SPECIES = 1426512068
COMPACT_BY_DEFAULT = 1596837814
TURBO_IGNORES_CENTRAL_WEIGHT = 1697391753
NEWEST_CHECKED_VERSION = 1769700636


@dataclass(frozen=True)
class Context:
    """Where a descriptor's options come from.

    Attributes
    ----------
    add_species : whether a fit is to split it by element.
    version : the gap_version of its source.
    directory : where the files that it names are.
    """

    add_species: bool = False
    version: int = NEWEST_CHECKED_VERSION
    directory: Path = Path()


def named_file(name: str, directory: Path) -> Path | None:
    """Find a file that a model names. gap_fit records a path, which goes stale when files move."""
    places = directory / name, directory / PurePosixPath(name).name
    return next(filter(os.path.isfile, places), None)


def to_element(word: str) -> str:
    number = to_integer(word)
    return symbol(number) if number else ANY


def cutoff_options(options: Options) -> dict[str, Any]:
    return {
        "cutoff": options.take("cutoff", to_number),
        "cutoff_transition_width": options.take("cutoff_transition_width", to_number, 0.5),
    }


def element_filter(elements: tuple[str, ...], context: Context) -> tuple[str, ...] | None:
    """Return None where the fit is to make one term per combination of elements."""
    if context.add_species and set(elements) != {ANY}:
        warn(
            f"a term names {' '.join(elements)}, but add_species (T by default) overrides that, "
            "as in QUIP. To keep the names, add add_species=F."
        )
    return None if context.add_species else elements


def counted(options: Options, count_key: str, key: str, convert: Any, default: Any) -> Any:
    """Take a list whose length another option may state."""
    count = options.take(count_key, to_integer, None)
    values = options.take(key, list_of(convert), None)
    if values is None:
        return default(1 if count is None else count)
    if count not in (None, len(values)):
        raise GAPError(f"{count_key} is {count}, but {key} lists {len(values)}. Make them agree.")
    return values
