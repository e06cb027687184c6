"""Stillinger-Weber parameters from LAMMPS's file format."""

import re
from typing import Any

from ase_gap._support.atomic import PathLike
from ase_gap._support.errors import GAPError
from ase_gap._support.text import text_of

_COLUMNS = ("epsilon", "sigma", "a", "lambda", "gamma", "cos_theta0", "A", "B", "p", "q", "tol")


def read_lammps_sw(path: PathLike) -> dict[str, Any]:
    """Return the `pairs` and `triplets` of `StillingerWeber.from_tables`.

    An entry is "centre A B" and eleven numbers. Pairs, and the decay of each bond of a
    triplet, come from the entries "centre A A".
    """
    words = re.sub("#.*", "", text_of(path)).split()
    width = 3 + len(_COLUMNS)
    try:
        entries = {
            tuple(entry[:3]): dict(zip(_COLUMNS, map(float, entry[3:]), strict=True))
            for entry in (words[start : start + width] for start in range(0, len(words), width))
        }
    except ValueError:
        raise GAPError("each entry must be 3 elements and 11 numbers. Mend the file.") from None
    pairs: dict[str, Any] = {}
    triplets: dict[str, Any] = {}
    for (centre, first, second), entry in entries.items():
        bonds = [entries.get((centre, end, end)) for end in (first, second)]
        if not bonds[0] or not bonds[1]:
            raise GAPError(f"entries for the bonds of {centre} {first} {second} are missing.")
        if entry["tol"] or bonds[0]["gamma"] != bonds[1]["gamma"]:
            raise GAPError(
                f"{centre} {first} {second} has a tol, or bonds of unlike gamma. Neither is "
                "supported; run this potential through one of ASE's LAMMPS calculators."
            )
        angular = {key: entry[key] for key in ("epsilon", "lambda", "cos_theta0")}
        name = "-".join([centre, *sorted([first, second])])
        _record(triplets, name, angular | {"gamma": bonds[0]["gamma"]})
        if first == second:
            radial = {key: entry[key] for key in ("epsilon", "sigma", "a", "A", "B", "p", "q")}
            _record(pairs, "-".join(sorted([centre, first])), radial)
    return {"pairs": pairs, "triplets": triplets}


def _record(table: dict[str, Any], name: str, parameters: dict[str, float]) -> None:
    if table.setdefault(name, parameters) != parameters:
        raise GAPError(
            f"the two orders of {name} have different parameters, so the energy would depend "
            "on how atoms are numbered. Make them equal."
        )
