"""Splines in place of 2- and 3-body terms."""

import functools

import numpy as np
import pytest
from ase import Atoms

from ase_gap import GAPCalculator, GAPError, GAPModel, GAPTrainer, GAPWarning, Noise
from ase_gap._support.grid import Grid, interpolate, volume_values
from ase_gap.baselines import ZBL
from ase_gap.cli import main
from ase_gap.descriptors import Angle3b, Distance2b
from ase_gap.descriptors.distance_nb import Distance3b, SinglePair
from ase_gap.kernels import SquaredExponential
from ase_gap.model import FittedTerm
from ase_gap.model.tabulation import SplineTerm
from tests.baselines.test_baselines import doubled
from tests.support import (
    PAIR,
    assert_close,
    assert_matches_finite_differences,
    assert_same_predictions,
    attach,
    awkward_cells,
    carbide,
    random_model,
    silicon,
)

DESCRIPTORS = {
    "2b": Distance2b(cutoff=4),
    "powers and tail": Distance2b(cutoff=4, exponents=(-1, 2), tail_exponent=1),
    "single pair": SinglePair(cutoff=4),
    "3b": Angle3b(cutoff=3.2),
    "three distances": Distance3b(cutoff=3.2, compact=False),
}
every_case = pytest.mark.parametrize("name", DESCRIPTORS)


@functools.cache
def models(name):
    exact = random_model(DESCRIPTORS[name], SquaredExponential(theta=1.5, f0=0.1))
    return exact, exact.tabulate()


def test_a_cubic_is_reproduced_exactly():
    low, high, rng = np.array([0.0, -1, 2]), np.array([1.0, 2, 3]), np.random.default_rng(0)

    def cubic(x):
        return x[:, 0] ** 3 * x[:, 1] - x[:, 1] ** 2 * x[:, 2] ** 3

    x = np.vstack([low, high, rng.uniform(low, high, (50, 3))])
    values, slopes = volume_values(
        Grid.of(low, high, interpolate(cubic, low, high, np.array([5, 6, 7]))), x
    )
    assert_close(values, cubic(x), 1e-11)
    assert_close(slopes[:, 0], 3 * x[:, 0] ** 2 * x[:, 1], 1e-10)


@every_case
@pytest.mark.parametrize("cell", ["triclinic", "no cell", "wire", "unwrapped", "one atom"])
def test_forces_are_the_gradient_of_the_spline(name, cell):
    assert_matches_finite_differences(attach(awkward_cells()[cell], models(name)[1]), 1e-7)


@every_case
def test_it_agrees_within_the_error_that_it_reports(name):
    exact, splines = models(name)
    assert 0 < splines.errors["tabulation"]["forces"] < 1e-3
    assert_same_predictions(exact, splines, carbide(30), 1e-3)
    shares = [attach(carbide(30), model).get_potential_energies() for model in models(name)]
    assert_close(*shares, 1e-4)


@every_case
@pytest.mark.parametrize("r", [0.2, 0.6, 1.0])
def test_it_is_right_far_below_the_training_distances(name, r):
    assert_same_predictions(*models(name), Atoms("SiCSi", [(0, 0, 0), (r, 0, 0), (0, 2, 1)]), 1e-3)


def test_threads_and_blocks_change_nothing():
    large, model = carbide().repeat((4, 7, 7)), models("3b")[1]
    one, three = (attach(large, GAPCalculator(model, threads=n)).get_forces() for n in (1, 3))
    assert np.array_equal(one, three)
    assert_close(one[:4], attach(carbide(), model).get_forces(), 1e-10)


def test_the_command_leaves_soap_exact_and_saves(silicon_model, tmp_path, capsys):
    silicon_model.save(tmp_path / "exact.h5")
    assert (
        main(["convert", "--tabulate", str(tmp_path / "exact.h5"), str(tmp_path / "fast.h5")]) == 0
    )
    loaded = GAPModel.load(tmp_path / "fast.h5")
    assert f"{loaded.errors['tabulation']['forces']:.1e} eV/Å" in capsys.readouterr().out
    assert [type(term) for term in loaded.terms] == [SplineTerm, SplineTerm, FittedTerm]
    assert_same_predictions(loaded, silicon_model, silicon(99), 1e-3)
    with pytest.raises(GAPError, match="tabulated"):
        GAPCalculator(loaded, uncertainty=True)


def test_a_gap_within_a_sum_of_baselines_is_tabulated(frames):
    lower = GAPCalculator(GAPTrainer([PAIR]).fit(frames))
    model = GAPTrainer([PAIR], baseline=[ZBL(), lower]).fit(frames)
    fast = model.tabulate()
    assert [type(level.terms[0]) for level in (fast, fast.baseline.members[1])] == [SplineTerm] * 2
    assert_same_predictions(fast, model, silicon(99), 1e-4)
    foreign = GAPTrainer([PAIR], baseline=[doubled(), lower], noise=Noise(virial=None))
    with pytest.warns(GAPWarning, match="GAP within the baseline .* stays as it is"):
        foreign.fit(frames).tabulate()
