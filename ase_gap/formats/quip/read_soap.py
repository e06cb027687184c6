"""SOAP and its compressions from QUIP's options."""

from typing import Any

from ase_gap._support.elements import ANY
from ase_gap._support.errors import GAPError, warn
from ase_gap.descriptors import SOAP, Compression, Descriptor
from ase_gap.descriptors.mixed_soap import MixedSOAP
from ase_gap.descriptors.soap_bases import GAUSSIANS
from ase_gap.formats.quip.descriptor_options import (
    SOAP_CENTRE_IN_OWN_SPECIES,
    SOAP_SCALED_BY_L,
    Context,
    counted,
    cutoff_options,
    element_filter,
    to_element,
)
from ase_gap.formats.quip.syntax import Options, list_of, to_integer, to_logical, to_number


def read_soap(options: Options, context: Context) -> Descriptor:
    def unnamed(count: int) -> tuple[str, ...]:
        if count != 1 and not context.add_species:
            raise GAPError(f"n_species or n_Z is {count}, but no elements are listed. List them.")
        return (ANY,)

    centres = counted(options, "n_Z", "Z", to_element, unnamed)
    species = counted(options, "n_species", "species_Z", to_element, unnamed)
    everywhere = options.take("central_reference_all_species", to_logical, None)
    return SOAP(
        **cutoff_options(options),
        n_max=options.take("n_max", to_integer),
        l_max=options.take("l_max", to_integer),
        atom_sigma=options.take("atom_sigma", to_number),
        central_weight=options.take("central_weight", to_number, 1.0),
        radial_exponent=options.take("cutoff_dexp", to_integer, 0),
        radial_scale=options.take("cutoff_scale", to_number, 1.0),
        radial_rate=options.take("cutoff_rate", to_number, 1.0),
        centres=element_filter(centres, context),
        species=element_filter(species, context),
        centre_in_all_species=context.version < SOAP_CENTRE_IN_OWN_SPECIES or everywhere,
        normalise=options.take("normalise", to_logical, True),
        diagonal_radial=options.take("diagonal_radial", to_logical, False),
        scale_by_l=context.version >= SOAP_SCALED_BY_L,
        covariance_sigma0=options.take("covariance_sigma0", to_number, 0.0),
        basis_error_exponent=options.take("basis_error_exponent", to_number, 10.0),
        radial_basis=options.take("radial_basis", str.lower, "") or GAUSSIANS,
        compression=_compression(options),
        average=options.take("average", to_logical, False),
    )


def read_mixed_soap(options: Options, context: Context) -> Descriptor:
    """Read a descriptor that QUIP lacks: ``mixed_soap cutoff=5 n_max=8 channels={10 6 5 3}``."""
    cutoff, n_max = options.take("cutoff", to_number), options.take("n_max", to_integer)
    return MixedSOAP.to_be_learnt(cutoff, n_max, options.take("channels", list_of(to_integer)))


def _compression(options: Options) -> Compression:
    given: dict[str, Any] = {key: options.take(key, to_integer, 2) for key in ("nu_R", "nu_S")}
    given |= {key: options.take(key, to_logical, False) for key in ("Z_mix", "R_mix", "sym_mix")}
    given |= zip(("Z_map", "second_Z_map"), options.take("Z_map", _groups, ()), strict=False)
    mixture: dict[str, Any] = {key: options.take(key, to_integer, 0) for key in ("K", "mix_shift")}
    mixes = given["Z_mix"] or given["R_mix"]
    if not mixes and any(mixture.values()):
        warn("K and mix_shift are ignored without Z_mix or R_mix, as in QUIP.")
    if given["nu_S"] != 2 and (mixes or "Z_map" in given):
        warn(f"nu_S={given.pop('nu_S')} is ignored beside mixing or Z_map, as in QUIP.")
    coupling = options.take("coupling", to_logical, True)
    return Compression(**given, **(mixture if mixes else {}), coupling=coupling)


def _groups(text: str) -> list[list[tuple[str, ...]]]:
    """Read ``8, 23 41 : 8 23, 41``."""
    if len(lists := text.split(":") if text.strip() else []) > 2:
        raise ValueError("one list of groups, or two with a colon between")
    return [[list_of(to_element)(group) for group in listing.split(",")] for listing in lists]
