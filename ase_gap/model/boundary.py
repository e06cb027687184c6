"""The extrapolation grade, which is about 1 at the edge of the training data, and its layer."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.compiled.layers import Sites, forward, pull_back
from ase_gap._support.errors import GAPError
from ase_gap._support.options import finite_array, positive
from ase_gap._support.spec import Spec
from ase_gap.descriptors import Descriptor
from ase_gap.model.novelty import Ellipsoid, Ellipsoids, add_novelty_gradient, measured


@dataclass(frozen=True, eq=False, kw_only=True)
class Boundary(Spec, stored_as="boundary"):
    """Where the training environments of one descriptor end. It adds no energy.

    An environment of novelty s has the grade s / `edge`, where `edge` is the greatest novelty to
    be expected in frames like the training frames. So above 1 the model extrapolates.
    """

    descriptor: Descriptor
    ellipsoid: Ellipsoid
    edge: float

    def __post_init__(self) -> None:
        if not isinstance(self.descriptor, Descriptor) or not isinstance(self.ellipsoid, Ellipsoid):
            raise GAPError("a boundary needs a descriptor and an ellipsoid.")
        finite_array("the boundary's mean", self.ellipsoid.mean, self.descriptor.dimension)
        self._settle_by(edge=positive)

    def grades(self, x: Floats) -> Floats:
        """Return the (I,) grades of (I, D) vectors."""
        return self.ellipsoid.novelty(x) / self.edge


class GradedReadOut(NamedTuple):
    """The layer that gives the grades beside a `read_out`. With no boundaries they are zero.

    From (I, D) invariants it gives (I, 3) outputs: the one or two columns of its `read_out`, and
    last the grade. `copy_for` holds, by atomic number, the index of the ellipsoid and of the edge.
    """

    read_out: Any
    copy_for: Ints
    shapes: Ellipsoids
    edges: Floats

    @classmethod
    def of(cls, read_out: Any, copy_for: Ints, boundaries: Sequence[Boundary]) -> Self:
        shapes = Ellipsoids.of([boundary.ellipsoid for boundary in boundaries])
        return cls(read_out, copy_for, shapes, np.array([one.edge for one in boundaries]))

    @property
    def parameters(self) -> dict[str, Floats]:
        return self.read_out.parameters

    def forward(self, sites: Sites, x: Floats) -> tuple[Floats, Any]:
        copy, outputs = self.copy_for[sites.number], np.zeros((len(x), 3))
        inner, saved = forward(self.read_out, sites, x)
        measures = measured(self.shapes, copy, x)
        for i in range(len(x)):
            for column in range(inner.shape[1]):
                outputs[i, column] = inner[i, column]
            outputs[i, 2] = measures[0][i] / self.edges[copy] if len(self.edges) else 0.0
        return outputs, (saved, measures)

    def pull_back(
        self, sites: Sites, saved: Any, by_output: Floats, by_parameter: Floats
    ) -> Floats:
        by_x = pull_back(self.read_out, sites, saved[0], by_output, by_parameter)
        copy, rows = self.copy_for[sites.number], by_output[:, 2].nonzero()[0]
        if len(rows) and len(self.edges):
            by_novelty = by_output[rows, 2] / self.edges[copy]
            add_novelty_gradient(self.shapes, copy, saved[1], rows, by_novelty, by_x)
        return by_x
