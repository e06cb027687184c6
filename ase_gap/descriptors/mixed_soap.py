"""SOAP on a few learnt channels, which mix its elements and its radial functions."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from ase_gap._support.arrays import Floats
from ase_gap._support.errors import GAPError
from ase_gap._support.options import finite_array, positive, whole
from ase_gap._support.spec import same_spec
from ase_gap.descriptors import power_spectrum as spectrum
from ase_gap.descriptors.channels import Channels, mixed
from ase_gap.descriptors.soap import SOAP
from ase_gap.descriptors.soap_bases import soap_basis

MAX_CHANNELS = 64


@dataclass(frozen=True, eq=False, kw_only=True)
class MixedSOAP(SOAP, stored_as="mixed_soap"):
    """The power spectrum of a few channels, each a mixture of SOAP's densities.

    Channel a of angular momentum l is C′_a,lm = Σ_(z,n) U_(z,n),(l,a) C_(z,n),lm. That amounts to
    one radial function for each element, so neither its cost nor its dimension depends on n_max or
    on the number of elements. The components run through l, then a, then b ≤ a.

    The spectrum p′ is not normalised, which keeps it a linear function of plain SOAP's. So QUIP
    can run a model on it. Far from the data, a `BoundingFence` must keep its energy in hand.

    Parameters
    ----------
    channels : how many there are for each l, from 0 to l_max.
    mixing : (species, n_max, Σ channels) U. If it is None, a fit learns it.
    """

    channels: Sequence[int]
    mixing: Any = None
    normalise: bool = False

    has_arbitrary_scale: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._settle(channels=tuple(whole("channels", n, 1, MAX_CHANNELS) for n in self.channels))
        super().__post_init__()
        if len(self.channels) != self.l_max + 1:
            raise GAPError(f"channels needs {self.l_max + 1} counts, one for each l up to l_max.")
        if self.normalise or self.diagonal_radial or self.compression or self.average:
            raise GAPError(
                "a mixed SOAP takes neither normalise nor diagonal_radial, and no compression or "
                "average. Drop them."
            )
        if self.mixing is not None:
            shape = len(self._species), self.n_max, sum(self.channels)
            self._settle(mixing=finite_array("mixing", self.mixing, *shape))

    @classmethod
    def to_be_learnt(cls, cutoff: float, n_max: int, channels: Sequence[int]) -> Self:
        """Return one with no mixing yet, on densities from which good channels can be learnt.

        Its Gaussians just overlap, and fade all the way from the centre to the cutoff. The centre's
        own is so heavy that a channel can hold a constant, which gives the spectrum linear terms.
        """
        return cls(
            cutoff=cutoff,
            cutoff_transition_width=cutoff,
            n_max=n_max,
            l_max=len(channels) - 1,
            atom_sigma=positive("cutoff", cutoff) / whole("n_max", n_max, 2),
            basis_error_exponent=0.2,
            central_weight=1000.0,
            centre_in_all_species=False,
            covariance_sigma0=1.0,
            channels=channels,
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, MixedSOAP) and hash(self) == hash(other) and same_spec(self, other)

    def __hash__(self) -> int:
        return hash((self.centres, self.channels))

    @property
    def dimension(self) -> int:
        return 1 + sum(n * (n + 1) // 2 for n in self.channels)

    def with_mixing(self, mixing: Floats) -> Self:
        """Return it with other values in its mixing. That is quick, since nothing is checked."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), mixing=mixing)
        vars(other).pop("first_layers", None)
        return other

    def mixing_gradient(self, by_parameter: Mapping[str, Floats]) -> Floats:
        """Return ∂E/∂U from the gradients in its layers' parameters, which are linear in U."""
        table, basis = self.first_layers[1].table, self.radial_functions
        by_mixing = np.zeros(self._mixing.shape)
        by_centre = self._centre_weights.T @ by_parameter["centre"]
        by_mixing[..., : self.channels[0]] = basis.centre[:, None] * by_centre[:, None]
        by_table = by_parameter["radial"].reshape(len(by_mixing), -1, table.polynomials.shape[-1])
        for l, functions in enumerate(map(slice, table.starts, table.starts[1:])):
            primitives = basis.polynomials[:, :, l].reshape(-1, self.n_max)
            by_mixing[..., functions] += primitives.T @ by_table[..., functions]
        return by_mixing

    def on_plain_soap(self, points: Floats) -> tuple[SOAP, Floats]:
        """Return the plain SOAP under this one, and points with the same dot products on that."""
        plain, layout = self.unmixed(), self.layout
        # A point is a quadratic form in the channels of each l, and so in what they mix.
        forms = np.zeros((len(points), len(self.channels), *[max(self.channels)] * 2))
        forms[:, layout.degree, layout.first, layout.second] = points[:, :-1] * layout.scale
        wide = plain.layout
        unmixed = np.tile(points[:, -1:], plain.dimension)
        for l, mixing in enumerate(np.split(self._mixing, np.cumsum(self.channels)[:-1], axis=2)):
            mixing = mixing.reshape(-1, count := self.channels[l])
            for form, point in zip(forms[:, l, :count, :count], unmixed, strict=True):
                full, at = mixing @ form @ mixing.T, np.flatnonzero(wide.degree == l)
                a, b = wide.first[at], wide.second[at]
                point[at] = (full[a, b] + full[b, a] * (a != b)) / wide.scale[at]
        return plain, unmixed

    def scaled(self, factor: float) -> Self:
        """Return the descriptor whose spectrum is `factor` times this one's."""
        return replace(self, mixing=np.sqrt(factor) * self._mixing)

    def unmixed(self, **changes: Any) -> SOAP:
        """Return the SOAP whose densities it mixes, with some changes."""
        return SOAP(**{entry.name: getattr(self, entry.name) for entry in fields(SOAP)} | changes)

    @property
    def _mixing(self) -> Floats:
        """The mixing or, until that is learnt, a random one with which a fit can plan."""
        shape = len(self._species), self.n_max, sum(self.channels)
        stand_in = self.mixing is None
        return np.random.default_rng(0).normal(0, 1e-3, shape) if stand_in else self.mixing

    @property
    def _channels(self) -> Channels:
        arrays = self._densities_by_number.tobytes(), self._mixing.tobytes()
        return _mixed_channels(self._basis_options, tuple(self.channels), *arrays)

    @cached_property
    def layout(self) -> spectrum.Layout:
        components = [
            (l, a, b) for l, n in enumerate(self.channels) for a in range(n) for b in range(a + 1)
        ]
        return spectrum.Layout.of(np.array(components), self.channels, self.scale_by_l)


@functools.lru_cache(maxsize=2)
def _mixed_channels(
    options: tuple[Any, ...], widths: tuple[int, ...], densities: bytes, mixing: bytes
) -> Channels:
    """Mix the radial functions. The copies of a term for all elements share the result."""
    basis = soap_basis(*options)
    sets = np.frombuffer(mixing).reshape(-1, len(basis.centre), sum(widths))
    return mixed([basis], np.frombuffer(densities, dtype=int), sets, widths)
