"""The few calls that a run keeps out of its fits, to check its crystals against the reference."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from ase import Atoms
from numpy.random import Generator

from ase_gap._support.errors import GAPError, warn
from ase_gap.geometry.bodies import deformed
from ase_gap.geometry.sameness import Lookalikes, as_asked
from ase_gap.learning.active.folder import CALL, CHECK_OF, Folder
from ase_gap.learning.active.material import Material
from ase_gap.model import GAPModel
from ase_gap.validation.spot_checks import Comparison, compared, structures_to_check
from ase_gap.validation.trial_calculator import TrialCalculator

_SHARE_OF_BUDGET = 0.1


def checks_for(
    materials: Sequence[Material],
    model: GAPModel,
    folder: Folder,
    budget: int,
    room: int,
    rng: Generator,
) -> list[Atoms]:
    """Return at most `room` structures, for those of the relaxed starts that have none yet."""
    asked = [atoms.info[CHECK_OF] for atoms in folder.asked if CHECK_OF in atoms.info]
    room, chosen = min(room, int(_SHARE_OF_BUDGET * budget) - len(asked)), list[Atoms]()
    unchecked = [n for n, one in enumerate(materials) if one.is_crystal and n not in asked]
    if not unchecked or room < 2:
        return []
    with_stress = any("stress" in getattr(one.calc, "results", ()) for one in folder.labelled)
    known, calculator = Lookalikes(folder.asked, strict=True), TrialCalculator(model)
    for index in unchecked:
        material = materials[index]
        unit = material.unit
        while known.like(unit) is not None:  # a queue's outputs are told apart by their geometry
            unit = deformed(unit, 1.0005 * np.eye(3))
        with suppress(GAPError, NotImplementedError):  # a hole, or a baseline with no stress
            setting = material.pressure, material.most, room - len(chosen), with_stress, rng
            for atoms in structures_to_check(unit, calculator, *setting):
                atoms.info[CHECK_OF] = index
                chosen.append(atoms)
    return chosen


def comparisons_of(model: GAPModel, folder: Folder, threads: int) -> list[Comparison]:
    """Set a model against all the checks that have been answered."""
    by_start, found = defaultdict(list), []
    for answer in (atoms for atoms in folder.answered if CHECK_OF in atoms.info):
        if (frame := as_asked(answer, folder.asked[answer.info[CALL] - 1])) is not None:
            by_start[answer.info[CHECK_OF]].append(frame)
        else:
            warn(
                f"the atoms in the output of call {answer.info[CALL]} are not where they were "
                "asked to be, so it does not check the model. Run it again with no relaxation."
            )
    for frames in by_start.values():
        with suppress(GAPError, NotImplementedError):
            found += compared(frames, TrialCalculator(model, threads))
    return found
