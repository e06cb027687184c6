"""Descriptor vectors for users, and descriptors by users."""

import subprocess
import sys
from dataclasses import dataclass, replace

import ase.io
import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.fd import calculate_numerical_forces
from ase.calculators.lj import LennardJones
from ase.stress import voigt_6_to_full_3x3_strain
from own_descriptor import Density

from ase_gap import GAPCalculator, GAPError, GAPModel, GAPTrainer, GAPWarning, Noise, Term
from ase_gap.baselines import ZBL, StillingerWeber
from ase_gap.cli import main
from ase_gap.descriptors import SOAP, Angle3b, Distance2b
from ase_gap.descriptors.base import SplineDomain
from ase_gap.descriptors.distance_nb import Distance3b
from ase_gap.formats.quip.gap_string import parse_descriptor
from ase_gap.kernels import SquaredExponential
from ase_gap.learning import IncrementalFit
from tests.descriptors.subclasses import doubled
from tests.support import (
    DATA,
    PAIR,
    assert_close,
    assert_matches_finite_differences,
    assert_same_predictions,
    attach,
    carbide,
    label,
    molecular_box,
    random_model,
    silicon,
    silicon_set,
)


def fit(descriptor, frames, **options):
    term = Term(descriptor, SquaredExponential(theta_fac=0.5), n_sparse=8)
    return GAPTrainer([term], **options).fit(frames)


@pytest.mark.parametrize("exact", [False, True])
def test_it_is_fitted_saved_and_loaded(tmp_path, exact):
    truth = random_model(Density(cutoff=3.5, power=4), SquaredExponential(theta=0.2), [silicon()])
    frames = silicon_set(8, GAPCalculator(truth))
    model = fit(Density(cutoff=3.5, power=4), frames, exact=exact, noise=Noise(force=0.01))
    assert_close(
        attach(silicon(99), model).get_forces(), attach(silicon(99), truth).get_forces(), 0.02
    )
    assert_matches_finite_differences(attach(silicon(99), model))
    model.save(tmp_path / "model.h5")
    loaded = GAPModel.load(tmp_path / "model.h5")
    assert loaded.terms[0].descriptor == Density(cutoff=3.5, power=4)
    assert_same_predictions(loaded, model, silicon(99))


def test_loading_needs_the_same_code(frames, tmp_path, monkeypatch):
    fit(Density(cutoff=3.5), frames).save(tmp_path / "model.h5")
    command = [sys.executable, "-m", "ase_gap", "info", tmp_path / "model.h5"]
    assert "import the module" in subprocess.run(command, capture_output=True, text=True).stderr

    original = Density.instances
    monkeypatch.setattr(Density, "instances", lambda self, *a: original(replace(self, power=2), *a))
    with pytest.raises(GAPError, match="has changed since the fit"):
        GAPModel.load(tmp_path / "model.h5")


def test_mistakes_in_it_are_caught(frames):
    @dataclass(frozen=True, kw_only=True)
    class WrongSign(Density):
        def jacobian(self, neighbours, instances):
            right = super().jacobian(neighbours, instances)
            return right._replace(values=-right.values)

    class OutOfBounds(Density):
        def instances(self, neighbours, centres):
            return replace(super().instances(neighbours, centres), owners=centres[:, None] + 1)

    with pytest.raises(GAPError, match="WrongSign.jacobian disagrees with finite differences"):
        fit(WrongSign(cutoff=3.5), frames)
    with pytest.raises(GAPError, match="owners must be indices from 0 to 7"):
        fit(OutOfBounds(cutoff=3.5), frames)


@pytest.mark.parametrize(
    "text",
    [
        "distance_2b cutoff=3.3",
        "angle_3b cutoff=3.1",
        "soap cutoff=3.5 n_max=3 l_max=2 atom_sigma=0.6",
        "molecules formulae={OH2 OH2} cutoff=5.3",
    ],
)
def test_jacobians_of_a_structure_match_finite_differences(text):
    descriptor, rng = parse_descriptor(text), np.random.default_rng(0)
    atoms = molecular_box(["H2O"] * 3, 0) if "molecules" in text else carbide()
    step, strain = rng.normal(size=(len(atoms), 3)), rng.normal(size=6)

    def moved(amount):
        copy = atoms.copy()
        copy.positions += amount * step
        copy.set_cell(copy.cell @ voigt_6_to_full_3x3_strain(amount * strain), scale_atoms=True)
        return descriptor.compute(copy)

    jacobian = descriptor.compute(atoms, jacobian=True).jacobian
    for name in ("values", "weights"):
        analytic = np.einsum("is...,s->i...", getattr(jacobian, f"{name}_by_strain"), strain)
        by_atom = np.einsum("ga...,ga->g...", getattr(jacobian, name), step[jacobian.atoms])
        np.add.at(analytic, jacobian.instances, by_atom)
        assert_close(
            analytic, (getattr(moved(1e-6), name) - getattr(moved(-1e-6), name)) / 2e-6, 1e-6
        )


def test_the_command_writes_text_and_arrays(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ase.io.write("in.traj", [carbide(0), carbide(1)])
    text = "angle_3b cutoff=2.8"
    last = parse_descriptor(text).compute(carbide(1), jacobian=True)

    assert main(["descriptors", text, "in.traj"]) == 0
    table = np.loadtxt(capsys.readouterr().out.splitlines())
    assert_close(table[table[:, 0] == 1, 1:], np.c_[last.owners, last.weights, last.values], 1e-13)
    assert main(["descriptors", text, "in.traj", "--jacobian"]) == 0
    slopes = capsys.readouterr().out.splitlines()[-1].split()
    assert_close(np.array(slopes[-3:], dtype=float), last.jacobian.values[-1, 2], 1e-13)

    assert main(["descriptors", text, "in.traj", "--jacobian", "-o", "out.npz"]) == 0
    with np.load("out.npz") as arrays:
        assert_close(arrays["values"][arrays["frames"] == 1], last.values, 0)
        in_last = arrays["frames"][arrays["jacobian_instances"]] == 1
        assert_close(arrays["jacobian_values"][in_last], last.jacobian.values, 0)


SMALL_SOAP = SOAP(cutoff=3.5, n_max=2, l_max=2, atom_sigma=0.5)


@pytest.mark.parametrize(
    "parent", [SMALL_SOAP, Distance2b(cutoff=3.5), Angle3b(cutoff=3), Distance3b(cutoff=3)], ids=str
)
def test_a_subclass_of_a_built_in_predicts_through_its_own_methods(parent, frames):
    own = doubled(type(parent))(**parent.__getstate__())
    assert_close(own.compute(silicon()).values, 2 * parent.compute(silicon()).values, 0)
    model = fit(own, frames, noise=Noise(), jitter=1e-3)  # small coefficients difference well
    assert_matches_finite_differences(attach(silicon(99), model))
    assert model.tabulate() is model


def test_a_wrong_jacobian_is_found_in_the_one_frame_that_shows_it(frames):
    class Unscaled(SOAP):
        def instances(self, neighbours, centres):
            found = super().instances(neighbours, centres)
            return replace(found, values=2 * found.values)

    own = Unscaled(**SMALL_SOAP.__getstate__() | {"centres": ["C"]})
    with pytest.raises(GAPError, match="frame 8: Unscaled.jacobian disagrees"):
        fit(own, [*frames, label(carbide(), LennardJones())])


def test_a_baseline_that_overrides_its_forces_is_not_taken_for_its_parent(frames):
    class Halved(StillingerWeber):
        def get_property(self, name, atoms=None, allow_calculation=True):
            return super().get_property(name, atoms, allow_calculation) / 2

    model = GAPTrainer([PAIR], baseline=Halved(), noise=Noise()).fit(frames)
    expected = GAPTrainer([PAIR], baseline=StillingerWeber(epsilon=2.1683 / 2), noise=Noise())
    assert_same_predictions(model, expected.fit(frames), silicon(99), 1e-7)


def test_derived_models_load_and_still_notice_changed_code(frames, tmp_path, monkeypatch):
    own = Term(Density(cutoff=3.5), SquaredExponential(theta_fac=0.5), n_sparse=8)
    growing = IncrementalFit(GAPTrainer([PAIR, own], noise=Noise()))
    growing.add(frames)
    extended = growing.add(silicon_set(1, first=20))
    assert growing.n_restarts == 1
    above = GAPTrainer([PAIR], baseline=[ZBL(), GAPCalculator(extended)]).fit(frames)
    derived = {"extended": extended, "splines": extended.tabulate(), "above": above.tabulate()}
    for name, model in derived.items():
        model.save(tmp_path / name)
        assert_same_predictions(GAPModel.load(tmp_path / name), model, silicon(99))

    original = Density.instances
    monkeypatch.setattr(Density, "instances", lambda self, *a: original(replace(self, power=2), *a))
    for name in derived:
        with pytest.raises(GAPError, match="has changed since the fit"):
            GAPModel.load(tmp_path / name)


def test_released_files_with_wrong_probes_open(tmp_path):
    """Release 0.1 wrote these three, and could not load the first two."""
    doubled(SOAP)
    with pytest.warns(GAPWarning, match="save the model again"):
        GAPModel.load(DATA / "own_extended.h5").save(tmp_path / "again.h5")
    fresh = label(silicon(99), StillingerWeber())
    for path in (tmp_path / "again.h5", DATA / "own_tabulated.h5"):
        assert_close(attach(fresh, GAPModel.load(path)).get_forces(), fresh.get_forces(), 1.0)
    soap = attach(fresh, GAPModel.load(DATA / "own_soap.h5"))
    assert_close(soap.get_forces(), calculate_numerical_forces(soap, 1e-3), 1e-4)


@dataclass(frozen=True, kw_only=True)
class FastDensity(Density):
    """It supplies the shortcuts that the built-in descriptors have."""

    sign: float = 1.0
    is_local = True

    def pull_back(self, neighbours, instances, by_value, by_weight):
        return self.sign * super().pull_back(neighbours, instances, by_value, by_weight)

    @property
    def spline_domain(self):
        return SplineDomain(np.zeros(1), np.full(1, 4.0), shortest_bond=lambda vectors: 2.0)


def test_its_shortcuts_are_used_and_checked(frames):
    model = fit(FastDensity(cutoff=3.5), frames, noise=Noise(), jitter=1e-4)
    splines = model.tabulate()
    assert model.is_local and splines.terms[0].spline is not None
    assert_same_predictions(splines, model, silicon(99), 1e-4)
    with pytest.raises(GAPError, match="outside its spline_domain"):
        attach(bulk("Si", "fcc", 1.5), splines).get_forces()
    with pytest.raises(GAPError, match="FastDensity.pull_back disagrees with its jacobian"):
        fit(FastDensity(cutoff=3.5, sign=-1), frames)


def test_it_still_loads_once_dask_has_passed_its_class_around(frames, tmp_path):
    cloudpickle = pytest.importorskip("cloudpickle")

    @dataclass(frozen=True, kw_only=True)
    class Travelled(Density):
        note: str = ""

    model = fit(Travelled(cutoff=3.5), frames, noise=Noise())
    cloudpickle.loads(cloudpickle.dumps(model))
    model.save(tmp_path / "model.h5")
    assert type(GAPModel.load(tmp_path / "model.h5").terms[0].descriptor) is Travelled
