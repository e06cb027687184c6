"""What the readers of line-by-line formats share."""

from collections.abc import Callable, Generator, Iterator
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

from ase_gap._support.arrays import Floats
from ase_gap._support.errors import GAPError, located
from ase_gap._support.text import open_lines, real_number


class Line(NamedTuple):
    """The words of one line, with its number in the file for messages."""

    number: int
    words: list[str]

    def fault(self, text: str) -> GAPError:
        return GAPError(f"line {self.number}: {text}")

    def reals(self, count: int, skip: int = 0) -> Floats:
        """Return the line's numbers, which must be so many after the first `skip` words."""
        if len(self.words) != skip + count:
            raise self.fault(
                f"expected {count} numbers, not {' '.join(self.words[skip:])[:60]!r}. Mend it."
            )
        with located(f"line {self.number}"):
            return np.array([real_number(word) for word in self.words[skip:]])

    def whole(self) -> int:
        """Return the line's last word as a whole number."""
        if not self.words[-1].isdecimal() or len(self.words[-1]) > 12:
            raise self.fault(f"expected a whole number, not {self.words[-1][:40]!r}. Mend it.")
        return int(self.words[-1])


class Section(NamedTuple):
    """A heading's line, and the lines under it."""

    heading: Line
    lines: list[Line]

    def exactly(self, count: int) -> list[Line]:
        """Return the lines, which must be so many."""
        if len(self.lines) != count:
            found = len(self.lines)
            raise self.heading.fault(
                f"{found} lines follow, but there should be {count}. Mend them."
            )
        return self.lines


def worded_lines(name: str) -> Generator[Line, None, None]:
    """Yield the lines that hold more than blanks or a # comment."""
    with open_lines(name) as lines:
        for number, line in enumerate(lines, start=1):
            if (words := line.replace("\x1a", "").split()) and not words[0].startswith("#"):
                yield Line(number, words)


def frames_between(
    lines: Iterator[Line], begin: str, end: str, build: Callable[[list[Line]], Atoms]
) -> Iterator[Atoms]:
    """Build a frame from each line that begins with one word, up to the next with the other."""
    block: list[Line] = []
    index = 0
    for line in lines:
        with located(f"frame {index}"):
            word = line.words[0].lower()
            if (word == begin.lower()) == bool(block):
                raise line.fault(
                    f"expected {end if block else begin}, not {line.words[0][:40]!r}. Complete "
                    "or remove the frame."
                )
            if word != end.lower():
                block.append(line)
                continue
            atoms = build(block)
        yield atoms
        block, index = [], index + 1
    if block:
        raise GAPError(
            f"frame {index}: line {block[-1].number}: the file ends before {end}. Complete or "
            "remove the frame."
        )


def labelled(atoms: Atoms, **results: Any) -> Atoms:
    """Give the atoms those of the results that are not None."""
    if results := {name: value for name, value in results.items() if value is not None}:
        atoms.calc = SinglePointCalculator(atoms, **results)
    return atoms
