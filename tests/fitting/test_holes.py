"""The searches for holes, and how the fence of a mixed SOAP answers them."""

from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest
import scipy.optimize
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS
from searches import lowest_random_cell, on_bcc

from ase_gap import GAPTrainer, read_frames
from ase_gap.baselines.adapters import as_potential
from ase_gap.data.labels import read_examples
from ase_gap.fitting import automatic
from ase_gap.fitting.compact import channels
from ase_gap.fitting.fence import bounds, floors, holes
from ase_gap.fitting.fence.building import fence_for
from ase_gap.fitting.fence.holes import Hole, RandomSearch
from ase_gap.fitting.fence.sampling import vectors_of
from ase_gap.potential import predict
from tests.support import (
    assert_close,
    compact_model,
    crystal_frames,
    label,
    leans_on_the_fence,
    molecular_box,
    public_data,
    shaken,
)

pytestmark = leans_on_the_fence


def test_a_descent_ends_where_that_of_ase_does():
    start = shaken(bulk("Cu", cubic=True), 0, 0.1, 0.05)
    energy = holes.descend(as_potential(EMT(), ()), ours := start.copy(), 0.3)
    start.calc = EMT()
    BFGS(FrechetCellFilter(start), logfile=None).run(1e-3)
    assert_close(energy, start.get_potential_energy() / 4, 1e-4)
    assert_close(energy, EMT().get_potential_energy(ours) / 4, 1e-10)
    assert ours.get_volume() == pytest.approx(start.get_volume(), rel=2e-3)


def test_the_gradient_of_a_descent_matches_finite_differences(monkeypatch):
    minimize = Mock(wraps=scipy.optimize.minimize)
    monkeypatch.setattr(scipy.optimize, "minimize", minimize)
    holes.descend(as_potential(EMT(), ()), shaken(bulk("Cu", cubic=True), 0), 0.3)
    function, start = minimize.call_args.args
    x = np.random.default_rng(0).normal(0, 0.1, len(start))
    slopes = [(function(x + h)[0] - function(x - h)[0]) / 2e-5 for h in 1e-5 * np.eye(len(x))]
    assert_close(function(x)[1], slopes, 1e-6)


def test_every_pure_element_is_searched_though_its_alloys_are_commoner():
    formulae = [*["CuAg3", "Cu2Ag2", "Cu3Ag"] * 3, "CuAg2Au", "Cu4", "Ag4"]
    frames = [bulk("Cu", a=3.9, cubic=True) for _ in formulae]
    for atoms, formula in zip(frames, formulae, strict=True):
        atoms.symbols = formula
    examples = read_examples([label(atoms, EMT()) for atoms in frames])[0]
    solids = holes.lowest_solids(as_potential(EMT(), ()), examples, 256)
    assert [str(atoms.symbols) for atoms in solids] == [*formulae[:3], "Cu4", "Ag4"]


@pytest.mark.slow
def test_a_mixed_soap_gets_a_rising_floor_then_planes_and_then_a_sooner_rise(
    monkeypatch, random_searches
):
    sound, examples = compact_model(), read_examples(crystal_frames(), {})[0]

    def fence_after(count):
        left = [Hole(0.3, bulk("Si", a=4.7))] * count
        monkeypatch.setattr(RandomSearch, "__call__", lambda *_: [left.pop()] if left else [])
        (part,) = fence_for(sound.unfenced, examples, sound.errors, 1)
        mended = replace(sound, fence=(part,))
        assert not any(predict(mended, atoms).fence_energy for atoms in crystal_frames())
        return part

    assert fence_after(0).rising_floor is None
    first, second = fence_after(1), fence_after(2)
    assert_close(first.rising_floor[:2] / first.edge, [1, 1.5], 1e-12)
    assert first.lowest < first.rising_floor[2] <= first.usual
    assert (len(first.floors), len(second.floors)) == (0, 1)
    monkeypatch.setattr(floors, "_LEAST_CLEARANCE", np.inf)
    monkeypatch.setattr(bounds, "MARGIN", 1.0)
    assert_close(fence_after(2).rising_floor[:2] / first.edge, [0.8, 1.3], 1e-12)
    assert fence_after(9).rising_floor[1] > first.edge
    monkeypatch.setattr(bounds, "MARGIN", 100.0)  # as if the data left no room all round
    shifted, hole = fence_after(2), bulk("Si", a=4.7)
    (x,) = vectors_of([first.descriptor], hole)
    gained = shifted.ellipsoid.novelty(x) - first.ellipsoid.novelty(x)
    assert_close(gained / first.edge, 0.25, 1e-9)
    models = [replace(sound, fence=(part,)) for part in (first, shifted)]
    assert_close(*(predict(model, hole, ["grade"]).grades for model in models), 1e-9)
    fence_after(20)  # which still spares the frames


@pytest.mark.slow
def test_hydrogen_gets_an_earlier_clamp_and_ramp_but_no_floors(monkeypatch, random_searches):
    frames = [molecular_box(["CH3OH", "H2O", "CH4"], seed) for seed in range(12)]
    monkeypatch.setattr(automatic, "suits_mixing", lambda data: True)
    monkeypatch.setattr(channels, "steps_to_learn", lambda *_: 20)
    model = GAPTrainer(preset="fast", fence=False).fit([label(atoms, EMT()) for atoms in frames])
    monkeypatch.setattr(RandomSearch, "__call__", lambda *_: [Hole(1.0, frames[0])])
    *parts, _ = fence_for(model, read_examples(frames, {})[0], {}, 1)
    assert_close([part.clamp / part.threshold for part in parts], [0.5 / 0.6, 0.8, 0.8], 1e-12)
    assert all(part.rising_floor is None and not len(part.floors) for part in parts)


@pytest.mark.long
def test_random_cells_of_the_alloys_elements_find_no_hole(random_searches):
    model = GAPTrainer(preset="fast").fit(read_frames(public_data("NbMoTaW_train.xyz")))
    unmended = replace(model, fence=tuple(replace(p, rising_floor=None) for p in model.fence))

    def lowest(model):
        rng, elements = np.random.default_rng(1), model.elements
        return [float(lowest_random_cell(model, one, on_bcc(one, rng), rng)) for one in elements]

    assert min(lowest(unmended)) < -0.3 and min(lowest(model)) > -0.1
