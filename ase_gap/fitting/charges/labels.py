"""The labels that only charges can learn: total charges, dipoles and reference charges."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from ase import Atoms

from ase_gap._support.arrays import Floats
from ase_gap._support.errors import GAPError, abridge, located, suggest, warn
from ase_gap.data.electronic_states import CHARGE_NAME
from ase_gap.data.label_names import places, words_of
from ase_gap.data.labels import Example
from ase_gap.fitting.request import Request
from ase_gap.fitting.running.fingerprint import order_weights
from ase_gap.geometry.cell import survey
from ase_gap.geometry.copies import geometry_of
from ase_gap.geometry.total_charge import TOTAL_CHARGE, total_charge

DIPOLE, CHARGES = "dipole", "charges"
#: In a lesson's `info`, the (3, 3) projector on the directions along which its dipole counts.
DIPOLE_DIRECTIONS = "dipole_directions"
_NAMES = {DIPOLE: re.compile(r"dipoles?"), CHARGES: re.compile(r"charges?")}
_NO_LABEL = {"initial", "gap", "born", "weight", "sigma", "config", "std"}
_LEAST_VACUUM = 4.0  # Å
_SAME_CHARGE = 0.1  # e, for reference charges, which files round


@dataclass(frozen=True)
class ChargeLabels:
    """What the frames say of their charges.

    Attributes
    ----------
    keys : the names of the dipoles and of the reference charges, for those that there are.
    counts : how many frames have each of those in a form that can be used.
    totals : the lowest and the highest total charge, in e.
    """

    keys: dict[str, str]
    counts: dict[str, int]
    totals: tuple[float, float]

    @classmethod
    def find(cls, examples: Sequence[Example], request: Request) -> Self:
        """Choose the names and read every frame, so that any fault is found before the fit."""
        given = {DIPOLE: request.dipole_key, CHARGES: request.charges_key}
        chosen = {kind: _key_of(kind, key, examples) for kind, key in given.items()}
        blank = cls({kind: key for kind, key in chosen.items() if key}, {}, (0.0, 0.0))
        counts, totals, unbalanced = dict.fromkeys(blank.keys, 0), [], []
        for lesson in map(blank.lesson, examples):
            info, arrays = lesson.atoms.info, lesson.atoms.arrays
            totals.append(info[TOTAL_CHARGE])
            for kind in counts:
                counts[kind] += kind in info or kind in arrays
            if CHARGES in arrays and abs(arrays[CHARGES].sum() - totals[-1]) > _SAME_CHARGE:
                unbalanced.append(lesson.place)
        if unbalanced:
            warn(
                f"the charges {blank.keys[CHARGES]!r} do not add up to the total charge in "
                f"{abridge(unbalanced, 3)}. Set info['total_charge'], or leave them out with "
                "charges_key='' (--charges-key '')."
            )
        return replace(blank, counts=counts, totals=(min(totals), max(totals)))

    @property
    def summary(self) -> str:
        lowest, highest = self.totals
        parts = [
            f"total charges from {lowest:g} to {highest:g}"
            if any(self.totals)
            else "all frames neutral"
        ]
        parts += [
            f"{kind} of {self.counts[kind]} frames, from {key!r}" for kind, key in self.keys.items()
        ]
        return f"For the charges: {'; '.join(parts)}."

    def lesson(self, example: Example) -> Example:
        """Return the example with a bare frame, which holds just these labels, by plain names."""
        atoms = example.atoms
        with located(example.place):
            frame = geometry_of(atoms, **{TOTAL_CHARGE: _total_of(atoms)})
            dipole = _label(atoms, self.keys.get(DIPOLE, ""), (3,))
            if dipole is not None and (directions := dipole_directions(atoms)).any():
                frame.info |= {DIPOLE: dipole, DIPOLE_DIRECTIONS: directions}
            if (charges := _label(atoms, self.keys.get(CHARGES, ""), (len(atoms),))) is not None:
                frame.arrays[CHARGES] = charges
        return replace(example, atoms=frame)

    def sums(self, examples: Iterable[Example]) -> list[float]:
        """Return a number for each frame that changes with these labels, for a checkpoint."""
        frames = (self.lesson(example).atoms for example in examples)
        rows = (
            np.r_[
                atoms.info[TOTAL_CHARGE], atoms.info.get(DIPOLE, ()), atoms.arrays.get(CHARGES, ())
            ]
            for atoms in frames
        )
        return [round(float(row @ order_weights(len(row))), 8) for row in rows]


def label_errors(lesson: Atoms, charges: Floats) -> dict[str, Floats]:
    """Return by how much (N,) charges miss a lesson's dipole and reference charges, if any."""
    errors = {}
    if DIPOLE in lesson.info:
        missed = charges @ lesson.positions - lesson.info[DIPOLE]
        errors[DIPOLE] = lesson.info[DIPOLE_DIRECTIONS] @ missed
    if CHARGES in lesson.arrays:
        errors[CHARGES] = charges - lesson.arrays[CHARGES]
    return errors


def dipole_directions(atoms: Atoms) -> Floats:
    """Return the projector on the directions along which Σ q r has one value.

    They are the open ones, and those periodic ones along which the atoms, where they are given,
    leave a vacuum between their images.
    """
    _, inverse, heights, _ = survey(np.array(atoms.cell), np.array(atoms.pbc), 1.0)
    gaps = (1 - np.ptp(atoms.positions @ inverse, axis=0)) * heights
    normals = inverse[:, ~atoms.pbc | (gaps > _LEAST_VACUUM)]
    return normals @ np.linalg.pinv(normals)


def _total_of(atoms: Atoms) -> float:
    """Return the total charge, and refuse one that stands under a name which is not read."""
    total = total_charge(atoms)
    for name, value in atoms.info.items():
        is_number = isinstance(value, int | float | np.number)
        if is_number and CHARGE_NAME.fullmatch("_".join(words_of(str(name)))) and value != total:
            raise GAPError(f"its charge is given as {name}={value:g}. Rename that {TOTAL_CHARGE}.")
    return total


def _key_of(kind: str, given: str | None, examples: Sequence[Example]) -> str | None:
    """Return the user's key, else the plain name, else the one name that mentions this kind."""
    if given == "":
        return None
    present, likely = set[str](), set[str]()
    for example in examples:
        for where, entries in places(example.atoms, "forces"):
            names = [name for name in entries if isinstance(name, str)]
            present.update(names)
            is_in_place = where != ("info" if kind == CHARGES else "arrays")
            likely.update(name for name in names if is_in_place and _mentions(name, kind))
    if given is not None and given not in present:
        raise GAPError(f"no frame has the {kind} {given!r}. {suggest(given, likely or present)}")
    if given is None and len(likely) > 1 and kind not in likely:
        raise GAPError(
            f"several labels could be the {kind}: {', '.join(sorted(likely))}. Choose one with "
            f"{kind}_key= (--{kind}-key), or none with ''."
        )
    return given or (kind if kind in likely else next(iter(likely), None))


def _mentions(name: str, kind: str) -> bool:
    return any(map(_NAMES[kind].fullmatch, words := words_of(name))) and not _NO_LABEL & {*words}


def _label(atoms: Atoms, key: str, shape: tuple[int]) -> Floats | None:
    """Return a frame's entry of this name, from its arrays, its calculator or its info."""
    sources = atoms.arrays, getattr(atoms.calc, "results", None) or {}, atoms.info
    value: Any = next((entries[key] for entries in sources if key in entries), None)
    if value is None:
        return None
    try:
        values = np.array(value, dtype=float).reshape(shape)
    except (TypeError, ValueError):
        values = np.full(shape, np.nan)
    if not np.isfinite(values).all():
        raise GAPError(
            f"the label {key!r} must be {shape[0]} finite numbers. Mend it or remove it."
        )
    return values
