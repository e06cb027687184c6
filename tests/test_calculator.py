"""GAPCalculator in ASE's machinery."""

import copy
import multiprocessing
import pickle
from dataclasses import replace

import ase.db
import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.calculator import PropertyNotImplementedError
from ase.calculators.singlepoint import SinglePointCalculator
from ase.filters import FrechetCellFilter
from ase.md import VelocityVerlet
from ase.mep import NEB
from ase.optimize import BFGS
from threadpoolctl import threadpool_info

from ase_gap import GAPCalculator, GAPError
from ase_gap._support.threads import thread_count
from ase_gap.cli.demo.run import thermalise
from ase_gap.potential import DEVIATIONS
from tests.support import (
    assert_close,
    assert_same_predictions,
    attach,
    carbide,
    crystal_model,
    silicon,
    warm_silicon,
)


def test_nve_conserves_energy_to_second_order(silicon_model):
    def spread(step):
        atoms = attach(bulk("Si", cubic=True).repeat((2, 1, 1)), silicon_model)
        thermalise(atoms, 1500, np.random.default_rng(0))
        dynamics = VelocityVerlet(atoms, step * units.fs)
        return np.ptp([atoms.get_total_energy() for _ in dynamics.irun(int(400 / step))]) / 16

    coarse, fine = spread(1), spread(0.5)
    assert coarse < 5e-4
    assert fine == pytest.approx(coarse / 4, rel=0.1)


@pytest.mark.slow
def test_a_cell_filter_finds_the_lattice_constant(silicon_model):
    atoms = attach(silicon(3), silicon_model)
    assert BFGS(FrechetCellFilter(atoms), logfile=None).run(fmax=1e-3, steps=200)
    assert_close(atoms.cell.lengths(), [5.431] * 3, 0.01)


def test_neb(silicon_model):
    start, end = bulk("Si", cubic=True), bulk("Si", cubic=True)
    end.translate((0.4, 0, 0))  # the cheapest path moves the crystal rigidly, at no cost
    images = [attach(atoms, silicon_model) for atoms in (start, start, start, end)]
    band = NEB(images, method="improvedtangent")
    band.interpolate()
    images[1].positions[0, 1] += 0.2
    assert BFGS(band, logfile=None).run(fmax=0.01, steps=200)
    assert np.ptp([image.get_potential_energy() for image in images]) < 1e-3


@pytest.mark.parametrize("name", ["run.traj", "run.db", "run.xyz"])
def test_results_survive_ases_formats(silicon_model, tmp_path, name):
    silicon_model.save(tmp_path / "model.h5")
    atoms = attach(silicon(), GAPCalculator(tmp_path / "model.h5"))
    atoms.get_forces()
    ase.io.write(tmp_path / name, atoms)
    stored = ase.io.read(tmp_path / name)
    assert_close(stored.get_forces(), atoms.get_forces(), 1e-8)
    assert_close(stored.get_stress(), atoms.get_stress(), 1e-12)
    if name == "run.db":
        row = ase.db.connect(tmp_path / name).get(1)
        assert (row.calculator, row.calculator_parameters["model"]) == ("gap", "model.h5")


def test_pickle_and_deepcopy_outlive_the_file(silicon_model, tmp_path):
    silicon_model.save(tmp_path / "model.h5")
    atoms = attach(silicon(), GAPCalculator(tmp_path / "model.h5"))
    atoms.get_forces()
    (tmp_path / "model.h5").unlink()
    for clone in (pickle.loads(pickle.dumps(atoms)), copy.deepcopy(atoms)):
        assert clone.calc is not atoms.calc
        assert_same_predictions(clone.calc, silicon_model, silicon(1))


def test_one_pass_serves_energy_forces_and_stress(silicon_model):
    atoms = attach(silicon(), silicon_model)
    energy = atoms.get_potential_energy()
    assert not atoms.calc.calculation_required(atoms, ["free_energy", "forces", "stress"])
    assert atoms.get_potential_energy(force_consistent=True) == energy


@pytest.mark.parametrize(
    "change",
    [
        lambda atoms: atoms.rattle(1e-3),
        lambda atoms: atoms.set_cell(atoms.cell * 1.01),
        lambda atoms: atoms.set_pbc((True, True, False)),
        lambda atoms: atoms.pop(),
    ],
)
def test_no_result_outlives_its_structure(silicon_model, change):
    atoms = attach(silicon(), silicon_model)
    atoms.get_stresses()
    change(atoms)
    assert "stresses" not in atoms.get_properties(["energy"])
    change(atoms)
    assert_close(atoms.get_forces(), attach(atoms, silicon_model).get_forces(), 0)


def test_without_a_cell_there_is_no_stress(silicon_model):
    with pytest.raises(PropertyNotImplementedError, match="three cell vectors"):
        attach(Atoms("Si"), silicon_model).get_stress()


def test_no_atoms_have_no_energy(silicon_model):
    atoms = attach(Atoms(), silicon_model)
    assert (atoms.get_potential_energy(), atoms.get_forces().shape) == (0, (0, 3))


def test_an_unknown_element_is_an_error_every_time(silicon_model):
    atoms = attach(silicon(), silicon_model)
    atoms.get_forces()
    atoms.numbers[5] = 6
    for _ in range(2):
        with pytest.raises(GAPError, match=r"only Si, .*holds C \(first at atom 5\)"):
            atoms.get_forces()


def test_options_cannot_be_misspelt_or_changed(silicon_model):
    with pytest.raises(TypeError, match="Did you mean 'threads'"):
        GAPCalculator(silicon_model, thread=2)
    with pytest.raises(GAPError, match="Make a new one"):
        GAPCalculator(silicon_model).set(model="other.h5")
    with pytest.raises(GAPError, match="GAPModel or a path"):
        GAPCalculator(carbide())
    with pytest.raises(TypeError, match="immutable"):
        silicon_model.e0["Si"] = 1


def threaded_forces(model):
    return attach(silicon(repeat=5), GAPCalculator(model, threads=2)).get_forces()


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_threads_change_no_bit_even_in_a_forked_child(silicon_model):
    blas_before = threadpool_info()
    serial = attach(silicon(repeat=5), GAPCalculator(silicon_model, threads=1)).get_forces()
    assert np.array_equal(threaded_forces(silicon_model), serial)
    assert threadpool_info() == blas_before
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert np.array_equal(pool.apply_async(threaded_forces, [silicon_model]).get(120), serial)


def test_the_thread_count_follows_the_environment(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "7,2")
    assert (thread_count(None), thread_count(3)) == (7, 3)


@pytest.mark.parametrize("options", [{}, {"fence": False}, {"uncertainty": True}])
def test_results_go_into_a_single_point_and_a_snapshot_keeps_the_rest(options, tmp_path):
    atoms = warm_silicon(0)
    atoms.calc = calculator = GAPCalculator(crystal_model(), **options)
    energy, results = atoms.get_potential_energy(), calculator.results
    extras = ["fence_energy", *DEVIATIONS * ("uncertainty" in options)]
    for own in (results, results.copy()):
        assert SinglePointCalculator(atoms, **own).get_potential_energy() == energy
    for own in (results, results.copy(), copy.deepcopy(results)):
        assert all(name in own and own.get(name) is own[name] for name in extras)

    ase.io.write(tmp_path / "frames.xyz", calculator.snapshot(atoms))
    frame = ase.io.read(tmp_path / "frames.xyz")
    assert_close(frame.get_forces(), results["forces"], 1e-8)
    for name in extras:
        assert_close((frame.info | frame.arrays)[name], results[name], 1e-8)


def test_a_database_records_which_model_it_was(tmp_path):
    (model := crystal_model()).save(tmp_path / "si.h5", uncertainty=False)
    other = replace(model, e0={"Si": model.e0["Si"] + 1e-9})
    database = ase.db.connect(tmp_path / "runs.db")
    for own, fence in ((tmp_path / "si.h5", True), (model, True), (model, False), (other, True)):
        atoms = warm_silicon(0)
        atoms.calc = GAPCalculator(own, fence=fence)
        atoms.get_forces()
        database.write(atoms)
    found = [row.calculator_parameters for row in database.select()]
    hashes = [own["model_hash"] for own in found]
    assert found[0]["model"] == "si.h5" and hashes[0] == hashes[1] and len(set(hashes)) == 3
