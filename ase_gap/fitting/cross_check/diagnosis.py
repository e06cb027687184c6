"""Name the units that would explain the factors between the kinds of label."""

from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np

from ase_gap.data.labels import Example
from ase_gap.data.units import parse_unit
from ase_gap.fitting.cross_check.slope import Slope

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


def diagnose(slopes: Slopes, frames: Sequence[Example]) -> tuple[str, str]:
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
