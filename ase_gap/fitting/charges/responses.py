"""The two ways in which charges may follow their surroundings, while those are learnt.

Each has `optimisers`, and `size` parameters in a flat gradient. Its `rule` gives the atoms'
outputs, and its `fields` are what `LearntCharges` keeps of it.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator

from ase_gap._support.arrays import Floats
from ase_gap._support.elements import type_table
from ase_gap.baselines.charge_increments import EXPONENTS, N_INCREMENTS, IncrementedOutputs
from ase_gap.baselines.learnt_charges import ChargeOutputs
from ase_gap.descriptors.deep.descriptor import DeepDescriptor
from ase_gap.electrostatics.sharing import GUESS, N_OUTPUTS
from ase_gap.fitting.deep.weights import OF_VECTORS, NetworkWeights
from ase_gap.fitting.descent.optimiser import RotatedAdam
from ase_gap.geometry.neighbours import Neighbours

#: In which each output is learnt.
UNITS = np.array([0.25, 1.0, 1.0, 1.0, 1.0])
_READ_OUT_RATE, _INCREMENT_RATE, _DECAY = 0.01, 0.015, 0.02
_SPREAD, _RIDGE = 0.3, 1e-3  # of the whitened sums, and as a share of their leading variance

#: From the (S, 5) offsets and a neighbour list to the outputs of its atoms.
Rule = Callable[[Floats, Neighbours], ChargeOutputs | IncrementedOutputs]


class NetworkResponse:
    """A network, whose radial scales a `sample` sets, and a read-out that starts from zero."""

    def __init__(self, descriptor: DeepDescriptor, sample: Neighbours, rng: Generator) -> None:
        self.cutoff, self._weights = descriptor.cutoff, NetworkWeights(descriptor, sample, rng)
        read_out = np.zeros((descriptor.architecture.features, N_OUTPUTS))
        self._read_out = RotatedAdam(read_out, _READ_OUT_RATE, _DECAY, OF_VECTORS)
        self.optimisers = [*self._weights.optimisers, self._read_out]
        self.size = self._weights.size + read_out.size

    def rule(self) -> Rule:
        return partial(ChargeOutputs, self._weights.network(), UNITS * self._read_out.values)

    def gradients(self, flat: Floats, prior: float) -> list[Callable[[], Floats]]:
        of_network, last = np.split(flat, [self._weights.size])
        of_read_out = UNITS * last.reshape(-1, N_OUTPUTS)
        return [*self._weights.gradients(of_network, prior), of_read_out.copy]

    def fields(self) -> dict[str, Any]:
        return {"descriptor": self._weights.descriptor(), "read_out": UNITS * self._read_out.values}


class IncrementResponse:
    """Bond increments, which start from zero. The descriptor gives only a cutoff and the elements.

    The three powers of t are much alike, so the optimiser sees them whitened on the `sample`.
    """

    def __init__(self, descriptor: DeepDescriptor, sample: Neighbours, rng: Generator) -> None:
        self.cutoff, elements = descriptor.cutoff, descriptor.named_elements
        self._descriptor, self._types, count = descriptor, type_table(elements), len(elements)
        self._shape = count, count, N_INCREMENTS, N_OUTPUTS
        powers = (1 - (sample.distances[:, None] / self.cutoff) ** 2) ** EXPONENTS
        variances, axes = np.linalg.eigh(powers.T @ powers / len(sample.numbers))
        self._whitening = _SPREAD * axes / np.sqrt(variances + _RIDGE * (variances.max() or 1))
        values = np.zeros((count, count * N_INCREMENTS, N_OUTPUTS))
        self.optimisers, self.size = [RotatedAdam(values, _INCREMENT_RATE, _DECAY)], values.size

    def rule(self) -> Rule:
        increments, types, cutoff = self._increments(), self._types, self.cutoff
        return lambda offsets, near: IncrementedOutputs(
            increments, offsets, types[near.numbers], near, cutoff
        )

    def gradients(self, flat: Floats, prior: float) -> list[Callable[[], Floats]]:
        whitened = self._whitening.T @ _conserving(UNITS * flat.reshape(self._shape))
        return [whitened.reshape(self.optimisers[0].values.shape).copy]

    def fields(self) -> dict[str, Any]:
        shape, increments = self._descriptor.architecture, self._increments()
        unused = np.zeros(shape.count_parameters(len(increments)))
        of_sharing = np.delete(increments, GUESS, axis=3)
        return {
            "descriptor": replace(self._descriptor, parameters=unused),
            "read_out": np.zeros((shape.features, N_OUTPUTS)),
            "increments": increments[..., GUESS] if increments.any() else None,
            "sharing_increments": of_sharing if of_sharing.any() else None,
        }

    def _increments(self) -> Floats:
        whitened = self.optimisers[0].values.reshape(self._shape)
        return _conserving(UNITS * (self._whitening @ whitened))


def _conserving(increments: Floats) -> Floats:
    """Return (S, S, 3, 5) increments in which an atom loses the charge that its neighbour gains."""
    losses = np.where(np.arange(N_OUTPUTS) == GUESS, increments.swapaxes(0, 1), 0)
    return increments - losses
