"""What the data say of any sound structure: how low its energy and how close its atoms can be."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms, units
from ase.data import covalent_radii

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.elements import compositions
from ase_gap._support.errors import GAPError, located
from ase_gap._support.threads import ordered_map
from ase_gap.baselines.charge_potential import charges_in
from ase_gap.baselines.learnt_charges import LearntCharges
from ase_gap.data.labels import Example
from ase_gap.data.spool import spread_over
from ase_gap.fitting.fence.building import fence_for, novelty_in_thresholds
from ase_gap.geometry.copies import bare
from ase_gap.geometry.molecules import bonds_of, molecules_of
from ase_gap.geometry.shaking import shaken
from ase_gap.geometry.total_charge import stated_charge
from ase_gap.model import GAPModel
from ase_gap.potential import predict

_MOST_FRAMES, _MOST_ATOMS, _FEWEST_FRAMES = 300, 15_000, 10
_LONGEST_CONTACT = 6.0  # Å
_NUDGE = 0.01  # Å
_FEWEST_ATOMS_FOR_HEAT, _SOFTEST = 8, 0.35
_HOTTEST, _COLDEST_RUN = 8000.0, 300.0  # K
_SURELY_BONDED, _SURELY_APART = 1.25, 1.35  # times the summed covalent radii
#: What a warm frame may lose by ordering, as a liquid does when it freezes:
_LATENT_HEAT, _MOST_LATENT_HEAT = 3.0, 0.4  # times kT, and in eV per atom
_AT_REST = 0.05  # eV/Å


class Frame(NamedTuple):
    """A frame of the data as the model sees it.

    Attributes
    ----------
    energy : in eV per atom.
    temperature : in K, at which its forces would be typical. It is 0 for a few atoms.
    latent_heat : how much more than its 3/2 kT it might lose by ordering, in eV per atom.
    """

    place: str
    config_type: str
    atoms: Atoms
    energy: float
    temperature: float
    latent_heat: float

    @property
    def relaxed_energy(self) -> float:
        """Its energy less the 3/2 kT that it would lose by relaxing, in eV per atom."""
        return self.energy - 1.5 * units.kB * self.temperature


class Landmarks:
    """What a sample of the data tells about the ground that a model should know.

    It uses no labels, so any structures that are typical of the training set will do.

    Attributes
    ----------
    frames : the sample.
    distances : for each two atomic numbers in ascending order, the distances between such atoms.
    """

    def __init__(self, model: GAPModel, examples: Sequence[Example], threads: int) -> None:
        self.model = model
        sample = spread_over(examples, _MOST_FRAMES)
        affordable = len(sample) * _MOST_ATOMS // sum(len(one.atoms) for one in sample)
        sample = spread_over(sample, max(affordable, _FEWEST_FRAMES))
        self.frames = _as_frames(model, sample, threads)
        self.numbers = np.unique(np.concatenate([frame.atoms.numbers for frame in self.frames]))
        found = defaultdict(list)
        for example in spread_over(examples, 1000):
            for pair, distances in (
                example.neighbours(_LONGEST_CONTACT).distances_by_elements().items()
            ):
                # A histogram needs only so many, and the shortest must stay among them.
                found[pair].append(np.sort(distances)[:: 1 + len(distances) // 5000])
        self.distances = {pair: np.concatenate(parts) for pair, parts in found.items()}
        self._yardstick = model.fence or fence_for(model, examples, {}, threads, floors=False)

    def floor(self, numbers: Ints, charge: float | None = None) -> float | None:
        """Return the lowest energy per atom that the data suggest for this composition.

        That is the lower convex hull of the frames' energies, less the 3/2 kT that the frames on
        it would lose by relaxing. It is None for a composition that no mixture of frames has.
        For a model with learnt charges, the total `charge` is part of the composition.
        """
        if (shares := self._on_the_hull(numbers, charge)) is None:
            return None
        return float(shares @ [frame.relaxed_energy for frame in self.frames])

    def latent_heat(self, numbers: Ints, charge: float | None = None) -> float:
        """Return how far a sound structure may lie below the `floor`, in eV per atom.

        That is nothing if the floor rests on frames at rest, and most if it rests on a melt. But a
        frame at rest may be of a metastable phase, so a warm one counts too if it relaxes lower.
        """
        if (shares := self._on_the_hull(numbers, charge)) is None:
            return _MOST_LATENT_HEAT
        relaxed = [frame.relaxed_energy for frame in self.frames]
        lowest: Any = self._on_the_hull(numbers, charge, relaxed)
        of_ordering = shares @ [frame.latent_heat for frame in self.frames]
        return float(np.clip((shares - lowest) @ relaxed, of_ordering, _MOST_LATENT_HEAT))

    def _on_the_hull(
        self, numbers: Ints, charge: float | None, energies: Sequence[float] = ()
    ) -> Floats | None:
        """Return each frame's share in the mixture of lowest energy that has this composition."""
        from scipy.optimize import linprog  # slow to import

        fractions = compositions([numbers, *(f.atoms.numbers for f in self.frames)], self.numbers)
        if isinstance(charges_in(self.model), LearntCharges):
            of_frames = ((stated_charge(f.atoms) or 0.0) / len(f.atoms) for f in self.frames)
            fractions = np.column_stack([fractions, [(charge or 0.0) / len(numbers), *of_frames]])
        energies = energies or [frame.energy for frame in self.frames]
        mixture = linprog(energies, A_eq=fractions[1:].T, b_eq=fractions[0])
        return mixture.x if mixture.success and np.isin(numbers, self.numbers).all() else None

    def shortest(self, pair: tuple[int, int]) -> float:
        """Return the shortest distance, in Å, that the data or the covalent radii vouch for."""
        bond = float(covalent_radii[list(pair)].sum())
        return min(float(self.distances[pair].min()), bond) if pair in self.distances else bond

    def novelty(self, atoms: Atoms) -> float:
        """Return how far out a structure's most novel atom is, where the data reach to 1."""
        return novelty_in_thresholds(self._yardstick, atoms)

    @cached_property
    def hot(self) -> float:
        """A temperature, in K, a little above that of the hottest tenth of the data.

        For molecules it is a little above the median, since enough heat would rightly break them.
        """
        warm = [frame.temperature for frame in self.frames if frame.temperature] or [0.0]
        usual = float(np.quantile(warm, 0.5 if self.is_molecular else 0.9))
        return max(_COLDEST_RUN, round(1.1 * usual, -2))

    @cached_property
    def is_molecular(self) -> bool:
        """Whether the data are of separate molecules, whose bonds are hardly ever in doubt."""
        atoms = in_molecules = bonds = doubtful = 0
        for frame in self.frames:
            sure = len(bonds_of(frame.atoms, _SURELY_BONDED))
            bonds += sure
            doubtful += len(bonds_of(frame.atoms, _SURELY_APART)) - sure
            atoms += len(frame.atoms)
            in_molecules += len(frame.atoms) * (sure > 0 and molecules_of(frame.atoms) is not None)
        return in_molecules > 0.9 * atoms and doubtful < 0.02 * bonds

    def has_sound_molecules(self, frame: Frame) -> bool:
        """Whether a frame is of separate molecules, none of them caught in a reaction."""
        atoms = frame.atoms
        clear = bonds_of(atoms, _SURELY_BONDED) == bonds_of(atoms, _SURELY_APART)
        return clear and frame.temperature <= self.hot and molecules_of(atoms) is not None


def _as_frames(model: GAPModel, sample: Sequence[Example], threads: int) -> list[Frame]:
    """Take each frame's temperature from kT = ⟨F²⟩ / ⟨∂²E/∂x²⟩.

    The curvature is along one random direction, and can be small by chance. So no frame counts as
    much softer than the typical one.
    """
    found = np.array(list(ordered_map(partial(_measure, model), sample, threads)))
    energies, squares, curvatures = found.T
    typical = np.median(curvatures[curvatures > 0]) if (curvatures > 0).any() else np.inf
    temperatures = squares / np.maximum(curvatures, _SOFTEST * typical) / units.kB
    temperatures = np.where(is_measured := curvatures != 0, temperatures.clip(0, _HOTTEST), 0)
    latent_heats = np.where(
        is_measured,
        np.minimum(_LATENT_HEAT * units.kB * temperatures, _MOST_LATENT_HEAT),
        _MOST_LATENT_HEAT * (squares > _AT_REST**2),
    )
    return [
        Frame(one.place, one.config_type, bare(one.atoms), *values)
        for one, *values in zip(sample, energies, temperatures, latent_heats, strict=True)
    ]


def _measure(model: GAPModel, example: Example) -> tuple[float, float, float]:
    """Return the energy per atom, ⟨F²⟩ and the curvature. The last is 0 for a few atoms."""
    atoms, curvature = example.atoms, 0.0
    with located(example.place):
        here = predict(model, atoms)
    if len(atoms) >= _FEWEST_ATOMS_FOR_HEAT:
        nudged = shaken(atoms, _NUDGE, np.random.default_rng(0))
        step = nudged.positions - atoms.positions
        with suppress(GAPError):  # a molecule may have come apart
            work = np.sum((here.forces - predict(model, nudged).forces) * step)
            curvature = work / np.sum(step**2)
    return here.energy / len(atoms), float(np.mean(here.forces**2)), curvature
