"""QUIP's ``key=value`` strings, in which braces and quotes group."""

import difflib
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any, TypeVar

from ase_gap._support.errors import GAPError, suggest, warn
from ase_gap._support.text import NUMBER, as_python_spells

Value = TypeVar("Value")
REQUIRED: Any = object()

_DEEPEST = 8
_CLOSERS = {"{": "}", '"': '"', "'": "'"}
_SPACED = {"=": " = ", "}": "} "}  # no blank is needed after a closing brace
_NUMBER = re.compile(NUMBER, re.ASCII)
_LOOSE_OPTION = re.compile(r"""([^\s={}"']+)(?:\s*=\s*(\{+[^{}]*\}|"[^"]*"|'[^']*'|[^\s{}]*))?""")


def split_outside_groups(text: str, is_separator: Callable[[str], bool]) -> list[str]:
    """Split at the separators that no braces or quotes enclose, and drop empty pieces."""
    pieces = [""]
    for character, grouped in _scan(text):
        if not grouped and is_separator(character):
            pieces.append("")
        else:
            pieces[-1] += character
    return [piece.strip() for piece in pieces if piece.strip()]


def _scan(text: str) -> Iterator[tuple[str, bool]]:
    """Yield each character, and whether a group that it opens or lies in is still open."""
    awaited: list[str] = []
    for character in text:
        if awaited and character == awaited[-1]:
            awaited.pop()
        elif character in _CLOSERS and (not awaited or (awaited[-1], character) == ("}", "{")):
            awaited.append(_CLOSERS[character])
        elif character == "}" and not awaited:
            raise GAPError(f"a '}}' closes nothing in {text!r}. Balance the braces.")
        yield character, bool(awaited)
    if awaited:
        raise GAPError(f"a closing {awaited[-1]!r} is missing in {text!r}. Add it.")


def without_surplus_braces(text: str) -> str:
    """Drop the closing braces that follow a complete group, as in ``gap={… }}``."""
    kept, depth = "", 0
    for character in text:
        if character == "}" and depth == 0 and kept.rstrip().endswith("}"):
            warn(f"a surplus '}}' after {kept.rstrip()[-30:]!r} is ignored, as in QUIP.")
            continue
        kept, depth = kept + character, depth + {"{": 1, "}": -1}.get(character, 0)
    return kept


def ungroup(text: str) -> str:
    """Remove every layer of braces or quotes that encloses the whole text."""
    text = text.strip()
    for _ in range(_DEEPEST):
        if len(text) < 2 or not all(grouped for _, grouped in list(_scan(text))[:-1]):
            break
        text = text[1:-1].strip()
    return text


def split_options(text: str) -> list[tuple[str, str | None]]:
    """Return (key, value) in order; a bare word has the value None."""
    spaced = "".join(c if grouped else _SPACED.get(c, c) for c, grouped in _scan(text))
    words = split_outside_groups(spaced, str.isspace)
    options: list[tuple[str, str | None]] = []
    while words:
        if words[0] == "=" or (words[1:2] == ["="] and (len(words) < 3 or "=" in words[2:4])):
            raise GAPError(f"cannot read {' '.join(words[:3])!r}. Write options as key=value.")
        assigned = words[1:2] == ["="]
        options.append((words[0], ungroup(words[2]) if assigned else None))
        del words[: 3 if assigned else 1]
    return options


def scavenge_options(text: str) -> list[tuple[str, str | None]]:
    """Like `split_options`, for saved strings: their stray braces are passed over."""
    found = (match.groups() for match in _LOOSE_OPTION.finditer(text))
    return [(key, value and value.strip("{}\"' \n")) for key, value in found]


def as_options(options: Mapping[str, Any]) -> str:
    """Write options as ``key=value …``."""
    return " ".join(f"{key}={spelt(value)}" for key, value in options.items())


def spelt(value: Any) -> str:
    """Write a value as QUIP reads it, with every digit of a float."""
    if isinstance(value, bool):
        return "T" if value else "F"
    if isinstance(value, list | tuple):
        return f"{{{' '.join(map(spelt, value))}}}"
    return repr(float(value)) if isinstance(value, float) else str(value)


def to_number(word: str) -> float:
    if not (match := _NUMBER.fullmatch(word)):
        raise ValueError("a number")
    return float(as_python_spells(match))


def to_integer(word: str) -> int:
    if not re.fullmatch(r"[+-]?[0-9]{1,18}", word):
        raise ValueError("a whole number")
    return int(word)


def to_logical(word: str) -> bool:
    spelling = word.lower().strip(".")
    if spelling not in ("t", "true", "f", "false"):
        raise ValueError("T or F")
    return spelling.startswith("t")


def list_of(convert: Callable[[str], Value]) -> Callable[[str], tuple[Value, ...]]:
    """Return a reader of several values, with blanks or commas between them."""

    def convert_all(text: str) -> tuple[Value, ...]:
        return tuple(map(convert, text.replace(",", " ").split() or [""]))

    return convert_all


def to_table(
    convert: Callable[[str], Value], width: int
) -> Callable[[str], dict[str, tuple[Value, ...]]]:
    """Return a reader of ``name:value:…:name:value:…``, with `width` values to a name."""

    def convert_all(text: str) -> dict[str, tuple[Value, ...]]:
        try:
            return convert_words([word.strip() for word in text.strip(": \n").split(":")])
        except ValueError:  # a blank separates too, unless it is within a name
            return convert_words(text.replace(":", " ").split())

    def convert_words(words: list[str]) -> dict[str, tuple[Value, ...]]:
        rows = [words[start : start + width + 1] for start in range(0, len(words), width + 1)]
        if len(words) != (width + 1) * len({row[0] for row in rows if row[0]}):
            raise ValueError(
                f"distinct names, each followed by {width} values, with colons between"
            )
        return {name: tuple(map(convert, values)) for name, *values in rows}

    return convert_all


class Options:
    """Options that are taken one by one, so that whatever is left can be refused.

    Of two values for one option the last holds, with a warning unless they are `saved` in a file.
    """

    def __init__(
        self, given: list[tuple[str, str | None]], aliases: Mapping[str, str], saved: bool = False
    ) -> None:
        self._values: dict[str, str] = {}
        self._known = set(aliases)
        for spelling, value in given:
            key = aliases.get(spelling.lower(), spelling).lower()
            value = "T" if value is None else value
            if not saved and _meaning(earlier := self._values.get(key, value)) != _meaning(value):
                warn(f"{spelling} is given twice, so {earlier} is ignored and {value} used.")
            self._values[key] = value

    def __contains__(self, key: str) -> bool:
        return key.lower() in self._values

    def take(self, key: str, convert: Callable[[str], Value], default: Any = REQUIRED) -> Value:
        """Remove an option and return its value. A ValueError of `convert` says what it must be."""
        self._known.add(key)
        if key not in self:
            if default is REQUIRED:
                unread = self._values.keys() - {name.lower() for name in self._known}
                near = difflib.get_close_matches(key.lower(), unread, n=1, cutoff=0.8)
                advice = f"Is {near[0]!r} a misspelling of it?" if near else "Add it."
                raise GAPError(f"{key} is required. {advice}")
            return default
        text = self._values.pop(key.lower())
        try:
            return convert(text)
        except GAPError:
            raise
        except ValueError as error:
            raise GAPError(f"{key} must be {error}, not {text!r}.") from None

    def ignore(self, keys: Iterable[str], reason: str) -> None:
        """Take any of these options that are left, and say why they have no effect."""
        for key in [key for key in keys if key in self]:
            warn(f"{key}={self._values.pop(key.lower())} is ignored: {reason}")

    def refuse_the_rest(self) -> None:
        for key in self._values:
            raise GAPError(f"unknown or unsupported option {key!r}. {suggest(key, self._known)}")


def _meaning(text: str) -> Any:
    """Return what stays the same in other spellings of a value, such as 1 and 1.0."""
    for convert in (list_of(to_number), to_logical):
        with suppress(ValueError):
            return convert(text)
    return text.split()
