"""The structures that a run starts from, and the form in which its reference gets others."""

from collections.abc import Sequence

import numpy as np
from ase import Atoms

from ase_gap._support.errors import GAPError, warn
from ase_gap.data.clean_frames import write_xyz
from ase_gap.data.labels import read_examples
from ase_gap.data.readers.frames import read_frames
from ase_gap.data.spreads import is_isolated_atom, lowest_of_each
from ase_gap.geometry.copies import geometry_of
from ase_gap.geometry.lattices import filled_axes, with_vacuum
from ase_gap.geometry.sameness import Lookalikes
from ase_gap.geometry.total_charge import TOTAL_CHARGE
from ase_gap.learning.active.folder import Folder
from ase_gap.learning.active.intake import Intake
from ase_gap.learning.active.scope import Scope
from ase_gap.validation.probes.starts import composition_of

_MOST_FROM_DATA, _MOST_ADDED = 3, 8
_MOMENTS = "initial_magmoms"


def starts_of(given: Intake, folder: Folder, scope: Scope) -> list[Atoms]:
    """Return the starts that the run had and any new ones `given`, or else some of its data."""
    file, data = folder.path / "starts.xyz", [*folder.labelled, *given.data]
    saved = read_frames(file) if folder.asked and file.exists() else []
    known = Lookalikes(saved)
    new = [atoms for atoms in given.starts if known.like(atoms) is None]
    if any(is_isolated_atom(atoms) for atoms in new):
        raise GAPError("a lone atom is no material to learn. Start from a crystal or a molecule.")
    if saved and new:
        with_old = any(known.like(one) is not None for one in (*given.starts, *given.unanswered))
        _check_may_join(new, with_old, folder, scope.budget)
    if not saved and not (new := new or _typical(data, scope.max_atoms)):
        raise GAPError("there is no structure to start from. Give a crystal or a molecule.")
    scope.check_suits([*saved, *new])
    if not new:
        return saved
    if saved:
        folder.notes.setdefault("seeded", len(saved))
        folder.save_notes()
    write_xyz(file, [*saved, *map(_with_moments_alone, new)])
    return read_frames(file)


def _check_may_join(new: Sequence[Atoms], with_old: bool, folder: Folder, budget: int) -> None:
    """Refuse new starts in an old run where they are more likely a slip than a further phase."""

    def is_as_called(atoms: Atoms) -> bool:
        return any(
            len(one) == len(atoms) and np.allclose(one.cell.cellpar(), atoms.cell.cellpar(), 1e-4)
            for one in folder.waiting
        )

    if not with_old or any(map(is_as_called, new)):
        raise GAPError(
            f"{folder.path} holds a run from other structures. To add this one, give an old start "
            "too; for a new run, give the model another name. If this file is the output of a "
            "call, it has no labels: leave it out."
        )
    if len(new) > _MOST_ADDED:
        raise GAPError(
            f"each of these {len(new)} new structures would be learnt as a phase of its own. If "
            "they are frames of a run, give them after --from-run."
        )
    if budget <= folder.n_calls:
        raise GAPError(f"the {budget} calls are spent. Raise the budget, to learn the new start.")


def for_the_reference(structures: Sequence[Atoms], starts: Sequence[Atoms]) -> list[Atoms]:
    """Give structures a box for their vacuum, and the starts' boundaries and magnetic moments.

    So a plane-wave code gets only periodic cells, if the starts are such.
    """
    moments, boxed = _moments_by_element(starts), list(map(with_vacuum, structures))
    for atoms in boxed:
        atoms.info.pop(TOTAL_CHARGE, None)  # the reference is not told of it
        atoms.pbc |= all(start.pbc.all() for start in starts)
        if moments:
            atoms.set_initial_magnetic_moments([moments.get(z, 0.0) for z in atoms.numbers])
    return boxed


def _typical(data: Sequence[Atoms], most: int) -> list[Atoms]:
    """Return the lowest frame of each common composition, if possible a small and solid one."""
    examples = [one for one in read_examples(data)[0] if not is_isolated_atom(one.atoms)]
    examples = [one for one in examples if filled_axes(one.atoms).all()] or examples
    examples = [one for one in examples if len(one.atoms) <= most] or examples
    lowest = lowest_of_each(
        examples, composition_of, lambda one: one.labels.get("energy", np.inf) / len(one.atoms)
    )
    return [example.atoms for example in lowest[:_MOST_FROM_DATA]]


def _with_moments_alone(atoms: Atoms) -> Atoms:
    copy = geometry_of(atoms)
    if (moments := atoms.get_initial_magnetic_moments()).any():
        copy.arrays[_MOMENTS] = moments
        if moments.ndim > 1 or any(np.ptp(moments[atoms.numbers == z]) for z in atoms.numbers):
            warn(
                "atoms of one element have different initial magnetic moments, but each structure "
                "gets the largest for all. For another order, set them in the reference's function."
            )
    return copy


def _moments_by_element(starts: Sequence[Atoms]) -> dict[int, float]:
    moments: dict[int, float] = {}
    for atoms in (start for start in starts if start.has(_MOMENTS)):
        sizes = atoms.arrays[_MOMENTS]
        sizes = np.linalg.norm(sizes, axis=1) if sizes.ndim > 1 else sizes
        for number, size in zip(atoms.numbers.tolist(), sizes.tolist(), strict=True):
            moments[number] = max(moments.get(number, 0.0), size, key=abs)
    return moments
