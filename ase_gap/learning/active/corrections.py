"""Tell labels that are given once more from those that correct earlier ones."""

from collections import defaultdict
from collections.abc import Hashable, Sequence

import numpy as np
from ase import Atoms
from ase.stress import voigt_6_to_full_3x3_stress

from ase_gap._support.arrays import Floats
from ase_gap._support.errors import abridge, warn
from ase_gap.geometry.neighbours import neighbours_within
from ase_gap.geometry.sameness import geometry_key
from ase_gap.learning.active.folder import CALL, REPLACED, Folder
from ase_gap.learning.active.screening import plain_fault

_ROUNDING = 1e-5  # in eV per atom, eV/Å and eV/Å³
_REACH = 4.0  # Å


def after_corrections(frames: Sequence[Atoms], folder: Folder) -> list[Atoms]:
    """Put new labels in place of those that the folder has, and return the frames that it lacks.

    Labels that it has seen before are passed over, so that old outputs cannot undo a correction.
    Of two sound frames for one structure, the later holds.
    """
    seen, corrected, lacking = defaultdict(list), [], dict[Hashable, Atoms]()
    for atoms in (*folder.labelled, *folder.failed.values(), *folder.replaced):
        seen[_identity(atoms)].append(atoms)
    held = {_identity(atoms): atoms for atoms in folder.labelled}
    for frame in frames:
        earlier = seen[key := _identity(frame)]
        if CALL in frame.info and plain_fault(frame):
            lacking |= {} if earlier else {key: frame}
        elif not any(_have_same_labels(frame, other) for other in earlier):
            if earlier and (old := held.get(key, lacking.get(key))) is not None:
                folder.replace(old, frame)
                corrected.append(f"call {key}" if CALL in frame.info else str(frame.symbols))
            (held if key in held else lacking)[key] = frame
            earlier.append(frame)
    if corrected:
        warn(
            f"there are new labels for {abridge(corrected)}, and they are used. The earlier ones "
            f"are kept in {folder.path / REPLACED}; to go back to them, delete that file and give "
            "only their outputs."
        )
    return list(lacking.values())


def _identity(atoms: Atoms) -> Hashable:
    return int(atoms.info[CALL]) if CALL in atoms.info else geometry_key(atoms)


def _have_same_labels(one: Atoms, other: Atoms) -> bool:
    first, second = _invariants(one), _invariants(other)
    return first.shape == second.shape and np.allclose(first, second, rtol=0, atol=_ROUNDING)


def _invariants(atoms: Atoms) -> Floats:
    """Return what stays of the labels when the atoms are turned and put in another order."""
    results = getattr(atoms.calc, "results", {})
    parts = [[results.get("energy", 0.0) / len(atoms)]]
    if "forces" in results:
        parts.append(np.sort(np.linalg.norm(results["forces"], axis=1)).tolist())
        near = neighbours_within(atoms, _REACH)  # the forces along bonds, which show their sign
        along = np.sum(results["forces"][near.centre] * near.vectors, axis=1)
        parts.append([np.sum(along * (1 - near.distances / _REACH) ** 2) / (10 * len(atoms))])
    if "stress" in results:
        parts.append(np.linalg.eigvalsh(voigt_6_to_full_3x3_stress(results["stress"])).tolist())
    return np.concatenate(parts)
