"""Every way of choosing sparse points."""

import numpy as np
import pytest
from ase.build import bulk

from ase_gap import GAPTrainer, Term
from ase_gap.baselines import StillingerWeber
from ase_gap.descriptors import SOAP, Angle3b
from ase_gap.fitting.points import candidates
from ase_gap.fitting.points import methods as sparse_methods
from ase_gap.fitting.points.candidates import Reservoir, capacity
from ase_gap.fitting.points.methods import METHODS, Candidates
from ase_gap.kernels import Polynomial, SquaredExponential
from ase_gap.model.term_request import SPARSE_METHODS
from tests.support import PAIR, assert_close, label

KINDS = {
    "2b": (PAIR.descriptor, PAIR.kernel),
    "3b": (Angle3b(cutoff=3.5), SquaredExponential(theta_fac=0.3)),
    "soap": (SOAP(cutoff=4, n_max=5, l_max=5, atom_sigma=0.5), Polynomial(zeta=2)),
}


def points(frames, kind, method, count, seed=0):
    term = Term(*KINDS[kind], n_sparse=count, sparse_method=method)
    return GAPTrainer([term], seed=seed).fit(frames).terms[0].sparse_points


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", SPARSE_METHODS)
def test_points_are_distinct_repeatable_and_from_the_data(frames, kind, method):
    chosen = points(frames * 2, kind, method, 40)
    assert len(np.unique(chosen, axis=0)) == len(chosen) == 40
    assert np.array_equal(chosen, points(frames * 2, kind, method, 40))
    assert set(map(tuple, chosen)) <= set(map(tuple, points(frames, kind, method, 10**9)))


@pytest.mark.parametrize("method", SPARSE_METHODS)
def test_asking_for_too_many_takes_all_that_are_distinct(method):
    crystal = [label(bulk("Si", a=5.43).repeat(2), StillingerWeber())]
    shells = np.sort(points(crystal, "2b", method, 100).ravel())
    assert_close(shells, 5.43 * np.sqrt([3 / 16, 1 / 2]), 1e-12)
    assert len(points(crystal, "soap", method, 100)) == 1


@pytest.mark.parametrize("method", ["pivoted_cholesky", "uniform", "cur_points"])
def test_a_rare_point_is_not_lost_in_a_crowd(method):
    rng = np.random.default_rng(0)
    values = np.r_[rng.normal(0, 0.01, (5000, 2)), [(4, 4)]]
    candidates = Candidates(values, np.ones(5001), SquaredExponential(theta=1))
    assert 5000 in METHODS[method](candidates, 10, rng)


@pytest.mark.parametrize("even", [False, True])
def test_a_reservoir_is_bounded_and_either_fair_or_keeps_the_rare(even, monkeypatch):
    monkeypatch.setattr(candidates, "_MOST_WORTH_HAVING", 400)
    rng = np.random.default_rng(0)
    reservoir = Reservoir(capacity(10, 2), 2, even, rng)
    reservoir.add(np.array([(4.0, 4.0)]), np.ones(1))
    for block in range(100):
        reservoir.add(rng.normal(0, 0.01, (500, 2)), np.full(500, block + 1.0))
        assert reservoir.held <= 4 * 400
    values, blocks = reservoir.drain()
    assert len(values) == 400
    assert values.max() == 4 if even else abs(blocks.mean() - 50) < 5


def test_a_reservoir_grows_to_hold_all_that_a_large_count_may_need(monkeypatch):
    monkeypatch.setattr(candidates, "_MOST_WORTH_HAVING", 3)
    rng = np.random.default_rng(0)
    reservoir, values = Reservoir(capacity(10**9, 2), 2, False, rng), rng.normal(size=(1000, 2))
    for block in np.array_split(values, 7):
        reservoir.add(block, block[:, 0])
    kept, weights = reservoir.drain()
    assert np.array_equal(kept, values) and np.array_equal(weights, values[:, 0])


def test_kmeans_finds_the_middle_of_each_cluster():
    values = np.array([-1, 0, 1, 99, 100, 101.0])[:, None]
    pool = Candidates(values, np.ones(6), SquaredExponential(theta=1))
    assert METHODS["kmeans"](pool, 2, np.random.default_rng(0)).tolist() == [1, 4]


@pytest.mark.parametrize("in_heats", [False, True])
def test_pivoted_cholesky_explains_more_than_chance(in_heats, monkeypatch):
    monkeypatch.setattr(sparse_methods, "round_size", lambda count: 600 if in_heats else 2000)
    rng = np.random.default_rng(0)
    values, kernel = rng.normal(size=(2000, 2)), SquaredExponential(theta=0.8)

    def unexplained(method):
        chosen = values[METHODS[method](Candidates(values, np.ones(2000), kernel), 150, rng)]
        cross = kernel(chosen, values)
        explained = cross * np.linalg.solve(kernel(chosen, chosen) + 1e-10 * np.eye(150), cross)
        return 2000 - explained.sum()

    assert unexplained("pivoted_cholesky") < unexplained("random") / 100
