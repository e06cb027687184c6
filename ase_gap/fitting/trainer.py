"""From labelled frames to a model."""

from collections.abc import Iterable
from typing import Any, Self

from ase import Atoms

from ase_gap.data.labels import as_frames
from ase_gap.fitting.fit import Fit
from ase_gap.fitting.request import Request
from ase_gap.fitting.settings import options_of
from ase_gap.model import GAPModel


class GAPTrainer(Request):
    """Fits a GAP to energies, forces and virials or stresses, on top of a baseline.

    Whatever is not given is chosen from the training data.

    Parameters
    ----------
    terms : a list of Terms, or a QUIP ``gap`` string. Automatic terms come with a repulsive
        core, unless there is a baseline other than `Coulomb` and `D3`.
    baseline : any ASE calculator, or a list to be summed. Only what it leaves is learnt.
        "core" gives that repulsive core to terms of your own.
    noise : the labels' standard deviations.
    e0 : the constant energy per atom, net of the baseline: a number, a dictionary by element,
        "isolated", "average" or "fit". By default "isolated" if the data hold an isolated
        atom of every element, else "fit".
    preset : "fast", "default" or "accurate", the size of what is chosen automatically. Or "deep",
        which first learns the descriptor itself, as a small message-passing network.
    charges : also learn a charge for each atom, whose Coulomb energy joins that of the terms. The
        charges of a frame add up to its ``info["total_charge"]``, so one model fits several states.
    energy_weight : above 1 the automatic noise favours energies, and below 1 forces.
    exact : use the exact GP, with no sparse points. Its memory grows as the labels squared.
    uncertainty : keep a calibrated posterior in the model, for `GAPCalculator` to use.
    fence : add an energy that is zero among the data and rises far from them, which keeps MD and
        relaxations out of holes. By default only automatic terms get it.
    jitter : added to the diagonal of the sparse points' covariance, in eV². By default
        1e-8, times δ² for a term whose δ exceeds 1 eV, and times (δ / 10)² again beyond 10 eV.
    seed : fixes the choice of sparse points.
    energy_key, forces_key, virial_key, stress_key : label names, where they are ambiguous.
    energies_key : the same for per-atom energies, which ``Noise(atom_energy=…)`` switches on.
    hessian_key : the same for Hessians or curvatures, which ``Noise(hessian=…)`` switches on.
    local_property_key : the name of a per-atom number, such as "charges". The model then gives
        that and no energy, and all other labels are left alone.
    dipole_key, charges_key : the names of dipoles in e Å and of reference charges in e, which help
        to learn charges. By default they are found. With "" they are left alone.
    validate : the share of the frames to leave out of the fit, such as 0.1. The finished model is
        scored on them, and ``errors["validation"]`` holds the result.
    time_limit : about how many minutes a deep fit may take. By default it stops by itself.
    start_from : an earlier deep model, whose training is to go on with these frames.
    checkpoint : a file in which progress is kept, and from which the same fit resumes.
    client : a ``dask.distributed.Client``, over whose workers the frames are spread.
    threads : by default OMP_NUM_THREADS, else the cores that this process may use.
        The model does not depend on it.
    verbose : print the labels found, the choices made, the progress and the errors.

    Examples
    --------
    >>> GAPTrainer().fit(frames).save("si.h5")
    >>> pair = Term(Distance2b(cutoff=5.0), SquaredExponential(theta=1.0), n_sparse=30)
    >>> GAPTrainer([pair], baseline=StillingerWeber()).fit(frames).save("si.h5")
    """

    def fit(self, frames: Iterable[Atoms]) -> GAPModel:
        """Fit to a list of ase.Atoms, which is left untouched."""
        return Fit(self, as_frames(frames)).run()

    @classmethod
    def from_model(cls, model: GAPModel, **options: Any) -> Self:
        """Return a trainer with a model's settings, chosen or given, except for `options`.

        What depends on an option is chosen anew: automatic terms for a `preset`, tuned noise for
        that or an `energy_weight`, and e0 for another `baseline`.
        """
        return cls(**options_of(model, options))
