"""Decide, once for a whole data set, under which names its labels are kept."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from ase import Atoms

from ase_gap.errors import GAPError, suggest

STANDARD_NAMES = {
    "energy": ("energy",),
    "forces": ("forces", "force"),
    "virial": ("virial",),
    "stress": ("stress",),
    "energies": ("energies", "local_energy"),
}
#: Per-atom energies are no observable, so they are read only when asked for.
USUAL_KINDS = ("energy", "forces", "virial", "stress")
# Names that mention a label without being one.
_BYSTANDER = re.compile(r"(^|_)(sigma|mask|std|weights?|units?|per_atom|fermi|kinetic)(_|$)")


@dataclass(frozen=True)
class Choice:
    """The spellings in use for one kind of label, and the candidates passed over."""

    names: tuple[str, ...]
    passed_over: tuple[str, ...]
    rank: int  # 0 if named by the user, 1 if standard, 2 if prefixed or suffixed


def places(atoms: Atoms, kind: str) -> Iterator[tuple[str, Mapping[str, Any]]]:
    """Yield the dictionaries in which a frame may keep this kind of label."""
    yield "the calculator", getattr(atoms.calc, "results", None) or {}
    yield "info", atoms.info
    if kind in ("forces", "energies"):
        yield "arrays", atoms.arrays


def candidates(atoms: Atoms, kind: str) -> set[str]:
    """Return the names in one frame that could be this kind of label."""
    return {
        name
        for _, entries in places(atoms, kind)
        for name, value in entries.items()
        if isinstance(name, str) and value is not None and _could_be(kind, name, value)
    }


def choose_names(frames: Sequence[Atoms], keys: Mapping[str, str | None]) -> dict[str, Choice]:
    """Take the user's key, else the standard name, else the only prefixed or suffixed one."""
    chosen = {}
    seen: dict[str, set[str]] = {kind: set() for kind in keys}
    for atoms in frames:
        for kind in keys:
            seen[kind] |= candidates(atoms, kind)
    for kind, key in keys.items():
        found = sorted(seen[kind])
        standard = [name for name in found if name.lower() in STANDARD_NAMES[kind]]
        sibling = {"virial": "stress", "stress": "virial"}.get(kind, kind)
        if key:
            _check_present(frames, kind, key, found)
            names, rank = [key], 0
        elif standard:
            names, rank = standard, 1
        elif len(found) == 1:
            names, rank = found, 2
        elif found and not keys.get(sibling):
            raise GAPError(
                f"several labels could be the {kind}: {', '.join(found)}. "
                f"Choose one with {kind}_key= (--{kind}-key)."
            )
        else:
            continue
        chosen[kind] = Choice(tuple(names), tuple(sorted({*found} - {*names})), rank)
    return chosen


def _could_be(kind: str, name: str, value: Any) -> bool:
    spelling = name.lower().replace("-", "_")
    if spelling in STANDARD_NAMES[kind]:
        return True
    affixed = any(
        spelling.startswith(f"{word}_") or spelling.endswith(f"_{word}")
        for word in STANDARD_NAMES[kind]
    )
    if not affixed or _BYSTANDER.search(spelling):
        return False
    # Text is kept as a candidate for the energy, so that "*****" is reported and not skipped.
    if isinstance(value, str):
        return kind == "energy" and not value[:1].isalpha()
    return kind == "energies" or (np.size(value) == 1) == (kind == "energy")


def _check_present(frames: Sequence[Atoms], kind: str, key: str, found: list[str]) -> None:
    present = {
        str(name) for atoms in frames for _, entries in places(atoms, kind) for name in entries
    }
    if key not in present:
        advice = suggest(key, found or present - {"numbers", "positions"})
        raise GAPError(f"no frame has the {kind} label {key!r}. {advice}")
