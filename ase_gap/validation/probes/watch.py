"""Follow one probe as it goes, and judge whether it has fallen into a hole."""

from dataclasses import dataclass, field

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols

from ase_gap.geometry.copies import bare
from ase_gap.geometry.molecules import bonds_of
from ase_gap.geometry.neighbours import neighbours_within
from ase_gap.geometry.total_charge import stated_charge
from ase_gap.model.fence import leans
from ase_gap.validation.probes.landmarks import Landmarks
from ase_gap.validation.trial_calculator import prediction_of

#: In eV per atom: how far below the data's floor a hole begins, and how far below its start the
#: floor of a composition that the data lack is put.
_DEPTH, _BELOW_THE_START = 0.1, 0.5
#: Several elements may rightly go lower: an alloy by ordering, and molecules by condensing.
_DEPTH_FOR_MIXTURES = 0.1
_UNKNOWN = 1.5  # the novelty beyond which the data vouch for no fall or reaction
_ASTRAY = 4.0  # the novelty beyond which a hole is likely
_COLLAPSED = 0.65  # of the shortest distance that the data vouch for
_BOND_MADE, _BONDED, _BOND_BROKEN = 1.1, 1.3, 1.7  # times the summed covalent radii


@dataclass
class Outcome:
    """What one probe tried and found.

    Attributes
    ----------
    kind : the name of its kind of probe.
    title : what it started from.
    progress : how far it had gone at each look, in ps, steps, relative volume or Å.
    energies : at each look, in eV per atom above the data's floor. For a dimer, in eV above two
        lone atoms.
    fence_energies : the fence's share of those.
    n_leaning : at how many looks some atom leaned on the fence.
    novelty : how far out it went, where the data reach to 1.
    hole : what went wrong, if it found a hole.
    obstacle : why the model could not run it, if so.
    doubtful : its structure that is most worth labelling.
    trail : its structure at each look, but for those with collapsed atoms.
    """

    kind: str
    title: str
    progress: list[float] = field(default_factory=list)
    energies: list[float] = field(default_factory=list)
    fence_energies: list[float] = field(default_factory=list)
    n_leaning: int = 0
    novelty: float = 0.0
    hole: str | None = None
    obstacle: str | None = None
    doubtful: Atoms | None = None
    trail: list[Atoms] = field(default_factory=list)

    @property
    def has_strayed(self) -> bool:
        """Whether it went far from the data, with no fence to push it back."""
        return self.novelty > _ASTRAY and not any(self.fence_energies)


class Watch:
    """Looks at a structure now and then while a probe moves it, and fills in the `outcome`.

    A hole is an energy well below the data's floor. For a probe whose atoms `move_freely` it is
    also a pair of atoms that collapse, or molecules that react where the model knows nothing.
    """

    def __init__(
        self, landmarks: Landmarks, outcome: Outcome, start: Atoms, move_freely: bool
    ) -> None:
        self._landmarks, self.outcome = landmarks, outcome
        self._floor = landmarks.floor(start.numbers, stated_charge(start))
        self._latent_heat = landmarks.latent_heat(start.numbers, stated_charge(start))
        self._is_mixture = len(set(start.numbers)) > 1 or landmarks.is_molecular
        self._limits: dict[tuple[int, int], float] = {}
        self._bonds: set[tuple[int, int]] | None = None
        if move_freely:
            pairs = [(a, b) for a in set(start.numbers) for b in set(start.numbers) if a <= b]
            self._limits = {pair: _COLLAPSED * landmarks.shortest(pair) for pair in pairs}
            for pair, distance in self._too_close(start):  # its start is no fault of the model's
                self._limits[pair] = _COLLAPSED * distance
            self._bonds = bonds_of(start, _BONDED) if landmarks.is_molecular else None
        self._last_sound = bare(start)

    def look(self, progress: float, atoms: Atoms, *, in_passing: bool = False) -> bool:
        """Record the atoms as they are now, and return whether they have fallen into a hole.

        Atoms that are too close `in_passing`, as after an optimiser's long step, are no hole yet.
        """
        outcome, found, novelty = self.outcome, prediction_of(atoms), self._landmarks.novelty(atoms)
        if self._floor is None:  # the data lack this composition, so its start must serve
            self._floor = found.energy / len(atoms) - _BELOW_THE_START
        height = found.energy / len(atoms) - self._floor
        outcome.progress.append(progress)
        outcome.energies.append(height)
        outcome.fence_energies.append(found.fence_energy / len(atoms))
        outcome.n_leaning += leans(found)
        if (collapse := self._collapse(atoms)) and (height < 0 or not in_passing):
            self.end_in(collapse)
            return True
        if collapse:
            return False
        self._last_sound = bare(atoms)
        outcome.trail.append(self._last_sound)
        if novelty >= outcome.novelty:
            outcome.novelty, outcome.doubtful = novelty, self._last_sound
        if hole := self._reaction(atoms, novelty) or self._fall(-height, novelty):
            self.end_in(hole)
        return hole is not None

    def end_in(self, hole: str) -> None:
        """Record a hole, with the last structure before it that a reference could still label."""
        self.outcome.hole, self.outcome.doubtful = hole, self._last_sound

    def _fall(self, depth: float, novelty: float) -> str | None:
        allowed = _DEPTH + self._latent_heat * (novelty <= _UNKNOWN)
        if depth <= allowed + _DEPTH_FOR_MIXTURES * self._is_mixture:
            return None
        return f"the energy fell {depth:.2f} eV/atom below anything that the data suggest"

    def _collapse(self, atoms: Atoms) -> str | None:
        for pair, distance in self._too_close(atoms):
            return f"{pair_name(pair)} atoms collapsed to {distance:.2f} Å"
        return None

    def _too_close(self, atoms: Atoms) -> list[tuple[tuple[int, int], float]]:
        reach = max(self._limits.values(), default=0.1)
        close = neighbours_within(atoms, reach).distances_by_elements()
        shortest = ((pair, float(np.min(distances))) for pair, distances in close.items())
        return [(pair, r) for pair, r in shortest if r < self._limits.get(pair, 0)]

    def _reaction(self, atoms: Atoms, novelty: float) -> str | None:
        if self._bonds is None or novelty <= _UNKNOWN:
            return None
        made = bonds_of(atoms, _BOND_MADE) - self._bonds
        for verb, bonds in ("formed", made), ("broke", self._bonds - bonds_of(atoms, _BOND_BROKEN)):
            if bonds:
                name = pair_name(sorted(atoms.numbers[list(min(bonds))]))
                return f"a {name} bond {verb}, in surroundings that the data do not cover"
        return None


def pair_name(numbers: tuple[int, int] | list[int]) -> str:
    return "-".join(chemical_symbols[number] for number in numbers)
