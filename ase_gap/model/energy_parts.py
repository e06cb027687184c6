"""Split a model's energy into e0, its terms, its fence and its baselines."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from ase import Atoms

from ase_gap.potential import Potential, predict

if TYPE_CHECKING:
    from ase_gap.model.gap_model import GAPModel


class EnergyPart(NamedTuple):
    """One part of a structure's energy.

    `level` is 0 for the model itself, 1 for its baseline, and so on. `energy` is in eV.
    """

    level: int
    name: str
    energy: float


def energy_parts(model: "GAPModel", atoms: Atoms) -> list[EnergyPart]:
    """Evaluate each part by itself, from the top level down."""

    def parts_of(potential: Potential, level: int) -> Iterator[tuple[int, str, Potential]]:
        if gap := next((one for one in model.levels() if one is potential), None):
            yield level, "e0", replace(gap.only([]), e0=gap.e0)
            yield from ((level, term.display_name, gap.only([term])) for term in gap.terms)
            if gap.fence:
                yield level, "fence", replace(gap.only([]), fence=gap.fence)
            level += 1
        elif not potential.below():
            yield level, potential.summary(), potential
        for below in potential.below():
            yield from parts_of(below, level)

    return [
        EnergyPart(level, name, predict(part, atoms).energy)
        for level, name, part in parts_of(model, 0)
    ]
