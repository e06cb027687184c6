"""Get sound results from any ASE calculator, whatever it wraps."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import CalculationFailed, PropertyNotImplementedError


def labels_from(calculator: Any, atoms: Atoms, with_stress: bool = True) -> dict[str, Any]:
    """Return a calculator's energy, forces and, if it has one for these atoms, stress."""
    asked, results = atoms.copy(), dict[str, Any]()
    asked.constraints, asked.calc = [], calculator
    # The stress comes first, since what works it out has the rest too, and not the reverse.
    with suppress(PropertyNotImplementedError):
        results |= {"stress": stress_of(asked)} if with_stress and asked.pbc.all() else {}
    return results | energy_and_forces(asked)


def stress_of(atoms: Atoms) -> Any:
    """Return the stress, or raise PropertyNotImplementedError if there is no true one."""
    stress = _unless_blank(atoms.get_stress, atoms.calc)
    # With ISIF = 1, VASP gets only the trace right.
    settings = (getattr(member, "int_params", {}) for member in calculators_in(atoms.calc))
    if stress is None or any(member.get("isif") == 1 for member in settings):
        raise PropertyNotImplementedError("this calculation gives no stress")
    return stress


def energy_and_forces(atoms: Atoms) -> dict[str, Any]:
    """Return the forces and the energy whose gradient they are, unless they did not converge."""
    if (forces := _unless_blank(atoms.get_forces, atoms.calc)) is None:
        forces = atoms.get_forces()
    try:
        energy = atoms.get_potential_energy(force_consistent=True)
    except (PropertyNotImplementedError, TypeError):
        energy = atoms.get_potential_energy()
    for member in calculators_in(atoms.calc):  # ASE's Vasp raises no error of its own
        converged = getattr(member, "converged", None)
        if isinstance(converged, bool | np.bool_) and not converged and _results_of(member):
            raise CalculationFailed(
                f"{type(member).__name__} did not converge. Allow it more iterations, and have it "
                "move no atoms (for VASP, nsw=0)"
            )
    return {"forces": forces, "energy": energy}


def calculators_in(calculator: Any) -> Iterator[Any]:
    """Yield a calculator, and once each all that it sums or wraps, at any depth."""
    waiting, seen = [calculator], set()
    while waiting:
        if id(found := waiting.pop()) in seen:
            continue
        seen.add(id(found))
        if isinstance(found, list | tuple | dict):
            members = found.values() if isinstance(found, dict) else found
            waiting += filter(_is_calculator, members)
        elif _is_calculator(found) or hasattr(type(found), "get_properties"):  # as ASE's Mixer has
            if _is_calculator(found):
                yield found
            held = getattr(found, "__dict__", {}).values()
            waiting += (member for member in held if not isinstance(member, Atoms))


def _is_calculator(value: Any) -> bool:
    return hasattr(type(value), "get_potential_energy") and not isinstance(value, Atoms)


def _results_of(calculator: Any) -> Any:
    return results if isinstance(results := getattr(calculator, "results", {}), Mapping) else {}


def _unless_blank(getter: Callable[[], Any], calculator: Any) -> Any:
    """Return what a getter gives, or None if a result that is None has tripped it.

    ASE's Vasp stores that for a stress that it lacks, which ASE's own wrappers cannot bear. It is
    removed, so that the other results can be had with no new calculation.
    """
    try:
        return getter()
    except (AssertionError, AttributeError, TypeError):
        every = map(_results_of, calculators_in(calculator))
        blanks = [(stored, name) for stored in every for name in stored if stored[name] is None]
        if not blanks:
            raise
    for results, name in blanks:
        results.pop(name, None)
    return None
