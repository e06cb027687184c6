"""Descriptors from QUIP's options, with QUIP's defaults."""

from collections.abc import Callable
from typing import Any

from ase_gap._support.elements import ANY
from ase_gap._support.errors import GAPError, suggest, warn
from ase_gap.descriptors import (
    SOAP,
    Angle3b,
    Compression,
    Descriptor,
    Distance2b,
    EAMDensity,
    Molecules,
    WaterDimer,
    WaterMonomer,
)
from ase_gap.descriptors.distance_nb import Distance3b, SinglePair
from ase_gap.descriptors.mixed_soap import MixedSOAP
from ase_gap.descriptors.soap_bases import GAUSSIANS
from ase_gap.formats.quip.descriptor_options import (
    COMPACT_BY_DEFAULT,
    SOAP_CENTRE_IN_OWN_SPECIES,
    SOAP_SCALED_BY_L,
    Context,
    counted,
    cutoff_options,
    element_filter,
    to_element,
)
from ase_gap.formats.quip.soap_turbo import read_soap_turbo
from ase_gap.formats.quip.syntax import Options, list_of, to_integer, to_logical, to_number

ALIASES = {
    "atom_gaussian_width": "atom_sigma",
    "z_center": "Z",
    "normalize": "normalise",
    "n_sparsex": "n_sparse",
}
#: Keys that get copied from QUIP's manual, or from one descriptor to another that lacks them. QUIP
#: ignores any key that a descriptor lacks, but other such keys are more likely to be misspelt.
COPIED_KEYS = """radial_scaling radial_decay cutoff_transition_width compact_clusters order Z Z1 Z2
    n_Z n_species species_Z n_max l_max atom_sigma atom_sigma_scaling central_weight normalise
    amplitude_scaling central_index central_reference_all_species basis_error_exponent cutoff_dexp
    cutoff_scale cutoff_rate covariance_sigma0 xml_version""".split()  # noqa: SIM905


def _read_soap(options: Options, context: Context) -> Descriptor:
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


def _read_mixed_soap(options: Options, context: Context) -> Descriptor:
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


def read_descriptor(name: str, options: Options, context: Context) -> Descriptor:
    """Build the named descriptor, taking its options."""
    if name.lower() not in _READERS:
        raise GAPError(f"the descriptor {name!r} is not supported. {suggest(name, _READERS)}")
    return _READERS[name.lower()](options, context)


def warn_if_numbering_matters(descriptor: Descriptor) -> None:
    if descriptor.depends_on_numbering:
        warn(
            "distance_Nb order=3 with unlike elements and compact_clusters=T gives energies that "
            "depend on the order of the atoms, here as in QUIP. compact_clusters=F does not."
        )


def _distance_2b(options: Options, context: Context) -> Descriptor:
    def default_exponents(count: int) -> tuple[int, ...]:
        if not 1 <= count <= 100:
            raise GAPError(f"n_exponents must be from 1 to 100, not {count}.")
        return (1,) if count == 1 else tuple(range(-1, -count - 1, -1))

    elements = tuple(options.take(key, to_element, ANY) for key in ("Z1", "Z2"))
    only = [kind for kind in ("intra", "inter") if options.take(f"only_{kind}", to_logical, False)]
    if len(only) > 1:
        raise GAPError("only_intra and only_inter together leave no pairs. Keep one.")
    resid_name = options.take("resid_name", str, None)
    return Distance2b(
        **cutoff_options(options),
        elements=element_filter(elements, context),
        exponents=counted(options, "n_exponents", "exponents", to_number, default_exponents),
        tail_exponent=options.take("tail_exponent", to_integer, 0),
        tail_range=options.take("tail_range", to_number, 1.0),
        only=only[0] if only else None,
        resid_name=resid_name if only else None,
    )


def _distance_nb(options: Options, context: Context) -> Descriptor:
    order = options.take("order", to_integer)
    if order not in (2, 3):
        raise GAPError(f"distance_Nb order={order} is not supported. Use order 2 or 3.")
    elements = options.take("Z", list_of(to_element), (ANY,) * order)
    compact = options.take("compact_clusters", to_logical, context.version >= COMPACT_BY_DEFAULT)
    if order == 3:
        return Distance3b(
            **cutoff_options(options), elements=element_filter(elements, context), compact=compact
        )
    elements = (ANY,) * len(elements) if ANY in elements else elements
    kind = Distance2b if compact else SinglePair
    return kind(**cutoff_options(options), elements=element_filter(elements, context))


def _angle_3b(options: Options, context: Context) -> Descriptor:
    elements = tuple(options.take(key, to_element, ANY) for key in ("Z", "Z1", "Z2"))
    return Angle3b(**cutoff_options(options), elements=element_filter(elements, context))


def _eam_density(options: Options, context: Context) -> Descriptor:
    return EAMDensity(
        cutoff=options.take("cutoff", to_number),
        pair_function=options.take("pair_function", str, "FSgen"),
        order=options.take("order", to_number, 3.0),
        rmin=options.take("rmin", to_number, 0.0),
        mode=options.take("mode", str, "blind"),
        centres=element_filter((options.take("Z", to_element, ANY),), context),
        species=counted(options, "n_Zj", "Zj", to_element, lambda count: None),
    )


def _water_dimer(options: Options, context: Context) -> Descriptor:
    options.take("OHH_ordercheck", to_logical, True)  # the search finds ordered molecules too
    return WaterDimer(
        **cutoff_options(options),
        monomer_cutoff=options.take("monomer_cutoff", to_number, 1.5),
        power=options.take("power", to_number, 1.0),
        dist_shift=options.take("dist_shift", to_number, 0.0),
    )


def _water_monomer(options: Options, context: Context) -> Descriptor:
    return WaterMonomer(cutoff=options.take("cutoff", to_number, 0.0) or 1.5)


def _molecules(options: Options, context: Context) -> Descriptor:
    """Read a descriptor that QUIP lacks: ``molecules formulae={OH2 CO2} cutoff=6``."""
    return Molecules(
        molecules=options.take("formulae", list_of(str)),
        cutoff=options.take("cutoff", to_number, None),
        cutoff_transition_width=options.take("cutoff_transition_width", to_number, 0.5),
        monomer_cutoff=options.take("monomer_cutoff", to_number, None),
        ignore=options.take("ignore", list_of(str), ()),
    )


_READERS: dict[str, Callable[[Options, Context], Descriptor]] = {
    "distance_2b": _distance_2b,
    "distance_nb": _distance_nb,
    "angle_3b": _angle_3b,
    "soap": _read_soap,
    "soap_turbo": read_soap_turbo,
    "mixed_soap": _read_mixed_soap,
    "eam_density": _eam_density,
    "water_dimer": _water_dimer,
    "water_monomer": _water_monomer,
    "molecules": _molecules,
}
