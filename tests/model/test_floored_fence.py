"""The floor under a deep model's site energies."""

from dataclasses import replace

import numpy as np
import pytest

from ase_gap import GAPCalculator
from ase_gap.data.labels import read_examples
from ase_gap.fitting.fence.building import fence_for
from ase_gap.kernels import Polynomial
from ase_gap.potential import predict
from tests.support import (
    assert_close,
    assert_matches_finite_differences,
    attach,
    carbide,
    deep_descriptor,
    leans_on_the_fence,
    random_model,
    shaken,
)

pytestmark = leans_on_the_fence
FRAMES = [shaken(carbide().repeat((1, 2, 2)), seed, 0.02, 0) for seed in range(6)]


@pytest.fixture(scope="module")
def plain():
    return random_model(deep_descriptor(), Polynomial(zeta=1))


@pytest.fixture(scope="module")
def fence(plain):
    return fence_for(plain, read_examples(FRAMES, {})[0], {}, 1)[0]


def test_it_lies_below_the_data_and_holds_up_what_falls_further(plain, fence):
    far_out = {"threshold": 1e6, "far_start": 1e6}
    model, sunk = replace(plain, fence=(replace(fence, **far_out),)), 0
    energies = np.array([predict(plain, atoms).energies for atoms in FRAMES])
    assert not any(predict(model, atoms).fence_energy for atoms in FRAMES)
    for seed in range(20):
        atoms = shaken(FRAMES[0], seed, 0.3, 0.2)
        before, after = (predict(one, atoms).energies for one in (plain, model))
        for number in (6, 14):
            lowest, decile = np.quantile(energies[:, atoms.numbers == number], [0, 0.1])
            depths = lowest - 1.5 * (decile - lowest) - 0.02 - before[atoms.numbers == number]
            rise = 2 * (np.hypot(depths.clip(0), 0.1) - 0.1)
            assert_close((after - before)[atoms.numbers == number], rise, 1e-9)
            sunk += np.sum(depths > 0)
    assert sunk > 5


def test_its_forces_are_exact_where_floor_and_ramps_both_act(plain, fence):
    atoms = shaken(carbide(), 1, 0.3, 0.1)
    x = plain.terms[0].descriptor.compute(atoms).values
    raised = fence.depth.copy()
    raised[-2:] -= np.median(x @ raised)  # so that half of the atoms are below
    near = {"threshold": np.median(fence.ellipsoid.novelty(x)), "far_start": 1e6}
    atoms = attach(
        atoms, GAPCalculator(replace(plain, fence=(replace(fence, depth=raised, **near),)))
    )
    assert_matches_finite_differences(atoms)
    assert atoms.calc.results["fence_energy"] > 0
