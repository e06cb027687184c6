"""Check a model's lattice, elastic constants and phonons against a few calls of its reference.

The crystal, as some model has relaxed it, is labelled at rest, under two or four strains, and with
all the phonons of one supercell frozen in at once. Any later model can be set against those labels.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms, units
from ase.calculators.calculator import Calculator, all_changes
from ase.stress import full_3x3_to_voigt_6_strain
from numpy.random import Generator

from ase_gap._support.arrays import Floats
from ase_gap.geometry.copies import geometry_of
from ase_gap.geometry.supercells import even_supercell
from ase_gap.validation.crystals import lattice_of, relaxed, strained_by
from ase_gap.validation.phonons import normal_modes, terahertz, thermal_steps

CHECK = "check"  # the config_type of these frames, and the key in their info that gives their role
LATTICE, ELASTIC, PHONON = "lattice", "elastic constants", "phonons"
_PRESSURE = "check_pressure"
_STRAIN, _AMPLITUDE = 0.01, 0.04  # and a length in Å
_BACKSWING = 0.8  # an equal one could be the same structure, by inversion
#: Each strain in Voigt's order, and the constant that each of its stresses gives.
_STRAINS = (
    ((1, 0, 0, 1, 0, 0), {0: "C11", 1: "C12", 2: "C13", 3: "C44"}),
    ((0, 0, 1, 0, 0, 1), {2: "C33", 5: "C66"}),
)
_SOFTEST, _SAME_MODE = 0.25, 2e-3  # as shares of the highest frequency


class Comparison(NamedTuple):
    """One property of a crystal, by the model and by the reference.

    The `error` is their difference as a share of the reference's value. For a phonon it is a share
    of the highest frequency, and for an elastic constant of at least a third of the largest.
    """

    crystal: str
    kind: str
    name: str
    unit: str
    model: float
    reference: float
    error: float


def structures_to_check(
    unit: Atoms,
    calculator: Any,
    pressure: float,
    most: int,
    room: int,
    with_stress: bool,
    rng: Generator,
) -> list[Atoms]:
    """Return the two to seven structures to label, or none for a crystal with no symmetry.

    The `unit` has been relaxed at the `pressure` in GPa. None gets more than `most` atoms. If they
    would be more than there is `room` for, there are none either.
    """
    if (lattice := lattice_of(unit)) is None:
        return []
    cell, roles = lattice.primitive, dict[str, Atoms]()
    strains = _STRAINS[: 2 - lattice.is_cubic]
    if 2 + with_stress * (1 + 2 * len(strains)) > room:
        return []
    if with_stress:
        roles["rest"] = cell
        for (n, (strain, _)), sign in product(enumerate(strains), "+-"):
            strained = strained_by(cell, float(f"{sign}{_STRAIN}") * np.array(strain))
            roles[f"strain{n}{sign}"] = relaxed(strained, calculator, cell_too=False)
    supercell = even_supercell(cell, most)
    if len(supercell) > 1:
        steps = thermal_steps(supercell, calculator, _SOFTEST, rng)
        steps *= _AMPLITUDE / np.sqrt(np.sum(steps**2) / len(steps))
        for role, share in ("waves+", 1), ("waves-", -_BACKSWING):
            roles[role] = supercell.copy()
            roles[role].positions += share * steps
    return [
        geometry_of(atoms, config_type=CHECK, **{CHECK: role, _PRESSURE: pressure})
        for role, atoms in roles.items()
    ]


def compared(frames: Sequence[Atoms], calculator: Any) -> list[Comparison]:
    """Set a model against the labelled `structures_to_check` of one crystal, or some of them."""
    roles = {frame.info[CHECK]: frame for frame in frames}
    stressed = {role: frame for role, frame in roles.items() if "stress" in frame.calc.results}
    rows = list(_of_cell(stressed, calculator)) if "rest" in stressed else []
    if {"waves+", "waves-"} <= roles.keys():
        rows += _phonons(roles["waves+"], roles["waves-"], calculator)
    name = frames[0].get_chemical_formula("metal", empirical=True)
    return [
        Comparison(name, kind, title, unit, ours, theirs, abs(ours - theirs) / scale)
        for kind, title, unit, ours, theirs, scale in rows
    ]


_Row = tuple[str, str, str, float, float, float]


def _of_cell(roles: Mapping[str, Atoms], calculator: Any) -> Iterator[_Row]:
    def both(frame: Atoms, **options: Any) -> list[Atoms]:
        """Return the frame as the model relaxes it, and as the reference would."""
        calculators = calculator, _OffsetCalculator(calculator, frame)
        return [relaxed(frame, one, **options) for one in calculators]

    rest = roles["rest"]
    if (lattice := lattice_of(rest)) is None:
        return
    constants, responses = dict[str, Floats](), []
    for n, (strain, names) in enumerate(_STRAINS):
        if all(f"strain{n}{sign}" in roles for sign in "+-"):
            pairs = (both(roles[f"strain{n}{sign}"], cell_too=False) for sign in "+-")
            more, less = (np.array([one.get_stress() for one in pair]) for pair in pairs)
            slopes = (more - less) / (2 * _STRAIN * units.GPa)
            constants |= {name: slopes[:, index] for index, name in names.items()}
            responses.append((strain, slopes[1]))

    to_conventional = lattice.conventional.cell.array @ np.linalg.inv(lattice.primitive.cell.array)
    pressure = rest.info[_PRESSURE]
    cells = [one.cell.array for one in both(rest, cell_too=True, pressure=pressure)]
    if responses:
        stress = both(rest, cell_too=False)[1].get_stress() / units.GPa
        excess = stress + pressure * np.repeat([1, 0], 3)
        cells[1] = _by_known_stiffness(rest.cell.array, cells[1], excess, responses)
    ours, theirs = (np.linalg.norm(to_conventional @ cell, axis=1) for cell in cells)
    for axis in np.sort(np.unique(lattice.conventional.cell.lengths().round(4), True)[1]):
        yield LATTICE, "abc"[axis], "Å", ours[axis], theirs[axis], theirs[axis]

    if lattice.is_cubic:
        constants.pop("C13", None)
    largest = max((abs(theirs) for _, theirs in constants.values()), default=0)
    for name, (ours, theirs) in sorted(constants.items()):
        yield ELASTIC, name, "GPa", ours, theirs, max(abs(theirs), largest / 3)


def _by_known_stiffness(
    start: Floats, guess: Floats, excess: Floats, responses: Sequence[tuple[Any, Floats]]
) -> Floats:
    """Return the cell that relieves the reference's `excess` stress, (6,) in GPa, at the `start`.

    The `guess` comes from the model's stiffness, which may be poor, so only the direction of its
    strain ε is kept. Each response is a strain e and the reference's C e. Since C is symmetric,
    the strain λ ε changes the stress along e by λ ε · C e, and λ follows by least squares.
    """
    strains, slopes = map(np.array, zip(*responses, strict=True))
    changes = slopes @ full_3x3_to_voigt_6_strain(np.linalg.solve(start, guess))
    (share,) = np.linalg.lstsq(changes[:, None], -strains @ excess, rcond=None)[0]
    return start + share * (guess - start)


def _phonons(forth: Atoms, back: Atoms, calculator: Any) -> list[_Row]:
    """Return each frequency of the supercell, from the force along the model's own normal modes.

    With u the displacement within a set of degenerate modes, and F the force, both weighted by the
    masses, ω² = -u · F / u · u. That is exact where symmetry fixes the modes, as it mostly does.
    """
    middle, roots = geometry_of(forth), np.sqrt(forth.get_masses())[:, None]
    middle.positions = (_BACKSWING * forth.positions + back.positions) / (1 + _BACKSWING)
    frequencies, modes = normal_modes(middle, calculator)
    along = ((forth.positions - back.positions) * roots).ravel() @ modes
    forces = [calculator.get_forces(forth) - calculator.get_forces(back)]
    forces.append(forth.get_forces() - back.get_forces())
    works = -along * ((np.array(forces) / roots).reshape(2, -1) @ modes)
    starts = np.flatnonzero(np.diff(frequencies, prepend=-np.inf) > _SAME_MODE * frequencies.max())
    weights = np.add.reduceat(along**2, starts)
    # Where the modes are not those that were frozen in, some may have been left at rest.
    moved = weights > 0.1 * np.quantile(along**2, 0.5)
    ours, theirs = terahertz(np.add.reduceat(works, starts, axis=1)[:, moved] / weights[moved])
    return [
        (PHONON, f"mode {n + 1} of {len(ours)}", "THz", ours[n], theirs[n], theirs.max())
        for n in range(len(ours))
    ]


class _OffsetCalculator(Calculator):
    """Adds constant forces and a constant stress to a model, so that it matches a labelled frame.

    Near that frame it is the reference to first order. So relaxing with it finds the reference's
    minimum with no further call. Its energy is the model's alone, which ASE's LBFGS never uses.
    """

    implemented_properties = ["energy", "free_energy", "forces", "stress"]

    def __init__(self, model: Any, frame: Atoms) -> None:
        super().__init__()
        self._model, names = model, ("forces", "stress")
        self._offsets = {n: frame.calc.results[n] - model.get_property(n, frame) for n in names}

    def calculate(
        self, atoms: Any = None, properties: Any = None, system_changes: Sequence[str] = all_changes
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        self.results = {
            name: self._model.get_property(name, atoms) + self._offsets.get(name, 0.0)
            for name in self.implemented_properties
        }
