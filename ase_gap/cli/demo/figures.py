"""The paper's two figures: each learnt term against the analytic one, under its data."""

import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator
from matplotlib.figure import Figure

from ase_gap._support.arrays import Floats
from ase_gap.baselines import StillingerWeber

_BONDS = (2.5, 2.8)
_LONGEST_BOND = 3.1  # longer ones say little about the plotted curve


def plot_pair_term(gap: Calculator, data: Sequence[Atoms], cutoff: float, path: Path) -> None:
    distances = np.linspace(1.7, cutoff, 200)
    dimers = [Atoms("Si2", [(0, 0, 0), (r, 0, 0)]) for r in distances]
    seen = [r for atoms in data for r in atoms.get_all_distances()[np.triu_indices(len(atoms), 1)]]
    _plot(gap, dimers, distances, seen, "pairs", "distance (Å)", "Two-body term", path)


def plot_angle_term(gap: Calculator, data: Sequence[Atoms], path: Path) -> None:
    angles = np.linspace(35, 180, 200)
    first, second = _BONDS
    trimers = [
        Atoms(
            "Si3", [(0, 0, 0), (first, 0, 0), (second * np.cos(angle), second * np.sin(angle), 0)]
        )
        for angle in np.radians(angles)
    ]
    seen = [angle for atoms in data for angle in _bond_angles(atoms)]
    title = f"Three-body term, with bonds of {first} and {second} Å"
    counted = f"angles, bonds\nunder {_LONGEST_BOND} Å"
    _plot(gap, trimers, angles, seen, counted, "bond angle (°)", title, path)


def _bond_angles(atoms: Atoms) -> list[float]:
    angles = []
    for centre in atoms.positions:
        bonds = atoms.positions - centre
        lengths = np.linalg.norm(bonds, axis=1)
        near = (lengths > 0) & (lengths < _LONGEST_BOND)
        directions = bonds[near] / lengths[near, None]
        cosines = (directions @ directions.T)[np.triu_indices(len(directions), 1)]
        angles += np.degrees(np.arccos(cosines.clip(-1, 1))).tolist()
    return angles


def _highest_term(calculator: Calculator, atoms: Atoms) -> float:
    """The energy of a dimer, or that of a trimer less the energies of its three pairs."""
    pairs = itertools.combinations(range(3), 2) if len(atoms) == 3 else ()
    lower = sum(calculator.get_potential_energy(atoms[list(pair)]) for pair in pairs)
    return calculator.get_potential_energy(atoms) - lower


def _plot(
    gap: Calculator,
    structures: list[Atoms],
    x: Floats,
    seen: list[float],
    counted: str,
    x_label: str,
    title: str,
    path: Path,
) -> None:
    figure = Figure(figsize=(6.4, 5.2), layout="constrained")
    above, below = figure.subplots(2, sharex=True, height_ratios=(1, 3))
    above.hist(seen, bins=70, range=(x[0], x[-1]), color="0.6")
    above.set(title=title, ylabel=f"training\n{counted}")
    for calculator, style in (
        (gap, {"label": "GAP", "color": "tab:orange", "linewidth": 2.5}),
        (StillingerWeber(), {"label": "Stillinger-Weber", "color": "black", "linestyle": "--"}),
    ):
        below.plot(x, [_highest_term(calculator, atoms) for atoms in structures], **style)
    below.set(xlabel=x_label, ylabel="energy (eV)", xlim=(x[0], x[-1]))
    below.grid(alpha=0.3)
    below.legend()
    figure.savefig(path, dpi=150)
