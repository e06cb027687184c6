"""Warnings about what looks like a label or a weight, but plays no part in a fit."""

import re
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from ase_gap._support.errors import abridge, warn
from ase_gap.data.conversion import PENDING
from ase_gap.data.frame_keys import FRAME_WEIGHT, LEARN_CALL, usual_spelling
from ase_gap.data.label_kinds import COLUMNS, WEIGHTS
from ase_gap.data.label_names import candidates, places, words_of
from ase_gap.data.labels import Example

#: What is in the names of labels that are fitted only on request, their kinds and the request.
_OPTIONAL = {
    "hessian": ("hessian", "Noise(hessian=…) (--hessian-noise)"),
    "force_constants": ("hessian", "hessian_key and Noise(hessian=…) (--hessian-noise)"),
    "local_property": ("local_property", "local_property_key (--local-property-key)"),
}
_TENSOR = re.compile(r"stress|virial|(^|_)vir(_|$)|pressure")
_WEIGHT = re.compile(
    r"weight|(energ|force|stress|virial).*(sigma|mask)|(sigma|mask).*(energ|force|stress|virial)"
)
_NOT_FOR_A_FIT = re.compile(
    r"dipole|charge|polari[sz]|molecular|molar|atomic_weight|kp(oin)?t|sigma_?0"
)
_USUAL_UNITS = "ase", "metal", "ev", "ev/a", "ev/ang", "ev/angstrom"


class _Entries:
    """All the names in some frames, each with the first frame that has it and its value there."""

    def __init__(self, examples: Iterable[Example]) -> None:
        self.first: dict[tuple[str, str], tuple[Example, Any]] = {}
        self.fitted: set[str] = set()
        self.weights: set[float] = set()
        for example in examples:
            self.fitted.update(example.labels)
            if LEARN_CALL not in example.atoms.info:
                self.weights.update(example.weights.values())
            for where, entries in places(example.atoms, "forces"):
                for name in entries.keys() - {"numbers", "positions", PENDING}:
                    self.first.setdefault((where, str(name)), (example, entries[name]))

    def numbers_shaped(self, per_atom: bool) -> list[str]:
        """Return the names that hold one real number, or one vector for each atom."""
        return sorted(
            {
                name
                for (_, name), (example, value) in self.first.items()
                if _shape_of(value) == ((len(example.atoms), 3) if per_atom else ())
                and not usual_spelling(name)
            }
        )


def warn_of_unused(examples: Iterable[Example], kinds: Collection[str]) -> None:
    """Warn of kinds of label that are asked for in vain, and of entries that nothing reads."""
    entries = _Entries(examples)
    if set(kinds) != {"local_property"}:
        _warn_of_optional(entries, kinds)
    if "local_property" not in entries.fitted:
        _warn_of_missing(entries, kinds)
    _warn_of_weights(entries)
    for (_, name), (example, value) in entries.first.items():
        if name.lower() in ("unit", "units") and str(value).lower() not in _USUAL_UNITS:
            warn(
                f"{name}={value} in {example.place} is not applied, since it does not say of what. "
                "State the units with --units, or units= in read_frames, and remove that key."
            )


def _shape_of(value: Any) -> tuple[int, ...] | None:
    """Return the shape of real numbers, and None for anything else."""
    if isinstance(value, np.ndarray | np.number | int | float):
        return np.shape(value) if np.asarray(value).dtype.kind in "iuf" else None
    return None


def _warn_of_missing(entries: _Entries, kinds: Collection[str]) -> None:
    """Warn of usual kinds of label that no frame has, and name the entries that may be them."""
    if "energy" in kinds and not entries.fitted & {"energy", "energies"}:
        names = entries.numbers_shaped(per_atom=False)
        others = f"If one of {abridge(names, 12)} is it, name it with energy_key= (--energy-key)."
        warn(
            "there are no energies at all, so the model's will be off by an unknown amount. "
            f"{others if names else 'The frames hold no other single number.'} If that is meant, "
            "switch their noise off."
        )
    if "forces" in kinds and "forces" not in entries.fitted:
        names = entries.numbers_shaped(per_atom=True)
        warn(
            "there are no forces at all, so the fit has far less to learn from. If the frames do "
            "hold forces, name them with forces_key= (--forces-key)."
            + f" They have {abridge(names, 12)}; gradients need --units force=-eV/A."
            * bool(names)
        )
    if "virial" in kinds and "virial" not in entries.fitted:
        for (_, name), (example, value) in sorted(entries.first.items()):
            if _is_unread_tensor(name, value, example):
                warn(
                    f"{name!r} in {example.place} is not fitted. A stress or a virial is 6 or 9 "
                    "numbers for a frame; name it with stress_key= or virial_key= (--stress-key)."
                )
                return


def _is_unread_tensor(name: str, value: Any, example: Example) -> bool:
    """Whether an entry looks like a stress or a virial, but could not be read as one."""
    shape = _shape_of(value)
    is_named_so = _TENSOR.search("_".join(words_of(name))) and not _WEIGHT.search(name.lower())
    if shape is None or not is_named_so:
        return False
    if "pressure" in name.lower() and np.prod(shape) not in (6, 9):  # a note on the run
        return False
    # One that could be read is unused only because its weight is zero.
    return name not in candidates(example.atoms, "stress") | candidates(example.atoms, "virial")


def _warn_of_optional(entries: _Entries, kinds: Collection[str]) -> None:
    """Warn of labels that are fitted only on request, and of a request that finds none."""
    for word, (kind, request) in _OPTIONAL.items():
        found = [
            (name, seen[0])
            for (_, name), seen in sorted(entries.first.items())
            if word in name.lower()
        ]
        if found and kind not in entries.fitted:
            remedy = "Check its shape" if kind in kinds else f"To fit it, give {request}"
            warn(f"{found[0][0]!r} in {found[0][1].place} is not fitted. {remedy}.")
    for kind in {kind for kind, _ in _OPTIONAL.values()} & set(kinds) - entries.fitted:
        warn(f"a sigma is given for the {kind}, but no frame has that label. Check its name.")


def _warn_of_weights(entries: _Entries) -> None:
    if used := entries.weights - {0.0}:
        span = " to ".join(f"{weight:g}" for weight in sorted({min(used), max(used)}))
        warn(
            f"some labels have weights ({span}). As in MACE, a weight multiplies the squared "
            "error, so their sigmas are divided by its root. Remove any that you do not mean."
        )
    unused = sorted(
        {
            name
            for (where, name), (_, value) in entries.first.items()
            if _WEIGHT.search(name.lower()) and not _NOT_FOR_A_FIT.search(name.lower())
            if not isinstance(value, str) and not _is_read(where, usual_spelling(name))
        }
    )
    if unused:
        warn(
            f"{abridge(unused)} is not used. A frame may have {FRAME_WEIGHT}, "
            f"{WEIGHTS['energy']} and the like, or energy_sigma, force_sigma and virial_sigma; "
            "its atoms may have force_atom_sigma and force_mask. Rename it, or remove it."
        )


def _is_read(where: str, key: str | None) -> bool:
    """Whether one of the frames' usual keys is in the place where it is looked for."""
    return bool(key) and where == ("arrays" if key in COLUMNS else "info")
