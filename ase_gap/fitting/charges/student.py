"""Charges while they are learnt, beside a short-range partner that takes all the rest.

The energy is the partner's, plus the Coulomb energy of the charges, plus the cost of ionising the
frame. Its gradient in the charges' parameters is their pull-back of the potentials φ = ∂E/∂q.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from ase import Atoms
from numpy.random import Generator

from ase_gap._support.arrays import Floats
from ase_gap._support.elements import numbers_of, type_table
from ase_gap.baselines.charge_increments import IncrementedOutputs
from ase_gap.baselines.learnt_charges import ChargeOutputs, LearntCharges
from ase_gap.descriptors.deep.descriptor import DeepDescriptor
from ase_gap.descriptors.deep.network import Network
from ase_gap.electrostatics.ewald import coulomb_sum
from ase_gap.electrostatics.sharing import ANION, CATION, GUESS, N_OUTPUTS, Sharing
from ase_gap.fitting.charges.electronegativity import ELECTRONEGATIVITY
from ase_gap.fitting.charges.labels import CHARGES, DIPOLE, label_errors
from ase_gap.fitting.charges.responses import UNITS, IncrementResponse, NetworkResponse
from ase_gap.fitting.deep.student import DeepStudent
from ase_gap.fitting.deep.weights import OF_VECTORS
from ase_gap.fitting.descent.batches import Batch
from ase_gap.fitting.descent.loss import Sweep, Swept, outputs_of
from ase_gap.fitting.descent.optimiser import RotatedAdam
from ase_gap.geometry.neighbours import Neighbours
from ase_gap.geometry.total_charge import TOTAL_CHARGE

_OFFSET_RATE = 0.03
_FIRST_CHARGE = 0.3  # e, for each unit of electronegativity
# The weights of errors beside those of the forces, in eV/Å for an e Å or an e, and their widths:
_DIPOLE_WEIGHT, _DIPOLE_WIDTH, _CHARGE_WEIGHT, _CHARGE_WIDTH = 4.0, 0.05, 0.5, 0.05
_CONSERVATION = 2.0  # eV/Å for an e², on the mean guess of a neutral frame


class _Snapshot(NamedTuple):
    """The partner's network, and what gives the charges' outputs for a neighbour list."""

    partner: Network
    charges: Callable[[Neighbours], ChargeOutputs | IncrementedOutputs]


class ChargeStudent:
    """Charges of a kind of `response`, and their partner, for a `Training`.

    The charges start constant, in order of electronegativity.

    Attributes
    ----------
    offsets : the partner's energy for each element, then u for cations and for anions, in eV.
    """

    def __init__(
        self,
        charges: DeepDescriptor,
        partner: DeepDescriptor,
        width: float,
        sample: Batch,
        rng: Generator,
        response: type[NetworkResponse | IncrementResponse],
    ) -> None:
        self._partner, near = DeepStudent(partner, None, sample, rng), sample.near
        self._response = response(charges, near.where(near.distances < charges.cutoff), rng)
        self.cutoff, self.force_scale = partner.cutoff, self._partner.force_scale
        self._width, self._sample, elements = width, sample, self._partner.elements
        self.offsets = np.append(self._partner.offsets, [0.0, 0.0])
        self._partner.offsets = self.offsets[:-2]
        by_element = np.zeros((len(elements), N_OUTPUTS))
        pull = (
            ELECTRONEGATIVITY[numbers_of(elements)] - ELECTRONEGATIVITY[sample.near.numbers].mean()
        )
        self._by_element = RotatedAdam(by_element, _OFFSET_RATE, habits=OF_VECTORS)
        self._split = len(self._partner.blank_gradient())
        self.start_from(-_FIRST_CHARGE * pull)

    @property
    def optimisers(self) -> list[RotatedAdam]:
        return [*self._partner.optimisers, *self._response.optimisers, self._by_element]

    def network(self) -> _Snapshot:
        return _Snapshot(self._partner.network(), partial(self._response.rule(), self._offsets()))

    def _offsets(self) -> Floats:
        """Return each element's (S, 5) outputs, to which the response adds."""
        by_element = UNITS * self._by_element.values
        by_element[:, [CATION[1], ANION[1]]] += self.offsets[-2:]
        return by_element

    def start_from(self, constants: Floats) -> None:
        """Give each element this charge to begin with, in e."""
        self._by_element.values[:, GUESS] = constants / UNITS[GUESS]
        self.recentre()

    def blank_gradient(self) -> Floats:
        return np.zeros(self._split + self._response.size + self._by_element.values.size)

    def gradients(self, flat: Floats, prior: float = 0.0) -> list[Callable[[], Floats]]:
        of_partner, of_response, last = np.split(flat, [self._split, -self._by_element.values.size])
        return [
            *self._partner.gradients(of_partner, prior),
            *self._response.gradients(of_response, prior),
            (UNITS * last.reshape(-1, N_OUTPUTS)).copy,
        ]

    def recentre(self) -> None:
        """Shift the `offsets` so that the sample's energies are right on average."""
        sample, elements = self._sample, self._partner.elements
        missed = sample.energies - outputs_of(self.sweep_for(), sample).energies
        counts = sample.by_frame(np.eye(len(elements))[type_table(elements)[sample.near.numbers]])
        totals = np.array([atoms.info[TOTAL_CHARGE] for atoms in sample.atoms])
        design = np.column_stack([counts, totals.clip(min=0), -totals.clip(max=0)])
        weights = np.isfinite(missed) * sample.trust.energies / sample.sizes
        rows = weights[:, None] * design, weights * np.nan_to_num(missed)
        self.offsets += np.linalg.lstsq(*rows, rcond=1e-10)[0]

    def sweep_for(self, total: Floats | None = None, network: _Snapshot | None = None) -> Sweep:
        """Return a `Sweep`, which adds to any `blank_gradient` given.

        The sweep of a training that needs no forces also adds the gradient of `label_slopes`.
        """
        gradient, now = np.empty(0) if total is None else total, network or self.network()
        partner = self._partner.sweep_for(gradient[: self._split], now.partner)

        def sweep(batch: Batch, weights: Floats, moves: bool) -> Swept:
            energies, pairs, by_vector = partner(batch, weights, moves)[:3]
            is_seen = batch.near.distances < self._response.cutoff
            outputs = now.charges(batch.near.where(is_seen))
            by_output, forces, virials = np.empty_like(outputs.values), [], []
            for atoms, (place, positions, cell, pbc) in zip(
                batch.atoms, batch.geometries(), strict=True
            ):
                sharing = Sharing(outputs.values[place], atoms.info[TOTAL_CHARGE])
                found = coulomb_sum(positions, cell, pbc, sharing.charges, self._width)
                energies[place] += sharing.charges * found.potentials / 2 + sharing.energies
                weight = weights[place.start]
                forces.append(weight * found.forces)
                virials.append(weight * found.virials.sum(axis=0))
                by_output[place] = sharing.pull_back(weight * found.potentials, weight)
                if not moves:
                    by_output[place] += label_slopes(atoms, outputs.values[place], sharing)
            through_charges = outputs.pull_back(by_output, gradient[self._split :], moves)
            if moves:
                by_vector[is_seen] += through_charges
            return Swept(energies, pairs, by_vector, np.concatenate(forces), np.array(virials))

        return sweep

    def learnt(self, totals: tuple[float, float]) -> LearntCharges:
        """Return the charges alone, for frames with such total charges."""
        fields = self._response.fields()
        return LearntCharges(offsets=self._offsets(), width=self._width, totals=totals, **fields)


def label_slopes(atoms: Atoms, outputs: Floats, sharing: Sharing) -> Floats:
    """Return the gradient in a lesson's (N, 5) outputs of the losses that only charges have.

    Errors of its dipole and of its reference charges count as those of forces do, by a pseudo-Huber
    loss. A neutral frame also pays N (mean q̃)², so that its guesses come to add up by themselves.
    Otherwise a change in one place would shift the charges everywhere.
    """
    errors, by_charge = label_errors(atoms, sharing.charges), np.zeros(len(atoms))
    if DIPOLE in errors:
        size = np.hypot(np.linalg.norm(errors[DIPOLE]), _DIPOLE_WIDTH)
        by_charge += _DIPOLE_WEIGHT * atoms.positions @ errors[DIPOLE] / size
    if CHARGES in errors:
        by_charge += _CHARGE_WEIGHT * errors[CHARGES] / np.hypot(errors[CHARGES], _CHARGE_WIDTH)
    slopes = sharing.pull_back(by_charge, 0.0)
    if not atoms.info[TOTAL_CHARGE] and len(atoms) > 1:
        slopes[:, GUESS] += 2 * _CONSERVATION * outputs[:, GUESS].mean()
    return slopes
