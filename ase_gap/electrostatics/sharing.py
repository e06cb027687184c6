"""From what a network says of each atom to charges that add up to the frame's total.

Each atom has a first guess q̃ of its charge, which depends on its surroundings as in TensorMol (Yao
et al., Chem. Sci. 9, 2261, 2018) and PhysNet (Unke and Meuwly, J. Chem. Theory Comput. 15, 3678,
2019). What those lack of the total Q is shared out:

    q_i = q̃_i + f_i (Q - Σ_j q̃_j).

In a neutral frame the shares f are equal. In a charged one they are exp(s_i) / Σ_j exp(s_j), where
s says how readily an atom takes charge, as its softness does in charge equilibration (Rappé and
Goddard, J. Phys. Chem. 95, 3358, 1991). To put the charge there costs the energy |Q| Σ_i f_i u_i.
Cations and anions each have their own s and u, so u is a local ionisation energy or minus a local
electron affinity. Doubling a cell and its charge doubles all of this.
"""

import numpy as np

from ase_gap._support.arrays import Floats

#: The outputs of an atom are q̃ in e, then s and u in eV for cations, and then those for anions.
GUESS, N_OUTPUTS = 0, 5
CATION, ANION = (1, 2), (3, 4)


class Sharing:
    """The (N,) `charges` and local `energies` of one frame, from (N, 5) outputs and its `total`."""

    def __init__(self, outputs: Floats, total: float) -> None:
        self._total, self._lacking = total, total - outputs[:, GUESS].sum()
        self._softness, self._cost = CATION if total > 0 else ANION
        softness = outputs[:, self._softness] * bool(total)
        self._shares = np.exp(softness - softness.max(initial=0))
        self._shares /= self._shares.sum()
        self._costs = abs(total) * outputs[:, self._cost]
        self.charges = outputs[:, GUESS] + self._shares * self._lacking
        self.energies = self._shares * self._costs

    def pull_back(self, by_charge: Floats, by_energy: float) -> Floats:
        """Turn ∂E/∂q, (N,), and ∂E/∂(the sum of the `energies`) into ∂E/∂(outputs), (N, 5).

        Raising one q̃ lowers all the others, so the potentials count only beside their mean.
        """
        shares, by_output = self._shares, np.zeros((len(by_charge), N_OUTPUTS))
        by_output[:, GUESS] = by_charge - shares @ by_charge
        if self._total:
            by_share = self._lacking * by_charge + by_energy * self._costs
            by_output[:, self._softness] = shares * (by_share - shares @ by_share)
            by_output[:, self._cost] = by_energy * abs(self._total) * shares
        return by_output

    @property
    def by_own_outputs(self) -> Floats:
        """∂q_i/∂(atom i's outputs), (N, 5), without the part that is taken from all atoms."""
        slopes = np.zeros((len(self.charges), N_OUTPUTS))
        slopes[:, GUESS] = 1
        slopes[:, self._softness] = self._lacking * self._shares * bool(self._total)
        return slopes
