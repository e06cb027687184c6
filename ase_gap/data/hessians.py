"""Labels for second derivatives: the curvatures vᵀHv of the energy along unit directions v."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from scipy import sparse

from ase_gap._support.arrays import Floats
from ase_gap._support.errors import GAPError
from ase_gap._support.options import finite, finite_array, positive, whole
from ase_gap.geometry.copies import bare

#: The key of `info` that may give a frame another step h for its differences, and the usual h in Å.
STEP_KEY, USUAL_STEP = "hessian_delta", 0.01


class Curvatures(NamedTuple):
    """K curvatures in eV/Å², and the steps h v along their directions, (K, N, 3) in Å."""

    values: Floats
    steps: Floats


def _entries(atoms: Atoms) -> dict[str, Any]:
    return {**atoms.arrays, **atoms.info, **(getattr(atoms.calc, "results", None) or {})}


def hessian_names(atoms: Atoms) -> set[str]:
    """Return the names under which a frame could hold curvatures or a whole Hessian."""
    entries = {name: value for name, value in _entries(atoms).items() if isinstance(name, str)}
    counted = {name[2:] for name in entries if name.startswith("n_")}
    return counted | {name for name in entries if _is_whole(entries[name], len(atoms))}


def _is_whole(value: Any, n_atoms: int) -> bool:
    if sparse.issparse(value):
        return value.shape == (3 * n_atoms, 3 * n_atoms)
    return isinstance(value, np.ndarray | list) and np.size(value) == 9 * n_atoms**2


def read_curvatures(atoms: Atoms, name: str) -> Curvatures | None:
    """Read a whole Hessian as its eigenvalues, or else QUIP's form.

    In that, `info` has the count ``n_NAME`` and the curvatures ``NAME1`` and so on, and `arrays`
    has their directions under the same names.
    """
    entries, size = _entries(atoms), 3 * len(atoms)
    if f"n_{name}" in entries:
        values, directions = _listed(atoms, name)
    elif entries.get(name) is None:
        return None
    elif _is_whole(given := entries[name], len(atoms)):
        given = given.toarray() if sparse.issparse(given) else np.asarray(given)
        if given.shape == (len(atoms), len(atoms), 3, 3):  # as phonopy has its force constants
            given = given.swapaxes(1, 2)
        matrix = finite_array(name, given.reshape(size, size), size, size)
        values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
        directions = vectors.T
    else:
        raise GAPError(
            f"the label {name!r} must be a {size} × {size} matrix, or come with n_{name}."
        )
    step = positive(STEP_KEY, atoms.info.get(STEP_KEY, USUAL_STEP))
    return Curvatures(values, step * directions.reshape(-1, len(atoms), 3)) if len(values) else None


def _listed(atoms: Atoms, name: str) -> tuple[Floats, Floats]:
    values, directions = [], []
    for number in range(1, whole(f"n_{name}", _entries(atoms)[f"n_{name}"], 0) + 1):
        if (key := f"{name}{number}") not in atoms.info or key not in atoms.arrays:
            raise GAPError(f"{key} must be both a curvature and a column of directions. Add it.")
        direction = finite_array(f"the direction {key}", atoms.arrays[key], len(atoms), 3)
        if not direction.any():
            raise GAPError(f"the direction {key} is zero. Mend it, or lower n_{name}.")
        values.append(finite(key, atoms.info[key]))
        directions.append(direction / np.linalg.norm(direction))
    return np.array(values), np.array(directions)


def displaced(atoms: Atoms, steps: Floats) -> Iterator[tuple[int, Atoms, Floats]]:
    """Yield the two frames that give each curvature, with its index and their (N, 3) weights.

    The curvature is v · [F(r - h v) - F(r + h v)] / 2h: the sum over both of weights · forces.
    """
    for index, step in enumerate(steps):
        for sign in (1, -1):
            moved = bare(atoms)
            moved.positions += sign * step
            yield index, moved, -sign * step / (2 * np.sum(step**2))
