"""Descriptors from QUIP's options, with QUIP's defaults."""

from collections.abc import Callable
from typing import Any

from ase_gap.descriptors import SOAP, Angle3b, Distance2b, Molecules, WaterDimer, WaterMonomer
from ase_gap.descriptors.base import Descriptor
from ase_gap.elements import ANY, symbol
from ase_gap.errors import GAPError
from ase_gap.io.quip_syntax import Options, list_of, to_integer, to_logical, to_number

ALIASES = {"atom_gaussian_width": "atom_sigma", "z_center": "Z"}


def _element(word: str) -> str:
    number = to_integer(word)
    return symbol(number) if number else ANY


def _cutoff(options: Options) -> dict[str, Any]:
    return {
        "cutoff": options.take("cutoff", to_number),
        "cutoff_transition_width": options.take("cutoff_transition_width", to_number, 0.5),
    }


def _filter(elements: tuple[str, ...], add_species: bool) -> tuple[str, ...] | None:
    """Return None where the fit is to make one term per combination of elements."""
    if add_species and set(elements) != {ANY}:
        raise GAPError(
            "elements are named, but add_species (T by default) would override them. "
            "Add add_species=F, or name no elements."
        )
    return None if add_species else elements


def _counted(options: Options, count_key: str, key: str, convert: Any, default: Any) -> Any:
    """Take a list whose length another option may state."""
    count = options.take(count_key, to_integer, None)
    values = options.take(key, list_of(convert), None)
    if values is None:
        values = default(1 if count is None else count)
    if count not in (None, len(values)):
        raise GAPError(f"{count_key} is {count}, but {key} lists {len(values)}. Make them agree.")
    return values


def _distance_2b(options: Options, add_species: bool) -> Descriptor:
    def default_exponents(count: int) -> tuple[int, ...]:
        return (1,) if count == 1 else tuple(range(-1, -min(count, 100) - 1, -1))

    elements = tuple(options.take(key, _element, ANY) for key in ("Z1", "Z2"))
    return Distance2b(
        **_cutoff(options),
        elements=_filter(elements, add_species),
        exponents=_counted(options, "n_exponents", "exponents", to_number, default_exponents),
        tail_exponent=options.take("tail_exponent", to_integer, 0),
        tail_range=options.take("tail_range", to_number, 1.0),
    )


def _angle_3b(options: Options, add_species: bool) -> Descriptor:
    elements = tuple(options.take(key, _element, ANY) for key in ("Z", "Z1", "Z2"))
    return Angle3b(**_cutoff(options), elements=_filter(elements, add_species))


def _soap(options: Options, add_species: bool) -> Descriptor:
    centres = _counted(options, "n_Z", "Z", _element, lambda count: (ANY,))
    species = _counted(options, "n_species", "species_Z", _element, lambda count: (ANY,))
    return SOAP(
        **_cutoff(options),
        n_max=options.take("n_max", to_integer),
        l_max=options.take("l_max", to_integer),
        atom_sigma=options.take("atom_sigma", to_number),
        central_weight=options.take("central_weight", to_number, 1.0),
        radial_exponent=options.take("cutoff_dexp", to_integer, 0),
        radial_scale=options.take("cutoff_scale", to_number, 1.0),
        radial_rate=options.take("cutoff_rate", to_number, 1.0),
        centres=_filter(centres, add_species),
        species=_filter(species, add_species),
        centre_in_all_species=options.take("central_reference_all_species", to_logical, None),
        normalise=options.take("normalise", to_logical, True),
        diagonal_radial=options.take("diagonal_radial", to_logical, False),
        covariance_sigma0=options.take("covariance_sigma0", to_number, 0.0),
        basis_error_exponent=options.take("basis_error_exponent", to_number, 10.0),
    )


def _water_dimer(options: Options, add_species: bool) -> Descriptor:
    options.take("OHH_ordercheck", to_logical, True)  # the search finds ordered molecules too
    return WaterDimer(
        **_cutoff(options),
        monomer_cutoff=options.take("monomer_cutoff", to_number, 1.5),
        power=options.take("power", to_number, 1.0),
        dist_shift=options.take("dist_shift", to_number, 0.0),
    )


def _water_monomer(options: Options, add_species: bool) -> Descriptor:
    return WaterMonomer(cutoff=options.take("cutoff", to_number, 1.5))


def _molecules(options: Options, add_species: bool) -> Descriptor:
    """Not one of QUIP's, but written like them: ``molecules formulae={OH2 CO2} cutoff=6``."""
    return Molecules(
        molecules=options.take("formulae", list_of(str)),
        cutoff=options.take("cutoff", to_number, None),
        cutoff_transition_width=options.take("cutoff_transition_width", to_number, 0.5),
        monomer_cutoff=options.take("monomer_cutoff", to_number, None),
        ignore=options.take("ignore", list_of(str), ()),
    )


Reader = Callable[[Options, bool], Descriptor]
READERS: dict[str, Reader] = {
    "distance_2b": _distance_2b,
    "angle_3b": _angle_3b,
    "soap": _soap,
    "water_dimer": _water_dimer,
    "water_monomer": _water_monomer,
    "molecules": _molecules,
}
