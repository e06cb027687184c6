"""The fence: an energy that is zero among the data, and rises where the model extrapolates.

Extrapolation is measured by an environment's *novelty* s, its distance from the training
environments. An atom *leans* on the fence if that gives it a noticeable energy.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from ase import Atoms

from ase_gap._support.arrays import Floats, Ints, as_floats
from ase_gap._support.compiled import compiled
from ase_gap._support.errors import GAPError, abridge, warn
from ase_gap._support.options import finite_array, positive
from ase_gap._support.spec import Spec
from ase_gap.model.terms import ModelTerm
from ase_gap.potential import Prediction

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
        offsets = as_floats(x - self.mean)
        return novelty_from(offsets, offsets @ self.axes)

    def novelty_gradient(self, x: Floats, novelty: Floats) -> Floats:
        """Return ∇s, (I, D), for vectors whose `novelty` is known and is not zero."""
        offsets = x - self.mean
        return (offsets - offsets @ self.axes @ self._transposed) / novelty[:, None]

    @cached_property
    def _transposed(self) -> Floats:
        return as_floats(self.axes.T)


@compiled
def novelty_from(offsets: Floats, along: Floats) -> Floats:
    """Return s from y, (I, D), and Aᵀy, (I, R)."""
    lengths = np.empty(len(offsets))
    for i in range(len(offsets)):
        square = 0.0
        for d in range(offsets.shape[1]):
            square += offsets[i, d] * offsets[i, d]
        for r in range(along.shape[1]):
            square -= along[i, r] * along[i, r]
        lengths[i] = np.sqrt(max(square, 0.0))
    return lengths


class Beyond(NamedTuple):
    """What a fence adds for the K vectors on which it acts.

    Attributes
    ----------
    indices : (K,) which of the given vectors they are.
    energies, gradients : (K,) in eV, and (K, D) with respect to the vectors.
    """

    indices: Ints
    energies: Floats
    gradients: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class FenceTerm(ModelTerm, stored_as="fence_term"):
    """The fence around the training environments of one descriptor.

    An environment of novelty s has the energy of two ramps, each of the form

        slope × (√(u² + width²) - width),  where u = max(s - start, 0).

    A ramp starts from zero with no force, and goes on to rise at a constant slope. The near one is
    gentle, since a model is often still sound a little way out. The far one is steep.
    Above the knee K, their sum E is replaced by K (1 + ln(E / K)). Otherwise the fence could pull
    harder than two atoms repel, in surroundings that are nothing like the data.

    Attributes
    ----------
    ellipsoid : what measures s.
    threshold, slope : the near ramp's start and width, which no training environment exceeds, and
        its slope in eV for each unit of s.
    far_start, far_width, far_slope : the far ramp, which starts no nearer.
    knee : K, in eV.
    """

    ellipsoid: Ellipsoid
    threshold: float
    slope: float
    far_start: float
    far_width: float
    far_slope: float
    knee: float

    def __post_init__(self) -> None:
        super().__post_init__()
        finite_array("the fence's mean", self.ellipsoid.mean, self.descriptor.dimension)
        self._settle_by(threshold=positive, slope=positive, knee=positive)
        self._settle_by(far_start=positive, far_width=positive, far_slope=positive)
        if self.far_start < self.threshold:
            raise GAPError("a fence's far ramp cannot start before its threshold.")

    @property
    def size(self) -> int:
        return 1 + self.ellipsoid.axes.shape[1]

    def local_energy(self, x: Floats) -> tuple[Floats, Floats]:
        energies, gradients = np.zeros(len(x)), np.zeros_like(x)
        if beyond := self.beyond(x):
            energies[beyond.indices], gradients[beyond.indices] = beyond.energies, beyond.gradients
        return energies, gradients

    def beyond(self, x: Floats) -> Beyond | None:
        """Return the `local_energy` of the vectors outside. Mostly there are none."""
        novelty = self.ellipsoid.novelty(x)
        if len(outside := (novelty > self.threshold).nonzero()[0]) == 0:
            return None
        energies, slopes = _ramps_of_each(self.ramp_shape, novelty[outside])
        directions = self.ellipsoid.novelty_gradient(x[outside], novelty[outside])
        return Beyond(outside, energies, slopes[:, None] * directions)

    def bounds(self, term: ModelTerm) -> bool:
        """Whether it also keeps this term's energy within bounds, as a `BoundingFence` does."""
        return False

    @cached_property
    def ramp_shape(self) -> Floats:
        """The six numbers that `ramps` takes."""
        near, far = (self.threshold, self.slope), (self.far_start, self.far_width, self.far_slope)
        return np.array([*near, *far, self.knee])


@compiled
def _ramps_of_each(shape: Floats, novelty: Floats) -> tuple[Floats, Floats]:
    energies, slopes = np.empty_like(novelty), np.empty_like(novelty)
    for i in range(len(novelty)):
        energies[i], slopes[i] = ramps(shape, novelty[i])
    return energies, slopes


@compiled
def ramps(shape: Floats, novelty: float) -> tuple[float, float]:
    """Return the energy in eV of both ramps of a `FenceTerm`, and its derivative in the novelty."""
    threshold, slope, far_start, far_width, far_slope, knee = shape
    near, far = ramp(novelty - threshold, threshold), ramp(novelty - far_start, far_width)
    energy = slope * near[0] + far_slope * far[0]
    above = max(energy / knee, 1.0)
    return energy / above + knee * np.log(above), (slope * near[1] + far_slope * far[1]) / above


@compiled
def ramp(excess: float, width: float) -> tuple[float, float]:
    """Return √(u² + width²) - width, where u = max(excess, 0), and its derivative in u."""
    excess = max(excess, 0.0)
    root = np.hypot(excess, width)
    return root - width, excess / root


def leaning_atoms(fence_energies: Floats | None) -> Ints:
    """Return the atoms that lean on the fence, the one with the most of its energy first."""
    if fence_energies is None:
        return np.arange(0)
    leaning = np.flatnonzero((sizes := np.abs(fence_energies)) > LEANING)
    return leaning[np.argsort(-sizes[leaning])]


def leans(prediction: Prediction) -> bool:
    """Whether any atom of a structure leans on the fence."""
    return len(leaning_atoms(prediction.fence_energies)) > 0


def warn_if_leaning(prediction: Prediction, atoms: Atoms) -> bool:
    """Name the atoms that lean on the fence, and return whether there are any."""
    if len(leaning := leaning_atoms(prediction.fence_energies)):
        warn_of_leaning([f"{atom} ({atoms.symbols[atom]})" for atom in leaning])
    return len(leaning) > 0


def warn_of_leaning(atoms: Sequence[str]) -> None:
    """Tell the user that a run leans on the fence at the atoms so named."""
    warn(
        f"this run leans on the model's fence, at atom{'s' * (len(atoms) > 1)} {abridge(atoms)}. "
        "The training data hold nothing like those surroundings, so the energy there is a bias and "
        "no prediction. Label some structures like this one, and refit. This is said only once."
    )
