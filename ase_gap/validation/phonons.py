"""The phonons of a crystal, from a supercell that is wide enough for the model's range.

The force constant Φ_ij = -∂F_j/∂x_i is found by moving each atom i of the primitive cell. In a
supercell that moves all of its images too, so Φ is right only if the images are more than twice the
range apart. Each Φ_ij then belongs to the nearest image of j, at the vector r_ij, and the squared
angular frequencies at a wave vector q are the eigenvalues of

    D(q) = Σ_j Φ_ij exp(2πi q · r_ij) / √(m_i m_j).

ASE's Phonons is not used, since its older releases do not take the nearest images, and so need a
supercell of several times as many atoms.
"""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms, units
from ase.geometry import minkowski_reduce
from numpy.random import Generator

from ase_gap._support.arrays import Floats, Ints
from ase_gap.geometry.copies import bare, geometry_of, repeated

_STEP, _STEP_FOR_MODES = 1e-3, 0.01  # Å
_MOST_ATOMS = 3000
_WIDTHS = 10 * 1.3 ** np.arange(6)  # Å, tried in turn where the range is unknown
_AGREEMENT = 0.02  # THz
_THZ = 1e-12 * units.s / (2 * np.pi)  # times an angular frequency in ASE's units
_NEXT_CELLS = np.array(list(product((-1, 0, 1), repeat=3)))


class Phonons(NamedTuple):
    """Frequencies in THz, of which the imaginary ones are negative.

    Attributes
    ----------
    frequencies : (K, 3 × atoms) at the wave vectors that were asked for.
    is_converged : whether a wider supercell would give the same.
    softest : the lowest of them. If they are not converged, it is the lowest among the waves that
        fit into the supercell, since those are exact for any range.
    """

    frequencies: Floats
    is_converged: bool
    softest: float


def phonons_of(crystal: Atoms, calculator: Any, force_range: float, waves: Floats) -> Phonons:
    """Return the phonons at (K, 3) wave vectors, which are in the crystal's reciprocal basis.

    `force_range` is in Å. If it is infinite, the supercell grows until the frequencies settle.
    """
    reduced = bare(crystal)
    reduced.set_cell(minkowski_reduce(crystal.cell)[0])
    reduced.wrap()
    waves, frequencies = waves @ crystal.cell.reciprocal(), None
    widths = [2 * force_range] if np.isfinite(force_range) else _WIDTHS
    wanted = (np.ceil(width / reduced.cell.lengths()).clip(1).astype(int) for width in widths)
    for repeats in dict.fromkeys(map(tuple, wanted)):
        affordable = _within_budget(np.array(repeats), len(crystal))
        constants = _ForceConstants(reduced, affordable, calculator)
        before, frequencies = frequencies, constants.frequencies(waves)
        if tuple(affordable) != repeats:
            break
        agree = before is not None and np.abs(frequencies - before).max() < _AGREEMENT
        if agree or np.isfinite(force_range):
            return Phonons(frequencies, True, float(frequencies.min()))
    assert frequencies is not None
    fitting = np.array(list(np.ndindex(*affordable))) / affordable @ reduced.cell.reciprocal()
    return Phonons(frequencies, False, float(constants.frequencies(fitting).min()))


def normal_modes(atoms: Atoms, calculator: Any) -> tuple[Floats, Floats]:
    """Return a cell's 3N - 3 frequencies in THz, ascending, and their eigenvectors as columns."""
    roots, rows = np.repeat(np.sqrt(atoms.get_masses()), 3), []
    for step in _STEP_FOR_MODES * np.eye(3 * len(atoms)).reshape(-1, len(atoms), 3):
        moved = [geometry_of(atoms), geometry_of(atoms)]
        moved[0].positions -= step
        moved[1].positions += step
        rows.append(np.subtract(*map(calculator.get_forces, moved)).ravel() / (2 * _STEP_FOR_MODES))
    matrix = np.array(rows) / np.outer(roots, roots)
    squares, modes = np.linalg.eigh((matrix + matrix.T) / 2)
    drift = np.linalg.norm((roots * modes.T).reshape(len(modes), -1, 3).sum(axis=1), axis=1)
    vibrations = np.sort(drift.argsort()[:-3])
    return terahertz(squares[vibrations]), modes[:, vibrations]


def thermal_steps(atoms: Atoms, calculator: Any, softest: float, rng: Generator) -> Floats:
    """Return (N, 3) displacements, in Å for a kT of 1 eV, that give each normal mode ½ kT.

    Soft modes then move furthest, so that an error in the forces is in proportion to the error in
    the frequency, for every mode. Those below the share `softest` of the highest count as that.
    """
    frequencies, modes = normal_modes(atoms, calculator)
    angular = frequencies.clip(softest * frequencies.max()) / _THZ
    steps = modes @ (rng.choice((-1, 1), len(angular)) / angular)
    return steps.reshape(-1, 3) / np.sqrt(atoms.get_masses())[:, None]


def terahertz(squares: Floats) -> Floats:
    """Turn squared angular frequencies in ASE's units into THz. Imaginary ones become negative."""
    return np.sign(squares) * np.sqrt(np.abs(squares)) * _THZ


def _within_budget(repeats: Ints, n_atoms: int) -> Ints:
    while repeats.prod() * n_atoms > _MOST_ATOMS:
        repeats[repeats.argmax()] -= 1
    return repeats


class _ForceConstants:
    """Φ_ij / √(m_i m_j) between the atoms i of a cell and the atoms j of its supercell."""

    def __init__(self, crystal: Atoms, repeats: Ints, calculator: Any) -> None:
        self._supercell, self._size = repeated(crystal, repeats), len(crystal)
        roots = np.sqrt(self._supercell.get_masses())
        self._constants = np.zeros((len(crystal), 3, len(self._supercell), 3))
        for atom, axis, sign in product(range(len(crystal)), range(3), (1, -1)):
            moved = self._supercell.copy()
            moved.positions[atom, axis] += sign * _STEP
            forces = calculator.get_forces(moved) / (roots[atom] * roots[:, None])
            self._constants[atom, axis] -= sign * forces / (2 * _STEP)

    def frequencies(self, waves: Floats) -> Floats:
        """Return the (K, 3 × atoms) frequencies in THz at Cartesian wave vectors, in 1/Å."""
        size, rows = self._size, []
        for atom, constants in enumerate(self._constants):
            phases = self._phases(atom, waves).reshape(len(waves), -1, size)
            by_cell = constants.reshape(3, -1, size, 3)
            rows.append(np.einsum("kcj,acjb->kajb", phases, by_cell, optimize=True))
        matrices = np.stack(rows, axis=1).reshape(len(waves), 3 * size, 3 * size)
        squares = np.linalg.eigvalsh((matrices + matrices.conj().swapaxes(1, 2)) / 2)
        return terahertz(squares)

    def _phases(self, atom: int, waves: Floats) -> Any:
        """Return exp(2πi q · r_ij), (K, N), averaged over the images of j that are nearest to i."""
        cell = minkowski_reduce(self._supercell.cell)[0]
        scaled = (self._supercell.positions - self._supercell.positions[atom]) @ np.linalg.inv(cell)
        images = ((scaled - np.rint(scaled))[:, None] + _NEXT_CELLS) @ cell
        lengths = np.linalg.norm(images, axis=2)
        nearest = lengths < lengths.min(axis=1, keepdims=True) + _STEP
        counts = nearest.sum(axis=1)
        phases = np.exp(2j * np.pi * waves @ images[nearest].T)
        return np.add.reduceat(phases, np.cumsum(counts) - counts, axis=1) / counts
