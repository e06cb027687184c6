"""The kinds of structure that a run labels, and how the calls are shared among them."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

from ase import Atoms
from numpy.random import Generator

from ase_gap.data.frame_keys import FRAME_WEIGHT
from ase_gap.geometry.copies import geometry_of
from ase_gap.geometry.sameness import Lookalikes
from ase_gap.learning.active import variations
from ase_gap.learning.active.material import Material, is_fit_to_label

COLD, COLD_WAVE = "cold", "cold_wave"
#: The kinds whose forces show a crystal's longest waves, and all that show its phonons.
LONG_WAVES = "long_wave", COLD_WAVE
PHONONS = "vibrating", COLD, *LONG_WAVES
_MOST_UNFIT = 24  # structures, after which a kind is taken not to suit the material
_HEAD_START = 0.3  # below a half, it favours the kinds with small shares


class Recipe(NamedTuple):
    """How one kind of structure is made, and how many of the calls it gets.

    Attributes
    ----------
    make : the function of `variations` that yields them.
    seeds, later : its share of the calls in the first round, and in each later one.
    probe : what a model does with one before it is labelled: "relax", "relax with cell", "md",
        "excite" for setting its normal modes moving, or None.
    temperatures : the least and the greatest for its MD, as shares of the user's.
    under_pressure : whether it is made at each pressure, or only at the lowest.
    weight : that of its labels in a fit. Phonons and elastic constants rest on small forces, which
        the errors of a melt would otherwise drown.
    """

    make: Callable[[Material, Generator], Iterator[Atoms]]
    seeds: float
    later: float
    probe: str | None = None
    temperatures: tuple[float, float] = (1.0, 1.0)
    under_pressure: bool = True
    weight: float = 1.0


def _nothing(material: Material, rng: Generator) -> Iterator[Atoms]:
    return iter(())


#: By the config_type that their frames get.
RECIPES = {
    "perfect": Recipe(variations.perfect, 0.30, 0.01, weight=10),
    "vibrating": Recipe(variations.vibrating, 0.10, 0.0, weight=30),
    "long_wave": Recipe(variations.long_waves, 0.14, 0.0, weight=30),
    COLD: Recipe(variations.supercells, 0.0, 0.02, "excite", weight=100),
    COLD_WAVE: Recipe(variations.thin_cells, 0.0, 0.10, "excite", weight=100),
    "rattled": Recipe(variations.rattled, 0.10, 0.12, "md", (0.15, 1.0)),
    "molten": Recipe(variations.melts, 0.15, 0.36, "md", (0.9, 1.3)),
    "strained": Recipe(variations.strained, 0.20, 0.08, weight=10),
    "surface": Recipe(variations.surfaces, 0.10, 0.10, "relax", under_pressure=False),
    "vacancy": Recipe(variations.vacancies, 0.06, 0.08, "relax"),
    "antisite": Recipe(variations.antisites, 0.06, 0.07, "relax"),
    "mixture": Recipe(variations.mixtures, 0.08, 0.06, "relax with cell", under_pressure=False),
    "interstitial": Recipe(variations.interstitials, 0.03, 0.03, "relax"),
    "isolated": Recipe(variations.isolated, 0.15, 0.0, under_pressure=False),
    "dimer": Recipe(variations.dimers, 0.09, 0.0, under_pressure=False),
    "warm_surface": Recipe(variations.surfaces, 0.0, 0.04, "md", (0.15, 1.0), under_pressure=False),
    "warm_vacancy": Recipe(variations.vacancies, 0.0, 0.03, "md", (0.15, 0.7)),
    "probe": Recipe(_nothing, 0.0, 0.04),
}


def seeds(
    materials: Sequence[Material], count: int, known: Lookalikes, rng: Generator
) -> list[Atoms]:
    """Return up to so many structures, of every kind that suits the materials and not `known`."""
    streams = {name: (atoms for atoms, _ in stream_of(name, materials, rng)) for name in RECIPES}
    shares = {name: recipe.seeds for name, recipe in RECIPES.items()}
    return apportioned(streams, shares, Counter(), count, known)


def stream_of(
    name: str, materials: Sequence[Material], rng: Generator
) -> Iterator[tuple[Atoms, Material]]:
    """Yield one kind's structures, each with its material in turn, if they are fit to label."""
    recipe, lowest, unfit = RECIPES[name], min(one.pressure for one in materials), 0
    suitable = [one for one in materials if recipe.under_pressure or one.pressure == lowest]
    streams = [(recipe.make(material, rng), material) for material in suitable]
    while streams and unfit < _MOST_UNFIT:
        stream, material = streams.pop(0)
        if (atoms := next(stream, None)) is None:
            continue
        streams.append((stream, material))
        if is_fit_to_label(atoms, materials):
            yield atoms, material
        else:
            unfit += 1


def first_of(
    name: str | None, structures: Iterable[Atoms], count: float, known: Lookalikes
) -> list[Atoms]:
    """Return the first so many that are not `known`, which then are, with any new config_type."""
    chosen = []
    for atoms in islice((one for one in structures if known.like(one) is None), math.ceil(count)):
        chosen.append(of_kind(name or atoms.info["config_type"], atoms))
        known.add(atoms)
    return chosen


def of_kind(name: str, atoms: Atoms) -> Atoms:
    """Return the geometry with its config_type, and any weight that goes with that."""
    weight = RECIPES[name].weight if name in RECIPES else 1
    return geometry_of(atoms, config_type=name, **{FRAME_WEIGHT: weight} if weight != 1 else {})


def apportioned(
    streams: Mapping[str, Iterator[Atoms]],
    shares: dict[str, float],
    earlier: Counter[str],
    count: int,
    known: Lookalikes,
) -> list[Atoms]:
    """Draw `count` structures from the `streams`, so that each kind approaches its share.

    The next always comes from the kind with the smallest (number taken + head start) / share, where
    the `earlier` rounds count too. Those that are `known` are passed over, and the rest become
    known.
    """
    taken, chosen = earlier.copy(), list[Atoms]()
    open_kinds = [name for name in streams if shares[name]]
    while open_kinds and len(chosen) < count:
        name = min(open_kinds, key=lambda name: (taken[name] + _HEAD_START) / shares[name])
        chosen += (drawn := first_of(name, streams[name], 1, known))
        taken[name] += 1
        if not drawn:
            open_kinds.remove(name)
    return chosen
