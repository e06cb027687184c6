"""Labels under gap_fit's names, and what gap_fit would have dropped without a word."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from ase import Atoms

from ase_gap._support.errors import GAPError, abridge, warn
from ase_gap.data.label_kinds import OWN_SIGMAS, SOURCES, USUAL_SOURCES
from ase_gap.data.label_names import candidates
from ase_gap.formats.quip.syntax import Options

_LABELS = ("energy", "force", "virial", "stress")  # as in the names of gap_fit's options
_UNSUPPORTED = ("hessian", "local_property")
_PER_ATOM = ("forces", "force_mask", "force_atom_sigma", "force_component_sigma")


@dataclass(frozen=True)
class DataNames:
    """For each name that the trainer reads, the lower-case spellings to look for."""

    spellings: Mapping[str, tuple[str, ...]]
    unsupported: Mapping[str, str]
    config_types: Mapping[str, str]  # QUIP compares them without regard to case

    @classmethod
    def take_from(cls, options: Options, config_types: Iterable[str]) -> "DataNames":
        prefix = options.take("parameter_name_prefix", str, "")

        def name(kind: str) -> str:
            return (prefix + options.take(f"{kind}_parameter_name", str, kind)).lower()

        spellings = {kind: (name(kind),) for kind in (*_LABELS, "config_type", "force_mask")}
        force, suffix = spellings.pop("force")[0], name("sigma")
        found: dict[str, tuple[str, ...]] = {
            key: (key.replace("sigma", suffix),) for key in OWN_SIGMAS
        }
        found["forces"] = (force, "forces") if force == "force" else (force,)
        name("local_property_mask")
        unsupported = {kind: name(kind) for kind in _UNSUPPORTED}
        return cls(found | spellings, unsupported, {own.lower(): own for own in config_types})


def standardised(frames: Iterable[Atoms], names: DataNames) -> Iterator[Atoms]:
    """Yield copies that hold just the data that the command line names, under our names."""
    integers = plurals = open_frames = 0
    unused: dict[str, set[str]] = {kind: set() for kind in USUAL_SOURCES}
    for index, atoms in enumerate(frames):
        entries = {**atoms.arrays, **atoms.info, **getattr(atoms.calc, "results", {})}
        entries = {str(key).lower(): value for key, value in entries.items()}
        for kind, name in names.unsupported.items():
            if {name, f"n_{name}"} & entries.keys():
                raise GAPError(
                    f"frame {index} holds {kind} data, which is not supported. To fit without "
                    f"it, add {kind}_parameter_name=none."
                )
        copy = Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=atoms.pbc)
        for ours, spellings in names.spellings.items():
            for spelling in [spelling for spelling in spellings if spelling in entries][:1]:
                (copy.arrays if ours in _PER_ATOM else copy.info)[ours] = entries[spelling]
                plurals += spelling != spellings[0]
        integers += isinstance(copy.info.get("energy"), int | np.integer)
        open_frames += bool(atoms.cell.any() and not atoms.pbc.all())
        if "config_type" in copy.info:
            own = str(copy.info["config_type"])
            copy.info["config_type"] = names.config_types.get(own.lower(), own)
        for kind in USUAL_SOURCES:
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
            f"{names.spellings[kind][0]!r}."
        )


def has(atoms: Atoms, name: str) -> bool:
    return name in atoms.info or name in atoms.arrays
