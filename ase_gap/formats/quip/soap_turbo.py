"""soap_turbo from QUIP's options and back, with the faults that QUIP's models depend on."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ase.data import atomic_numbers

from ase_gap._support.elements import ANY
from ase_gap._support.errors import GAPError, located, warn
from ase_gap._support.options import one_of, whole
from ase_gap._support.text import text_of
from ase_gap.descriptors import Descriptor, SOAPTurbo
from ase_gap.descriptors.soap_turbo import BY_SPECIES
from ase_gap.formats.quip.descriptor_options import (
    NEWEST_CHECKED_VERSION,
    TURBO_IGNORES_CENTRAL_WEIGHT,
    Context,
    counted,
    named_file,
    to_element,
)
from ase_gap.formats.quip.syntax import REQUIRED, Options, list_of, to_integer, to_number
from ase_gap.formats.quip.xml_tree import inexpressible

_OPENING, _CLOSING = "P_transformation", "end_transformation"
_UNSTABLE = (
    "QUIP would run one of these soap_turbo terms on the basis of another, since they have as many "
    "radial functions in all. Give them unlike alpha_max, or the same basis."
)


def read_soap_turbo(options: Options, context: Context) -> Descriptor:
    """Read the descriptor. Where its own key is missing, plain SOAP's stands in, as in QUIP."""

    def unnamed(count: int) -> None:
        if not context.add_species:
            raise GAPError("species_Z is required. Add it.")

    def either(key: str, convert: Any, fallback: str, default: Any = REQUIRED) -> Any:
        value = options.take(fallback, convert, None)
        return options.take(key, convert, default if value is None else value)

    numbers, cutoff = list_of(to_number), either("rcut_hard", to_number, "cutoff")
    width = options.take("cutoff_transition_width", to_number, 0.5)
    by_species = {"n_max": either("alpha_max", list_of(to_integer), "n_max")}
    for suffix, default in (("", REQUIRED), ("_scaling", (0.0,))):
        default = options.take(f"atom_sigma{suffix}", numbers, None) or default
        for key in (f"atom_sigma_r{suffix}", f"atom_sigma_t{suffix}"):
            by_species[key] = options.take(key, numbers, default)
    by_species["amplitude_scaling"] = options.take("amplitude_scaling", numbers, (1.0,))
    by_species["central_weight"] = _central_weight(options, context)
    one_of("scaling_mode", options.take("scaling_mode", str, "polynomial"), ["polynomial"])

    species = counted(options, "n_species", "species_Z", to_element, unnamed)
    index = options.take("central_index", to_integer, 1)
    l_max, sizes = options.take("l_max", to_integer), by_species["n_max"]
    compression = options.take("compress_mode", str, "none")
    options.ignore(["compress_soap"], "compress_mode or compress_file decides, as in QUIP.")
    if (name := options.take("compress_file", str, "")) not in ("", "None", "none"):
        compression = _read_compression(name, context, sizes, l_max)
    turbo = SOAPTurbo(
        cutoff=cutoff,
        soft_cutoff=options.take("rcut_soft", to_number, cutoff - width),
        l_max=l_max,
        radial_enhancement=options.take("radial_enhancement", to_integer, 0),
        basis=options.take("basis", str, "poly3"),
        nf=options.take("nf", to_number, 4.0),
        species=species,
        compression=None if compression in ("none", "None", "") else compression,
        **by_species,
    )
    if not context.add_species:
        return replace(turbo, centres=species[whole("central_index", index, 1, len(species)) - 1])
    if not any(isinstance(getattr(turbo, key), tuple) for key in BY_SPECIES):
        return replace(turbo, species=None)
    warn(
        "the lists of soap_turbo keep to the order of its species_Z. With add_species, gap_fit "
        "would apply them in the order in which the elements appear in the data."
    )
    return turbo


def _central_weight(options: Options, context: Context) -> tuple[float, ...]:
    weights = options.take("central_weight", list_of(to_number), (1.0,))
    if len(weights) > 1 or weights == (1,):
        return weights
    if TURBO_IGNORES_CENTRAL_WEIGHT <= context.version <= NEWEST_CHECKED_VERSION:
        warn("a single central_weight is ignored in soap_turbo, as in QUIP. The weight is 1.")
        return (1.0,)
    warn("this model was fitted with its central_weight, which is used here. quippy ignores it.")
    return weights


def _read_compression(name: str, context: Context, sizes: Sequence[int], l_max: int) -> Any:
    """Read a compress_file as rows (i, j, value), counted from 0."""
    if not (path := named_file(name, context.directory)):
        raise GAPError(
            f"the compress_file {name} is missing. Put it in {context.directory.resolve()}."
        )
    header, *lines = list(filter(None, map(str.split, text_of(path).splitlines()))) or [[]]
    with located(name):
        try:
            *counts, own_l_max, dimension = map(to_integer, header)
            if lines[:1] == [[_OPENING]]:
                entries = lines[1 : lines.index([_CLOSING])]
                rows = [(to_integer(i), to_integer(j), to_number(value)) for i, j, value in entries]
            else:
                rows = [(i + 1, to_integer(lines[i][0]), 1.0) for i in range(dimension)]
        except (ValueError, IndexError):
            raise GAPError("it is cut short, or is no compress_file. Copy it again.") from None
        if (counts, own_l_max) != ([*sizes] * (len(counts) if len(sizes) == 1 else 1), l_max):
            raise GAPError("it was made for another alpha_max or l_max. Use the right file.")
    return [(i - 1, j - 1, value) for i, j, value in rows]


def turbo_options(turbo: SOAPTurbo) -> dict[str, Any]:
    """Return the options from which QUIP makes the same descriptor."""
    species = list(turbo.species or (ANY,))
    if ANY in species or len(centres := turbo.centres or species) > 1 or ANY in centres:
        raise inexpressible(f"{turbo.display_name}, unless it names its species and one centre")
    if len(species) == 1 and turbo.central_weight != 1:
        raise inexpressible("the central_weight of a soap_turbo with one species")
    options: dict[str, Any] = {"rcut_hard": turbo.cutoff, "rcut_soft": turbo.soft_cutoff}
    options |= {key: getattr(turbo, key) for key in ("l_max", "basis", "nf", "radial_enhancement")}
    options |= {key.replace("n_max", "alpha_max"): turbo.by_species(key) for key in BY_SPECIES}
    return options | {
        "n_species": len(species),
        "species_Z": [atomic_numbers[name] for name in species],
        "central_index": species.index(centres[0]) + 1,
        **({"compress_mode": turbo.compression} if isinstance(turbo.compression, str) else {}),
        **dict(zip(["compress_file"], compression_files(turbo), strict=False)),
    }


def compression_files(descriptor: Descriptor) -> dict[str, bytes]:
    """Return the file that must lie beside a descriptor's XML, if any, under its name."""
    if not isinstance(descriptor, SOAPTurbo) or isinstance(descriptor.compression, str | None):
        return {}
    sizes = *descriptor.by_species("n_max"), descriptor.l_max, descriptor.dimension
    rows = [f"{i + 1} {j + 1} {value!r}" for i, j, value in descriptor.compression]
    data = "\n".join([" ".join(map(str, sizes)), _OPENING, *rows, _CLOSING, ""]).encode()
    return {f"compress_{hashlib.sha256(data).hexdigest()[:12]}.dat": data}


def as_quip_runs_them(descriptors: Sequence[Descriptor]) -> list[Descriptor]:
    """Return a model's descriptors with the bases that QUIP gives them.

    It keeps one overlap matrix, and makes a new one only when a soap_turbo has another number of
    radial functions in all than the one before. Otherwise it fits and runs on the earlier basis.
    """
    found, runs = list(descriptors), list[SOAPTurbo]()
    for index, descriptor in enumerate(found):
        if isinstance(descriptor, SOAPTurbo):
            if not runs or _size(runs[-1]) != _size(descriptor):
                runs.append(descriptor)
            found[index] = _on_basis_of(runs[-1], descriptor)
    # The first term follows the last on every call but the very first.
    if runs[1:] and _size(runs[0]) == _size(runs[-1]) and _basis(runs[0]) != _basis(runs[-1]):
        raise GAPError(_UNSTABLE)
    return found


def warn_of_shared_bases(descriptors: Sequence[Descriptor]) -> None:
    if any(getattr(one, "overlap_widths", None) for one in descriptors):
        warn(
            "two soap_turbo terms have as many radial functions but unlike widths, so the second "
            "is orthonormalised as the first, as in QUIP up to quippy 0.10.3. A later QUIP may "
            "give other energies. Terms with unlike alpha_max are safe."
        )


def _size(turbo: SOAPTurbo) -> int:
    return sum(turbo.by_species("n_max"))


def _basis(turbo: SOAPTurbo) -> tuple[Any, ...]:
    widths = turbo.own_overlap_widths if turbo.basis == "poly3gauss" else None
    return turbo.basis, turbo.by_species("n_max"), widths


def _on_basis_of(first: SOAPTurbo, later: SOAPTurbo) -> SOAPTurbo:
    if _basis(first)[:2] != _basis(later)[:2]:
        raise GAPError(_UNSTABLE)
    same = _basis(first) == _basis(later)
    return replace(later, overlap_widths=None if same else first.own_overlap_widths)
