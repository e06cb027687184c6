"""What a user can tell the readers that a file itself does not."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from ase.cell import Cell

from ase_gap._support.elements import symbol
from ase_gap._support.errors import GAPError
from ase_gap._support.options import finite_array, flag
from ase_gap.data.units import Unit, parse_units

#: A reader sets this key of `info` to the reason why a frame's calculation did not converge.
UNCONVERGED = "scf_unconverged"


@dataclass(frozen=True)
class ReadOptions:
    """The options of `read_frames`, checked."""

    units: Mapping[str, Unit] = field(default_factory=dict)
    elements: Sequence[str] = ()
    cell: Cell | None = None
    format: str | None = None
    skip_unconverged: bool = False

    @classmethod
    def checked(
        cls, units: Any, elements: Any, cell: Any, format: Any, skip_unconverged: Any
    ) -> Self:
        if isinstance(elements, str):
            elements = elements.replace(",", " ").split()
        return cls(
            parse_units(units),
            () if elements is None else tuple(map(symbol, elements)),
            None if cell is None else _cell(cell),
            None if format is None else str(format),
            flag("skip_unconverged", skip_unconverged),
        )

    def element_of(self, index: int, first: int = 0) -> str:
        """Return the element of an atom type, where types are counted from `first`."""
        if not 0 <= index - first < len(self.elements):
            known = f"only {len(self.elements)} elements are" if self.elements else "no element is"
            raise GAPError(
                f"it has atoms of type {index}, but {known} given. List those of types {first}, "
                f"{first + 1}, … with --elements Cu,Au, or elements= in read_frames."
            )
        return self.elements[index - first]


def _cell(given: Any) -> Cell:
    try:
        words = given.replace(",", " ").split() if isinstance(given, str) else np.ravel(given)
        numbers = finite_array("cell", np.array(words, dtype=float), None)
        cell = Cell.new(numbers.reshape(3, 3) if numbers.size == 9 else numbers)
        if cell.volume > 0:
            return cell
    except (AssertionError, TypeError, ValueError):
        pass
    raise GAPError(
        "the cell must be 3 lengths, those and 3 angles, or 9 numbers, and have a volume."
    )
