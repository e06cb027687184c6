"""The coefficients through which a network's parameters are learnt, and their optimisers.

The parameters of like elements share most of their coefficients, and those of the radial functions
are amplitudes of smooth waves. So what is learnt of one element or distance carries over to others.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ase_gap._support.arrays import Floats
from ase_gap.descriptors.deep.descriptor import DeepDescriptor
from ase_gap.descriptors.deep.network import Network
from ase_gap.fitting.deep.priors import element_modes, pair_modes, radial_basis
from ase_gap.fitting.descent.optimiser import Habits, RotatedAdam
from ase_gap.geometry.neighbours import Neighbours

_RATE, _DECAY = 0.015, 0.02
_USUAL_INPUTS, _FAN_IN_POWER = 16, 0.3  # a layer of many inputs learns more slowly
_OF_MATRICES = Habits(0.93, 0.97, interval=20, tied=True, precision=np.float32)
OF_VECTORS = Habits(0.93, 0.97, interval=0)
_LAYER_AMPLITUDE, _RADIAL_AMPLITUDES = 0.4, (1.0, 0.5)  # the last in the first and later rounds
_MOST_MODES, _MOST_PAIR_MODES = 4, 12
_FIRST_EMBEDDING = 0.4
_HARMONIC_SCALE = np.sqrt(4 * np.pi)  # which gives Y_lm a mean square of 1

Key = tuple[str, int]


class _Block(NamedTuple):
    """One array of the network's parameters, which is (basis ×) modes × coefficients × scale.

    The `precision` is that of the coefficients' Gaussian prior, beside that of the other arrays.
    """

    optimiser: RotatedAdam
    modes: Floats
    precision: float
    basis: Floats | None = None
    scale: Floats | float = 1.0

    def add_to(self, out: Floats) -> None:
        values = self.optimiser.values
        values = (self.modes @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])
        out += values if self.basis is None else self.basis @ (values * self.scale)

    def gradient(self, by_parameter: Floats, prior: float) -> Floats:
        if self.basis is not None:
            by_parameter = self.basis.swapaxes(1, 2) @ by_parameter * self.scale
        found = self.modes.T @ by_parameter.reshape(len(by_parameter), -1)
        values = self.optimiser.values
        return found.reshape(values.shape) + prior * self.precision * values


class NetworkWeights:
    """The `size` parameters of a descriptor's network, whose radial scales a `sample` sets.

    They start at random. If the descriptor has parameters already, only a change to those is
    learnt.
    """

    def __init__(self, descriptor: DeepDescriptor, sample: Neighbours, rng: Generator) -> None:
        self._descriptor, self.elements = descriptor, list(descriptor.named_elements)
        self.size = descriptor.architecture.count_parameters(len(self.elements))
        is_new = descriptor.parameters is None
        self._start = np.zeros(self.size) if is_new else descriptor.parameters
        self._basis, self._rng, self._spread = radial_basis(descriptor, sample), rng, float(is_new)
        shapes = descriptor.architecture.shapes(len(self.elements))
        self._blocks = {key: self._block(key, shape) for key, shape in shapes.items()}

    @property
    def optimisers(self) -> list[RotatedAdam]:
        return [block.optimiser for block in self._blocks.values()]

    def gradients(self, flat: Floats, prior: float) -> list[Callable[[], Floats]]:
        """Return for each of the `optimisers` what works out its part of a flat gradient.

        That of the penalty ½ `prior` Σ precision × coefficient² is added.
        """
        named = self._descriptor.architecture.by_name(flat, len(self.elements))
        return [partial(block.gradient, named[key], prior) for key, block in self._blocks.items()]

    def network(self) -> Network:
        descriptor = self._descriptor
        return descriptor.architecture.network(descriptor.cutoff, self.elements, self.flat())

    def descriptor(self) -> DeepDescriptor:
        return replace(self._descriptor, parameters=self.flat())

    def flat(self) -> Floats:
        """Return the network's present parameters."""
        flat = self._start.copy()
        for key, out in self._descriptor.architecture.by_name(flat, len(self.elements)).items():
            self._blocks[key].add_to(out)
        return flat

    def _block(self, key: Key, shape: tuple[int, ...]) -> _Block:
        """Return the coefficients of one array. Only what all elements share starts at random."""
        (name, index), architecture = key, self._descriptor.architecture
        if name == "radial":
            modes = element_modes(self.elements, _RADIAL_AMPLITUDES[index > 0])
            most = _MOST_PAIR_MODES
            modes = pair_modes(modes, most) if architecture.by_pair else modes[:, :most]
            n_waves = self._basis.shape[2]
            values = np.zeros((modes.shape[1], n_waves, shape[2]))
            values[0] = self._random(values.shape[1:]) / (1 + 0.3 * np.arange(n_waves))[:, None]
            with_harmonics = (
                np.arange(shape[2]) < (architecture.l_max[index] + 1) * architecture.channels
            )
            optimiser = RotatedAdam(values, _RATE, _DECAY, _OF_MATRICES)
            scale = np.where(with_harmonics, _HARMONIC_SCALE, 1.0)
            return _Block(optimiser, modes, 1.0, self._basis, scale)
        if len(shape) > 2:
            modes = element_modes(self.elements, _LAYER_AMPLITUDE)[:, :_MOST_MODES]
            values = np.zeros((modes.shape[1], *shape[1:]))
            values[0] = self._random(shape[1:])
            optimiser = RotatedAdam(values, _rate_for(shape[2]), _DECAY, _OF_MATRICES)
            return _Block(optimiser, modes, shape[2] / _USUAL_INPUTS)
        values = np.zeros(shape)
        if name == "embedding":  # its last third multiplies the first density
            values += self._rng.normal(0, self._spread * _FIRST_EMBEDDING, shape)
            values[0, 2 * architecture.channels :] += self._spread * 0.7
        if name == "gates bias":  # the gates start open
            values[0, architecture.products :] = self._spread
        optimiser = RotatedAdam(values, _RATE, habits=OF_VECTORS)
        return _Block(optimiser, element_modes(self.elements, 1.0), 0.0)

    def _random(self, shape: tuple[int, ...]) -> Floats:
        """Return (…, C, D) weights that keep the variance of their C inputs."""
        return self._rng.normal(0, self._spread / np.sqrt(shape[-2]), shape)


def _rate_for(n_inputs: int) -> float:
    return _RATE * (_USUAL_INPUTS / n_inputs) ** _FAN_IN_POWER
