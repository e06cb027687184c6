"""The structures of the first round, for each sort of start."""

from collections import Counter

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111, molecule
from ase.cluster import Icosahedron
from ase.neighborlist import neighbor_list
from properties import MATERIALS

from ase_gap import GAPWarning
from ase_gap.geometry.molecules import molecules_of
from ase_gap.geometry.packing import random_liquid
from ase_gap.learning import learn

DRY_ICE = Atoms("CO2", np.outer([0, 1, -1], [0.67] * 3), cell=2.8 * (1 - np.eye(3)), pbc=True)


def seeds_of(start, directory, **options):
    options = {"temperature": 1000, "budget": 200} | options
    return learn(start, output=directory / "model.h5", **options).to_label


def kinds(frames):
    return Counter(atoms.info["config_type"] for atoms in frames)


def test_an_alloy_gets_every_kind_in_small_periodic_cells(tmp_path):
    seeds = seeds_of(MATERIALS["Cu3Au"].start, tmp_path)
    assert kinds(seeds).keys() == {
        *("perfect", "strained", "rattled", "antisite", "mixture", "vacancy", "interstitial"),
        *("surface", "molten", "isolated", "dimer", "vibrating", "long_wave"),
    }
    assert len(seeds) == 70 and max(map(len, seeds)) == 64
    assert all(atoms.pbc.all() for atoms in seeds)
    assert min(neighbor_list("d", atoms, 3).min(initial=3) for atoms in seeds) > 1.8
    formulae = {atoms.get_chemical_formula() for atoms in seeds}
    assert formulae >= {"Au", "Cu", "AuCu", "Au15Cu48", "Au16Cu47", "Au17Cu47", "Au8", "Cu8"}


def test_a_large_perfect_cell_is_cut_down(tmp_path):
    assert max(map(len, seeds_of(bulk("Fe").repeat(6), tmp_path, max_atoms=30))) <= 30


def test_a_random_alloy_of_the_largest_size_gets_no_atom_more(tmp_path):
    start = bulk("Cu", cubic=True).repeat(2)
    start.numbers[np.random.default_rng(0).permutation(32)[:12]] = 28
    assert max(map(len, seeds_of(start, tmp_path, max_atoms=32))) == 32


@pytest.mark.parametrize("start", [molecule("H2O"), DRY_ICE], ids=["water", "dry ice"])
def test_molecules_stay_whole_and_boundaries_follow_the_start(start, tmp_path):
    seeds = seeds_of(start, tmp_path, budget=100)
    pieces = {own.get_chemical_formula() for atoms in seeds for own in molecules_of(atoms)}
    assert pieces == {start.get_chemical_formula()}
    assert {len(atoms) for atoms in seeds} >= {3, 6} and max(map(len, seeds)) > 40
    assert all((atoms.pbc == start.pbc).all() and atoms.cell.rank == 3 for atoms in seeds)


@pytest.mark.parametrize(
    "start", [Icosahedron("Cu", 2), fcc111("Cu", (2, 2, 3), vacuum=7, periodic=True)]
)
def test_vacuum_is_neither_cleaved_nor_filled(start, tmp_path):
    seeds = seeds_of(start, tmp_path, budget=60)
    assert "surface" not in kinds(seeds) and kinds(seeds)["molten"]
    assert all(atoms.cell[2, 2] - np.ptp(atoms.positions[:, 2]) > 11.9 for atoms in seeds)


def test_magnetic_moments_are_handed_on(tmp_path):
    start = bulk("NiO", "rocksalt", 4.17).repeat((2, 1, 1))
    start.set_initial_magnetic_moments([2, 0, -2, 0])
    with pytest.warns(GAPWarning, match="different initial magnetic moments"):
        seeds = seeds_of(start, tmp_path, budget=40)
    assert all(
        (own.get_initial_magnetic_moments() == 2 * (own.numbers == 28)).all() for own in seeds
    )


def test_a_liquid_of_molecules_is_sampled_in_small_cells_at_its_own_density(tmp_path):
    molecules = [molecule("H2O")] * 40 + [molecule("CH3OH")]
    liquid = random_liquid(molecules, np.random.default_rng(0), 1500)
    seeds = seeds_of(liquid, tmp_path, budget=100, max_atoms=36)
    assert kinds(seeds).keys() == {"molten", "rattled", "isolated", "dimer"}
    assert max(map(len, seeds)) == 36
    samples = [atoms for atoms in seeds if atoms.info["config_type"] == "molten"]
    assert np.median([one.get_volume() / len(one) for one in samples]) == pytest.approx(11.9, 0.05)
    pieces = {own.get_chemical_formula() for atoms in samples for own in molecules_of(atoms)}
    assert pieces == {"H2O", "CH4O"}


def test_a_range_of_pressures_squeezes_the_crystal_but_not_its_surfaces(tmp_path):
    seeds = seeds_of(bulk("Cu"), tmp_path, pressure=(0, 50))
    volumes = [a.get_volume() / len(a) for a in seeds if a.info["config_type"] == "vibrating"]
    assert max(volumes) == pytest.approx(bulk("Cu").get_volume()) and min(volumes) < 9
    slabs = [atoms for atoms in seeds if atoms.info["config_type"] == "surface"]
    assert min(neighbor_list("d", atoms, 3).min() for atoms in slabs) > 2.4
