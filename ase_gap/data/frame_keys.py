"""The keys that say how a frame's labels count: its config_type, sigmas, masks and weights."""

from functools import lru_cache
from typing import Any

import numpy as np
from ase import Atoms

from ase_gap._support.errors import GAPError
from ase_gap._support.options import non_negative
from ase_gap.data.label_kinds import COLUMNS, OWN_SIGMAS, WEIGHTS
from ase_gap.data.label_names import words_of

#: The key for the weight of a whole frame, which multiplies those of its sources.
FRAME_WEIGHT = "config_weight"
#: In the info of a frame that `learn` has made, weighted and screened, so no user is to blame.
LEARN_CALL = "learn_call"
KEYS = "config_type", FRAME_WEIGHT, *WEIGHTS.values(), *OWN_SIGMAS, *COLUMNS
_SINGULAR = {"energies": "energy", "stresses": "stress", "stress": "stress"}


def _plain(name: str) -> str:
    """Return what is left of a name without its case, its separators and its plurals."""
    words = [_SINGULAR.get(word, word.removesuffix("s")) for word in words_of(name)]
    return "".join(words[1:] if words[:1] == ["config"] and words[-1] == "weight" else words)


_BY_PLAIN_NAME = {_plain(key): key for key in KEYS}


@lru_cache(maxsize=1024)
def usual_spelling(name: Any) -> str | None:
    """Return which of KEYS a name spells, such as ``Config-Type`` or GPUMD's ``Weight``."""
    return _BY_PLAIN_NAME.get(_plain(name)) if isinstance(name, str) else None


def respellings(atoms: Atoms) -> list[tuple[dict[str, Any], str, Any]]:
    """Return the entries that a frame lacks under their usual keys: the place, key and value."""
    found = []
    for entries in (atoms.info, atoms.arrays):
        first: dict[str, str] = {}
        for name in entries:
            if not (key := usual_spelling(name)) or (
                key.endswith("weight") and entries is atoms.arrays
            ):
                continue
            if first.setdefault(key, name) != name and not np.array_equal(
                entries[first[key]], entries[name]
            ):
                raise GAPError(f"{first[key]} and {name} mean the same, but differ. Keep one.")
        found += [
            (entries, key, entries[name]) for key, name in first.items() if key not in entries
        ]
    return found


def weight_of(atoms: Atoms, source: str) -> float:
    """Return the weight of one source's squared errors in a frame, as MACE and GPUMD give it."""
    keys = [key for key in (FRAME_WEIGHT, WEIGHTS.get(source)) if key and key in atoms.info]
    return float(np.prod([non_negative(key, atoms.info[key]) for key in keys])) if keys else 1.0
