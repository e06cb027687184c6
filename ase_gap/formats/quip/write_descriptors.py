"""Descriptors as QUIP's strings. A new one needs a writer here, under its type name."""

import re
from collections.abc import Iterable
from dataclasses import fields
from functools import partial
from typing import Any

from ase.data import atomic_numbers

from ase_gap._support.elements import ANY
from ase_gap.descriptors import SOAP, Angle3b, Compression, Distance2b, EAMDensity, WaterDimer
from ase_gap.descriptors.soap_bases import GAUSSIANS
from ase_gap.formats.quip.descriptor_options import COMPACT_BY_DEFAULT, SOAP_SCALED_BY_L
from ase_gap.formats.quip.soap_turbo import turbo_options
from ase_gap.formats.quip.syntax import as_options
from ase_gap.formats.quip.xml_tree import inexpressible


def descriptor_string(descriptor: Any) -> str:
    """Return the string from which QUIP makes the same descriptor."""
    if descriptor.type_name == "deep":
        raise inexpressible(
            "a deep model, whose descriptor is a learnt network",
            "Keep the model as HDF5, which pair_style gap runs, or fit with another preset.",
        )
    if descriptor.type_name not in _WRITERS or getattr(descriptor, "ignore", None):
        raise inexpressible(f"the descriptor {descriptor.display_name}")
    name, options = _WRITERS[descriptor.type_name](descriptor)
    shared = [key for key in ("cutoff", "cutoff_transition_width") if hasattr(descriptor, key)]
    return f"{name} {as_options({key: getattr(descriptor, key) for key in shared} | options)}"


def oldest_version(descriptors: Iterable[Any]) -> int:
    """Return the oldest gap_version whose conventions are those of all these descriptors."""
    soaps = [one for one in descriptors if one.type_name in ("soap", "mixed_soap")]
    if all(soap.scale_by_l for soap in soaps):
        return COMPACT_BY_DEFAULT
    if any(soap.scale_by_l or not soap.centre_everywhere for soap in soaps):
        raise inexpressible(
            "scale_by_l=False, except in every SOAP and with the centre in all species"
        )
    return SOAP_SCALED_BY_L - 1


def _numbers(elements: Iterable[str] | None, count: int) -> list[int]:
    return [0 if name == ANY else atomic_numbers[name] for name in elements or (ANY,) * count]


def _distance_2b(pair: Distance2b) -> tuple[str, dict[str, Any]]:
    if any(exponent != int(exponent) for exponent in pair.exponents):
        raise inexpressible(f"the fractional exponents of {pair.display_name}")
    if pair.resid_name and not re.fullmatch(r"[\w.+-]+", pair.resid_name, re.ASCII):
        raise inexpressible(f"the resid_name {pair.resid_name!r}", "Use letters and digits.")
    return "distance_2b", dict(zip(("Z1", "Z2"), _numbers(pair.elements, 2), strict=True)) | {
        "n_exponents": len(pair.exponents),
        "exponents": [int(exponent) for exponent in pair.exponents],
        "tail_exponent": pair.tail_exponent,
        "tail_range": pair.tail_range,
        **({f"only_{pair.only}": True, "resid_name": pair.resid_name} if pair.only else {}),
    }


def _distance_nb(order: int, cluster: Any) -> tuple[str, dict[str, Any]]:
    if cluster.columns:
        raise inexpressible(f"only_intra or only_inter in {cluster.display_name}")
    compact = getattr(cluster, "compact", False)
    numbers = sorted(_numbers(cluster.elements, order))
    return "distance_Nb", {"order": order, "compact_clusters": compact, "Z": numbers}


def _angle_3b(angle: Angle3b) -> tuple[str, dict[str, Any]]:
    return "angle_3b", dict(zip(("Z", "Z1", "Z2"), _numbers(angle.elements, 3), strict=True))


def _soap(soap: SOAP) -> tuple[str, dict[str, Any]]:
    centres, species = _numbers(soap.centres, 1), _numbers(soap.species, 1)
    same = ("n_max", "l_max", "atom_sigma", "central_weight", "normalise", "diagonal_radial")
    return "soap", {
        **{key: getattr(soap, key) for key in (*same, "covariance_sigma0", "basis_error_exponent")},
        "cutoff_dexp": soap.radial_exponent,
        "cutoff_scale": soap.radial_scale,
        "cutoff_rate": soap.radial_rate,
        "central_reference_all_species": soap.centre_everywhere,
        "n_Z": len(centres),
        "Z": centres if len(centres) > 1 else centres[0],  # maml cannot read Z={14}
        "n_species": len(species),
        "species_Z": species,
        **({"radial_basis": soap.radial_basis.upper()} if soap.radial_basis != GAUSSIANS else {}),
        **({"average": True} if soap.average else {}),
        **(_compression(soap.compression) if soap.compression else {}),
    }


def _compression(compression: Compression) -> dict[str, Any]:
    options = {entry.name: getattr(compression, entry.name) for entry in fields(compression)}
    lists = [
        ", ".join(" ".join(map(str, _numbers(group, 0))) for group in groups)
        for groups in filter(None, [options.pop("Z_map"), options.pop("second_Z_map")])
    ]
    return options | ({"Z_map": f"{{{' : '.join(lists)}}}"} if lists else {})


def _eam_density(density: EAMDensity) -> tuple[str, dict[str, Any]]:
    if len(centres := _numbers(density.centres, 1)) > 1:
        raise inexpressible(f"the several centres of {density.display_name}")
    options = {key: getattr(density, key) for key in ("pair_function", "order", "rmin", "mode")}
    options["order"] = int(density.order) if density.order % 1 == 0 else density.order
    if density.species and ANY not in density.species:
        options |= {"n_Zj": len(density.species), "Zj": _numbers(density.species, 0)}
    return "eam_density", {"Z": centres[0]} | options


def _water_dimer(dimer: WaterDimer) -> tuple[str, dict[str, Any]]:
    return "water_dimer", {
        "monomer_cutoff": dimer.neighbour_cutoff,
        "power": dimer.power,
        "dist_shift": dimer.dist_shift,
    }


_WRITERS: dict[str, Any] = {
    "distance_2b": _distance_2b,
    "single_pair": partial(_distance_nb, 2),
    "distance_3b": partial(_distance_nb, 3),
    "angle_3b": _angle_3b,
    "soap": _soap,
    "soap_turbo": lambda turbo: ("soap_turbo", turbo_options(turbo)),
    "eam_density": _eam_density,
    "water_dimer": _water_dimer,
    "water_monomer": lambda monomer: ("water_monomer", {"cutoff": monomer.neighbour_cutoff}),
}
