"""The floors under a deep model's site energies, and before the holes that searches find."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pytest
from ase.build import bulk

from ase_gap import GAPCalculator, GAPModel
from ase_gap.data.labels import read_examples
from ase_gap.fitting.fence import floors
from ase_gap.fitting.fence.building import fence_for
from ase_gap.fitting.fence.holes import Hole, RandomSearch
from ase_gap.kernels import Polynomial
from ase_gap.model import FlooredFence
from ase_gap.potential import Potential, predict
from tests.support import (
    assert_close,
    assert_matches_finite_differences,
    attach,
    carbide,
    crystal_frames,
    crystal_model,
    deep_descriptor,
    leans_on_the_fence,
    random_model,
    shaken,
    warm_silicon,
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
    levels = np.median(x @ fence.normals.T, axis=0)  # so that half of the atoms are below
    near = {"threshold": np.median(fence.ellipsoid.novelty(x)), "far_start": 1e6}
    atoms = attach(
        atoms, GAPCalculator(replace(plain, fence=(replace(fence, levels=levels, **near),)))
    )
    assert_matches_finite_differences(atoms)
    assert atoms.calc.results["fence_energy"] > 0


@dataclass(frozen=True)
class SoftToShear(Potential):
    """It gives a hole to cubes of silicon that are stretched by more than any in the data."""

    def reach_among(self, numbers):
        return 1.0

    def summary(self):
        return "SoftToShear"

    def add_to(self, tally, structure):
        edges = structure.atoms.cell.lengths()
        stretch = np.ptp(np.log(edges / np.rint(edges / 5.43)))
        tally.add_atom_energies(
            np.full(len(structure.numbers), -0.6 * np.clip(10 * stretch - 0.6, 0, 1))
        )


def lowest(model):
    """Return the energy per atom of the lowest stretched cube, above the perfect one."""
    energies = []
    for stretch in (0, *np.linspace(-0.2, 0.2, 21)):
        atoms = bulk("Si", cubic=True)
        atoms.set_cell(atoms.cell * np.exp(stretch * np.array([1, -0.5, -0.5])), True)
        energies.append(predict(model, atoms).energy / 8)
    return min(energies) - energies[0]


@pytest.mark.slow
def test_a_crystal_that_would_shear_into_a_hole_gets_a_floor_that_spares_the_data():
    sound, examples = crystal_model(), read_examples(crystal_frames(), {})[0]
    assert not any(isinstance(part, FlooredFence) for part in sound.fence)
    holed = replace(sound, baseline=SoftToShear())
    mended = replace(holed, fence=fence_for(holed.unfenced, examples, sound.errors, 1))
    assert lowest(holed) < -0.3 and lowest(mended) > -0.1
    assert not any(predict(mended, atoms).fence_energy for atoms in crystal_frames())
    assert max(predict(mended, warm_silicon(seed)).fence_energy for seed in range(50, 60)) < 0.025


@pytest.mark.slow
def test_a_deep_model_gets_floors_on_a_soap_only_if_it_has_holes():
    sound, examples = crystal_model(), read_examples(crystal_frames(), {})[0]
    network = random_model(deep_descriptor(), Polynomial(zeta=1)).terms[0]
    idle = replace(network, coefficients=0 * network.coefficients)
    over = partial(GAPModel, terms=(idle,), e0={"Si": 0})
    holed = over(baseline=replace(sound, baseline=SoftToShear()))
    assert len(fence_for(over(baseline=sound), examples, {}, 1)) == 1
    mended = replace(holed, fence=fence_for(holed, examples, {}, 1))
    assert [part.display_name for part in mended.fence] == ["Deep", "SOAP Si"]
    assert lowest(holed) < -0.3 and lowest(replace(mended, fence=mended.fence[1:])) > -0.1
    assert not any(predict(mended, atoms).fence_energy for atoms in crystal_frames())


@dataclass(frozen=True)
class SoftToSqueezing(SoftToShear):
    """It gives a hole to silicon that is denser than any in the data."""

    def add_to(self, tally, structure):
        n_atoms = len(structure.numbers)
        depth = 30 * np.clip(1 - structure.atoms.get_volume() / n_atoms / 18.5, 0, 0.15)
        tally.add_atom_energies(np.full(n_atoms, -depth))


@pytest.mark.slow
def test_holes_that_random_cells_fall_into_get_floors_that_spare_the_data(request):
    sound, examples = crystal_model(), read_examples(crystal_frames(), {})[0]
    holed = replace(sound, baseline=SoftToSqueezing())
    request.getfixturevalue("random_searches")
    mended = replace(holed, fence=fence_for(holed.unfenced, examples, sound.errors, 1))

    def depths(model):
        search = RandomSearch(bulk("Si"), model, np.random.default_rng(1))
        return np.array([hole.depth for _ in range(3) for hole in search(model)])

    before, after = depths(holed), depths(mended)
    assert (before > 0.1).sum() >= 6 and (after > 0.1).sum() <= (before > 0.1).sum() / 3
    assert not any(predict(mended, atoms).fence_energy for atoms in crystal_frames())
    assert max(predict(mended, warm_silicon(seed)).fence_energy for seed in range(50, 60)) < 0.025


@pytest.mark.slow
def test_a_shallow_hole_is_closed_only_in_a_model_that_has_shown_a_deep_one(
    monkeypatch, random_searches
):
    sound, examples = crystal_model(), read_examples(crystal_frames(), {})[0]
    squeezed, tin = bulk("Si", a=4.7), bulk("Si", "sc", a=2.55)

    def floors_for(*holes):
        left = list(holes)
        monkeypatch.setattr(RandomSearch, "__call__", lambda *_: [left.pop(0)] if left else [])
        return len(fence_for(sound.unfenced, examples, sound.errors, 1)[0].floors)

    shallow, deep = Hole(0.05, tin), Hole(0.3, squeezed)
    assert floors_for(shallow) == 0 and floors_for(deep) == 1 and floors_for(deep, shallow) == 2
    monkeypatch.setattr(floors, "_STEEPEST_IF_SHALLOW", 0.0)
    assert floors_for(deep, shallow) == 1
