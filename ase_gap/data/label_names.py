"""Decide, once for a whole data set, under which names its labels are kept."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from numbers import Real
from typing import Any

import numpy as np
from ase import Atoms

from ase_gap._support.errors import GAPError, suggest
from ase_gap.data.hessians import hessian_names
from ase_gap.data.label_kinds import SOURCES, STANDARD_NAMES

_PLURALS = {"energy": "energies", "virial": "virials", "stress": "stresses"}
#: Words that make a name that mentions a label something else.
_BYSTANDER = re.compile(
    r"(^|_)(sigmas?|masks?|std|weights?|units?|per_atom|fermi|kinetic|constants)(_|$)"
)
_LOOSE_BYSTANDER = re.compile(r"fermi|kinetic|cutoff|sigma|weight|unit|peratom|err|band|orbital")
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+")
#: How well a name fits a label: as it stands, with a prefix or a suffix, or in any other way.
_STANDARD, _AFFIXED, _LOOSE = 1, 2, 3
FREE_ENERGY = "free_energy"
#: As the key for the energy: find its name as usual, but do not prefer a free energy to it.
NOT_FREE = ""
#: In eV per atom, how far smearing sets the free energy apart: in the median frame, and in any.
_USUAL_ENTROPY, _MOST_ENTROPY = 0.05, 0.25


@dataclass(frozen=True)
class Choice:
    """The spellings in use for one kind of label, and the candidates passed over."""

    names: tuple[str, ...]
    passed_over: tuple[str, ...]
    rank: int  # 0 if named by the user, 1 if standard, 2 if prefixed or suffixed, 3 if only alike
    doubt: str = ""  # what the user should be told of it

    @property
    def is_guessed(self) -> bool:
        """Whether its name is neither a standard one nor the user's. It then has only one."""
        return self.rank > _STANDARD


def places(atoms: Atoms, source: str) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the dictionaries in which a frame may keep this kind of label."""
    yield "the calculator", getattr(atoms.calc, "results", None) or {}
    yield "info", atoms.info
    if SOURCES[source].per_atom:
        yield "arrays", atoms.arrays


@lru_cache(maxsize=1024)
def words_of(name: str) -> tuple[str, ...]:
    """Return the words of a name such as ``TotEnergy`` or ``REF_forces``, in lower case."""
    return tuple(word.lower() for word in _WORD.findall(name))


def mentions(name: Any, source: str) -> bool:
    """Whether a name could be that of this kind of label, whatever it holds."""
    return _rank_of(name, source) > 0


def candidates(atoms: Atoms, source: str) -> set[str]:
    """Return the names in one frame that could be this kind of label."""
    if SOURCES[source].per_direction:
        return {name for name in hessian_names(atoms) if source in name.lower()}
    return {
        name
        for _, entries in places(atoms, source)
        for name, value in entries.items()
        if (rank := _rank_of(name, source)) and value is not None
        if rank == _STANDARD or _could_hold(source, value, rank)
    }


def choose_names(frames: Sequence[Atoms], keys: Mapping[str, str | None]) -> dict[str, Choice]:
    """Take the user's key, else the standard name, else the one name that fits best.

    Under smearing the forces are those of the free energy, so that goes before a plain energy.
    """
    chosen, gaps = {}, list[float]()
    seen: dict[str, set[str]] = {source: set() for source in keys}
    for atoms in frames:
        for source in keys:
            seen[source] |= candidates(atoms, source)
        gaps += _entropy_per_atom(atoms)
    for source, key in keys.items():
        ranks = {name: _rank_of(name, source) or _LOOSE for name in sorted(seen[source])}
        rank = min(ranks.values(), default=0)
        names = [name for name in ranks if ranks[name] == rank]
        if key:
            _check_present(frames, source, key, list(ranks))
            names, rank = [key], 0
        elif len(names) != 1 and rank != _STANDARD:
            if names and not any(map(keys.get, SOURCES[source].sources)):
                raise GAPError(
                    f"several labels could be the {source}: {', '.join(names)}. "
                    f"Choose one with {source}_key= (--{source.replace('_', '-')}-key)."
                )
            continue
        chosen[source] = Choice(tuple(names), tuple(sorted(ranks.keys() - {*names})), rank)
        if source == "energy" and key is None and rank == _STANDARD and any(gaps):
            chosen[source] = _with_free_energy(chosen[source], gaps)
    return chosen


def keys_as_fitted(
    keys: Mapping[str, str | None], settings: Mapping[str, Any]
) -> dict[str, str | None]:
    """Return the keys that read the kind of energy which a model with these settings learnt."""
    fitted = settings.get("labels", {}).get("energy", [FREE_ENERGY])
    is_open = keys.get("energy", NOT_FREE) is None and FREE_ENERGY not in fitted
    return {**keys, "energy": NOT_FREE} if is_open else dict(keys)


def passed_over_free_energy(frames: Sequence[Atoms], settings: Mapping[str, Any]) -> bool:
    """Whether a model with these settings passed over the free energy of its own frames."""
    is_plain = keys_as_fitted({"energy": None}, settings)["energy"] == NOT_FREE
    return is_plain and any(gap for atoms in frames for gap in _entropy_per_atom(atoms))


def _entropy_per_atom(atoms: Atoms) -> list[float]:
    """Return how far apart its two energies are, if it has both. A lone atom's may be far apart."""
    entries = {key: value for _, stored in places(atoms, "energy") for key, value in stored.items()}
    both: Any = entries.get("energy"), entries.get(FREE_ENERGY)
    if len(atoms) == 0 or not all(isinstance(stored, Real) for stored in both):
        return []
    gap = round(abs(float(both[0] - both[1])) / len(atoms), 8)
    return [gap / 10 if len(atoms) == 1 else gap]


def _with_free_energy(choice: Choice, gaps: Sequence[float]) -> Choice:
    if np.median(gaps) <= _USUAL_ENTROPY and max(gaps) <= _MOST_ENTROPY:
        others = tuple(name for name in choice.passed_over if name != FREE_ENERGY)
        return Choice((FREE_ENERGY, *choice.names), others, choice.rank)
    doubt = (
        f"'energy' and 'free_energy' are up to {max(gaps):.2g} eV/atom apart, which is much for "
        "smearing. 'energy' is used. Name the one that the forces belong to with energy_key= "
        "(--energy-key)."
    )
    return replace(choice, doubt=doubt)


@lru_cache(maxsize=4096)
def _rank_of(name: Any, source: str) -> int:
    """Return how well a name fits a kind of label, or 0 if it does not."""
    if not isinstance(name, str):
        return 0
    spelling, standard = name.lower().replace("-", "_"), STANDARD_NAMES[source]
    if spelling in standard:
        return _STANDARD
    if _BYSTANDER.search(spelling) or _BYSTANDER.search("_".join(words_of(name))):
        return 0
    if any(spelling.startswith(f"{word}_") or spelling.endswith(f"_{word}") for word in standard):
        return _AFFIXED
    alike = (*standard, _PLURALS.get(source, source)) if SOURCES[source].usual else ()
    return _LOOSE * (
        any(word in spelling for word in alike) and not _LOOSE_BYSTANDER.search(spelling)
    )


def _could_hold(source: str, value: Any, rank: int) -> bool:
    """Whether a value has the type and roughly the shape of this kind of label."""
    kind = SOURCES[source]
    # Text is kept as a candidate for the energy, so that "*****" is reported and not skipped.
    if isinstance(value, str):
        return kind.shape(1) == () and not value[:1].isalpha() and rank == _AFFIXED
    values = np.array(value, dtype=object) if isinstance(value, list | tuple) else np.asarray(value)
    if values.dtype.kind in "bUS" or isinstance(value, Mapping):
        return False
    if kind.components == (3,):
        return values.ndim == 2 and values.shape[1] == 3
    if kind.components == (6,):
        return values.shape in ((6,), (9,), (3, 3)) or (rank == _AFFIXED and values.size > 1)
    return kind.per_atom or values.size == 1


def _check_present(frames: Sequence[Atoms], source: str, key: str, found: list[str]) -> None:
    present = {
        str(name) for atoms in frames for _, entries in places(atoms, source) for name in entries
    }
    if key not in present and not (SOURCES[source].per_direction and f"n_{key}" in present):
        advice = suggest(key, found or present - {"numbers", "positions"})
        raise GAPError(f"no frame has the {source} label {key!r}. {advice}")
