"""The fence: an energy that is zero among the data, and rises where the model extrapolates.

Extrapolation is measured by an environment's novelty s. An atom *leans* on the fence if that gives
it a noticeable energy.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np
from ase import Atoms

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.errors import GAPError, abridge, warn
from ase_gap._support.options import finite, finite_array, optional, positive
from ase_gap._support.spec import OPTIONAL, same_spec
from ase_gap.model.boundary import Boundary
from ase_gap.model.fence_layer import Fences, added_by
from ase_gap.model.fitted_term import FittedTerm
from ase_gap.model.novelty import Ellipsoid
from ase_gap.model.terms import ModelTerm
from ase_gap.potential import Prediction

#: An atom leans on the fence if that gives it more than this, in eV: about kT at room temperature.
LEANING = 0.025
#: The threshold lies this many times as far out as anything that the fence must enclose.
MARGIN = 1.5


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
        return added_by(self._compiled, self._bounded_energy, x)

    def _bounded_energy(self, x: Floats) -> tuple[Floats, Floats]:
        """Return the energies that it bounds, and their gradients. This fence bounds none."""
        return np.zeros(len(x)), np.zeros(x.shape)

    def bounds(self, term: ModelTerm) -> bool:
        """Whether it also keeps this term's energy within bounds, as a `BoundingFence` does."""
        return False

    @property
    def ramp_shape(self) -> Floats:
        """The six numbers that define its ramps."""
        near, far = (self.threshold, self.slope), (self.far_start, self.far_width, self.far_slope)
        return np.array([*near, *far, self.knee])

    @property
    def limits(self) -> Floats:
        """The lowest, usual and highest energies of its term, in eV. This fence sets none."""
        return np.array([-np.inf, 0, np.inf])

    @property
    def clamped_from(self) -> float:
        """The novelty from which it clamps the vectors of its term. This fence never does."""
        return np.inf

    @property
    def floors(self) -> Floats:
        """(K, D + 1) each floor's normal and level. This fence has none."""
        return np.zeros((0, self.descriptor.dimension + 1))

    @cached_property
    def _compiled(self) -> Fences:
        return Fences.of([self])


@dataclass(frozen=True, eq=False, kw_only=True)
class FlooredFence(FenceTerm, stored_as="floored_fence"):
    """A fence that also raises the energy where a model is known to fall too low within its ramps.

    Each of its K floors has a depth u = w · x - b in eV, which is negative for all of the data.
    Where u is positive, 2 (√(u² + (0.1 eV)²) - 0.1 eV) is added to the ramps.

    Attributes
    ----------
    normals, levels : (K, D) and (K,), each floor's w and b, if there are any floors.
    """

    normals: Floats | None = field(default=None, metadata=OPTIONAL)
    levels: Floats | None = field(default=None, metadata=OPTIONAL)

    follows_its_term: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.normals is not None or self.levels is not None:
            normals = finite_array("normals", self.normals, None, self.descriptor.dimension)
            self._settle(normals=normals, levels=finite_array("levels", self.levels, len(normals)))

    @property
    def floors(self) -> Floats:
        if self.normals is None or self.levels is None:
            return super().floors
        return np.column_stack([self.normals, self.levels])


@dataclass(frozen=True, eq=False, kw_only=True)
class BoundingFence(FlooredFence, stored_as="bounding_fence"):
    """The fence of a term whose vectors are not normalised.

    Such a term is a polynomial, which far from the data would outrun any ramp. So besides its
    ramps this fence adds what replaces the term's local energy ε by a bounded one:

    1. A vector whose novelty s exceeds `clamp` = c is drawn straight towards the ellipsoid's mean,
       until its novelty is c [1 + tanh(s / c - 1)]. So the polynomial is never asked beyond 2c,
       where it would be so steep that the next steps made walls of it.
    2. ε never falls much below `lowest`, and above `highest` it levels off within one `knee`.
    3. A model that has shown a hole gets a `rising_floor`, which goes from the least ε of step 2
       to a `level` just beyond the data. It pushes on an ε below it as any other floor does.
    4. As the novelty goes from one threshold to two, an ε below `usual` is raised to that. Nothing
       that is unlike all the data may claim to be better bound than they are.
    5. Along the far ramp, and at no more than half of its slope, ε fades into its greatest value.

    Attributes
    ----------
    term : the term that it bounds, as the model has it.
    lowest, usual, highest : in eV. The data lie between the first and the last.
    clamp : a novelty beyond all of the data. The first such fences lacked it, and clamp nothing.
    rising_floor : (3,) the novelties at which its rise starts and ends, and its last level in eV.
    """

    term: FittedTerm
    lowest: float
    usual: float
    highest: float
    clamp: float | None = field(default=None, metadata=OPTIONAL)
    rising_floor: Floats | None = field(default=None, metadata=OPTIONAL)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.term, FittedTerm) or self.term.descriptor != self.descriptor:
            raise GAPError("a bounding fence needs a fitted term on its own descriptor.")
        self._settle_by(lowest=finite, usual=finite, highest=finite, clamp=optional(positive))
        if not self.lowest <= self.usual <= self.highest:
            raise GAPError("a bounding fence's lowest, usual and highest energies must ascend.")
        if self.rising_floor is not None:
            self._settle(rising_floor=finite_array("rising_floor", self.rising_floor, 3))
            if not 0 < self.rising_floor[0] < self.rising_floor[1]:
                raise GAPError(
                    "a rising floor must start at a positive novelty, and end beyond it."
                )

    def bounds(self, term: ModelTerm) -> bool:
        return term is self.term or same_spec(term, self.term)

    @property
    def limits(self) -> Floats:
        return np.array([self.lowest, self.usual, self.highest])

    @property
    def clamped_from(self) -> float:
        return self.clamp or np.inf

    def _bounded_energy(self, x: Floats) -> tuple[Floats, Floats]:
        return self.term.local_energy(x)


def check_bounds(fence: Sequence[FenceTerm], terms: Sequence[ModelTerm]) -> None:
    """Refuse a fence that was made for an earlier state of a term, which it would not cancel."""
    for part in (part for part in fence if isinstance(part, BoundingFence)):
        hosts = [term for term in terms if term.descriptor == part.descriptor]
        if hosts and not any(map(part.bounds, hosts)):
            raise GAPError(
                f"the fence of {part.display_name} bounds another term. Refit the model."
            )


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
