"""A record of what a potential gave, by which to recognise it later."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from ase import Atoms

from ase_gap._support.arrays import Floats
from ase_gap._support.errors import located
from ase_gap._support.spec import Spec
from ase_gap.potential import Potential, predict

_PROBE_TOLERANCE = 1e-6  # eV per atom and eV/Å


@dataclass(frozen=True, eq=False)
class Probe(Spec, stored_as="probe"):
    """A structure, with the energy and forces that the baseline gave it."""

    numbers: np.ndarray
    positions: Floats
    cell: Floats
    pbc: np.ndarray
    tags: np.ndarray
    charges: Floats
    magmoms: Floats
    energy: float = 0.0
    forces: Any = None

    @classmethod
    def of(cls, potential: Potential, atoms: Atoms) -> Self:
        blank = cls(
            numbers=atoms.get_atomic_numbers(),
            positions=atoms.get_positions(),
            cell=atoms.cell.array.copy(),
            pbc=atoms.get_pbc(),
            tags=atoms.get_tags(),
            charges=atoms.get_initial_charges(),
            magmoms=atoms.get_initial_magnetic_moments(),
        )
        result = predict(potential, blank.atoms)
        return replace(blank, energy=result.energy, forces=result.forces)

    @property
    def atoms(self) -> Atoms:
        extras = {"tags": self.tags, "charges": self.charges, "magmoms": self.magmoms}
        present = {name: values for name, values in extras.items() if values.any()}
        return Atoms(self.numbers, self.positions, cell=self.cell, pbc=self.pbc, **present)

    def mismatch(
        self, potential: Potential, energy_slack: float = 0.0, force_slack: float = 0.0
    ) -> str | None:
        """Say how `potential` differs from the recorded one, if by more than the slack."""
        result = predict(potential, self.atoms)
        energy_gap = abs(result.energy - self.energy) / len(self.numbers)
        force_gap = np.abs(result.forces - self.forces).max()
        if max(energy_gap - energy_slack, force_gap - force_slack) < _PROBE_TOLERANCE:
            return None
        return (
            f"on the probe structure it gives {result.energy:.6f} eV where {self.energy:.6f} eV "
            f"was recorded, and its forces differ by up to {force_gap:.2g} eV/Å"
        )


@dataclass(frozen=True, eq=False)
class ModelProbe(Probe, stored_as="model_probe"):
    """A probe of a model's own terms. It is taken anew whenever those change."""


def probes_of(potential: Potential, frames: Iterable[tuple[str, Atoms]]) -> tuple[Probe, ...]:
    """Record the potential on a few of the named frames, which between them hold every element.

    For each element it takes the frame with the most elements, and then the most atoms.
    """
    best: dict[int, tuple[tuple[int, int], str, Atoms]] = {}
    for place, atoms in frames:
        numbers = set(atoms.numbers.tolist())
        richness = len(numbers), min(len(atoms), 100)
        for number in numbers:
            if number not in best or richness > best[number][0]:
                best[number] = richness, place, atoms
    probes = []
    for place, atoms in {place: atoms for _, place, atoms in best.values()}.items():
        with located(place):
            probes.append(Probe.of(potential, atoms))
    return tuple(probes)
