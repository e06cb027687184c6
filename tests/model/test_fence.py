"""The fence's energy: its closed form, its derivatives, and every way of running it."""

import functools
import pickle
import warnings
from dataclasses import replace

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

from ase_gap import GAPCalculator, GAPError, GAPModel, GAPTrainer, GAPWarning, Noise, Term
from ase_gap.baselines import ZBL
from ase_gap.cli import main
from ase_gap.descriptors import SOAP, Angle3b
from ase_gap.geometry.patches import PATCH_SIZE
from ase_gap.kernels import Polynomial, SquaredExponential
from ase_gap.model.fence import FenceTerm
from ase_gap.model.novelty import Ellipsoid
from tests.support import (
    PAIR,
    assert_close,
    assert_matches_finite_differences,
    assert_same_predictions,
    attach,
    awkward_cells,
    carbide,
    crystal_frames,
    crystal_model,
    label,
    leans_on_the_fence,
    quippy_calculator,
    shaken,
    warm_silicon,
)

SMALL_SOAP = SOAP(cutoff=4, n_max=3, l_max=2, atom_sigma=0.5)
TERMS = {
    "on the model's SOAP": [PAIR, Term(SMALL_SOAP, Polynomial(zeta=2), n_sparse=20)],
    "on a SOAP of its own": [
        PAIR,
        Term(Angle3b(cutoff=3), SquaredExponential(delta=0.3, theta=2), n_sparse=20),
    ],
}


@functools.cache
def carbide_model(name):
    frames = [label(shaken(carbide(), seed, 0.02, 0.005), ZBL(cutoff=3.5)) for seed in range(8)]
    return GAPTrainer(TERMS[name], noise=Noise(), e0=0, fence=True).fit(frames)


def molten(seed=0):
    return shaken(warm_silicon(seed), seed, rattle=0.35)


def fence_energy(model, atoms, **options):
    return GAPCalculator(model, **options).get_property("fence_energy", atoms)


def test_the_closed_form():
    """Two directions have the variances 9 and 4, and all others count as 1."""
    variances, mean = np.array([9.0, 4.0]), np.arange(SMALL_SOAP.dimension, dtype=float)
    axes = np.eye(len(mean))[:, :2] * np.sqrt(1 - 1 / variances)
    term = FenceTerm(
        descriptor=SMALL_SOAP,
        ellipsoid=Ellipsoid(mean=mean, axes=axes),
        threshold=3,
        slope=10,
        far_start=5.8,
        far_slope=100,
        far_width=0.5,
        knee=1000,
    )
    x = np.tile(mean, (4, 1))
    x[:, :3] += [(0, 0, 0), (6, 4, 1), (21, 0, 0), (0, 0, -7)]
    assert_close(term.ellipsoid.novelty(x), [0, 3, 7, 7], 1e-12)
    energies, gradients = term.local_energy(x)
    assert_close(energies, [0, 0, 10 * (5 - 3) + 100 * (1.3 - 0.5), 100], 1e-10)
    slope = 10 * 4 / 5 + 100 * 1.2 / 1.3
    assert_close(gradients[:, :3], [(0, 0, 0), (0, 0, 0), (slope / 3, 0, 0), (0, 0, -slope)], 1e-10)
    bent, eased = replace(term, knee=25).local_energy(x)
    assert_close(bent, np.array([0, 0, 1, 1]) * 25 * (1 + np.log(4)), 1e-10)
    assert_close(eased, gradients / 4, 1e-10)


@leans_on_the_fence
@pytest.mark.parametrize("cell", ["triclinic", "no cell", "slab", "skewed", "tiny cell"])
@pytest.mark.parametrize("name", TERMS)
def test_forces_and_stress_are_exact(name, cell):
    model, atoms = carbide_model(name), shaken(awkward_cells()[cell], 5, 0.2, 0)
    steeper = tuple(replace(term, slope=100, far_slope=300, knee=0.5) for term in model.fence)
    assert fence_energy(model := replace(model, fence=steeper), atoms) > 0.1
    assert_matches_finite_differences(attach(atoms, model))


@leans_on_the_fence
@pytest.mark.parametrize("name", TERMS)
def test_its_share_is_what_it_adds(name):
    model, atoms = carbide_model(name), shaken(carbide(), 3, 0.3)
    fenced, plain = attach(atoms, model), attach(atoms, GAPCalculator(model, fence=False))
    added = fenced.get_potential_energies() - plain.get_potential_energies()
    assert added.min() > -1e-10 and added.sum() > 0.1
    assert fenced.calc.results["fence_energy"] == pytest.approx(added.sum())
    assert plain.calc.results["fence_energy"] == 0
    parts = {part.name: part.energy for part in model.split_energy(atoms)}
    assert parts["fence"] == pytest.approx(added.sum())
    assert sum(parts.values()) == pytest.approx(fenced.get_potential_energy())


def test_it_shares_the_work_of_the_models_soap():
    shared, apart = (carbide_model(name).groups for name in TERMS)
    assert [(len(group.terms), len(group.fence)) for group in shared] == [(3, 0), (2, 2)]
    assert (len(apart[-1].terms), len(apart[-1].fence)) == (0, 2)


@leans_on_the_fence
def test_energy_and_force_have_no_step_where_it_begins():
    start, far = warm_silicon(0), molten()
    far.set_cell(start.cell, scale_atoms=True)

    def along(t):
        atoms = start.copy()
        atoms.positions += t * (far.positions - start.positions)
        calculators = GAPCalculator(crystal_model()), GAPCalculator(crystal_model(), fence=False)
        force = np.subtract(*(own.get_forces(atoms) for own in calculators))
        return calculators[0].results["fence_energy"], np.abs(force).max()

    inside, outside = 0.0, 1.0
    for _ in range(30):
        middle = (inside + outside) / 2
        inside, outside = (inside, middle) if along(middle)[0] else (middle, outside)
    assert inside > 0 and along(inside) == (0, pytest.approx(0, abs=1e-6))
    near, twice = along(outside + 1e-4), along(outside + 2e-4)
    assert_close(np.divide(twice, near), [4, 2], 0.02)


@leans_on_the_fence
@pytest.mark.parametrize("name", TERMS)
def test_patches_threads_and_splines_keep_it(name):
    model, small = carbide_model(name), shaken(carbide(), 3, 0.3)
    large, share = small.repeat(7), fence_energy(model, small)
    assert len(large) > PATCH_SIZE
    assert fence_energy(model, large, threads=2) == pytest.approx(7**3 * share)
    assert_close(attach(large, model).get_forces()[:4], attach(small, model).get_forces(), 1e-8)
    splines = model.tabulate(tolerance=0.05)
    assert fence_energy(splines, small) == pytest.approx(share)
    assert_same_predictions(splines, model, small, 0.05)


@leans_on_the_fence
def test_files_and_pickles_keep_it(tmp_path):
    model, atoms = crystal_model(), molten()
    model.save(tmp_path / "model.h5", uncertainty=False)
    for again in (GAPModel.load(tmp_path / "model.h5"), pickle.loads(pickle.dumps(model))):
        assert fence_energy(again, atoms) > 0.1
        assert_same_predictions(again, model, atoms)
    plain = pickle.loads(pickle.dumps(GAPCalculator(model, fence=False)))
    assert plain.get_property("fence_energy", atoms) == 0


def test_xml_drops_it_with_a_warning(tmp_path):
    with pytest.warns(GAPWarning, match="QUIP cannot express the fence"):
        crystal_model().save(tmp_path / "model.xml")
    plain = GAPCalculator(crystal_model(), fence=False)
    assert_same_predictions(quippy_calculator(tmp_path / "model.xml"), plain, molten(), 1e-5)


def test_a_calculator_warns_once_and_names_the_atoms(tmp_path):
    calculator, atoms = GAPCalculator(crystal_model()), warm_silicon(0).repeat((2, 3, 3))
    calculator.get_forces(atoms)
    nearest = np.argsort(atoms.get_distances(17, range(len(atoms)), mic=True))[1]
    atoms.set_distance(17, nearest, 1.2, mic=True)
    with pytest.warns(GAPWarning, match=r"leans on the model's fence, at atoms .*17 \(Si\).*refit"):
        calculator.get_forces(atoms)
    with warnings.catch_warnings(action="error"):
        atoms = attach(molten(), calculator)
        atoms.get_forces()
        assert calculator.results["fence_energy"] > 0.1
        for name in ("out.xyz", "out.traj"):
            ase.io.write(tmp_path / name, atoms)
        assert atoms.get_properties(["energy"])["energy"] == atoms.get_potential_energy()


@leans_on_the_fence
def test_the_deviations_own_up_to_its_bias():
    fenced, plain = (
        GAPCalculator(crystal_model(), uncertainty=True, fence=f) for f in (True, False)
    )
    bias = fenced.get_forces(molten()) - plain.get_forces(molten())
    assert np.abs(bias).max() > 0.5 and (fenced.results["forces_std"] >= np.abs(bias) - 1e-9).all()
    assert fenced.results["energy_std"] > plain.results["energy_std"]
    for calculator in (fenced, plain):
        calculator.get_forces(crystal_frames()[0])
    assert_close(fenced.results["forces_std"], plain.results["forces_std"], 1e-12)


def test_a_model_with_no_fence_keeps_to_ases_own_results(silicon_model):
    atoms = attach(warm_silicon(0), silicon_model)
    energy, results = atoms.get_potential_energy(), atoms.calc.results
    assert SinglePointCalculator(atoms, **results).get_potential_energy() == energy
    assert results["fence_energy"] == 0 == fence_energy(silicon_model, atoms)
    with pytest.raises(KeyError):
        results["fence"]


def test_eval_names_the_frames_that_lean(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    crystal_model().save("model.h5")
    ase.io.write("data.xyz", [warm_silicon(0), molten()])
    assert main(["eval", "model.h5", "data.xyz"]) == 0
    assert "fence adds its bias to data.xyz, frame 1." in capsys.readouterr().out


def test_bad_options_and_damaged_fences_are_refused():
    with pytest.raises(GAPError, match="fence must be True or False"):
        GAPCalculator(crystal_model(), fence="no")
    with pytest.raises(GAPError, match="fence must be True or False"):
        GAPTrainer(fence=1.5)
    (term,) = crystal_model().fence
    with pytest.raises(GAPError, match="the fence's mean must have shape"):
        replace(term, descriptor=SMALL_SOAP)
    with pytest.raises(GAPError, match="threshold must be greater than zero"):
        replace(term, threshold=0)
    assert fence_energy(crystal_model(), Atoms()) == 0
