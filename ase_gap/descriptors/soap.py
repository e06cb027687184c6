"""The smooth overlap of atomic positions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from ase_gap._support.arrays import Bools, Floats, Ints, as_floats, as_ints
from ase_gap._support.compiled.lanes import padded
from ase_gap._support.elements import ANY, N_ELEMENTS, element_mask, symbols
from ase_gap._support.errors import GAPError
from ase_gap._support.options import finite, flag, non_negative, positive, whole
from ase_gap.descriptors import density
from ase_gap.descriptors import power_spectrum as spectrum
from ase_gap.descriptors.base import Instances, Jacobian
from ase_gap.descriptors.bonds import Bonds, Routes, Weighting
from ase_gap.descriptors.cutoff import CosineCutoffDescriptor
from ase_gap.descriptors.harmonics import recurrence_table
from ase_gap.descriptors.radial import RadialBasis, RadialTable, radial_basis
from ase_gap.geometry.neighbours import Neighbours

MAX_BASIS_SIZE = 32
MAX_DIMENSION = 200_000


@dataclass(frozen=True, eq=False, kw_only=True)
class Environments(Instances):
    """Instances with the bonds and density coefficients that their derivatives need."""

    bonds: Bonds
    coefficients: Floats
    per_norm: Floats  # (I,) 1 / |p|, if they are normalised


@dataclass(frozen=True, kw_only=True)
class SOAP(CosineCutoffDescriptor, stored_as="soap"):
    """An atom's environment, as the normalised power spectrum of its neighbour density.

    Each element z has a density of Gaussians, expanded as
    C_(z,n),lm = Σ_j W(r_j) g_nl(r_j) Y_lm(r̂_j) with W = f(r) ρ / (ρ + (r / r₀)^m).
    For A = (z, n) ≥ B, p_ABl = s Σ_m C_A,lm C_B,lm / √(2l + 1), where s is 1 if A = B and
    √2 otherwise. The vector is p / |p|, with l running fastest, then B, then A, followed by
    one constant. Basis and order are QUIP's.

    Parameters
    ----------
    cutoff, cutoff_transition_width : r_c and w of the cosine cutoff f, in Å.
    n_max, l_max : the number of radial functions, and the highest angular momentum.
    atom_sigma : the width of each atom's Gaussian, in Å.
    central_weight : the weight W of the centre's own Gaussian.
    radial_exponent, radial_scale, radial_rate : m, r₀ (Å) and ρ. With m = 0, W = f(r);
        with ρ = 0, W = f(r) (r / r₀)^-m.
    centres : the elements to describe; "*" matches any. By default a fit makes one term
        for each training element.
    species : the elements that have a density; others are ignored, and "*" is one density
        for all. By default a fit uses the training elements.
    centre_in_all_species : put the centre in every density, not only its own element's.
        By default it is so when there is only one density.
    normalise : divide by |p|.
    diagonal_radial : keep only the components whose two radial indices are equal.
    scale_by_l : include the factor 1 / √(2l + 1).
    covariance_sigma0 : the constant, which acts as σ₀ in a polynomial kernel.
    basis_error_exponent : the radial grid reaches to where a Gaussian at r_c has fallen by
        this many powers of ten.
    """

    n_max: int
    l_max: int
    atom_sigma: float
    central_weight: float = 1.0
    radial_exponent: int = 0
    radial_scale: float = 1.0
    radial_rate: float = 1.0
    centres: Sequence[str] | None = None
    species: Sequence[str] | None = None
    centre_in_all_species: bool | None = None
    normalise: bool = True
    diagonal_radial: bool = False
    scale_by_l: bool = True
    covariance_sigma0: float = 0.0
    basis_error_exponent: float = 10.0

    is_local: ClassVar[bool] = True
    is_environment: ClassVar[bool] = True
    element_field: ClassVar[str] = "centres"

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, check in (
            ("atom_sigma", positive),
            ("central_weight", finite),
            ("radial_scale", positive),
            ("radial_rate", non_negative),
            ("normalise", flag),
            ("diagonal_radial", flag),
            ("scale_by_l", flag),
            ("covariance_sigma0", finite),
            ("basis_error_exponent", positive),
        ):
            self._settle(**{name: check(name, getattr(self, name))})
        for name, optional in (
            ("centres", symbols),
            ("species", symbols),
            ("centre_in_all_species", flag),
        ):
            if getattr(self, name) is not None:
                self._settle(**{name: optional(name, getattr(self, name))})
        self._settle(
            n_max=whole("n_max", self.n_max, 1, MAX_BASIS_SIZE),
            l_max=whole("l_max", self.l_max, 0, MAX_BASIS_SIZE),
            radial_exponent=whole("radial_exponent", self.radial_exponent, 0),
        )
        species = self._species
        if len(set(species)) < len(species) or (ANY in species and len(species) > 1):
            raise GAPError(f"species {species} overlap. List each element once, or '*' alone.")
        if self.cutoff > 500 * self.atom_sigma:
            raise GAPError("atom_sigma is under 1/500 of the cutoff. Give both in Å.")
        if self.dimension > MAX_DIMENSION:
            raise GAPError(
                f"this SOAP has {self.dimension} components, and the limit is {MAX_DIMENSION}. "
                "Lower n_max or l_max, or list fewer species."
            )

    @property
    def dimension(self) -> int:
        channels, n = len(self._species), self.n_max
        if self.diagonal_radial:
            return n * channels * (channels + 1) // 2 * (self.l_max + 1) + 1
        return n * channels * (n * channels + 1) // 2 * (self.l_max + 1) + 1

    def for_elements(self, elements: Sequence[str]) -> list[Self]:
        groups = [(element,) for element in elements] if self.centres is None else [self.centres]
        return [replace(self, centres=group, species=self.species or elements) for group in groups]

    def instances(self, neighbours: Neighbours, centres: Ints) -> Environments:
        pairs, bonds, coefficients = self.densities(neighbours, centres)
        values = np.zeros((len(centres), self.dimension))
        spectrum.power_spectrum(self.layout, coefficients, values)
        per_norm = spectrum.normalise(values) if self.normalise else np.ones(len(centres))
        values[:, -1] = self.covariance_sigma0
        return Environments(
            values=values,
            weights=np.ones(len(centres)),
            owners=centres[:, None],
            pairs=pairs,
            offsets=bonds.offsets,
            bonds=bonds,
            coefficients=coefficients,
            per_norm=per_norm,
        )

    def densities(self, neighbours: Neighbours, centres: Ints) -> tuple[Ints, Bonds, Floats]:
        """Return the pairs that these centres see, the same as bonds, and the coefficients C."""
        return density.around(self.expansion, neighbours.arrays, as_ints(centres))

    def jacobian(self, neighbours: Neighbours, instances: Instances) -> Jacobian:
        assert isinstance(instances, Environments)
        values = np.empty((len(instances.pairs), 3, self.dimension))
        values[:, :, -1] = 0
        tables = self.expansion.table, self.expansion.recurrence, self.layout
        spectrum.spectrum_jacobian(*tables, instances.bonds, instances.coefficients, values)
        self._through_norm(instances, 3 * instances.offsets, values.reshape(-1, self.dimension))
        return Jacobian(values, np.zeros((len(values), 3)))

    def pull_back(
        self, neighbours: Neighbours, instances: Instances, by_value: Floats, by_weight: Floats
    ) -> Floats:
        assert isinstance(instances, Environments)
        by_coefficient = self._by_coefficient(instances, by_value)
        return density.pull_back(self.expansion, instances.bonds, by_coefficient)

    def _by_coefficient(self, instances: Environments, by_value: Floats) -> Floats:
        """Turn ∂E/∂x into ∂E/∂C."""
        by_spectrum = np.array(by_value, dtype=float, order="C")
        self._through_norm(instances, np.arange(len(by_value) + 1), by_spectrum)
        return spectrum.by_coefficient(self.layout, instances.coefficients, by_spectrum)

    def _through_norm(self, instances: Environments, offsets: Ints, rows: Floats) -> None:
        if self.normalise:
            spectrum.through_normalisation(instances.values, instances.per_norm, offsets, rows)

    def find_centres(self, neighbours: Neighbours) -> Ints:
        return self._wanted_centres[neighbours.numbers].nonzero()[0]

    def takes_elements(self, numbers: Ints) -> Bools:
        return self._wanted_centres[numbers]

    def estimate_links(self, neighbour_counts: Ints) -> Ints:
        return neighbour_counts

    @property
    def _species(self) -> Sequence[str]:
        return self.species or (ANY,)

    @property
    def centre_everywhere(self) -> bool:
        chosen = self.centre_in_all_species
        return len(self._species) == 1 if chosen is None else chosen

    @property
    def named_elements(self) -> Sequence[str]:
        return (*(self.centres or (ANY,)), *self._species)

    @cached_property
    def _wanted_centres(self) -> Bools:
        return element_mask(self.centres)

    @property
    def radial_basis(self) -> RadialBasis:
        return radial_basis(*self._basis_options)

    @property
    def _basis_options(self) -> tuple[float, int, int, float, float]:
        return self.cutoff, self.n_max, self.l_max, self.atom_sigma, self.basis_error_exponent

    @property
    def _radial(self) -> RadialTable:
        polynomials, spacing, _ = self.radial_basis
        one_set = polynomials.reshape(1, *polynomials.shape[:2], -1)
        return RadialTable.of(one_set, spacing, [self.n_max] * (self.l_max + 1))

    @cached_property
    def expansion(self) -> density.Expansion:
        """All that compiled code needs to make the coefficients."""
        table, routes = self._radial, self._routes
        decay = self.radial_exponent, self.radial_scale, self.radial_rate
        return density.Expansion(
            table=table,
            recurrence=recurrence_table(self.l_max),
            routes=routes,
            weighting=Weighting(self.cutoff, self.cutoff_transition_width, *decay),
            own=as_floats(self._own_density),
            # There is room for the last density's whole lanes.
            n_columns=padded(int(routes.used.max()) + padded(int(np.diff(table.starts).max()))),
        )

    @cached_property
    def _densities_by_number(self) -> Ints:
        """By atomic number, the density to which an element adds, or -1."""
        densities = np.full(N_ELEMENTS, -1)
        for index, element in enumerate(self._species):
            densities[element_mask([element])] = index
        return densities

    @cached_property
    def _routes(self) -> Routes:
        one_set = np.zeros(N_ELEMENTS, dtype=np.int64)
        columns = np.maximum(self.n_max * self._densities_by_number, -1)
        return Routes(columns, self.n_max * np.arange(len(self._species)), one_set)

    @property
    def _own_density(self) -> Floats:
        """By atomic number, the l = 0 coefficients of the centre's own Gaussian."""
        own = self._in_own[..., None] * (self.central_weight * self.radial_basis.centre)
        return own.reshape(N_ELEMENTS, -1)

    @cached_property
    def _in_own(self) -> Bools:
        """By atomic number, the densities in which the centre's own Gaussian stands."""
        own = self._densities_by_number[:, None] == np.arange(len(self._species))
        return own | self.centre_everywhere

    @cached_property
    def layout(self) -> spectrum.Layout:
        """Which two coefficients make each component."""
        width, n_l = len(self._species) * self.n_max, self.l_max + 1
        pairs = np.transpose(np.tril_indices(width))
        if self.diagonal_radial:
            pairs = pairs[(pairs[:, 0] - pairs[:, 1]) % self.n_max == 0]
        components = np.column_stack([np.tile(range(n_l), len(pairs)), pairs.repeat(n_l, axis=0)])
        return spectrum.Layout.of(components, [width] * n_l, self.scale_by_l)
