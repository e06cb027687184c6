"""Descriptors from QUIP's options, with QUIP's defaults."""

from collections.abc import Callable

from ase_gap._support.elements import ANY
from ase_gap._support.errors import GAPError, suggest, warn
from ase_gap.descriptors import (
    Angle3b,
    Descriptor,
    Distance2b,
    EAMDensity,
    Molecules,
    WaterDimer,
    WaterMonomer,
)
from ase_gap.descriptors.distance_nb import Distance3b, SinglePair
from ase_gap.formats.quip.descriptor_options import (
    COMPACT_BY_DEFAULT,
    Context,
    counted,
    cutoff_options,
    element_filter,
    to_element,
)
from ase_gap.formats.quip.read_soap import read_mixed_soap, read_soap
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
    "soap": read_soap,
    "soap_turbo": read_soap_turbo,
    "mixed_soap": read_mixed_soap,
    "eam_density": _eam_density,
    "water_dimer": _water_dimer,
    "water_monomer": _water_monomer,
    "molecules": _molecules,
}
