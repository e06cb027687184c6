"""The fence of a mixed SOAP, which bounds its term."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from ase.build import bulk

from ase_gap import GAPCalculator, GAPError, GAPModel
from ase_gap.fitting.fence.enclosure import enclosing
from ase_gap.fitting.fence.sampling import vectors_of
from ase_gap.kernels import Polynomial
from ase_gap.model import BoundingFence, FlooredFence
from ase_gap.potential import predict
from tests.support import (
    assert_close,
    assert_matches_finite_differences,
    assert_same_predictions,
    attach,
    carbide,
    leans_on_the_fence,
    mixed_soap,
    random_model,
    shaken,
)

pytestmark = leans_on_the_fence
ATOMS = shaken(bulk("SiC", "zincblende", 4.4).repeat((4, 4, 2)), 0, rattle=0.15, strain=0.01)
#: Where the threshold, `lowest`, `usual` and `highest` stand among the values of these atoms.
CASES = {
    "inside": (2, -1, 0.5, 2),
    "below the lowest": (2, 0.4, 0.5, 2),
    "novel and low": (0.3, -1, 0.8, 2),
    "above the highest": (2, -1, 0.2, 0.3),
    "all at once": (0.1, 0.2, 0.4, 0.5),
    "clamped": (2, -1, 0.5, 2),
    "rising floor": (2, 0.1, 0.9, 2),
    "planes": (2, -1, 0.5, 2),
}
#: Where the clamp stands among their novelties.
CLAMPS = {"clamped": 0.3, "all at once": 0.05}
RAMPS = {"slope": 0.5, "far_width": 0.1, "far_slope": 2.0, "knee": 0.3}


def fenced(case):
    model, fence = random_model(mixed_soap(), Polynomial(zeta=4, delta=3)), []
    for term in model.terms:
        (x,) = vectors_of([term.descriptor], ATOMS)
        ellipsoid, local = (
            enclosing(x + np.random.default_rng(0).normal(0, 0.01, x.shape)),
            term.local_energy(x)[0],
        )
        novelty = ellipsoid.novelty(x)
        threshold = novelty.min() + CASES[case][0] * np.ptp(novelty)
        lowest, usual, top = local.min() + np.ptp(local) * np.array(CASES[case][1:])
        ramps = {"slope": 2.0, "far_start": 1.5 * threshold, "far_width": 0.1, "far_slope": 5.0}
        bounds = {"lowest": lowest, "usual": usual, "highest": top, "knee": 0.1}
        if case in CLAMPS:
            bounds["clamp"] = novelty.min() + CLAMPS[case] * np.ptp(novelty)
        if case in ("rising floor", "all at once"):
            bounds["rising_floor"] = np.append(np.quantile(novelty, [0.2, 0.8]), usual)
        if case in ("planes", "all at once"):
            normals = np.random.default_rng(0).normal(size=(2, len(x.T)))
            bounds |= {"normals": normals, "levels": np.median(x @ normals.T, axis=0)}
        fence.append(
            BoundingFence(
                descriptor=term.descriptor,
                term=term,
                ellipsoid=ellipsoid,
                threshold=threshold,
                **ramps | bounds,
            )
        )
    return replace(model, fence=tuple(fence))


def with_floors(model):
    """Add a fence whose ramps and floors each act on about half of ATOMS."""
    fence, rng = [], np.random.default_rng(0)
    for term in model.terms:
        (x,) = vectors_of([term.descriptor], ATOMS)
        ellipsoid, normals = (
            enclosing(x + rng.normal(0, 0.01, x.shape)),
            rng.normal(size=(2, len(x.T))),
        )
        threshold, far_start = np.quantile(ellipsoid.novelty(x), [0.5, 0.8])
        floors = {"normals": normals, "levels": np.median(x @ normals.T, axis=0)}
        ramps = RAMPS | {"ellipsoid": ellipsoid, "threshold": threshold, "far_start": far_start}
        fence.append(FlooredFence(descriptor=term.descriptor, **ramps | floors))
    return replace(model, fence=tuple(fence))


@pytest.mark.parametrize("case", CASES)
def test_its_forces_match_finite_differences(case):
    atoms = attach(ATOMS, fenced(case))
    assert_matches_finite_differences(atoms)
    assert (atoms.calc.results["fence_energy"] == 0) == (case == "inside")


def test_no_vector_however_far_out_gets_a_deep_or_a_huge_energy():
    for fence, sign in product(fenced("inside").fence, (1, -1)):
        term = replace(fence.term, coefficients=sign * np.abs(fence.term.coefficients))
        fence = replace(fence, term=term, knee=10.0)
        directions = np.random.default_rng(0).normal(size=(500, fence.descriptor.dimension))
        x = fence.ellipsoid.mean + directions * np.geomspace(0.01, 100, 500)[:, None]
        raw = fence.term.local_energy(x)[0]
        bounded, novel = (
            raw + fence.local_energy(x)[0],
            fence.ellipsoid.novelty(x) / fence.threshold,
        )
        assert np.max(sign * raw) > 1e3
        assert fence.lowest - 0.101 < bounded.min() and bounded.max() < 200
        assert bounded[novel > 2].min() > fence.usual - 0.101


def test_a_clamped_vector_has_the_energy_of_one_on_its_way_to_the_mean():
    for fence in fenced("clamped").fence:
        (x,), shape, clamp = vectors_of([fence.descriptor], ATOMS), fence.ellipsoid, fence.clamp
        novelty = shape.novelty(x)
        wanted = np.where(novelty > clamp, clamp + clamp * np.tanh(novelty / clamp - 1), novelty)
        nearer = shape.mean + (x - shape.mean) * (wanted / novelty)[:, None]
        raw, added = fence.term.local_energy(x)[0], fence.local_energy(x)[0]
        assert_close(raw + added, fence.term.local_energy(nearer)[0], 1e-10)
        assert np.array_equal(added != 0, novelty > clamp) and 0 < np.mean(added != 0) < 1


def test_a_rising_floor_lets_no_novel_vector_sink_below_its_level():
    for fence in fenced("inside").fence:
        (x,) = vectors_of([fence.descriptor], ATOMS)
        novelty, raw = fence.ellipsoid.novelty(x), fence.term.local_energy(x)[0]
        (start, end), level = np.quantile(novelty, [0.3, 0.6]), np.median(raw)
        added = replace(fence, rising_floor=[start, end, level]).local_energy(x)[0]
        assert not added[(novelty <= start) | (raw >= level)].any()
        pushed = 2 * (np.hypot((level - raw).clip(0), 0.1) - 0.1)
        assert_close(added[novelty >= end], pushed[novelty >= end], 1e-12)
        assert added[novelty >= end].any() and (raw + added)[novelty >= end].min() > level - 0.027


@pytest.mark.parametrize("rising", [[0, 1, 0], [2, 1, 0], [1, 2], [1, 2, np.nan]])
def test_a_rising_floor_that_makes_no_sense_is_refused(rising):
    with pytest.raises(GAPError, match="rising.floor"):
        replace(fenced("inside").fence[0], rising_floor=rising)


def test_it_is_saved_and_shown_as_one_part(tmp_path):
    (model := fenced("all at once")).save(tmp_path / "model.h5")
    assert_same_predictions(GAPModel.load(tmp_path / "model.h5"), model, ATOMS)
    parts = model.split_energy(ATOMS)
    assert_close(sum(part.energy for part in parts), predict(model, ATOMS).energy, 1e-9)
    assert_same_predictions(GAPCalculator(model, fence=False), replace(model, fence=()), carbide())


def test_a_fence_for_other_coefficients_is_rechained():
    model = fenced("inside")
    with pytest.raises(GAPError, match="bounds another term"):
        model.with_terms([replace(t, coefficients=2 * t.coefficients) for t in model.terms])


def test_it_bounds_its_own_term_where_another_has_the_same_descriptor():
    model = fenced("below the lowest")
    idle = [replace(term, coefficients=0 * term.coefficients) for term in model.terms]
    assert_same_predictions(replace(model, terms=(*idle, *model.terms)), model, ATOMS, 1e-10)
