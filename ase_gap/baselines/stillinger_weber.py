"""The Stillinger-Weber potential, with parameters from tables or from LAMMPS's file."""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.atomic import PathLike
from ase_gap._support.compiled import compiled
from ase_gap._support.elements import check_known, symbol, symbols_of, type_table
from ase_gap._support.errors import GAPError, located
from ase_gap._support.options import finite, freeze, positive
from ase_gap._support.text import text_of
from ase_gap.geometry.neighbours import Structure
from ase_gap.potential import Potential, PotentialCalculator, Tally

_PAIR_KEYS = ("epsilon", "sigma", "a", "A", "B", "p", "q")
_TRIPLET_KEYS = ("epsilon", "lambda", "gamma", "cos_theta0")
_COLUMNS = ("epsilon", "sigma", "a", "lambda", "gamma", "cos_theta0", "A", "B", "p", "q", "tol")


class StillingerWeber(PotentialCalculator):
    """The potential of Stillinger and Weber, Phys. Rev. B 31, 5262 (1985), by default for Si.

    With s = r / σ, and over bonds with s < a::

        E = Σ_pairs ε A (B s^-p - s^-q) exp(1 / (s - a))
          + Σ_i Σ_j<k ε λ exp(γ / (s_ij - a) + γ / (s_ik - a)) (cos θ_jik - cos θ₀)²

    The options are named after these symbols, with `epsilon` in eV and `sigma` in Å. Atoms of any
    other element than `element` are refused. For several, use `from_tables` or `from_lammps`.
    """

    def __init__(
        self,
        *,
        element: str = "Si",
        epsilon: float = 2.1683,
        sigma: float = 2.0951,
        a: float = 1.8,
        A: float = 7.049556277,
        B: float = 0.6022245584,
        p: float = 4.0,
        q: float = 0.0,
        lambda_: float = 21.0,
        gamma: float = 1.2,
        cos_theta0: float = -1 / 3,
    ) -> None:
        name = symbol(element)
        pair = dict(zip(_PAIR_KEYS, (epsilon, sigma, a, A, B, p, q), strict=True))
        triplet = dict(zip(_TRIPLET_KEYS, (epsilon, lambda_, gamma, cos_theta0), strict=True))
        super().__init__(
            StillingerWeberPotential({f"{name}-{name}": pair}, {f"{name}-{name}-{name}": triplet})
        )

    @classmethod
    def from_tables(
        cls,
        *,
        pairs: Mapping[str, Mapping[str, float]],
        triplets: Mapping[str, Mapping[str, float]],
    ) -> Self:
        """Make the potential for several elements. Every combination needs its entry.

        Parameters
        ----------
        pairs : for each "A-B", a dictionary of epsilon, sigma, a, A, B, p and q.
        triplets : for each "centre-A-B", one of epsilon, lambda, gamma and cos_theta0.
        """
        calculator = cls.__new__(cls)
        potential = StillingerWeberPotential(pairs, triplets)
        potential.check_combinations(potential.elements)
        PotentialCalculator.__init__(calculator, potential)
        return calculator

    @classmethod
    def from_lammps(cls, path: PathLike) -> Self:
        """Read a parameter file of LAMMPS's ``pair_style sw``, in metal units."""
        with located(str(path)):
            return cls.from_tables(**_read_lammps_sw(path))


@dataclass(frozen=True)
class StillingerWeberPotential(Potential, stored_as="stillinger_weber"):
    """The potential behind `StillingerWeber`.

    Its parameters are kept under "A-B" for pairs, and under "centre-A-B" for triplets. QUIP's
    files may lack some, and then a structure whose elements would need them is refused.
    """

    pairs: Mapping[str, Mapping[str, float]]
    triplets: Mapping[str, Mapping[str, float]]

    is_local: ClassVar[Any] = True

    def __post_init__(self) -> None:
        self._settle(
            pairs=_checked(self.pairs, _PAIR_KEYS, 2),
            triplets=_checked(self.triplets, _TRIPLET_KEYS, 3),
        )

    def summary(self) -> str:
        return f"StillingerWeber({' '.join(self.elements)})"

    def reach_among(self, numbers: Ints) -> float:
        return self._longest_bond

    @cached_property
    def _longest_bond(self) -> float:
        return max(pair["a"] * pair["sigma"] for pair in self.pairs.values())

    @cached_property
    def elements(self) -> list[str]:
        return sorted({name for key in (*self.pairs, *self.triplets) for name in key.split("-")})

    @cached_property
    def _tables(self) -> tuple[Ints, Floats, Floats]:
        """The type of each atomic number, and the parameters of pairs and of triplets by type."""
        return (
            type_table(self.elements),
            _table(self.pairs, self.elements, 2),
            _table(self.triplets, self.elements, 3),
        )

    def check_elements(self, numbers: Ints) -> None:
        check_known(numbers, self._tables[0], "this StillingerWeber", self.elements)
        if self._has_gaps:
            self.check_combinations(symbols_of(numbers))

    @cached_property
    def _has_gaps(self) -> bool:
        return any(np.isnan(table).any() for table in self._tables[1:])

    def check_combinations(self, elements: Sequence[str]) -> None:
        """Raise unless there are parameters for every pair and triplet of these elements."""
        for entries, size in ((self.pairs, 2), (self.triplets, 3)):
            for key in (key for key in _keys(elements, size) if key not in entries):
                raise GAPError(f"Stillinger-Weber has no parameters for {key}. Add them.")

    def add_to(self, tally: Tally, structure: Structure) -> None:
        by_number, pairs, triplets = self._tables
        types = by_number[structure.numbers]
        near = structure.neighbours(self._longest_bond)
        bonds = (near.offsets, types, types[near.neighbour], near.vectors, near.distances)
        gradient = tally.pair_gradient(near)
        tally.add_atom_energies(_evaluate(pairs, triplets, *bonds, gradient))


def _checked(entries: Mapping[str, Mapping[str, float]], keys: tuple[str, ...], size: int) -> Any:
    """Return entries with all of `keys`, named with their last two elements in order."""
    checked: dict[str, dict[str, float]] = {}
    for name, entry in entries.items():
        with located(f"Stillinger-Weber parameters of {name}"):
            elements = [symbol(part) for part in str(name).split("-")]
            if len(elements) != size:
                raise GAPError(f"name {size} elements, as in {'-'.join(['Si'] * size)!r}.")
            if set(entry) != set(keys):
                raise GAPError(f"give exactly {', '.join(keys)}, not {', '.join(entry)}.")
            canonical = "-".join(elements[:-2] + sorted(elements[-2:]))
            if canonical in checked:
                raise GAPError("they are given twice, in two orders. Keep one.")
            checked[canonical] = {
                key: (positive if key in ("sigma", "a", "gamma") else finite)(key, entry[key])
                for key in keys
            }
    if not checked:
        raise GAPError("Stillinger-Weber needs parameters for both pairs and triplets.")
    return freeze(checked)


def _keys(elements: Sequence[str], size: int) -> Iterator[str]:
    for names in itertools.product(elements, repeat=size):
        yield "-".join([*names[:-2], *sorted(names[-2:])])


def _table(entries: Mapping[str, Mapping[str, float]], elements: list[str], size: int) -> Floats:
    missing = dict.fromkeys(next(iter(entries.values())), np.nan)
    rows = [list(entries.get(key, missing).values()) for key in _keys(elements, size)]
    return np.array(rows).reshape(*[len(elements)] * size, -1)


@compiled
def _evaluate(
    pairs: Floats,
    triplets: Floats,
    offsets: Ints,
    types: Ints,
    end_types: Ints,
    vectors: Floats,
    r: Floats,
    gradient: Floats,
) -> Floats:
    """Return the atoms' energies, and add ∂E/∂(pair vector) to `gradient`."""
    energies = np.zeros(len(types))
    decay, decay_slope = np.zeros(len(r)), np.zeros(len(r))  # 1 / (s - a); 0 past the cutoff
    for i in range(len(types)):
        for j in range(offsets[i], offsets[i + 1]):
            epsilon, sigma, a, A, B, p, q = pairs[types[i], end_types[j]]
            s = r[j] / sigma
            if s >= a:
                continue
            decay[j] = 1 / (s - a)
            decay_slope[j] = -(decay[j] ** 2) / sigma
            repulsion, attraction = B * s**-p, s**-q
            half = 0.5 * epsilon * A * np.exp(decay[j])
            energy = half * (repulsion - attraction)
            slope = energy * decay_slope[j] + half * (q * attraction - p * repulsion) / r[j]
            energies[i] += energy
            for axis in range(3):
                gradient[j, axis] += slope * vectors[j, axis] / r[j]

            for k in range(offsets[i], j):
                if decay[k] == 0:
                    continue
                strength, lambda_, gamma, cosine0 = triplets[types[i], end_types[j], end_types[k]]
                cosine = 0.0
                for axis in range(3):
                    cosine += vectors[j, axis] * vectors[k, axis] / (r[j] * r[k])
                radial = strength * lambda_ * np.exp(gamma * (decay[j] + decay[k]))
                energy = radial * (cosine - cosine0) ** 2
                by_cosine = 2 * radial * (cosine - cosine0)
                energies[i] += energy
                for this, other in ((j, k), (k, j)):
                    along = energy * gamma * decay_slope[this] - by_cosine * cosine / r[this]
                    for axis in range(3):
                        across = by_cosine * vectors[other, axis] / r[other]
                        gradient[this, axis] += (along * vectors[this, axis] + across) / r[this]
    return energies


def _read_lammps_sw(path: PathLike) -> dict[str, Any]:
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
