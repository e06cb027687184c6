"""Look for wrong units and signs in a sample of the frames, before any time goes into a fit."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from ase_gap._support.errors import GAPError, abridge, warn
from ase_gap._support.threads import serial_blas
from ase_gap.data.bond_lengths import NearestBond, nearest_bond, warn_of_lengths
from ase_gap.data.labels import Example
from ase_gap.data.spool import spread_over
from ase_gap.fitting.cross_check.diagnosis import Slopes, diagnose
from ase_gap.fitting.cross_check.rows import CHECKED, SampleRows
from ase_gap.fitting.cross_check.slope import Slope, slope_between

_SAMPLE_ATOMS, _MOST_ATOMS = 2500, 12_000
_SAMPLE_FRAMES = 16, 100
_FEWEST_IN_GROUP = 6
_VIOLENT = 10  # times the usual force, as in close dimers, which so small a model cannot follow


def cross_check(examples: Sequence[Example]) -> None:
    """Warn of lengths that are not in Å, and of kinds of label that differ by a factor."""
    # Whatever the check cannot evaluate is left to the fit, which says where and why.
    with suppress(GAPError), serial_blas():
        found = [(one, bond) for one in _sample(examples) if (bond := nearest_bond(one))]
        if not found:
            return
        sample, bonds = zip(*found, strict=True)
        if not _lengths_are_sound(sample, bonds):
            return
        usual = np.median([one.given_force for one in sample if one.given_force] or [0])
        calm = [one for one in sample if (one.given_force or 0) <= _VIOLENT * usual]
        if sum(len(one.atoms) for one in calm) <= _MOST_ATOMS:
            _check_factors(calm, float(np.median([bond.length for bond in bonds])))


def _sample(examples: Sequence[Example]) -> list[Example]:
    size = np.mean([len(one.atoms) for one in spread_over(examples, _SAMPLE_FRAMES[0])])
    count = min(np.clip(_SAMPLE_ATOMS / size, *_SAMPLE_FRAMES), 0.8 * _MOST_ATOMS / size)
    return spread_over(examples, max(int(count), 1))


def _lengths_are_sound(sample: Sequence[Example], bonds: Sequence[NearestBond]) -> bool:
    if warn_of_lengths(bonds, ""):
        return False
    files = _groups(sample, _file)
    warned = [warn_of_lengths([bonds[n] for n in files[name]], f" in {name}") for name in files]
    return not any(warned)


def _check_factors(sample: Sequence[Example], bond: float) -> None:
    if len({name for one in sample for name in one.labels if name in CHECKED}) < 2:
        return
    rows = SampleRows(sample, bond)
    groups = _groups(sample, _file) or _groups(sample, lambda one: f"the {one.config_type} frames")
    slopes = {name: _slopes(rows, group) for name, group in groups.items()}
    wrong = [name for name in groups if _wrong(slopes[name])]
    sound = {pair for group in slopes.values() for pair in group if not group[pair].is_off}
    # The fault is that of the whole set, unless some part of it is seen to be free of it.
    is_partial = any(_wrong(slopes[name]) & sound for name in wrong)
    if not is_partial and _wrong(overall := _slopes(rows, range(len(sample)))):
        warn("{}. {}".format(*diagnose(overall, sample)))
        return
    places = defaultdict(list)
    for name in wrong:
        places[diagnose(slopes[name], [sample[index] for index in groups[name]])].append(name)
    for (fault, remedy), names in places.items():
        warn(
            f"in {abridge(names, 3)}, {fault}. {remedy} `ase-gap convert` can apply that to one "
            "file alone."
        )


def _slopes(rows: SampleRows, frames: Sequence[int]) -> Slopes:
    """Regress the energies and virials on what the forces imply, and if need be on each other."""
    by_kind = {kind: rows.of(kind, frames) for kind in CHECKED}
    found: dict[tuple[str, str], Slope] = {}
    for source, target in (("forces", "energy"), ("forces", "virial"), ("virial", "energy")):
        if len(found) < 2 and (slope := slope_between(by_kind[source], by_kind[target])):
            found[source, target] = slope
    return found


def _wrong(slopes: Slopes) -> set[tuple[str, str]]:
    return {pair for pair, slope in slopes.items() if slope.is_off}


def _file(example: Example) -> str:
    return re.sub(r"(, )?frame \d+$", "", example.place)


def _groups(sample: Sequence[Example], key: Callable[[Example], str]) -> dict[str, list[int]]:
    """Return the indices of the groups that are large enough to judge, if there are several."""
    groups = defaultdict(list)
    for index, example in enumerate(sample):
        groups[key(example)].append(index)
    return {
        name: members
        for name, members in groups.items()
        if _FEWEST_IN_GROUP <= len(members) < len(sample)
    }
