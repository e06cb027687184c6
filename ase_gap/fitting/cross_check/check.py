"""Look for wrong units and signs in a sample of the frames, and name the units that would do."""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import product

import numpy as np

from ase_gap._support.errors import GAPError, abridge, warn
from ase_gap._support.threads import serial_blas
from ase_gap.data.checks import NearestBond, nearest_bond, warn_of_lengths
from ase_gap.data.labels import Example
from ase_gap.data.spool import spread_over
from ase_gap.data.units import parse_unit
from ase_gap.fitting.cross_check.rows import CHECKED, SampleRows
from ase_gap.fitting.cross_check.slope import Slope, slope_between

_SAMPLE_ATOMS, _MOST_ATOMS = 2500, 12_000
_SAMPLE_FRAMES = 16, 100
_FEWEST_IN_GROUP = 6
_VIOLENT = 10  # times the usual force, as in close dimers, which so small a model cannot follow
#: Slopes by their source and their target.
Slopes = Mapping[tuple[str, str], Slope]

#: The units of energies and forces that people's files have, the most common first.
_SYSTEMS = (
    "",
    "force=-eV/A",
    "energy=hartree,force=hartree/bohr",
    "energy=hartree",
    "force=hartree/bohr",
    "energy=Ry",
    "force=Ry/bohr",
    "energy=Ry,force=Ry/bohr",
    "energy=hartree,force=-hartree/bohr",
    "force=-hartree/bohr",
    "energy=eV/atom",
    "energy=kcal/mol",
    "force=kcal/mol/A",
    "energy=kJ/mol",
    "force=kJ/mol/A",
    "energy=meV",
    "force=meV/A",
    "force=hartree/A",
    "force=eV/bohr",
    "energy=-eV",
)
_PRESSURES = ["eV/A^3", "GPa", "kbar", "bar", "hartree/bohr^3", "Ry/bohr^3"]
_ENERGIES = ["eV", "eV/atom", "hartree", "Ry", "kcal/mol"]
_KINDS = {"energy": "energy", "force": "forces", "stress": "virial", "virial": "virial"}
_SLACK = np.log(1.3)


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
        warn("{}. {}".format(*_diagnose(overall, sample)))
        return
    places = defaultdict(list)
    for name in wrong:
        places[_diagnose(slopes[name], [sample[index] for index in groups[name]])].append(name)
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


def _diagnose(slopes: Slopes, frames: Sequence[Example]) -> tuple[str, str]:
    """Return a clause on what disagrees in these frames, and sentences on the remedy."""
    tensor = "stress" if any(one.given_stress is not None for one in frames) else "virial"
    plurals = {"energy": "energies", "forces": "forces"}
    plurals["virial"] = "stresses" if tensor == "stress" else "virials"
    guesses = _guesses(slopes, tensor, frames)
    clauses = []
    for (source, target), slope in slopes.items():
        if slope.is_off:
            # A known unit gives the factor more exactly than the regression does.
            factor = guesses[0][1][source, target] if guesses else slope.estimate
            clauses.append(
                f"the {plurals[target]} {_compared(factor)} what the {plurals[source]} imply"
            )
    if not guesses:
        return ", and ".join(clauses), "Check their units, and state them with --units."
    first, *others = (text for text, _ in guesses[:2])
    remedy = f"The likely cure is --units {first}, or units={first!r} in read_frames."
    if "force=-" in first:
        remedy += " That takes the forces for gradients."
    return ", and ".join(clauses), remedy + "".join(f" Else try {text}." for text in others)


def _compared(factor: float) -> str:
    if np.isclose(factor, -1):
        return "have the opposite sign to"
    size = f"{abs(factor):.0f}" if abs(factor) >= 100 else f"{abs(factor):.3g}"
    if abs(factor) < 0.2:
        size = f"1/{1 / abs(factor):.3g}"
    return f"are {size} times" if factor > 0 else f"have the opposite sign, and are -{size} times"


def _guesses(
    slopes: Slopes, tensor: str, frames: Sequence[Example]
) -> list[tuple[str, dict[tuple[str, str], float]]]:
    """Return the simplest values of --units that explain all the slopes, with their factors."""
    usual, *others = _PRESSURES + _ENERGIES if tensor == "stress" else _ENERGIES + _PRESSURES
    signed = [f"-{usual}", *(sign + unit for unit in others for sign in ("", "-"))]
    tensors = [""]
    if any("virial" in pair for pair in slopes):
        tensors += [f"{tensor}={unit}" for unit in signed]
    n_atoms = float(np.mean([len(one.atoms) for one in frames]))
    volume = float(np.mean([one.atoms.cell.volume for one in frames])) or 1.0
    found = []
    for (i, system), (j, tensor_unit) in product(enumerate(_SYSTEMS), enumerate(tensors)):
        text, sizes = (
            ",".join(filter(None, [system, tensor_unit])),
            dict.fromkeys(_KINDS.values(), 1.0),
        )
        for quantity, unit in (entry.split("=") for entry in text.split(",") if entry):
            sizes[_KINDS[quantity]] = parse_unit(quantity, unit).factor(n_atoms, volume)
        factors = {pair: sizes[pair[0]] / sizes[pair[1]] for pair in slopes}
        misses = [slopes[pair].distance_to(factors[pair]) for pair in slopes]
        # A slope that is not off is no evidence against 1, however loosely it is known.
        agreeing = [factors[pair] == 1 and not slopes[pair].is_off for pair in slopes]
        if all(fine or miss < _SLACK for fine, miss in zip(agreeing, misses, strict=True)):
            missed = sum(miss for fine, miss in zip(agreeing, misses, strict=True) if not fine)
            found.append((bool(i) + bool(j) + (i + j) / 50 + missed, text, factors))
    found.sort(key=lambda guess: guess[0])
    return [(text, factors) for cost, text, factors in found if cost < found[0][0] + 0.5]
