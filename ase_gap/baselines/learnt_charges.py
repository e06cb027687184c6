"""Charges that depend on each atom's surroundings, and on the frame's total charge."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.compiled.layers import NOT_WANTED
from ase_gap._support.elements import check_known
from ase_gap._support.errors import GAPError
from ase_gap._support.options import finite_array
from ase_gap._support.spec import OPTIONAL
from ase_gap.baselines.charge_increments import N_INCREMENTS, IncrementedOutputs
from ase_gap.baselines.charge_potential import ChargePotential, Charges
from ase_gap.descriptors.deep.descriptor import DeepDescriptor
from ase_gap.descriptors.deep.network import Network, Pass
from ase_gap.electrostatics.sharing import GUESS, N_OUTPUTS, Sharing
from ase_gap.geometry.chain_rule import spread_gradient
from ase_gap.geometry.neighbours import Neighbours, Structure
from ase_gap.geometry.total_charge import total_charge
from ase_gap.potential import Potential, Tally

#: The most that an atom's surroundings can change each of its outputs. Saved models rest on these.
SWINGS = np.array([1.5, 6.0, 10.0, 6.0, 10.0])


class ChargeOutputs:
    """The (N, 5) `values` that `Sharing` takes, for all atoms of a neighbour list.

    An atom with the features x has b + a tanh(x W / a), where W is the (F, 5) `read_out`, b is its
    element's row of the `offsets`, and a are the SWINGS. So no charge can grow without bound.
    """

    def __init__(
        self,
        network: Network,
        read_out: Floats,
        offsets: Floats,
        near: Neighbours,
        threads: int = 1,
    ) -> None:
        self._pass = Pass(network, near, np.arange(len(near.numbers)), threads)
        self._read_out, self._types = read_out, network.types[near.numbers]
        bounded = np.tanh(self._pass.features @ (read_out / SWINGS))
        self.values, self._slopes = offsets[self._types] + SWINGS * bounded, 1 - bounded**2
        self._n_elements = len(offsets)

    def pull_back(
        self, by_value: Floats, by_parameter: Floats = NOT_WANTED, moves: bool = True
    ) -> Floats:
        """Turn ∂E/∂(values) into ∂E/∂(pair vector), as `Pass.pull_back` does.

        In `by_parameter` the network's parameters are followed by W and then by the offsets.
        """
        by_sum = by_value * self._slopes
        if len(by_parameter):
            one_hot = self._types == np.arange(self._n_elements)[:, None]
            last = np.vstack([self._pass.features.T @ by_sum, one_hot @ by_value]).ravel()
            by_parameter[-len(last) :] += last
            by_parameter = by_parameter[: -len(last)]
        return self._pass.pull_back(by_sum @ self._read_out.T, by_parameter, moves)


@dataclass(frozen=True, eq=False, kw_only=True)
class LearntCharges(ChargePotential, stored_as="learnt_charges"):
    """Charges that follow the surroundings, and the energy of putting a frame's total on its atoms.

    Attributes
    ----------
    descriptor : the network, which has one round.
    read_out, offsets : (F, 5) and (S, 5), as in `ChargeOutputs`.
    totals : the lowest and the highest total charge among the training frames, in e.
    increments : (S, S, 3) in e, those of the first guess in `IncrementedOutputs`. If it has these,
        they take the place of the network, within its cutoff, and the read-out is zero.
    sharing_increments : (S, S, 3, 4) those of the other outputs, which are otherwise constant.
    """

    descriptor: DeepDescriptor
    read_out: Floats
    offsets: Floats
    totals: Sequence[float]
    increments: Floats | None = field(default=None, metadata=OPTIONAL)
    sharing_increments: Floats | None = field(default=None, metadata=OPTIONAL)

    def __post_init__(self) -> None:
        super().__post_init__()
        deep = self.descriptor
        if not isinstance(deep, DeepDescriptor) or deep.n_rounds != 1 or deep.parameters is None:
            raise GAPError("learnt charges need a trained network of one round.")
        self._settle(
            read_out=finite_array("read_out", self.read_out, deep.architecture.features, N_OUTPUTS),
            offsets=finite_array("offsets", self.offsets, len(deep.named_elements), N_OUTPUTS),
            totals=tuple(finite_array("totals", self.totals, 2).tolist()),
        )
        if self.increments is not None:
            count = len(self.offsets)
            found = finite_array("increments", self.increments, count, count, N_INCREMENTS)
            if self.read_out.any() or (found + found.swapaxes(0, 1)).any():
                raise GAPError("increments of charge must be antisymmetric, and have no read-out.")
            self._settle(increments=found)
        if (others := self.sharing_increments) is not None:
            if self.increments is None:
                raise GAPError("sharing_increments need increments of charge beside them.")
            shape = *self.increments.shape, N_OUTPUTS - 1
            self._settle(sharing_increments=finite_array("sharing_increments", others, *shape))

    def summary(self) -> str:
        return "learnt charges"

    def reach_among(self, numbers: Ints) -> float:
        return self.descriptor.cutoff

    def check_elements(self, numbers: Ints) -> None:
        deep = self.descriptor
        check_known(numbers, deep.network.types, "the model", deep.named_elements)

    def charges_of(self, structure: Structure, threads: int) -> Charges:
        if len(structure.numbers) == 0:
            return Charges(np.empty(0))
        network, cutoff = self.descriptor.network, self.descriptor.cutoff
        types = network.types[structure.numbers]
        if self.increments is None and not self.read_out.any():  # the surroundings have no say
            sharing = Sharing(self.offsets[types], total_charge(structure.atoms))
            return Charges(sharing.charges, sharing.energies)
        near = structure.neighbours_alone(cutoff)
        outputs: ChargeOutputs | IncrementedOutputs
        if self.increments is None:
            outputs = ChargeOutputs(network, self.read_out, self.offsets, near, threads)
        else:
            outputs = IncrementedOutputs(self._all_increments, self.offsets, types, near, cutoff)
        return _Responding(outputs, structure, near)

    @cached_property
    def _all_increments(self) -> Floats:
        """(S, S, 3, 5) those of the first guess and of the other outputs together."""
        assert self.increments is not None
        others = self.sharing_increments
        others = np.zeros((*self.increments.shape, N_OUTPUTS - 1)) if others is None else others
        return np.insert(others, GUESS, self.increments, axis=3)

    def doubt_about(self, numbers: Ints, total: float | None) -> str:
        lowest, highest = self.totals
        if lowest <= (total := total or 0.0) <= highest:
            return ""
        seen = f"{lowest:g}" + f" to {highest:g}" * (lowest < highest)
        return (
            f"this structure has a total charge of {total:g}, but the training frames had {seen}. "
            "Check info['total_charge'], or add frames of this charge and refit."
        )


class _Responding(Charges):
    """Charges that follow the atoms."""

    def __init__(
        self, outputs: ChargeOutputs | IncrementedOutputs, structure: Structure, near: Neighbours
    ) -> None:
        self._sharing = Sharing(outputs.values, total_charge(structure.atoms))
        super().__init__(self._sharing.charges, self._sharing.energies)
        self._outputs, self._positions, self._near = outputs, structure.positions, near

    def add_response(self, tally: Tally, potentials: Floats) -> None:
        gradient = self._outputs.pull_back(self._sharing.pull_back(potentials, 1.0))
        tally.add_gradient(self._near, gradient)

    def charge_flux(self, across: Floats) -> Floats:
        """Along open directions this is exact. Along periodic ones, r_i - r_j stands for r_i.

        That treats the charge which an atom's move makes or destroys as staying near that atom. The
        mean is then taken off, so that moving all atoms together moves only their total charge.
        """
        near, flux = self._near, np.zeros((len(self.values), 3, 3))
        if np.trace(across) < 2.5:
            # A message's gradient is on the pair from its sender j to its receiver i.
            gradient = self._outputs.pull_back(self._sharing.by_own_outputs)
            arms = near.vectors - near.vectors @ across
            for a, b in np.ndindex(3, 3):
                flux[:, a, b] = -np.bincount(near.centre, arms[:, a] * gradient[:, b], len(flux))
            flux -= flux.mean(axis=0)
        for axis in np.flatnonzero(across.diagonal() > 1e-12):
            by_output = self._sharing.pull_back(self._positions @ across[axis], 0.0)
            gradient, forces = self._outputs.pull_back(by_output), np.zeros((len(flux), 3, 1))
            pairs, no_virials = np.arange(len(gradient)), np.zeros((0, 6, 1))
            spread_gradient(near, pairs, gradient[..., None], forces, no_virials)
            flux[:, axis] -= forces[..., 0]
        return flux


def without_learnt_charges(baseline: Potential | None) -> Any:
    """Return what is left of a model's baseline, if anything, for a fit that learns them anew."""
    return baseline and baseline.with_long_range(
        lambda part: None if isinstance(part, LearntCharges) else part
    )
