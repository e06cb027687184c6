"""The posterior: its variances, their calibration, and what they flag."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111
from ase.calculators.emt import EMT

from ase_gap import (
    GAPCalculator,
    GAPError,
    GAPModel,
    GAPTrainer,
    Noise,
    Term,
)
from ase_gap.descriptors import SOAP
from ase_gap.fitting.calibration import _leave_out
from ase_gap.fitting.fit import Fit
from ase_gap.fitting.linear.rows import weighted_rows
from ase_gap.fitting.linear.solving import prior_factor
from ase_gap.fitting.training_set import targets_of
from ase_gap.geometry.neighbours import Structure
from ase_gap.kernels import Polynomial
from ase_gap.model.deviations import atom_variances
from tests.support import (
    PAIR,
    assert_close,
    attach,
    copper,
    label,
    shaken,
    silicon,
    silicon_set,
)

GRID = Term(PAIR.descriptor, PAIR.kernel, sparse_points=np.linspace(1.8, 4, 9)[:, None])

PINNED = GAPTrainer([GRID], noise=Noise(), e0=-4)


def deviations(model, atoms, **options):
    """Leave out the fence, whose bias would widen the deviations and so flatter them."""
    calculator = GAPCalculator(model, uncertainty=True, fence=False, **options)
    calculator.get_forces(atoms)
    return calculator.results


def test_the_energys_variance_is_the_closed_form(frames):
    model = PINNED.fit(frames)
    targets = targets_of(
        Fit(PINNED, [*frames, *silicon_set(1, first=99)]).data.examples, Noise(), model.e0
    )
    design, prior = (
        weighted_rows(model.terms, targets[:-1])[:, :-2],
        prior_factor(model.terms[0], None),
    )
    features = weighted_rows(model.terms, targets[-1:])[0, :-2] * targets[-1].sigmas["energy"]
    upper = np.linalg.qr(np.vstack([design, prior]), mode="r")
    variance = np.sum(np.linalg.solve(upper.T, features) ** 2)
    variance += atom_variances(model, Structure(silicon(99), 4.0), 1).unexplained.sum()
    posterior = model.posterior
    expected = np.sqrt(8 * posterior.energy_floor**2 + posterior.energy_gain**2 * variance)
    assert deviations(model, silicon(99))["energy_std"] == pytest.approx(expected, rel=1e-6)


def test_leaving_a_frame_out_is_refitting_without_it(frames):
    fit = Fit(PINNED, frames)
    model = fit.run()
    found = _leave_out(
        fit.solution.factor,
        model.terms,
        fit.solution.modes,
        targets_of(fit.examples, Noise(), model.e0)[0],
    )
    without = attach(frames[0], PINNED.fit(frames[1:]))
    assert_close(
        found.errors[0], frames[0].get_potential_energy() - without.get_potential_energy(), 1e-7
    )
    assert_close(found.errors[1:25], (frames[0].get_forces() - without.get_forces()).ravel(), 1e-7)


def test_it_covers_fresh_errors_and_flags_liquid_and_surface(cold):
    covered, usual = [], 0
    for seed in range(50, 56):
        found = deviations(cold, copper(seed))
        covered.append(
            np.abs(found["forces"] - EMT().get_forces(copper(seed))) < 2 * found["forces_std"]
        )
        usual = max(usual, found["forces_std"].max())
    assert np.mean(covered) > 0.9 and usual < 0.01  # the forces themselves are 0.3 eV/Å
    assert np.median(deviations(cold, copper(0, rattle=0.3))["forces_std"]) > 10 * usual
    slab = deviations(cold, fcc111("Cu", (2, 2, 9), vacuum=8))
    assert slab["forces_std"][:4].min() > 5 * usual
    assert slab["energies_std"][:4].min() > 5 * slab["energies_std"][16:20].max()


def test_a_pair_term_is_unsure_where_it_has_no_points(frames):
    model = GAPTrainer([PAIR], noise=Noise()).fit(frames)
    close, bonded = (deviations(model, Atoms("Si2", [(0, 0, 0), (r, 0, 0)])) for r in (0.1, 2.4))
    assert close["energy_std"] > 1 > bonded["energy_std"]


def test_it_changes_no_prediction_and_is_optional_in_the_file(cold, tmp_path):
    atoms = copper(60).repeat((2, 2, 1))
    found = deviations(cold, atoms, threads=3)
    assert found["energies_std"].shape == (128,) and found["forces_std"].shape == (128, 3)
    plain = attach(atoms, cold)
    assert (
        np.array_equal(found["forces"], plain.get_forces())
        and "forces_std" not in plain.calc.results
    )
    cold.save(tmp_path / "with.h5")
    assert_close(
        deviations(GAPModel.load(tmp_path / "with.h5"), atoms)["forces_std"], found["forces_std"], 0
    )
    cold.save(tmp_path / "without.h5", uncertainty=False)
    with pytest.raises(GAPError, match="no uncertainties"):
        GAPCalculator(tmp_path / "without.h5", uncertainty=True)


CRYSTAL = bulk("Cu", cubic=True).repeat(2)

SOAP_TERM = Term(
    SOAP(cutoff=4.5, n_max=4, l_max=4, atom_sigma=0.5), Polynomial(zeta=4), n_sparse=60
)

FIRST_FRAMES = {
    "none": [],
    "copies": [CRYSTAL] * 25,
    "strained": [shaken(CRYSTAL, seed, rattle=0, strain=0.02) for seed in range(25)],
    "one atom each": [shaken(bulk("Cu"), seed, rattle=0, strain=0.02) for seed in range(25)],
    "alike": [shaken(copper(0, rattle=0.01), seed, 1e-5, 0) for seed in range(8)],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", list(FIRST_FRAMES)[1:])
@pytest.mark.parametrize("terms", [None, [PAIR, SOAP_TERM]], ids=["automatic", "given"])
def test_symmetric_or_alike_frames_give_no_false_confidence(name, terms):
    model = GAPTrainer(terms).fit(label(atoms, EMT()) for atoms in FIRST_FRAMES[name])
    warm = copper(1, rattle=0.08)
    found = deviations(model, warm)
    assert np.mean(np.abs(found["forces"] - EMT().get_forces(warm)) < 2 * found["forces_std"]) > 0.8
