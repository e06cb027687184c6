"""Warn of frames whose charge or spin differs, since a model sees only elements and positions."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from numbers import Real

from ase import Atoms

from ase_gap._support.errors import abridge, warn
from ase_gap.data.label_names import words_of
from ase_gap.data.labels import Example

CHARGE_NAME = re.compile(r"(ref_)?((total|tot|net)_?)?charge")
_SPIN = re.compile(r"(ref_)?((total|tot)_?)?(spin|(spin_?)?mult(iplicity)?)")


def warn_of_mixed_states(examples: Iterable[Example], sees_charge: bool = False) -> None:
    """Warn of different charges if the model is blind to them, and of spins for one formula.

    A frame that gives no charge is neutral. Spins are expected to differ from formula to formula.
    """
    charges: dict[float, str] = {}
    spins: dict[tuple[str, str], dict[float, str]] = defaultdict(dict)
    charge_key = ""
    for example in examples:
        charge_key, charge = next(_stated(example.atoms, CHARGE_NAME), (charge_key, 0.0))
        charges.setdefault(charge, example.place)
        for key, spin in _stated(example.atoms, _SPIN):
            spins[key, example.atoms.get_chemical_formula()].setdefault(spin, example.place)
    found = [
        *[(charge_key, charges)] * (not sees_charge),
        *((key, states) for (key, _), states in spins.items()),
    ]
    if varying := {key: places for key, places in found if len(places) > 1}:
        listed = (
            f"{key} is " + abridge([f"{value:g} in {place}" for value, place in places.items()], 3)
            for key, places in varying.items()
        )
        warn(
            f"the frames are in different electronic states: {'; '.join(listed)}. The model sees "
            "only elements and positions, so it averages over states that those do not tell "
            "apart. Fit one model for each state, unless the atoms themselves imply it."
            + " With charges=True (--charges), one model fits all charges."
            * (charge_key in varying)
        )


def _stated(atoms: Atoms, name: re.Pattern[str]) -> Iterator[tuple[str, float]]:
    for key, value in atoms.info.items():
        if isinstance(value, Real) and name.fullmatch("_".join(words_of(str(key)))):
            yield key, round(float(value), 2) + 0.0
