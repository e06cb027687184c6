"""Descriptors from QUIP's options, with QUIP's defaults."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ase_gap._support.elements import ANY, symbol
from ase_gap._support.errors import GAPError, suggest, warn
from ase_gap.descriptors import (
    SOAP,
    Angle3b,
    Descriptor,
    Distance2b,
    Molecules,
    WaterDimer,
    WaterMonomer,
)
from ase_gap.descriptors.distance_nb import Distance3b, SinglePair
from ase_gap.descriptors.mixed_soap import MixedSOAP
from ase_gap.formats.quip.syntax import Options, list_of, to_integer, to_logical, to_number

ALIASES = {
    "atom_gaussian_width": "atom_sigma",
    "z_center": "Z",
    "normalize": "normalise",
    "n_sparsex": "n_sparse",
}

#: The values of gap_version from which each convention holds.
SOAP_SCALED_BY_L = 1423143769
SOAP_CENTRE_IN_OWN_SPECIES = 1426512068
COMPACT_BY_DEFAULT = 1596837814

# Options that change the numbers in ways that we do not follow, unless they have these values.
_ONLY_AS: dict[str, tuple[Callable[[str], Any], Any]] = {
    "average": (to_logical, False),
    "radial_basis": (lambda word: word.upper() or "EQUISPACED_GAUSS", "EQUISPACED_GAUSS"),
    "nu_R": (to_integer, 2),
    "nu_S": (to_integer, 2),
    "Z_mix": (to_logical, False),
    "R_mix": (to_logical, False),
    "sym_mix": (to_logical, False),
    "coupling": (to_logical, True),
    "K": (to_integer, 0),
    "mix_shift": (to_integer, 0),
    "Z_map": (str, ""),
    "only_intra": (to_logical, False),
    "only_inter": (to_logical, False),
}


@dataclass(frozen=True)
class Context:
    """Whether a fit is to split the descriptor by element, and the gap_version of its source."""

    add_species: bool = False
    version: int = COMPACT_BY_DEFAULT


def read_descriptor(name: str, options: Options, context: Context) -> Descriptor:
    """Build the named descriptor, taking its options and refusing those that we do not follow."""
    if name.lower() not in _READERS:
        raise GAPError(f"the descriptor {name!r} is not supported. {suggest(name, _READERS)}")
    for key, (convert, neutral) in _ONLY_AS.items():
        if (value := options.take(key, convert, neutral)) != neutral:
            raise GAPError(
                f"{key}={value} is not supported, and ignoring it would change the numbers. "
                "Refit without it."
            )
    return _READERS[name.lower()](options, context)


def warn_if_numbering_matters(descriptor: Descriptor) -> None:
    if descriptor.depends_on_numbering:
        warn(
            "distance_Nb order=3 with unlike elements and compact_clusters=T gives energies that "
            "depend on the order of the atoms, here as in QUIP. compact_clusters=F does not."
        )


def _element(word: str) -> str:
    number = to_integer(word)
    return symbol(number) if number else ANY


def _cutoff(options: Options) -> dict[str, Any]:
    return {
        "cutoff": options.take("cutoff", to_number),
        "cutoff_transition_width": options.take("cutoff_transition_width", to_number, 0.5),
    }


def _filter(elements: tuple[str, ...], context: Context) -> tuple[str, ...] | None:
    """Return None where the fit is to make one term per combination of elements."""
    if context.add_species and set(elements) != {ANY}:
        warn(
            f"a term names {' '.join(elements)}, but add_species (T by default) overrides that, "
            "as in QUIP. To keep the names, add add_species=F."
        )
    return None if context.add_species else elements


def _counted(options: Options, count_key: str, key: str, convert: Any, default: Any) -> Any:
    """Take a list whose length another option may state."""
    count = options.take(count_key, to_integer, None)
    values = options.take(key, list_of(convert), None)
    if values is None:
        return default(1 if count is None else count)
    if count not in (None, len(values)):
        raise GAPError(f"{count_key} is {count}, but {key} lists {len(values)}. Make them agree.")
    return values


def _distance_2b(options: Options, context: Context) -> Descriptor:
    def default_exponents(count: int) -> tuple[int, ...]:
        if not 1 <= count <= 100:
            raise GAPError(f"n_exponents must be from 1 to 100, not {count}.")
        return (1,) if count == 1 else tuple(range(-1, -count - 1, -1))

    elements = tuple(options.take(key, _element, ANY) for key in ("Z1", "Z2"))
    return Distance2b(
        **_cutoff(options),
        elements=_filter(elements, context),
        exponents=_counted(options, "n_exponents", "exponents", to_number, default_exponents),
        tail_exponent=options.take("tail_exponent", to_integer, 0),
        tail_range=options.take("tail_range", to_number, 1.0),
    )


def _distance_nb(options: Options, context: Context) -> Descriptor:
    order = options.take("order", to_integer)
    if order not in (2, 3):
        raise GAPError(f"distance_Nb order={order} is not supported. Use order 2 or 3.")
    elements = options.take("Z", list_of(_element), (ANY,) * order)
    compact = options.take("compact_clusters", to_logical, context.version >= COMPACT_BY_DEFAULT)
    if order == 3:
        return Distance3b(**_cutoff(options), elements=_filter(elements, context), compact=compact)
    elements = (ANY,) * len(elements) if ANY in elements else elements
    kind = Distance2b if compact else SinglePair
    return kind(**_cutoff(options), elements=_filter(elements, context))


def _angle_3b(options: Options, context: Context) -> Descriptor:
    elements = tuple(options.take(key, _element, ANY) for key in ("Z", "Z1", "Z2"))
    return Angle3b(**_cutoff(options), elements=_filter(elements, context))


def _soap(options: Options, context: Context) -> Descriptor:
    def unnamed(count: int) -> tuple[str, ...]:
        if count != 1 and not context.add_species:
            raise GAPError(f"n_species or n_Z is {count}, but no elements are listed. List them.")
        return (ANY,)

    centres = _counted(options, "n_Z", "Z", _element, unnamed)
    species = _counted(options, "n_species", "species_Z", _element, unnamed)
    everywhere = options.take("central_reference_all_species", to_logical, None)
    return SOAP(
        **_cutoff(options),
        n_max=options.take("n_max", to_integer),
        l_max=options.take("l_max", to_integer),
        atom_sigma=options.take("atom_sigma", to_number),
        central_weight=options.take("central_weight", to_number, 1.0),
        radial_exponent=options.take("cutoff_dexp", to_integer, 0),
        radial_scale=options.take("cutoff_scale", to_number, 1.0),
        radial_rate=options.take("cutoff_rate", to_number, 1.0),
        centres=_filter(centres, context),
        species=_filter(species, context),
        centre_in_all_species=context.version < SOAP_CENTRE_IN_OWN_SPECIES or everywhere,
        normalise=options.take("normalise", to_logical, True),
        diagonal_radial=options.take("diagonal_radial", to_logical, False),
        scale_by_l=context.version >= SOAP_SCALED_BY_L,
        covariance_sigma0=options.take("covariance_sigma0", to_number, 0.0),
        basis_error_exponent=options.take("basis_error_exponent", to_number, 10.0),
    )


def _mixed_soap(options: Options, context: Context) -> Descriptor:
    """Read a descriptor that QUIP lacks: ``mixed_soap cutoff=5 n_max=8 channels={10 6 5 3}``."""
    cutoff, n_max = options.take("cutoff", to_number), options.take("n_max", to_integer)
    return MixedSOAP.to_be_learnt(cutoff, n_max, options.take("channels", list_of(to_integer)))


def _water_dimer(options: Options, context: Context) -> Descriptor:
    options.take("OHH_ordercheck", to_logical, True)  # the search finds ordered molecules too
    return WaterDimer(
        **_cutoff(options),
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
    "soap": _soap,
    "mixed_soap": _mixed_soap,
    "water_dimer": _water_dimer,
    "water_monomer": _water_monomer,
    "molecules": _molecules,
}
