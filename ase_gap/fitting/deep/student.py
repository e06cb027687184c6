"""A network while it is trained: its coefficients, their optimisers, and the gradient of a loss.

An atom's energy is ε = F₀ (w · x + c) + e + m, where x holds the network's features and c is a
learnt constant for its element. F₀ is the typical force times 1 Å, e is a first estimate of the
element's energy, and m is the atom's Morse energy, which is fitted beforehand.

The read-out w is positive and is not learnt. No feature can fall below -0.15, so the network's
energy has a floor however strange an environment is. A learnt w would shrink, which drives the
activations to where they saturate, and bonds would then be too soft beyond the data.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ase_gap._support.arrays import Floats, Ints, as_floats
from ase_gap._support.elements import type_table
from ase_gap.descriptors.deep.descriptor import DeepDescriptor
from ase_gap.descriptors.deep.morse import add_along_pairs
from ase_gap.descriptors.deep.network import Network, Pass
from ase_gap.fitting.deep.morse_fit import with_morse
from ase_gap.fitting.deep.priors import element_modes, pair_modes, radial_basis
from ase_gap.fitting.descent.batches import Batch
from ase_gap.fitting.descent.loss import Sweep, outputs_of
from ase_gap.fitting.descent.optimiser import Habits, RotatedAdam
from ase_gap.geometry.neighbours import Neighbours
from ase_gap.kernels import Polynomial
from ase_gap.model import FittedTerm, GAPModel

_RATE, _CONSTANT_RATE, _DECAY = 0.015, 0.004, 0.02
_USUAL_INPUTS, _FAN_IN_POWER = 16, 0.3  # a layer of many inputs learns more slowly
_OF_MATRICES = Habits(0.93, 0.97, interval=20, tied=True, precision=np.float32)
_OF_VECTORS = Habits(0.93, 0.97, interval=0)
_LAYER_AMPLITUDE, _RADIAL_AMPLITUDES = 0.4, (1.0, 0.5)  # the last in the first and later rounds
_MOST_MODES, _MOST_PAIR_MODES = 4, 12
_FIRST_EMBEDDING, _READ_OUT = 0.4, 1.5
_RIDGE = 1e-3  # beside the size of the features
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


class DeepStudent:
    """The network while it is learnt, whose scales are set by a `sample` of the frames.

    With no `read_out` it starts at random. Otherwise that is the (F,) slope of an earlier model's
    energy in its features, in eV, and only a change to the descriptor's parameters is learnt.
    """

    def __init__(
        self, descriptor: DeepDescriptor, read_out: Floats | None, sample: Batch, rng: Generator
    ) -> None:
        descriptor = with_morse(descriptor, sample) if descriptor.morse is None else descriptor
        self._descriptor, self.elements = descriptor, list(descriptor.named_elements)
        self.cutoff, self.force_scale = descriptor.cutoff, sample.typical_force
        self._types, architecture = type_table(self.elements), descriptor.architecture
        self._size = architecture.count_parameters(len(self.elements))
        n_features = architecture.features
        self._start = np.zeros(self._size) if read_out is None else descriptor.parameters
        self._basis = radial_basis(descriptor, sample.near)
        self._rng, self._spread = rng, float(read_out is None)
        shapes = architecture.shapes(len(self.elements))
        self._blocks = {key: self._block(key, shape) for key, shape in shapes.items()}
        slopes = np.abs(rng.normal(0, _READ_OUT / n_features**0.5, n_features))
        self._read_out = self.force_scale * slopes
        if read_out is not None:
            self._read_out = _positive_like(read_out, descriptor, sample.near)
        self.offsets = np.zeros(len(self.elements))
        self._constants = RotatedAdam(0 * self.offsets, _CONSTANT_RATE, habits=_OF_VECTORS)
        self._sample = sample
        self.recentre()

    def recentre(self) -> None:
        """Shift each element's energy e so that the sample's energies are right on average."""
        sample, types = self._sample, self._types[self._sample.near.numbers]
        missed = sample.energies - outputs_of(self.sweep_for(), sample).energies
        shifts = replace(sample, energies=missed).mean_energies(types, len(self.elements))
        self.offsets += shifts[:, 0]

    @property
    def optimisers(self) -> list[RotatedAdam]:
        return [*(block.optimiser for block in self._blocks.values()), self._constants]

    def blank_gradient(self) -> Floats:
        """Return zeros for the gradient in the network's parameters and in c."""
        return np.zeros(self._size + len(self.elements))

    def network(self) -> Network:
        return self._descriptor.architecture.network(self.cutoff, self.elements, self._flat())

    def sweep_for(self, total: Floats | None = None, network: Network | None = None) -> Sweep:
        """Return a `Sweep` of the present network, which adds to any `blank_gradient` given."""
        gradient = np.empty(0) if total is None else total
        network, scale = network or self.network(), self.force_scale
        read_out, constants = self._read_out, scale * self._constants.values

        def sweep(near: Neighbours, weights: Floats, moves: bool) -> tuple[Floats, Ints, Floats]:
            types, found = self._types[near.numbers], Pass(network, near, np.arange(len(weights)))
            by_vector = found.pull_back(weights[:, None] * read_out, gradient[: self._size], moves)
            if len(gradient):
                gradient[self._size :] += scale * np.bincount(types, weights, len(constants))
            energies, slopes = self._descriptor.morse_curves.energies(near)
            if moves:
                add_along_pairs(near, weights, slopes, by_vector)
            energies += found.features @ read_out + (constants + self.offsets)[types]
            return energies, np.arange(len(by_vector)), by_vector

        return sweep

    def gradients(self, flat: Floats, prior: float = 0.0) -> list[Callable[[], Floats]]:
        """Return for each of the `optimisers` what works out its part of such a gradient.

        That of the penalty ½ `prior` Σ precision × coefficient² is added.
        """
        named = self._descriptor.architecture.by_name(flat, len(self.elements))
        return [
            *(partial(block.gradient, named[key], prior) for key, block in self._blocks.items()),
            flat[self._size :].copy,
        ]

    def descriptor(self) -> DeepDescriptor:
        return replace(self._descriptor, parameters=self._flat())

    def model(self, e0: Mapping[str, float]) -> GAPModel:
        """Return it as an ordinary model with this e0, in eV, whose points are the unit vectors."""
        descriptor, e0 = self.descriptor(), {name: e0[name] for name in self.elements}
        constants = self.force_scale * self._constants.values + self.offsets - list(e0.values())
        blank = FittedTerm.on_points(descriptor, Polynomial(zeta=1), np.eye(descriptor.dimension))
        coefficients = np.concatenate([self._read_out, [1.0], constants])
        return GAPModel(terms=(replace(blank, coefficients=coefficients),), e0=e0)

    def _flat(self) -> Floats:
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
        optimiser = RotatedAdam(values, _RATE, habits=_OF_VECTORS)
        return _Block(optimiser, element_modes(self.elements, 1.0), 0.0)

    def _random(self, shape: tuple[int, ...]) -> Floats:
        """Return (…, C, D) weights that keep the variance of their C inputs."""
        return self._rng.normal(0, self._spread / np.sqrt(shape[-2]), shape)


def _positive_like(read_out: Floats, descriptor: DeepDescriptor, near: Neighbours) -> Floats:
    """Return small positive weights that give these atoms about the energies that `read_out` does.

    A Gaussian process may give like features huge weights of opposite signs, which no training
    could start from.
    """
    from scipy.optimize import nnls  # slow to import

    x = descriptor.instances(near, np.arange(len(near.numbers))).values[:, : len(read_out)]
    for number in np.unique(near.numbers):  # each element has a constant of its own
        x[near.numbers == number] -= x[near.numbers == number].mean(axis=0)
    ridge = _RIDGE * np.linalg.norm(x) * np.eye(len(read_out))
    return as_floats(nnls(np.vstack([x, ridge]), np.append(x @ read_out, 0 * read_out))[0])


def _rate_for(n_inputs: int) -> float:
    return _RATE * (_USUAL_INPUTS / n_inputs) ** _FAN_IN_POWER
