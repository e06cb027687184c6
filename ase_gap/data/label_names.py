"""Decide, once for a whole data set, under which names its labels are kept."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from ase import Atoms

from ase_gap._support.errors import GAPError, suggest
from ase_gap.data.hessians import hessian_names
from ase_gap.data.label_kinds import SOURCES

STANDARD_NAMES = {source: kind.sources[source] for source, kind in SOURCES.items()}
# Names that mention a label without being one.
_BYSTANDER = re.compile(r"(^|_)(sigma|mask|std|weights?|units?|per_atom|fermi|kinetic)(_|$)")


@dataclass(frozen=True)
class Choice:
    """The spellings in use for one kind of label, and the candidates passed over."""

    names: tuple[str, ...]
    passed_over: tuple[str, ...]
    rank: int  # 0 if named by the user, 1 if standard, 2 if prefixed or suffixed


def places(atoms: Atoms, source: str) -> Iterator[tuple[str, Mapping[str, Any]]]:
    """Yield the dictionaries in which a frame may keep this kind of label."""
    yield "the calculator", getattr(atoms.calc, "results", None) or {}
    yield "info", atoms.info
    if SOURCES[source].per_atom:
        yield "arrays", atoms.arrays


def candidates(atoms: Atoms, source: str) -> set[str]:
    """Return the names in one frame that could be this kind of label."""
    if SOURCES[source].per_direction:
        return {name for name in hessian_names(atoms) if source in name.lower()}
    return {
        name
        for _, entries in places(atoms, source)
        for name, value in entries.items()
        if isinstance(name, str) and value is not None and _could_be(source, name, value)
    }


def choose_names(frames: Sequence[Atoms], keys: Mapping[str, str | None]) -> dict[str, Choice]:
    """Take the user's key, else the standard name, else the only prefixed or suffixed one."""
    chosen = {}
    seen: dict[str, set[str]] = {source: set() for source in keys}
    for atoms in frames:
        for source in keys:
            seen[source] |= candidates(atoms, source)
    for source, key in keys.items():
        found = sorted(seen[source])
        standard = [name for name in found if name.lower() in STANDARD_NAMES[source]]
        if key:
            _check_present(frames, source, key, found)
            names, rank = [key], 0
        elif standard:
            names, rank = standard, 1
        elif len(found) == 1:
            names, rank = found, 2
        elif found and not any(map(keys.get, SOURCES[source].sources)):
            raise GAPError(
                f"several labels could be the {source}: {', '.join(found)}. "
                f"Choose one with {source}_key= (--{source.replace('_', '-')}-key)."
            )
        else:
            continue
        chosen[source] = Choice(tuple(names), tuple(sorted({*found} - {*names})), rank)
    return chosen


def _could_be(source: str, name: str, value: Any) -> bool:
    spelling = name.lower().replace("-", "_")
    if spelling in STANDARD_NAMES[source]:
        return True
    affixed = any(
        spelling.startswith(f"{word}_") or spelling.endswith(f"_{word}")
        for word in STANDARD_NAMES[source]
    )
    if not affixed or _BYSTANDER.search(spelling):
        return False
    shape = SOURCES[source].shape
    one_per_frame, one_per_atom = shape(1) == (), shape(1) == (1,)
    # Text is kept as a candidate for the energy, so that "*****" is reported and not skipped.
    if isinstance(value, str):
        return one_per_frame and not value[:1].isalpha()
    return one_per_atom or (np.size(value) == 1) == one_per_frame


def _check_present(frames: Sequence[Atoms], source: str, key: str, found: list[str]) -> None:
    present = {
        str(name) for atoms in frames for _, entries in places(atoms, source) for name in entries
    }
    if key not in present and not (SOURCES[source].per_direction and f"n_{key}" in present):
        advice = suggest(key, found or present - {"numbers", "positions"})
        raise GAPError(f"no frame has the {source} label {key!r}. {advice}")
