"""Tell a reference's nonsense from its answers: at once where that is plain, else by a fit."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from ase import Atoms
from ase.data import covalent_radii

from ase_gap._support.arrays import Floats
from ase_gap._support.errors import GAPError
from ase_gap.data.checks import misses_of_composition, net_force
from ase_gap.data.labels import Example, read_examples
from ase_gap.data.readers.options import UNCONVERGED
from ase_gap.data.scores import (
    comparable,
    errors_and_deviations,
    predictions_for,
    remainders,
    rms_by_kind,
)
from ase_gap.learning.active.folder import CALL
from ase_gap.model import GAPModel
from ase_gap.potential import DEVIATIONS

_STRONGEST_FORCE, _LARGEST_VIRIAL = 1e3, 1e3  # eV/Å, and eV per atom
_LARGEST_NET_FORCE = 0.3
_BOND = 1.2  # times the summed covalent radii
_LOPSIDED = 0.01  # a sum of unit vectors, each weighted by how far its bond is within that length
_FURTHEST_ENERGY = 15.0  # eV per atom from the rest; no cohesive energy is so large
#: A frame is suspect if a fit misses its labels by more than all of these: a least error in eV per
#: atom or eV/Å, a multiple of the median frame's error, and a share of the label's own size.
_SUSPECT = {"energy": (0.02, 10, 0.0), "forces": (0.15, 4, 0.35), "virial": (0.3, 15, 0.35)}
_LENIENCY_FOR_FEW_ATOMS = 20  # on the least error, for one or two atoms in a box
_PATH = 0.5  # Å, over which an error in the forces could add up to one in an atom's energy
_LEAST_TRUST_IN_DEVIATIONS = 0.5
#: A small model can be wrong by six of its deviations at a hole, and that label must be kept.
_DEVIATIONS_TO_CONVICT, _MOST_REFITS = 8.0, 4


def plain_fault(frame: Atoms) -> str | None:
    """Say what is wrong with an answer, if that shows without any other frame."""
    if reason := frame.info.get(UNCONVERGED):
        return f"it {reason}, and did not converge"
    try:
        (example,), _ = read_examples([frame], frame_names=["the answer"])
    except GAPError as error:
        return str(error).partition(". ")[0]
    sizes = {kind: np.abs(values).max() for kind, values in comparable(example).items()}
    if missing := {"energy", "forces"} - example.labels.keys():
        return f"the answer has no {' or '.join(sorted(missing))}"
    if sizes.get("forces", 0) > _STRONGEST_FORCE:
        return f"the answer has a force of {sizes['forces']:.1e} eV/Å"
    if sizes.get("virial", 0) > _LARGEST_VIRIAL:
        return f"the answer has a virial of {sizes['virial']:.1e} eV/atom"
    if net_force(example) > _LARGEST_NET_FORCE:
        return "the answer's forces are far from summing to zero"
    if sizes.get("forces") == 0 and _is_lopsided(example):
        return "the atoms' positions, which have no symmetry, contradict its forces of exactly zero"
    return None


def _is_lopsided(example: Example) -> bool:
    """Whether some atom's bonds point more one way than another, so that a force must act."""
    atoms = example.atoms
    radii = covalent_radii[atoms.numbers]
    near = example.neighbours(2 * _BOND * radii.max())
    reach = _BOND * (radii[near.centre] + radii[near.neighbour])
    pulls = near.vectors * (np.maximum(1 - near.distances / reach, 0) / near.distances)[:, None]
    np.add.at(sums := np.zeros((len(atoms), 3)), near.centre, pulls)
    return bool(np.abs(sums).max() > _LOPSIDED)


def fit_without_nonsense(
    frames: Sequence[Atoms], fit: Callable[[list[Atoms]], GAPModel], threads: int
) -> tuple[GAPModel, dict[int, str]]:
    """Return a model of the sound frames, and by its index the fault of each other one.

    Only the answers to calls are judged. One is suspect if the fit cannot follow it, and is
    nonsense if a fit without the suspects is sure that it is wrong. A structure that is merely
    strange is kept, since the model is unsure there.
    """
    examples, faults = read_examples(frames)[0], {}
    judged = {index for index, atoms in enumerate(frames) if CALL in atoms.info}
    energies = {
        index: (one.atoms.numbers, one.labels["energy"])
        for index, one in enumerate(examples)
        if "energy" in one.labels
    }
    for index, miss in zip(energies, misses_of_composition(energies.values()), strict=True):
        if miss > _FURTHEST_ENERGY and index in judged:
            faults[index] = f"its energy lies {miss:.3g} eV/atom from those of the other frames"

    @functools.cache  # where all the suspects are cleared, the first fit stands
    def fit_without(left_out: frozenset[int]) -> GAPModel:
        return fit([atoms for index, atoms in enumerate(frames) if index not in left_out])

    def without(*suspects: int) -> GAPModel:
        return fit_without(frozenset({*faults, *suspects}))

    model, suspects = without(), list[int]()
    for _ in range(_MOST_REFITS):
        excess = _excess(model, examples, threads).max(axis=1)
        excess[[n for n in range(len(frames)) if n not in judged - {*faults, *suspects}]] = 0
        if excess.max() <= 1:
            break
        # A wrong label drags its likes along, so the worst go first.
        suspects += np.flatnonzero(excess > max(1, excess.max() / 2)).tolist()
        model = without(*suspects)
    # Each suspect that is cleared joins the fit, and may then speak for others like it.
    while suspects:
        model = without(*suspects)
        excess = _excess(model, examples, threads)
        verdicts = {
            index: _conviction(
                model, examples[index], dict(zip(_SUSPECT, excess[index], strict=True))
            )
            for index in suspects
        }
        convicted = {index: fault for index, fault in verdicts.items() if fault}
        if len(convicted) == len(suspects):
            faults |= convicted
            break
        suspects = list(convicted)
    return without(), faults


def _excess(model: GAPModel, examples: Sequence[Example], threads: int) -> Floats:
    """Return each frame's errors, (frames, kinds), as multiples of what would be suspect."""
    known = [one for one in examples if set(one.atoms.symbols) <= set(model.elements)]
    misses = dict(zip(known, remainders(model.unfenced, known, threads), strict=True))
    errors = np.array(
        [rms_by_kind(misses[e], _SUSPECT) if e in misses else [0] * 3 for e in examples]
    )
    least, multiple, share = np.transpose(list(_SUSPECT.values()))
    usual = np.array([np.median(column[column > 0]) if column.any() else 0 for column in errors.T])
    lenient = np.array([[_LENIENCY_FOR_FEW_ATOMS if len(e.atoms) < 3 else 1] for e in examples])
    limits = np.maximum(lenient * least, multiple * usual)
    sizes = np.array([rms_by_kind(one, _SUSPECT) for one in examples])
    return errors / np.maximum(limits, share * sizes)


def _conviction(model: GAPModel, example: Example, excess: dict[str, float]) -> str | None:
    """Say how a frame contradicts a model that has not seen it, if that model is sure."""
    if not set(example.atoms.symbols) <= set(model.elements):
        return None
    predictions = predictions_for(model.unfenced, DEVIATIONS, [example], 1)
    found = errors_and_deviations([example], predictions)
    misled = {kind: math.hypot(*pair[0]) / math.hypot(*pair[1]) for kind, pair in found.items()}
    # Where the model itself is at fault, it misses the forces too.
    energy, forces = (np.sqrt(np.mean(found[kind][0] ** 2)) for kind in ("energy", "forces"))
    misled["energy"] *= energy > _PATH * forces
    # Forces that are hit far better than was feared show that the deviations are too large here.
    misled["energy"] /= np.clip(misled["forces"], _LEAST_TRUST_IN_DEVIATIONS, 1)
    # A virial has no deviation, but it is wrong if it alone is missed.
    misled["virial"] = np.inf if max(excess["energy"], excess["forces"]) < 0.5 else 0.0
    for kind, times in excess.items():
        if times > 1 and misled.get(kind, 0) > _DEVIATIONS_TO_CONVICT:
            return f"the other frames contradict its {kind}"
    return None
