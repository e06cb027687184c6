"""Labels under gap_fit's names, and what gap_fit would have dropped without a word."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from ase import Atoms

from ase_gap._support.errors import GAPError, abridge, warn
from ase_gap.data.hessians import STEP_KEY, USUAL_STEP
from ase_gap.data.label_kinds import COLUMNS, OWN_SIGMAS, SOURCES, USUAL_SOURCES
from ase_gap.data.label_names import candidates
from ase_gap.formats.quip.syntax import Options, to_number
from ase_gap.geometry.copies import geometry_of

#: What gap_fit has an option ``…_parameter_name`` for, beside the sigmas and the curvatures.
_NAMED = "energy force virial stress config_type force_mask local_property local_property_mask"
_PER_ATOM = *(name for name, kind in SOURCES.items() if kind.per_atom), *COLUMNS


@dataclass(frozen=True)
class DataNames:
    """For each name that the trainer reads, the lower-case spellings to look for."""

    spellings: Mapping[str, tuple[str, ...]]
    hessian: str
    hessian_step: float
    config_types: Mapping[str, str]  # QUIP compares them without regard to case

    @classmethod
    def take_from(cls, options: Options, config_types: Iterable[str]) -> "DataNames":
        """Take the options that name the data. `config_types` are those with their own sigmas."""
        prefix = options.take("parameter_name_prefix", str, "")

        def name(kind: str) -> str:
            return (prefix + options.take(f"{kind}_parameter_name", str, kind)).lower()

        spellings: dict[str, tuple[str, ...]]
        spellings = {kind: (name(kind),) for kind in _NAMED.split()}
        if spellings["stress"] == spellings["virial"] == (f"{prefix}stress".lower(),):
            spellings["stress"] = ()  # the user says that this key holds the virial
        force, suffix = spellings.pop("force")[0], name("sigma")
        found: dict[str, tuple[str, ...]] = {
            key: (key.replace("sigma", suffix),) for key in OWN_SIGMAS
        }
        found["forces"] = (force, "forces") if force == "force" else (force,)
        step = options.take("hessian_delta", to_number, USUAL_STEP)
        return cls(
            found | spellings,
            name("hessian"),
            step,
            {spelt.lower(): spelt for spelt in config_types},
        )


def standardised(
    frames: Iterable[Atoms], names: DataNames, columns: Iterable[str] = ()
) -> Iterator[Atoms]:
    """Yield copies that hold just the data that the command line names, under our names.

    `columns` are those that the descriptors read.
    """
    integers = plurals = open_frames = 0
    unused: dict[str, set[str]] = {kind: set() for kind in USUAL_SOURCES}
    for atoms in frames:
        entries = {**atoms.arrays, **atoms.info, **getattr(atoms.calc, "results", {})}
        entries = {str(key).lower(): value for key, value in entries.items()}
        copy = geometry_of(atoms)
        copy.arrays.update(
            {name: entries[name.lower()] for name in columns if name.lower() in entries}
        )
        _copy_curvatures(atoms, copy, names)
        for ours, spellings in names.spellings.items():
            for spelling in [spelling for spelling in spellings if spelling in entries][:1]:
                (copy.arrays if ours in _PER_ATOM else copy.info)[ours] = entries[spelling]
                plurals += spelling != spellings[0]
        if has(copy, "energy") and has(copy, "local_property"):
            raise GAPError(
                "a frame has both an energy and a local property, and one model cannot give both. "
                "Add energy_parameter_name=none, or local_property_parameter_name=none."
            )
        integers += isinstance(copy.info.get("energy"), int | np.integer)
        open_frames += bool(atoms.cell.any() and not atoms.pbc.all())
        if "config_type" in copy.info:
            spelt = str(copy.info["config_type"])
            copy.info["config_type"] = names.config_types.get(spelt.lower(), spelt)
        for kind in () if has(copy, "local_property") else USUAL_SOURCES:
            if not any(has(copy, name) for name in SOURCES[kind].sources):
                unused[kind] |= candidates(atoms, kind)
        yield copy

    for count, what in (
        (plurals, "the column 'forces' is used, which gap_fit would ignore"),
        (integers, "an energy written as an integer is used, which gap_fit would ignore"),
        (open_frames, "pbc is honoured, where gap_fit would make the cell periodic"),
    ):
        if count:
            warn(f"in {count} frames {what}.")
    for kind in filter(unused.get, unused):
        option = "force" if kind == "forces" else kind
        warn(
            f"{abridge(sorted(unused[kind]))} is not fitted, since {option}_parameter_name is "
            f"{''.join(names.spellings[kind][:1]) or 'none'!r}."
        )


def _copy_curvatures(atoms: Atoms, copy: Atoms, names: DataNames) -> None:
    """Copy the count, the values and the directions, which share their names."""
    listed = re.compile(rf"(n_)?{re.escape(names.hessian)}(\d*)", re.IGNORECASE)
    for source, target in ((atoms.info, copy.info), (atoms.arrays, copy.arrays)):
        for key, value in source.items():
            if match := listed.fullmatch(str(key)):
                target[f"{'n_' * bool(match[1])}hessian{match[2]}"] = value
                copy.info[STEP_KEY] = names.hessian_step


def has(atoms: Atoms, name: str) -> bool:
    """Whether a standardised frame has a label or a sigma."""
    return name in atoms.info or name in atoms.arrays or bool(atoms.info.get(f"n_{name}"))
