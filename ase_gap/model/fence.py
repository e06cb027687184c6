"""The fence: an energy that is zero among the data, and rises where the model extrapolates.

Extrapolation is measured by an environment's novelty s. An atom *leans* on the fence if that gives
it a noticeable energy.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from ase import Atoms

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.compiled import compiled
from ase_gap._support.errors import GAPError, abridge, warn
from ase_gap._support.options import finite_array, optional, positive
from ase_gap._support.spec import OPTIONAL
from ase_gap.model.boundary import Boundary
from ase_gap.model.novelty import Ellipsoid
from ase_gap.model.terms import ModelTerm
from ase_gap.potential import Prediction

#: An atom leans on the fence if that gives it more than this, in eV: about kT at room temperature.
LEANING = 0.025
#: The threshold lies this many times as far out as anything that the fence must enclose.
MARGIN = 1.5
#: The width of the ramp with which a floor or a bound on an energy sets in, in eV.
ONSET = 0.1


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
    edge : that of its `boundary`. The first fences lacked it, and go by their threshold.
    grading : the boundary's ellipsoid, if that is not the fence's.
    """

    ellipsoid: Ellipsoid
    threshold: float
    slope: float
    far_start: float
    far_width: float
    far_slope: float
    knee: float
    edge: float | None = field(default=None, metadata=OPTIONAL)
    grading: Ellipsoid | None = field(default=None, metadata=OPTIONAL)

    #: Whether it rests on a term's coefficients, and so must be made anew when those change.
    follows_its_term: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        finite_array("the fence's mean", self.ellipsoid.mean, self.descriptor.dimension)
        self._settle_by(threshold=positive, slope=positive, knee=positive, edge=optional(positive))
        self._settle_by(far_start=positive, far_width=positive, far_slope=positive)
        if self.far_start < self.threshold:
            raise GAPError("a fence's far ramp cannot start before its threshold.")

    @property
    def size(self) -> int:
        return 1 + self.ellipsoid.axes.shape[1]

    @property
    def boundary(self) -> Boundary:
        edge, shape = self.edge or self.threshold / MARGIN, self.grading or self.ellipsoid
        return Boundary(descriptor=self.descriptor, ellipsoid=shape, edge=edge)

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


@compiled
def ramp_of_each(excesses: Floats, width: float) -> tuple[Floats, Floats]:
    """Return the `ramp` and its derivative for each of (I, K) excesses."""
    heights, slopes = np.empty_like(excesses), np.empty_like(excesses)
    for i in range(excesses.shape[0]):
        for k in range(excesses.shape[1]):
            heights[i, k], slopes[i, k] = ramp(excesses[i, k], width)
    return heights, slopes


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
