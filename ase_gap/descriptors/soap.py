"""The smooth overlap of atomic positions."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.compiled.layers import Layer
from ase_gap._support.elements import ANY
from ase_gap._support.errors import GAPError
from ase_gap._support.options import finite, flag, non_negative, one_of, optional, positive, whole
from ase_gap._support.spec import OPTIONAL
from ase_gap.descriptors.bonds import Weighting
from ase_gap.descriptors.channels import Channels, kept_apart, mixed_alike
from ase_gap.descriptors.compression import Compression, Scheme
from ase_gap.descriptors.cutoff import CosineCutoffDescriptor
from ase_gap.descriptors.power_spectrum import InvariantLayer, Layout
from ase_gap.descriptors.radial import RadialBasis
from ase_gap.descriptors.soap_bases import BASES, GAUSSIANS, MOST_PORTABLE, soap_basis
from ase_gap.descriptors.spectrum_descriptor import MAX_BASIS_SIZE, Environments, SpectrumDescriptor
from ase_gap.geometry.neighbours import Neighbours


@dataclass(frozen=True, kw_only=True)
class SOAP(SpectrumDescriptor, CosineCutoffDescriptor, stored_as="soap"):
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
    radial_basis : "equispaced_gauss", "gto" or "poly".
    compression : a `Compression`, which shortens the vector.
    average : describe the whole structure by one vector, the spectrum of the sum of all the
        centres' coefficients. Those centres own it equally.
    """

    n_max: int
    atom_sigma: float
    central_weight: float = 1.0
    radial_exponent: int = 0
    radial_scale: float = 1.0
    radial_rate: float = 1.0
    centre_in_all_species: bool | None = None
    normalise: bool = True
    diagonal_radial: bool = False
    scale_by_l: bool = True
    covariance_sigma0: float = 0.0
    basis_error_exponent: float = 10.0
    radial_basis: str = field(default=GAUSSIANS, metadata=OPTIONAL)
    compression: Compression | None = field(default=None, metadata=OPTIONAL)
    average: bool = field(default=False, metadata=OPTIONAL)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._settle_by(
            atom_sigma=positive,
            central_weight=finite,
            radial_scale=positive,
            radial_rate=non_negative,
            normalise=flag,
            diagonal_radial=flag,
            scale_by_l=flag,
            average=flag,
            covariance_sigma0=finite,
            basis_error_exponent=positive,
            centre_in_all_species=optional(flag),
        )
        self._settle(
            n_max=whole("n_max", self.n_max, 1, MAX_BASIS_SIZE),
            radial_exponent=whole("radial_exponent", self.radial_exponent, 0),
            radial_basis=one_of("radial_basis", self.radial_basis, BASES),
        )
        if not isinstance(self.compression, Compression | None):
            raise GAPError("compression must be a Compression, such as Compression(nu_S=1).")
        if self.compression == Compression():
            self._settle(compression=None)
        if self.compression and self.diagonal_radial:
            raise GAPError("diagonal_radial does not go with another compression. Keep one.")
        if self.species:
            self._check_groups()
        self._check_size(self.atom_sigma)

    def _check_groups(self) -> None:
        maps = [self.compression.Z_map, self.compression.second_Z_map] if self.compression else []
        for groups in filter(None, maps):
            if not {name for group in groups for name in group} & set(self._species):
                raise GAPError(f"Z_map names none of the species {self._species}. List them there.")

    @property
    def is_local(self) -> bool:
        return not self.average

    @property
    def is_environment(self) -> bool:
        return not self.average

    @property
    def element_field(self) -> str:
        return "" if self.average else "centres"

    @property
    def round_off_remedy(self) -> str:
        most = MOST_PORTABLE.get(self.radial_basis, self.n_max)
        return f"fit with an n_max of {most} at most" if self.n_max > most else ""

    @property
    def instance_span(self) -> float:
        return np.inf if self.average else self.cutoff

    @property
    def _why_whole(self) -> str:
        averaged = "this model describes the whole system by one vector. Refit without average."
        return averaged if self.average else super()._why_whole

    @property
    def dimension(self) -> int:
        densities, n = len(self._species), self.n_max
        if self.compression:
            count = self.compression.count(densities, n)
        elif self.diagonal_radial:
            count = n * densities * (densities + 1) // 2
        else:
            count = n * densities * (n * densities + 1) // 2
        return count * (self.l_max + 1) + 1

    @property
    def invariant_layer(self) -> InvariantLayer:
        return InvariantLayer(self.layout, self.covariance_sigma0, self.normalise)

    @property
    def site_layers(self) -> Sequence[Layer]:
        """None serve an average, or a compression that keeps few of the products of channels."""
        return () if self.average or self._is_sparse else (*self.first_layers, self.invariant_layer)

    def for_elements(self, elements: Sequence[str]) -> list[Self]:
        groups = [(element,) for element in elements] if self.centres is None else [self.centres]
        return [replace(self, centres=group, species=self.species or elements) for group in groups]

    def find_centres(self, neighbours: Neighbours) -> Ints:
        """An average belongs to the first of its centres."""
        return super().find_centres(neighbours)[: 1 if self.average else None]

    def instances(self, neighbours: Neighbours, centres: Ints) -> Environments:
        if not self.average or len(centres) == 0:
            return super().instances(neighbours, centres)
        owners = super().find_centres(neighbours)
        pairs, bonds, coefficients = self.densities(neighbours, owners)
        total = coefficients.sum(axis=0, keepdims=True)
        found = self._environments(owners[None], pairs, bonds, total)
        # Each bond moves the sum as it would move its own centre's coefficients.
        return replace(
            found, offsets=bonds.offsets[[0, -1]], coefficients=total.repeat(len(owners), 0)
        )

    def _from_spectrum(self, coefficients: Floats, by_spectrum: Floats) -> Floats:
        if not self.average:
            return super()._from_spectrum(coefficients, by_spectrum)
        return super()._from_spectrum(coefficients[:1], by_spectrum).repeat(len(coefficients), 0)

    @property
    def centre_everywhere(self) -> bool:
        chosen = self.centre_in_all_species
        return len(self._species) == 1 if chosen is None else chosen

    @property
    def radial_functions(self) -> RadialBasis:
        return soap_basis(*self._basis_options)

    @property
    def _basis_options(self) -> tuple[Any, ...]:
        sizes = self.cutoff, self.n_max, self.l_max, self.atom_sigma, self.basis_error_exponent
        return self.radial_basis, *sizes

    @property
    def _least_norm(self) -> float:
        return 0.0 if self.normalise else np.inf

    @property
    def _constants(self) -> Sequence[float]:
        return (self.covariance_sigma0,)

    @property
    def _weighting(self) -> Weighting:
        decay = self.radial_exponent, self.radial_scale, self.radial_rate
        return Weighting(self.cutoff, self.cutoff_transition_width, *decay)

    @cached_property
    def _centre_weights(self) -> Floats:
        return np.where(self._in_own_density | self.centre_everywhere, self.central_weight, 0.0)

    @cached_property
    def _scheme(self) -> Scheme | None:
        if self.compression and self.compression.Z_map and ANY in self._species:
            raise GAPError("Z_map needs the species listed. Give them.")
        return self.compression.scheme(self._species, self.n_max) if self.compression else None

    @property
    def _channels(self) -> Channels:
        bases, densities = [self.radial_functions], self._densities_by_number
        if self._scheme:
            return mixed_alike(bases, densities, self._scheme.mixing)
        return kept_apart(bases, densities, len(self._species))

    @cached_property
    def layout(self) -> Layout:
        if self._scheme:
            return Layout.for_every_l(
                self._scheme.pairs, self.l_max, self.scale_by_l, self._scheme.scales
            )
        pairs = np.transpose(np.tril_indices(len(self._species) * self.n_max))
        if self.diagonal_radial:
            pairs = pairs[(pairs[:, 0] - pairs[:, 1]) % self.n_max == 0]
        return Layout.for_every_l(pairs, self.l_max, self.scale_by_l)
