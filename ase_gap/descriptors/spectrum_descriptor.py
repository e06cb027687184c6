"""What every kind of SOAP does, whatever its radial functions, channels and components."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ase_gap._support.arrays import Bools, Floats, Ints, as_floats, as_ints
from ase_gap._support.compiled.lanes import padded
from ase_gap._support.elements import ANY, N_ELEMENTS, element_mask
from ase_gap._support.errors import GAPError
from ase_gap._support.options import whole
from ase_gap.descriptors import density
from ase_gap.descriptors import power_spectrum as spectrum
from ase_gap.descriptors.base import Instances, Jacobian
from ase_gap.descriptors.bonds import BondLayer, Bonds, Weighting
from ase_gap.descriptors.channels import Channels
from ase_gap.descriptors.harmonics import recurrence_table
from ase_gap.descriptors.one_per_atom import AtomDescriptor
from ase_gap.geometry.neighbours import Neighbours

MAX_BASIS_SIZE = 32
MAX_DIMENSION = 200_000


@dataclass(frozen=True, eq=False, kw_only=True)
class Environments(Instances):
    """Instances with the bonds and density coefficients that their derivatives need."""

    bonds: Bonds
    coefficients: Floats  # one set for each centre
    per_norm: Floats  # (I,) 1 / |p|, or 0 for a vector that is not normalised


@dataclass(frozen=True, kw_only=True)
class SpectrumDescriptor(AtomDescriptor, stored_as=""):
    """The power spectrum of an atom's neighbour densities, one for each of the `species`.

    A subclass makes three choices, around one set of compiled kernels: the radial functions and
    how they are mixed, in `_channels`, and which products are the components, in `layout`.
    """

    l_max: int
    centres: Sequence[str] | None = None
    species: Sequence[str] | None = None

    is_environment: ClassVar[Any] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._settle(l_max=whole("l_max", self.l_max, 0, MAX_BASIS_SIZE))
        species = self._species
        if len(set(species)) < len(species) or (ANY in species and len(species) > 1):
            raise GAPError(f"species {species} overlap. List each element once, or '*' alone.")

    @property
    @abstractmethod
    def _channels(self) -> Channels: ...

    @property
    @abstractmethod
    def _weighting(self) -> Weighting: ...

    @property
    @abstractmethod
    def _centre_weights(self) -> Floats:
        """By atomic number, the weight of the centre's own Gaussian in each density."""

    @cached_property
    def layout(self) -> spectrum.Layout:
        """Which two coefficients make each component."""
        raise NotImplementedError

    @property
    def _least_norm(self) -> float:
        """Longer spectra than this are normalised."""
        return 0.0

    @property
    def _constants(self) -> Sequence[float]:
        """The components that follow the spectrum."""
        return ()

    def instances(self, neighbours: Neighbours, centres: Ints) -> Environments:
        return self._environments(centres[:, None], *self.densities(neighbours, centres))

    def densities(self, neighbours: Neighbours, centres: Ints) -> tuple[Ints, Bonds, Floats]:
        """Return the pairs that these centres see, the same as bonds, and the coefficients C."""
        return density.around(*self.first_layers, neighbours.arrays, as_ints(centres))

    def _environments(
        self, owners: Ints, pairs: Ints, bonds: Bonds, coefficients: Floats
    ) -> Environments:
        values = self._spectra(coefficients)
        per_norm = np.zeros(len(values))
        if self._least_norm < np.inf:
            per_norm = spectrum.normalise(values, self._least_norm)
        values[:, self._width :] = self._constants
        return Environments(
            values=values,
            weights=np.ones(len(values)),
            owners=owners,
            pairs=pairs,
            offsets=bonds.offsets,
            bonds=bonds,
            coefficients=coefficients,
            per_norm=per_norm,
        )

    def _spectra(self, coefficients: Floats) -> Floats:
        """Return p, with room for the constants."""
        values = np.zeros((len(coefficients), len(self.layout.scale) + len(self._constants)))
        contract = spectrum.sparse_spectrum if self._is_sparse else spectrum.power_spectrum
        contract(self.layout, coefficients, values)
        return values

    def jacobian(self, neighbours: Neighbours, instances: Instances) -> Jacobian:
        assert isinstance(instances, Environments)
        values = self._spectrum_jacobian(instances)
        self._through_norm(instances, 3 * instances.offsets, values.reshape(-1, self.dimension))
        return Jacobian(values, np.zeros((len(values), 3)))

    def _spectrum_jacobian(self, instances: Environments) -> Floats:
        count = len(self.layout.scale)
        values = np.empty((len(instances.pairs), 3, count + len(self._constants)))
        values[:, :, count:] = 0
        layer = self.first_layers[1]
        tables = layer.table, layer.recurrence, self.layout
        spectrum.spectrum_jacobian(*tables, instances.bonds, instances.coefficients, values)
        return values

    def pull_back(
        self, neighbours: Neighbours, instances: Instances, by_value: Floats, by_weight: Floats
    ) -> Floats:
        assert isinstance(instances, Environments)
        by_coefficient = self._by_coefficient(instances, by_value)
        return density.by_bond_vector(self.first_layers[1], instances.bonds, by_coefficient)

    def _by_coefficient(self, instances: Environments, by_value: Floats) -> Floats:
        """Turn ∂E/∂x into ∂E/∂C."""
        by_spectrum = np.array(by_value, dtype=float, order="C")
        self._through_norm(instances, np.arange(len(by_value) + 1), by_spectrum)
        return self._from_spectrum(instances.coefficients, by_spectrum)

    def _from_spectrum(self, coefficients: Floats, by_spectrum: Floats) -> Floats:
        """Turn ∂E/∂p into ∂E/∂C."""
        spread = spectrum.sparse_by_coefficient if self._is_sparse else spectrum.by_coefficient
        return spread(self.layout, coefficients, by_spectrum)

    def _through_norm(self, instances: Environments, offsets: Ints, rows: Floats) -> None:
        if self._least_norm < np.inf:
            units, per_norm = instances.values, instances.per_norm
            spectrum.through_normalisation(units, per_norm, self._width, offsets, rows)

    @cached_property
    def first_layers(self) -> tuple[BondLayer, density.DensityLayer]:
        """The layers from a neighbour list to the density coefficients."""
        table, routes, centres = self._channels
        return BondLayer(routes, self._weighting), density.DensityLayer(
            table=table,
            recurrence=recurrence_table(self.l_max),
            centre=as_floats(self._centre_weights @ centres),
            # There is room for the last density's whole lanes.
            n_columns=padded(int(routes.used.max()) + padded(int(np.diff(table.starts).max()))),
        )

    def _check_size(self, narrowest: float) -> None:
        """Refuse a descriptor too large to make, whose narrowest Gaussian has this width."""
        if self.cutoff > 500 * narrowest:
            raise GAPError("atom_sigma is under 1/500 of the cutoff. Give both in Å.")
        if self.dimension > MAX_DIMENSION:
            raise GAPError(
                f"this SOAP has {self.dimension} components, and the limit is {MAX_DIMENSION}. "
                "Lower n_max or l_max, or list fewer species."
            )

    @property
    def _species(self) -> Sequence[str]:
        return self.species or (ANY,)

    @cached_property
    def _width(self) -> int:
        return self.dimension - len(self._constants)

    @cached_property
    def _is_sparse(self) -> bool:
        return self.layout.is_sparse

    @cached_property
    def _densities_by_number(self) -> Ints:
        """By atomic number, the density to which an element adds, or -1."""
        densities = np.full(N_ELEMENTS, -1)
        for index, element in enumerate(self._species):
            densities[element_mask([element])] = index
        return densities

    @property
    def _in_own_density(self) -> Bools:
        """By atomic number, whether the element adds to each density."""
        return self._densities_by_number[:, None] == np.arange(len(self._species))
