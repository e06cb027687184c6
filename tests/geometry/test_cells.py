"""Supercells of many shapes, and small cells cut from large ones."""

from itertools import islice

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.calculators.emt import EMT
from ase.cluster import Icosahedron
from ase.neighborlist import neighbor_list

from ase_gap.geometry.cutting import cut_out
from ase_gap.geometry.molecules import molecules_of
from ase_gap.geometry.packing import random_liquid, scattered
from ase_gap.geometry.sameness import as_asked
from ase_gap.geometry.shaking import shaken
from ase_gap.geometry.supercells import even_supercell, random_supercells
from tests.support import assert_close, copper, label

SALT = bulk("LiCl", "rocksalt", 5.1)


def distance_to_a_held_wave(supercell, wave):
    """In 1/Å, for a Cartesian wave vector."""
    turns = supercell.cell @ wave
    return np.linalg.norm((turns - turns.round()) @ supercell.cell.reciprocal())


@pytest.mark.parametrize("unit", [SALT, bulk("Mg"), bulk("Fe")], ids=["fcc", "hcp", "bcc"])
def test_random_supercells_cover_the_zone_as_no_single_one_does(unit):
    rng, even = np.random.default_rng(0), even_supercell(unit, 64)
    cells = list(islice(random_supercells(unit, 64, rng), 30))
    for cell in cells:
        assert 38 <= len(cell) <= 64 and neighbor_list("d", cell, 3.3).min() > 2.4
        assert cell.get_volume() / len(cell) == pytest.approx(unit.get_volume() / len(unit))
    waves = rng.random((50, 3)) @ unit.cell.reciprocal()
    apart = np.array([[distance_to_a_held_wave(one, q) for one in (even, *cells)] for q in waves])
    assert apart.min(axis=1).mean() < apart[:, 0].mean() / 2
    assert max(distance_to_a_held_wave(even, q / 2) for q in unit.cell.reciprocal()) < 1e-9


def test_a_cell_as_large_as_is_allowed_is_its_own_supercell():
    assert len(next(random_supercells(SALT, 3, np.random.default_rng(0)))) == 2
    assert len(even_supercell(SALT, 3)) == 2


def nearest(atoms, centre, count):
    first, distances = neighbor_list("id", atoms, 4.5)
    return np.sort(distances[first == centre])[:count]


@pytest.mark.parametrize(
    "crystal",
    [
        bulk("Cu", cubic=True).repeat(6),
        bulk("Cu").repeat(8),
        bulk("Mg").repeat((7, 7, 4)),
        bulk("LiCl", "rocksalt", 5.1, cubic=True).repeat((7, 5, 1)),
    ],
    ids=["cubic", "skewed", "hcp", "thin"],
)
def test_a_piece_of_a_warm_crystal_is_a_crystal(crystal):
    warm = shaken(crystal, 0.15, np.random.default_rng(0))
    piece = cut_out(warm, 77, 64)
    assert 30 <= len(piece) <= 64 and piece.numbers[0] == warm.numbers[77]
    assert piece.get_volume() / len(piece) == pytest.approx(warm.get_volume() / len(warm), rel=0.03)
    assert_close(nearest(piece, 0, 4), nearest(warm, 77, 4), 0.03)
    shell = 1.2 * nearest(crystal, 0, 1)[0]
    assert len(neighbor_list("i", piece, shell)) / len(piece) == pytest.approx(
        len(neighbor_list("i", warm, shell)) / len(warm), rel=0.02
    )


def test_a_piece_of_a_molten_salt_is_neutral_and_as_dense():
    ions, radii = [Atoms("Li"), Atoms("Cl")] * 150, np.array([1.0, 1.6] * 150)
    melt = scattered(ions, radii, 20.8 * np.eye(3), np.random.default_rng(0))
    for centre in (5, 76):
        piece = cut_out(melt, centre, 64)
        assert piece.get_chemical_formula(empirical=True) == "ClLi" and 50 < len(piece) <= 64
        assert piece.get_volume() / len(piece) == pytest.approx(30, rel=0.15)
        assert neighbor_list("d", piece, 3).min() > 1.8


@pytest.mark.parametrize("periodic", [True, False])
def test_molecules_are_not_cut(periodic):
    liquid = random_liquid([molecule("H2O")] * 90, np.random.default_rng(0))
    liquid.wrap()
    piece = cut_out(liquid, 4, 40, periodic)
    assert piece.pbc.all() == periodic and 30 < len(piece) <= 40 and piece.symbols[0] == "H"
    assert {one.get_chemical_formula() for one in molecules_of(piece)} == {"H2O"}
    assert cut_out(liquid, 4, 2) is None


def test_a_piece_of_a_cluster_is_the_nearest_atoms():
    piece = cut_out(cluster := Icosahedron("Cu", 4), 0, 13)
    assert not piece.pbc.any()
    assert_close(nearest(piece, 0, 12), nearest(cluster, 0, 12), 1e-9)


@pytest.mark.parametrize(
    "edges", [np.eye(3), [[0, 1, 0], [1, 3, 0], [1, 1, 1]]], ids=["same", "other"]
)
def test_labels_are_carried_back_to_the_structure_as_it_was_asked(edges):
    question = copper(0, 0.1)
    question.symbols[::3] = "Au"
    answer = question[np.random.default_rng(0).permutation(len(question))]
    answer.set_cell(edges @ answer.cell.array)
    answer.rotate(40, (1, 2, 3), rotate_cell=True)
    answer.translate((0.3, 1, 2))
    answer.wrap()
    found = as_asked(label(answer, EMT()), question)
    assert_close(found.get_forces(), EMT().get_forces(question), 1e-9)
    assert_close(found.get_stress(), EMT().get_stress(question), 1e-9)
    answer.positions[0] += 0.05
    assert as_asked(label(answer, EMT()), question) is None
