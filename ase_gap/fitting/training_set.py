"""The training frames with their labels, and the targets that a fit makes of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from ase import Atoms

from ase_gap._support.elements import by_atomic_number, symbol
from ase_gap._support.errors import GAPError, suggest, warn
from ase_gap.baselines.adapters import ForeignCalculator
from ase_gap.baselines.ase_potential import ASEPotential
from ase_gap.data.label_kinds import ATOMS_SHARES, OWN_SIGMAS
from ase_gap.data.labels import Example, check_labelled, read_examples
from ase_gap.data.noise import Noise, Target, weigh
from ase_gap.data.plausibility import check_baseline_leaves
from ase_gap.data.scores import remainder
from ase_gap.data.spool import Mapped, kept_like
from ase_gap.fitting.report import Reporter, label_table
from ase_gap.fitting.running.workers import Workers
from ase_gap.potential import Potential


@dataclass(frozen=True)
class TrainingSet:
    """The labelled frames, and what one pass through them tells.

    Attributes
    ----------
    elements : in the order in which they first appear.
    largest : the frame with the most atoms.
    n_labels : how many numbers are to be fitted.
    typical_force : the root mean square force component in eV/Å, if there are forces.
    has_own_sigmas : whether any frame overrides the noise.
    """

    examples: Sequence[Example]
    elements: tuple[str, ...]
    label_names: Mapping[str, Any]
    n_atoms: int
    largest: Example
    n_labels: int
    typical_force: float | None
    has_own_sigmas: bool

    @property
    def at_rest(self) -> bool:
        """Whether there are forces, but all next to zero, as in perfect or relaxed crystals."""
        return self.typical_force is not None and self.typical_force <= 0.01


def read_training_set(
    frames: Sequence[Atoms],
    names: Sequence[str] | None,
    keys: Mapping[str, str | None],
    noise: Noise,
    report: Reporter,
    allow_bare: bool = False,
) -> TrainingSet:
    """Read and count the labels. `allow_bare` admits frames that have none, as gap_fit does."""
    examples, choices = read_examples(frames, keys, names)
    if not allow_bare:
        check_labelled(examples, keys)
    numbers: dict[int, None] = {}
    forces = []
    config_types, n_atoms, largest, n_labels, has_sigmas = set(), 0, examples[0], 0, False
    in_use = Mapped(lambda example: weigh(noise, example).example, examples)
    for example in in_use:
        atoms = example.atoms
        config_types.add(example.config_type)
        numbers.update(dict.fromkeys(atoms.numbers.tolist()))
        n_atoms, n_labels = n_atoms + len(atoms), n_labels + example.n_rows
        forces += [] if example.given_force is None else [example.given_force]
        largest = example if len(atoms) > len(largest.atoms) else largest
        has_sigmas = has_sigmas or any(
            key in atoms.info or key in atoms.arrays for key in OWN_SIGMAS
        )
    for name in sorted(noise.config_types.keys() - config_types):
        advice = suggest(name, config_types)
        warn(f"the noise names the config_type {name!r}, which no frame has. {advice}")
    if report.verbose:
        report.say(label_table(in_use, choices, keys))
    if n_labels == 0:
        raise GAPError(
            "no labels are left to fit: all are masked or switched off. Check the noise."
        )
    typical = float(np.sqrt(np.mean(np.square(forces)))) if forces else None
    label_names = {kind: choice.names for kind, choice in choices.items()}
    return TrainingSet(
        examples,
        tuple(map(symbol, numbers)),
        label_names,
        n_atoms,
        largest,
        n_labels,
        typical,
        has_sigmas,
    )


def net_of(
    baseline: Potential | None, examples: Sequence[Example], workers: Workers, report: Reporter
) -> Sequence[Example]:
    """Return the examples with what the baseline leaves of their labels."""
    if baseline is None:
        return examples
    # A user's calculator stays on this thread of this process, and ASE's own do not share.
    local = ASEPotential if type(workers) is Workers else ForeignCalculator
    if any(isinstance(part, local) for part in baseline.walk()):
        workers = Workers(1)
    left = map(check_baseline_leaves, workers.map(partial(remainder, baseline), examples))
    return kept_like(examples, report.progress(left, len(examples), "baseline"))


def targets_of(
    examples: Sequence[Example], noise: Noise, e0: Mapping[str, float]
) -> Sequence[Target]:
    """Return each example net of e0, with its sigmas. They are made as they are asked for."""
    constants = by_atomic_number(e0, 0.0)

    def target(example: Example) -> Target:
        atom_e0 = constants[example.atoms.numbers]
        return weigh(
            noise, example.less({"energy": atom_e0.sum(), **dict.fromkeys(ATOMS_SHARES, atom_e0)})
        )

    return Mapped(target, examples)
