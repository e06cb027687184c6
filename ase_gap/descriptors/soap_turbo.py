"""soap_turbo: SOAP with separate radial and angular Gaussians."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ase_gap._support.arrays import Bools, Floats, Ints, as_floats, as_ints
from ase_gap._support.compiled import compiled
from ase_gap._support.elements import ANY, element_mask
from ase_gap._support.errors import GAPError, abridge
from ase_gap._support.options import Check, finite, non_negative, one_of, positive, whole
from ase_gap.descriptors import density
from ase_gap.descriptors.bonds import Bonds, Weighting, bonds_around
from ase_gap.descriptors.channels import Channels, kept_apart, mixed_alike
from ase_gap.descriptors.power_spectrum import Layout
from ase_gap.descriptors.spectrum_descriptor import Environments, SpectrumDescriptor
from ase_gap.descriptors.turbo_basis import TurboDensity, turbo_bases
from ase_gap.descriptors.turbo_components import Components, checked, components
from ase_gap.geometry.neighbours import Neighbours

#: The most radial functions of each basis. More are dependent, in double precision.
_MOST_FUNCTIONS = {"poly3": 10, "poly3gauss": 11}
#: With more than these, round-off changes a model's energies by over 1e-5 eV/atom.
_MOST_PORTABLE = {"poly3": 8, "poly3gauss": 9}
_LEAST_NORM = 1e-5
_BASES_EACH = 4
#: The options that may have a value for each species, and what each value must be.
BY_SPECIES: dict[str, Check] = {
    "n_max": lambda name, value: whole(name, value, 1),
    "atom_sigma_r": positive,
    "atom_sigma_t": positive,
    "atom_sigma_r_scaling": non_negative,
    "atom_sigma_t_scaling": non_negative,
    "amplitude_scaling": non_negative,
    "central_weight": finite,
}
Numbers = float | Sequence[float]


@dataclass(frozen=True, kw_only=True)
class SOAPTurbo(SpectrumDescriptor, stored_as="soap_turbo"):
    """An atom's environment, as in QUIP's soap_turbo (Caro, Phys. Rev. B 100, 024112).

    Each neighbour is a radial Gaussian times an angular one, and both may widen with distance. For
    A = (z, n) ≤ B, p_ABl = s Σ_m C_A,lm C_B,lm, where s is 1 if A = B and √2 otherwise, with l
    running fastest, then B, then A. The vector is p, compressed and then normalised.

    The options from `n_max` to `central_weight` take one number, or one for each of the `species`.

    Parameters
    ----------
    cutoff, soft_cutoff : the density fades between these, in Å. By default they are 0.5 Å apart.
    l_max, n_max : the highest angular momentum, and the number of radial functions (`alpha_max`).
    atom_sigma_r, atom_sigma_t : the radial and the tangential width at the centre, in Å.
    atom_sigma_r_scaling, atom_sigma_t_scaling : how much they grow for each Å of distance.
    amplitude_scaling : a. With u = r / cutoff, a neighbour's height is (1 - 3u² + 2u³)^a.
    central_weight : the weight of the centre's own Gaussian.
    radial_enhancement : 0, 1 or 2, about the power of r by which neighbours are weighted.
    basis : "poly3", or "poly3gauss", whose last function is a Gaussian at the centre.
    nf : how steeply the density fades.
    centres, species : as for `SOAP`. Every centre must be among the species.
    compression : "trivial" keeps the products with each density's first function. "0_0" to "2_2"
        are the `nu_R` and `nu_S` of a `Compression`. Or list rows (i, j, value), counted from 0, to
        make x_i = Σ value × p_j.
    overlap_widths : atom_sigma_r / cutoff of the basis that orthonormalises this one, if that is
        another term's. QUIP's models can have that fault.
    """

    soft_cutoff: float | None = None
    n_max: int | Sequence[int]
    atom_sigma_r: Numbers
    atom_sigma_t: Numbers
    atom_sigma_r_scaling: Numbers = 0.0
    atom_sigma_t_scaling: Numbers = 0.0
    amplitude_scaling: Numbers = 1.0
    central_weight: Numbers = 1.0
    radial_enhancement: int = 0
    basis: str = "poly3"
    nf: float = 4.0
    compression: Any = None
    overlap_widths: Numbers | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        soft = self.cutoff - 0.5 if self.soft_cutoff is None else self.soft_cutoff
        self._settle(
            soft_cutoff=positive("soft_cutoff", soft),
            radial_enhancement=whole("radial_enhancement", self.radial_enhancement, 0, 2),
            basis=one_of("basis", self.basis, _MOST_FUNCTIONS),
            nf=positive("nf", self.nf),
            compression=checked(self.compression),
        )
        if soft >= self.cutoff:
            raise GAPError(
                f"the soft cutoff must be below the hard one, {self.cutoff} Å. Lower it."
            )
        checks = BY_SPECIES | ({} if self.overlap_widths is None else {"overlap_widths": positive})
        self._settle(**{name: self._settled(name, check) for name, check in checks.items()})
        if max(self.by_species("n_max")) > (most := _MOST_FUNCTIONS[self.basis]):
            raise GAPError(f"{self.basis} has at most {most} radial functions. Lower their number.")
        strangers = sorted(set(self.centres or ()) - set(self._species))
        if strangers and ANY not in self._species:
            raise GAPError(f"the centre {abridge(strangers)} is not among the species. Add it.")
        if self.species or isinstance(self.compression, str | None):
            self._check_size(self._narrowest)

    def _settled(self, name: str, check: Check) -> Any:
        """Return an option's values, or the one value if they are all alike."""
        given = getattr(self, name)
        values = tuple(check(name, value) for value in ([given] if np.ndim(given) == 0 else given))
        if len(values) not in (1, len(self._species)):
            raise GAPError(
                f"{name} has {len(values)} values, but species lists {len(self.species or ())} "
                "elements. Give one value, or one for each."
            )
        return values if len(set(values)) > 1 else values[0]

    def by_species(self, name: str) -> tuple[Any, ...]:
        """Return an option's value for each of the species."""
        value = getattr(self, name)
        return value if isinstance(value, tuple) else (value,) * len(self._species)

    @property
    def own_overlap_widths(self) -> tuple[float, ...]:
        """The `overlap_widths` that make this basis orthonormal."""
        return tuple(sigma / self.cutoff for sigma in self.by_species("atom_sigma_r"))

    @property
    def round_off_remedy(self) -> str:
        most = _MOST_PORTABLE[self.basis]
        is_too_large = max(self.by_species("n_max")) > most
        return f"fit with an n_max (alpha_max) of {most} at most" if is_too_large else ""

    @property
    def dimension(self) -> int:
        return self._components.dimension

    def for_elements(self, elements: Sequence[str]) -> list[Self]:
        species = self.species or elements
        if self.centres is not None:
            return [replace(self, species=species)]
        described = [name for name in elements if name in species or ANY in species]
        return [replace(self, centres=(name,), species=species) for name in described]

    def densities(self, neighbours: Neighbours, centres: Ints) -> tuple[Ints, Bonds, Floats]:
        (first, layer), centres = self.first_layers, as_ints(centres)
        pairs, bonds = bonds_around(first.routes, first.weighting, neighbours.arrays, centres)
        _weigh_and_switch(self.cutoff, self._by_density, bonds)
        return pairs, bonds, density.coefficients_of(layer, bonds, neighbours.numbers[centres])

    def _spectra(self, coefficients: Floats) -> Floats:
        return self._projected(super()._spectra(coefficients))

    def _spectrum_jacobian(self, instances: Environments) -> Floats:
        rows = super()._spectrum_jacobian(instances).reshape(-1, len(self.layout.scale))
        return self._projected(rows).reshape(-1, 3, self.dimension)

    def _from_spectrum(self, coefficients: Floats, by_spectrum: Floats) -> Floats:
        if (projection := self._components.projection) is not None:
            by_spectrum = as_floats(by_spectrum @ projection.T)
        return super()._from_spectrum(coefficients, by_spectrum)

    def _projected(self, rows: Floats) -> Floats:
        projection = self._components.projection
        return rows if projection is None else as_floats(rows @ projection)

    @cached_property
    def layout(self) -> Layout:
        return self._components.layout

    @cached_property
    def _components(self) -> Components:
        return components(self.compression, self.by_species("n_max"), self.l_max)

    @cached_property
    def _wanted_centres(self) -> Bools:
        return element_mask(self.centres) & element_mask(self.species)

    @property
    def named_elements(self) -> Sequence[str]:
        return self._species

    @property
    def _least_norm(self) -> float:
        return _LEAST_NORM

    @property
    def _narrowest(self) -> float:
        return min(*self.by_species("atom_sigma_r"), *self.by_species("atom_sigma_t"))

    @property
    def _weighting(self) -> Weighting:
        return Weighting(self.cutoff, 0.0, 0, 1.0, 1.0)  # all 1, until `_weigh_and_switch`

    @property
    def _centre_weights(self) -> Floats:
        return self._in_own_density * np.array(self.by_species("central_weight"))

    @cached_property
    def _densities(self) -> list[TurboDensity]:
        assert self.soft_cutoff is not None
        common = self.cutoff, self.soft_cutoff, self.basis == "poly3gauss", self.nf
        names = "n_max", "atom_sigma_r", "atom_sigma_r_scaling", "atom_sigma_t"
        options = [self.by_species(name) for name in (*names, "atom_sigma_t_scaling")]
        borrowed = self.overlap_widths is not None
        options.append(self.by_species("overlap_widths") if borrowed else self.own_overlap_widths)
        return [
            TurboDensity(*common, self.radial_enhancement, *values)
            for values in zip(*options, strict=True)
        ]

    @cached_property
    def _by_density(self) -> Floats:
        """Each density's amplitude_scaling and two switches, (S, 3)."""
        switches = [density.switches for density in self._densities]
        return np.column_stack([self.by_species("amplitude_scaling"), switches])

    @property
    def _channels(self) -> Channels:
        shape = self.l_max, max(self.by_species("n_max")), self._narrowest
        bases = [basis for density in self._densities for basis in turbo_bases(density, *shape)]
        if (mixing := self._components.mixing) is not None:
            return mixed_alike(bases, self._densities_by_number, mixing)
        return kept_apart(bases, self._densities_by_number, len(self._species))


@compiled
def _weigh_and_switch(cutoff: float, by_density: Floats, bonds: Bonds) -> None:
    """Give each bond its amplitude, and the basis of its density that suits its length."""
    for link, r in enumerate(bonds.distances):
        power, filtered, central = by_density[bonds.sets[link] // _BASES_EACH]
        bonds.sets[link] += (r > filtered) + 2 * (r >= central)
        u = r / cutoff
        height = (1 - u) ** 2 * (1 + 2 * u)
        bonds.weights[link] = weight = height if power == 1 else height**power
        bonds.weight_slopes[link] = -6 * power * weight * u / ((cutoff - r) * (1 + 2 * u))
