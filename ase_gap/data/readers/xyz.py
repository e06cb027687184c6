"""Extended XYZ, a frame at a time. Whatever is unusual is checked, and then left to ASE."""

import io
import re
from collections.abc import Callable, Generator, Iterator
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import all_properties
from ase.data import atomic_numbers
from ase.stress import full_3x3_to_voigt_6_stress

from ase_gap._support.errors import GAPError, located, warn
from ase_gap._support.text import open_lines, refuse_decimal_comma, with_e_exponents
from ase_gap.data.readers.records import labelled
from ase_gap.data.readers.xyz_header import parse_header

_PLAIN_COLUMNS = "species:S:1:pos:R:3"
_WITH_FORCES = f"{_PLAIN_COLUMNS}:forces:R:3"
_BARE_NUMBER = re.compile(r"\s*[-+]?\d*\.\d+([eEdD][-+]?\d+)?\s*")
_LABEL_COLUMN = re.compile(r"force|energ|^pos$", re.IGNORECASE)
_LOGICAL = {"t": "T", "true": "T", "1": "T", "f": "F", "false": "F", "0": "F"}
_CANONICAL_COLUMNS = {"species": "species", "pos": "pos", "positions": "pos"}


HeaderParser = Callable[[str], dict[str, Any]]


def xyz_frames(
    name: str, header: HeaderParser = parse_header, respell: Callable[[str], str] | None = None
) -> Generator[Atoms, None, None]:
    """Yield the frames. A dialect has its own `header`, and may `respell` each atom's line."""
    with open_lines(name) as lines:
        yield from _frames(name, enumerate(lines, start=1), header, respell)


def _frames(
    name: str,
    lines: Iterator[tuple[int, str]],
    header: HeaderParser,
    respell: Callable[[str], str] | None,
) -> Iterator[Atoms]:
    index, guessed = 0, False
    for number, first in lines:
        if not first.strip(" \t\n\x1a\xa0"):
            continue
        with located(f"frame {index}"):
            if not first.strip().isdecimal() or len(first.strip()) > 12:
                raise GAPError(
                    f"line {number}: expected a number of atoms, not {first.strip()[:60]!r}."
                    + " Check the atom count of the frame before." * (index > 0)
                )
            count = int(first)
            body = [line for _, (_, line) in zip(range(count + 1), lines, strict=False)]
            if respell:
                body[1:] = map(respell, body[1:])
            if _is_bare_energy_and_forces(body):
                body[0], guessed = f"Properties={_WITH_FORCES} energy={body[0].strip()}\n", True
            atoms = _frame(count, body, number, header)
        if not body[-1].endswith("\n"):
            warn(f"{name}: the last line has no newline, so its last number may be cut short.")
        yield atoms
        index += 1
    if guessed:
        warn(
            f"{name} does not name its columns. The number above the atoms is taken for the "
            "energy, and the last three columns for the forces. Such files are often in "
            "kcal/mol, which --units energy=kcal/mol,length=angstrom converts."
        )


def _is_bare_energy_and_forces(body: list[str]) -> bool:
    """Whether a frame has one real number for its comment and seven columns, as sGDML's have."""
    return len(body) > 1 and bool(_BARE_NUMBER.fullmatch(body[0])) and len(body[1].split()) == 7


def _frame(count: int, body: list[str], first_line: int, header: HeaderParser) -> Atoms:
    """Build a frame from its header and its atoms' lines, mending them only if that fails."""
    if not body:
        raise GAPError(f"line {first_line}: the file ends here. Complete or remove the frame.")
    with located(f"line {first_line + 1}"):
        info = header(body[0].strip())
        columns = _columns(info.get("Properties", _PLAIN_COLUMNS))
        if "Properties" not in info and count and (width := len("".join(body[1:2]).split())) > 4:
            raise GAPError(
                f"the atoms have {width} columns, but this line does not say what they hold. For "
                f"positions and forces, add Properties={_WITH_FORCES} to it."
            )
    info["Properties"] = ":".join(f"{name}:{kind}:{width}" for name, kind, width in columns)
    kinds = "".join(kind * width for _, kind, width in columns)
    if (
        len(body) > count
        and "L" not in kinds
        and all(len(row.split()) == len(kinds) for row in body[1:])
    ):
        try:  # most frames need no mending
            usual = _build_usual(dict(info), columns, body[1:]) if count else None
            return _checked(usual or _build(dict(info), body[1:]), first_line)
        except (ValueError, KeyError) as error:
            if isinstance(error, GAPError):
                raise
    rows = []
    for number, line in enumerate(body[1:], start=first_line + 2):
        with located(f"line {number}"):
            rows.append(_mended(line, columns, kinds, count))
    if len(body) <= count:
        raise GAPError(
            f"line {first_line + len(body)}: the file ends after {len(rows)} of the frame's "
            f"{count} atoms. Complete or remove the frame."
        )
    try:
        return _checked(_build(info, rows), first_line)
    except GAPError:
        raise
    except Exception as error:
        raise GAPError(
            f"line {first_line + 1}: a key or a column has the wrong type or size. Mend it."
        ) from error


def _build_usual(
    info: dict[str, Any], columns: list[tuple[str, str, int]], rows: list[str]
) -> Atoms | None:
    """Build what ASE would, several times faster, if there are only numbers and common labels."""
    names = [name for name, _, _ in columns[2:]]
    special = {*all_properties, "charge", "Z", "move_mask", "initial_charges", "numbers", "symbols"}
    if (
        columns[:2] != [("species", "S", 1), ("pos", "R", 3)]
        or any(kind != "R" for _, kind, _ in columns[2:])
        or not special.intersection(info) <= {"energy", "free_energy", "stress"}
        or not special.intersection(names) <= {"forces"}
    ):
        return None
    words = [row.split() for row in rows]
    table = np.array([row[1:] for row in words], dtype=float)
    del info["Properties"]
    results: dict[str, Any] = {
        name: info.pop(name) for name in ("energy", "free_energy", "stress") if name in info
    }
    if "stress" in results:
        results["stress"] = full_3x3_to_voigt_6_stress(results["stress"])
    pbc, lattice = info.pop("pbc", "Lattice" in info), info.pop("Lattice", np.zeros((3, 3)))
    numbers = [atomic_numbers[row[0].capitalize()] for row in words]
    atoms = Atoms(numbers=numbers, positions=table[:, :3], cell=lattice.T, pbc=pbc, info=info)
    start = 3
    for name, _, width in columns[2:]:
        values = table[:, start if width == 1 else slice(start, start + width)].copy()
        (results if name == "forces" else atoms.arrays)[name] = values
        start += width
    return labelled(atoms, **results)


def _build(info: dict[str, Any], rows: list[str]) -> Atoms:
    from ase.io.extxyz import read_xyz  # takes half a second to import

    try:
        text = io.StringIO(f"{len(rows)}\n.\n{''.join(rows)}")
        return next(read_xyz(text, 0, properties_parser=lambda line: info))
    except (AssertionError, AttributeError, IndexError, OverflowError, TypeError) as error:
        raise ValueError(error) from error


def _columns(properties: str) -> list[tuple[str, str, int]]:
    fields = properties.split(":")
    columns = [
        (_CANONICAL_COLUMNS.get(name.lower(), name), kind.upper(), int(width))
        for name, kind, width in zip(fields[::3], fields[1::3], fields[2::3], strict=False)
        if kind.upper() in ("R", "I", "S", "L") and re.fullmatch("[1-9][0-9]{0,4}", width)
    ]
    names = {name for name, _, _ in columns}
    if (
        3 * len(names) != len(fields)
        or ("pos", "R", 3) not in columns
        or not names & {"species", "Z"}
    ):
        raise GAPError(
            f"cannot use Properties={properties[:80]}. It must be distinct name:type:count "
            f"triples, among them {_PLAIN_COLUMNS}."
        )
    return columns


def _mended(line: str, columns: list[tuple[str, str, int]], kinds: str, count: int) -> str:
    words = line.split()
    if len(words) != len(kinds):
        if len(words) == 1 and words[0].isdecimal():
            raise GAPError(f"another frame starts here, but this one declares {count} atoms.")
        advice = "Declare them all." if len(words) > len(kinds) else "It may be cut short."
        raise GAPError(
            f"it has {len(words)} columns, but Properties declares {len(kinds)}. {advice}"
        )
    names = (name for name, _, width in columns for _ in range(width))
    return " ".join(map(_mended_word, words, kinds, names)) + "\n"


def _mended_word(word: str, kind: str, column: str) -> str:
    try:
        if kind == "L":
            return _LOGICAL[word.lower().strip(".")]
        if kind == "R":
            return repr(float(with_e_exponents(word)))
        if kind == "I":
            return str(int(word))
        if column == "species":
            atomic_numbers[word.capitalize()]
        return word
    except (KeyError, ValueError):
        refuse_decimal_comma(word)
        expected = {"L": "T or F", "R": "a number", "I": "a whole number", "S": "an element"}[kind]
        raise GAPError(
            f"{word[:40]!r} in the column {column} is not {expected}. Mend it."
        ) from None


def _checked(atoms: Atoms, first_line: int) -> Atoms:
    masked = np.asarray(atoms.arrays.get("force_mask", False), dtype=bool)
    columns = {"pos": atoms.positions, **atoms.arrays, **getattr(atoms.calc, "results", {})}
    for name, values in columns.items():
        per_atom = np.ndim(values) > 0 and name != "stress" and _LABEL_COLUMN.search(name)
        if per_atom and values.dtype.kind == "f" and not np.isfinite(values).all():
            bad = ~np.isfinite(values).reshape(len(atoms), -1).all(axis=1)
            if "force" in name.lower() and masked.shape == bad.shape:
                bad &= ~masked
            if bad.any():
                raise GAPError(
                    f"line {first_line + 2 + bad.argmax()}: the column {name} holds NaN or "
                    "infinity. Recalculate or remove the frame."
                )
    return atoms
