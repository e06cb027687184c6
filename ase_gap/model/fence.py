"""The fence: an energy that is zero among the data, and rises where the model knows nothing."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ase_gap._support.arrays import Floats, Ints, as_floats
from ase_gap._support.errors import abridge, warn
from ase_gap._support.options import finite_array, non_negative, positive
from ase_gap._support.spec import Spec
from ase_gap.model.terms import ModelTerm

#: An atom leans on the fence if that gives it more than this, in eV: about kT at room temperature.
LEANING = 0.025


@dataclass(frozen=True, eq=False, kw_only=True)
class Ellipsoid(Spec, stored_as="ellipsoid"):
    """The shape of a cloud of vectors, by which the novelty s of any other vector is measured.

    With y = x - mean, s² = |y|² - |Aᵀy|². Along a direction in which the cloud does not vary, s is
    the plain distance. Each of the R `axes` A is a direction in which it does vary, and is just
    long enough to discount distances along it by that variation. So s is a Mahalanobis distance
    in the units of x, which costs D × R and not D².

    Attributes
    ----------
    mean : (D,).
    axes : (D, R) orthogonal columns, each shorter than 1.
    """

    mean: Floats
    axes: Floats

    def __post_init__(self) -> None:
        mean = finite_array("mean", self.mean, None)
        self._settle(mean=mean, axes=finite_array("axes", self.axes, len(mean), None))

    def novelty(self, x: Floats) -> Floats:
        """Return s, (I,), for (I, D) vectors."""
        offsets = x - self.mean
        along = offsets @ self.axes
        squares = np.einsum("id,id->i", offsets, offsets) - np.einsum("ir,ir->i", along, along)
        return np.sqrt(np.maximum(squares, 0))

    def novelty_gradient(self, x: Floats, novelty: Floats) -> Floats:
        """Return ∇s, (I, D), for vectors whose `novelty` is known and is not zero."""
        offsets = x - self.mean
        return (offsets - offsets @ self.axes @ self._transposed) / novelty[:, None]

    @cached_property
    def _transposed(self) -> Floats:
        return as_floats(self.axes.T)


@dataclass(frozen=True, eq=False, kw_only=True)
class FenceTerm(ModelTerm, stored_as="fence_term"):
    """The fence around the training environments of one descriptor.

    With u = max(s - s₀, 0) for an environment of novelty s, its energy is

        ε = slope × (√(u² + s₀²) - s₀) + far_slope × (√(u² + w²) - w).

    Both parts start from zero with no force, and go on to rise at a constant slope. The first does
    so just beyond the data. The second takes the longer distance w, so it spares a model that is
    still sound a little way out, and holds one that is nowhere near its data.

    Attributes
    ----------
    ellipsoid : what measures s.
    threshold : s₀, which no training environment exceeds.
    slope, far_slope : in eV for each unit of s.
    far_width : w.
    """

    ellipsoid: Ellipsoid
    threshold: float
    slope: float
    far_slope: float
    far_width: float

    def __post_init__(self) -> None:
        super().__post_init__()
        finite_array("the fence's mean", self.ellipsoid.mean, self.descriptor.dimension)
        for name in ("threshold", "far_width"):
            self._settle(**{name: positive(name, getattr(self, name))})
        for name in ("slope", "far_slope"):
            self._settle(**{name: non_negative(name, getattr(self, name))})

    @property
    def size(self) -> int:
        return 1 + self.ellipsoid.axes.shape[1]

    def local_energy(self, x: Floats) -> tuple[Floats, Floats]:
        energies, gradients = np.zeros(len(x)), np.zeros_like(x)
        outside, *found = self.outside(x)
        energies[outside], gradients[outside] = found
        return energies, gradients

    def outside(self, x: Floats) -> tuple[Ints, Floats, Floats]:
        """Return which vectors lie outside, which are mostly none, and their `local_energy`."""
        novelty = self.ellipsoid.novelty(x)
        outside = (novelty > self.threshold).nonzero()[0]
        if len(outside) == 0:
            return outside, novelty[:0], x[:0]
        excess = novelty[outside] - self.threshold
        energies, slopes = np.zeros((2, len(outside)))
        for slope, width in (self.slope, self.threshold), (self.far_slope, self.far_width):
            root = np.hypot(excess, width)
            energies += slope * (root - width)
            slopes += slope * excess / root
        directions = self.ellipsoid.novelty_gradient(x[outside], novelty[outside])
        return outside, energies, slopes[:, None] * directions


def leaning_atoms(fence_energies: Floats | None) -> Ints:
    """Return the atoms that lean on the fence, the one with the most of its energy first."""
    if fence_energies is None:
        return np.arange(0)
    leaning = np.flatnonzero(fence_energies > LEANING)
    return leaning[np.argsort(-fence_energies[leaning])]


def warn_of_leaning(atoms: Sequence[str]) -> None:
    """Tell the user that a run leans on the fence at the atoms so named."""
    warn(
        f"this run leans on the model's fence, at atom{'s' * (len(atoms) > 1)} {abridge(atoms)}. "
        "The training data hold nothing like those surroundings, so the energy there is a bias and "
        "no prediction. Label some structures like this one, and refit. This is said only once."
    )
