"""The parts from which channels and points are learnt."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.calculators.lj import LennardJones

from ase_gap import GAPCalculator, GAPModel, GAPTrainer, Noise, Term
from ase_gap.data.labels import read_examples
from ase_gap.data.scores import remainders, score
from ase_gap.descriptors.mixed_soap import MixedSOAP
from ase_gap.fitting.compact.channels import learn_channels
from ase_gap.fitting.compact.sizes import ladder, smallest_within
from ase_gap.fitting.compact.student import Student
from ase_gap.fitting.descent.batches import Batch, Outputs, sample_batch
from ase_gap.fitting.descent.importance import Importance
from ase_gap.fitting.descent.loss import loss_slopes
from ase_gap.fitting.descent.optimiser import RotatedAdam
from ase_gap.fitting.fit import Fit
from ase_gap.fitting.report import Reporter
from ase_gap.kernels import Polynomial
from ase_gap.potential import predict
from tests.support import assert_close, carbide, label, mixed_soap, random_model, shaken, silicon

KINDS = ("energy", "forces")


@pytest.fixture(scope="module")
def examples():
    truth = GAPCalculator(random_model(mixed_soap(), Polynomial(zeta=2)))
    return read_examples([label(atoms, truth) for atoms in (carbide(1), silicon(), carbide(2))])[0]


def student_for(examples, zeta):
    blank = replace(MixedSOAP.to_be_learnt(3.6, 4, (3, 2, 1)), species=["C", "Si"])
    rng = np.random.default_rng(0)
    student = Student(blank, 4, sample_batch(examples, 3.6, rng), rng, zeta)
    student.parameters.points[:] *= 10
    return student


def outputs_of(student, examples):
    """Predict through the model that the student becomes."""
    found = [predict(student.model(), example.atoms) for example in examples]
    return Outputs(
        np.array([one.energy for one in found]),
        np.concatenate([one.forces for one in found]),
        np.array([one.virial for one in found]),
    )


@pytest.mark.parametrize("zeta", [3, 4])
@pytest.mark.parametrize("kind", range(3), ids=Outputs._fields)
@pytest.mark.parametrize("part", range(3), ids=["mixing", "points", "constants"])
def test_the_gradient_of_a_loss_matches_finite_differences(examples, kind, part, zeta):
    student, rng, seen = student_for(examples, zeta), np.random.default_rng(1), []
    expected = outputs_of(student, examples)
    slopes = Outputs(*(rng.normal(size=own.shape) * (n == kind) for n, own in enumerate(expected)))
    gradient = student.loss_gradient(Batch.of(examples, 3.6), lambda o: seen.append(o) or slopes)
    assert_close(seen[0][kind], expected[kind], 1e-9)

    values = student.parameters[part]
    step = 1e-5 * rng.normal(size=values.shape)
    values += step
    above = np.sum(slopes[kind] * outputs_of(student, examples)[kind])
    values -= 2 * step
    below = np.sum(slopes[kind] * outputs_of(student, examples)[kind])
    assert np.sum(gradient[part] * step) == pytest.approx((above - below) / 2, 1e-4, 1e-12)


def test_missing_and_masked_labels_pull_on_nothing(examples):
    masked = replace(examples[0], counted=np.array([True, False, True, True]))
    bare = replace(examples[2], labels={"energy": 1.0})
    batch = Batch.of([masked, bare], 3.6)
    slopes = loss_slopes(
        batch, 1.0, 0.5, Outputs(np.full(2, 9.0), np.full((8, 3), 9.0), np.ones((2, 6)))
    )
    assert slopes.forces.any(axis=1).tolist() == [True, False, True, True] + [False] * 4
    assert slopes.virials[0].all() and not slopes.virials[1].any() and slopes.energies.all()


def test_sigmas_and_weights_count_in_proportion_to_the_median_frames():
    frames = [label(carbide(seed), LennardJones()) for seed in range(5)]
    for atoms in frames:
        atoms.info["energy_sigma"] = 0.02
    frames[0].info |= {"config_weight": 9, "energy_sigma": 0.04}
    frames[1].info["config_type"] = "hot"
    frames[2].arrays["force_atom_sigma"] = np.array([0.1, 0.2, 0.1, 1e-9])
    examples = read_examples(frames)[0]
    importance = Importance(Noise(config_types={"hot": {"virial": 0.5}}, force_scale=1), examples)
    trust = Batch.of([importance.given_to(own) for own in examples], 3.6).trust
    assert_close(trust.energies, [1.5, 1, 1, 1, 1], 1e-12)
    assert_close(trust.forces[:12, 0], [3] * 4 + [1] * 4 + [1, 0.5, 1, 10], 1e-12)
    assert_close(trust.virials[:, 0], [3, 0.1, 1, 1, 1], 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "doubt", [{"config_weight": 1e-8}, {"force_sigma": 1e3, "energy_sigma": 1e3}]
)
def test_channels_are_not_learnt_from_labels_that_are_distrusted(doubt):
    good = [label(shaken(bulk("Cu", cubic=True), n, 0.1, 0), EMT(), KINDS) for n in range(20)]
    bad = [label(shaken(atoms, 1, 0.01, 0), LennardJones(sigma=2.4), KINDS) for atoms in good[:14]]
    for atoms in bad:
        atoms.info |= doubt
    term = Term(MixedSOAP.to_be_learnt(4.5, 4, (3, 2, 1)), Polynomial(zeta=4), n_sparse=40)
    terms = Fit(GAPTrainer([term]), good).plan.terms
    examples = read_examples([*good[:15], *bad])[0]
    (learnt,) = learn_channels(terms, examples, Noise(), 0, Reporter(False)).values()
    model = GAPModel(terms=(learnt,), e0={"Cu": 0})
    assert (
        score(remainders(model, read_examples(good[15:])[0], 1))["overall"]["forces"]["mae"] < 0.03
    )


def test_a_sample_holds_even_the_rarest_element(examples):
    sample = sample_batch([examples[1]] * 2000 + [examples[0]], 3.6, np.random.default_rng(0))
    assert 6 in sample.near.numbers and len(sample.frames) < 3100


def test_the_optimiser_solves_a_badly_conditioned_problem():
    rng = np.random.default_rng(0)
    design = np.linalg.qr(rng.normal(size=(8, 8)))[0] * np.geomspace(1, 1e-2, 8)
    answer, values = rng.normal(size=(2, 3, 8)), np.zeros((2, 3, 8))
    optimiser = RotatedAdam(values, 0.05)
    for step in range(1000):
        optimiser.step((values - answer) @ design @ design.T, 1 - step / 1000)
    assert_close(values, answer, 0.01)


SIZES = ladder(8, 20)


def excess_of(values, calls, size):
    calls.append(size)
    return values[SIZES.index(size)]


@pytest.mark.parametrize("first", range(len(SIZES)))
@pytest.mark.parametrize("gain", [1.08, 1.17, 2])
def test_the_search_finds_the_smallest_size_that_is_enough(first, gain):
    values, calls = 0.99 * gain ** (first - np.arange(len(SIZES), dtype=float)), []
    assert smallest_within(SIZES, partial(excess_of, values, calls)) == SIZES[first]
    assert len(set(calls)) == len(calls) <= (3 if gain == 1.17 and first < 8 else 5)


def test_the_search_stops_where_larger_sizes_gain_nothing():
    values, calls = [9, 7, 5, 4, 3, 2.5, 2, 2, 1.99], []
    assert smallest_within(SIZES, partial(excess_of, values, calls)) == SIZES[6]


def test_sizes_grow_within_their_limits():
    sizes = ladder(3, 10)
    assert all(len(size.channels) <= 4 and min(size.channels) >= 1 for size in sizes)
    assert max(max(size.channels) for size in sizes) == 10 and len(set(sizes)) == len(sizes)
    assert [sum(size.channels) for size in SIZES] == [8, 12, 16, 20, 24, 32, 40, 48, 64]
    assert ladder(8, 20, 24) == SIZES[:5] and ladder(8, 20, 2) == SIZES[:1]
    assert sum(ladder(3, 100)[-1].channels) == 40
