"""Ewald's sum against closed forms, itself and finite differences."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from scipy.special import erf, erfc

from ase_gap import GAPError
from ase_gap.electrostatics.ewald import COULOMB, coulomb_sum
from ase_gap.geometry.chain_rule import VOIGT
from ase_gap.geometry.neighbours import neighbours_within
from tests.support import assert_close, awkward_cells

CELLS = awkward_cells()
each_cell = pytest.mark.parametrize("atoms", CELLS.values(), ids=CELLS)
each_method = pytest.mark.parametrize("on_mesh", [False, True], ids=["direct", "mesh"])


def summed(atoms, charges, width, **options):
    geometry = atoms.positions, atoms.cell.array, atoms.pbc
    return coulomb_sum(*geometry, np.array(charges, dtype=float), width, **options)


def energy(atoms, charges, width, **options):
    return summed(atoms, charges, width, **options).potentials @ charges / 2


def uneven(atoms):
    """Charges that do not add up to zero."""
    return np.random.default_rng(0).normal(0.2, 1, len(atoms))


SQUARE = Atoms("NaCl", [(0, 0, 0), (2, 0, 0)], cell=[(2, 2, 0), (2, -2, 0), (0, 0, 0)])
SQUARE.pbc = True, True, False
CHAIN = Atoms("NaCl", [(0, 0, 0), (2, 0, 0)], cell=(4, 0, 0), pbc=(True, False, False))
MADELUNG = {
    "rock salt": (bulk("NaCl", "rocksalt", 4.0), 1.747564594633),
    "caesium chloride": (bulk("CsCl", "cesiumchloride", 4 / 3**0.5), 1.762674773070),
    "zinc blende": (bulk("ZnS", "zincblende", 8 / 3**0.5), 1.638055053388),
    "square": (SQUARE, 1.615542626713),
    "chain": (CHAIN, 2 * np.log(2)),
}


@each_method
@pytest.mark.parametrize(("atoms", "constant"), MADELUNG.values(), ids=MADELUNG)
def test_point_charges_have_madelungs_constant(atoms, constant, on_mesh):
    found = energy(atoms, [1, -1], 0.0, on_mesh=on_mesh)
    assert found == pytest.approx(-constant * COULOMB / 2, rel=2e-6 if on_mesh else 1e-7)


def test_an_ion_in_its_background_has_wigners_energy():
    found = energy(Atoms("Li", cell=[7] * 3, pbc=True), [2], 0.0)
    assert found == pytest.approx(-2.837297479 * COULOMB * 4 / (2 * 7), rel=1e-7)


@pytest.mark.parametrize("split", [None, 1.5])
def test_a_molecule_is_the_sum_over_its_pairs_and_so_is_one_in_a_huge_box(split):
    atoms = CELLS["no cell"]
    q, r = uneven(atoms), atoms.get_all_distances() + np.diag([np.inf] * len(atoms))
    q -= q.mean()
    expected = COULOMB * q @ (erf(r / 1.6) / r) @ q / 2
    assert energy(atoms, q, 0.8, split=split) == pytest.approx(expected, abs=1e-7)
    boxed = Atoms(atoms.numbers, atoms.positions, cell=[3000] * 3, pbc=True)
    assert energy(boxed, q, 0.8) == pytest.approx(expected, abs=1e-6)


@each_cell
def test_gaussians_are_points_and_a_short_pair_term(atoms):
    q, near = uneven(atoms), neighbours_within(atoms, 9.0)
    pairs = q[near.centre] * q[near.neighbour] @ (erfc(near.distances / 2) / near.distances)
    assert_close(energy(atoms, q, 1.0), energy(atoms, q, 0.0) - COULOMB * pairs / 2, 2e-6)


@each_method
@each_cell
def test_nothing_depends_on_the_split_or_on_the_supercell(atoms, on_mesh):
    q, tolerance = uneven(atoms), 1e-4 if on_mesh else 2e-6
    expected = summed(atoms, q, 0.8, by_atom=True, on_mesh=False)
    for split in (0.8, 1.1, 1.9):
        found = summed(atoms, q, 0.8, split=split, on_mesh=on_mesh)
        assert_close(found.potentials, expected.potentials, tolerance)
        assert_close(found.forces, expected.forces, tolerance)
        assert_close(found.virials.sum(axis=0), expected.virials.sum(axis=0), 10 * tolerance)
    larger = atoms.repeat(np.where(atoms.pbc, (2, 3, 1), 1))
    found = summed(larger, np.resize(q, len(larger)), 0.8, on_mesh=on_mesh)
    assert_close(found.potentials, np.resize(expected.potentials, len(larger)), tolerance)
    assert_close(found.forces, np.resize(expected.forces, (len(larger), 3)), tolerance)


@each_method
@each_cell
def test_potentials_forces_and_virials_are_derivatives(atoms, on_mesh):
    q, rng, step = uneven(atoms), np.random.default_rng(1), 1e-5
    options = {"split": 1.2, "on_mesh": on_mesh}
    found = summed(atoms, q, 0.7, **options)

    def slope(by_charge=0.0, shifts=0.0, strain=0.0):
        sides = []
        for sign in (step, -step):
            moved, deformation = atoms.copy(), np.eye(3) + sign * strain
            moved.positions = (atoms.positions + sign * shifts) @ deformation
            moved.cell = atoms.cell.array @ deformation
            sides.append(energy(moved, q + sign * by_charge, 0.7, **options))
        return (sides[0] - sides[1]) / (2 * step)

    by_charge, shifts = rng.normal(size=len(q)), rng.normal(size=(len(q), 3))
    assert_close(slope(by_charge), found.potentials @ by_charge, 1e-7)
    assert_close(slope(shifts=shifts), -np.sum(found.forces * shifts), 1e-7)
    # Along an open direction the mesh stays where it is, so there it agrees only to its own error.
    tolerance = 1e-7 if atoms.pbc.all() else 1e-3 if on_mesh else 1e-5
    for (a, b), virial in zip(VOIGT, found.virials.sum(axis=0), strict=True):
        strain = np.outer(np.eye(3)[a], np.eye(3)[b])
        assert_close(slope(strain=(strain + strain.T) / 2), -virial, tolerance)


def test_a_slab_is_a_crystal_with_a_vacuum_and_the_dipole_correction():
    slab = CELLS["slab"]
    q = uneven(slab) - uneven(slab).mean()
    normal = np.cross(*slab.cell[:2])
    normal /= (area := np.linalg.norm(normal))
    crystal = Atoms(slab.numbers, slab.positions, cell=[*slab.cell[:2], 60 * normal], pbc=True)
    correction = 2 * np.pi * COULOMB * (q @ slab.positions @ normal) ** 2 / (60 * area)
    assert correction > 1e-3
    assert_close(energy(slab, q, 1.0), energy(crystal, q, 1.0) + correction, 1e-6)


def test_the_mesh_is_the_same_on_any_number_of_threads():
    atoms = bulk("NaCl", "rocksalt", 5.6, cubic=True).repeat(4)
    atoms.rattle(0.2)
    one, two = (summed(atoms, uneven(atoms), 1.0, on_mesh=True, threads=n) for n in (1, 2))
    assert_close(one.forces, two.forces, 0)


def test_what_has_no_energy_is_refused():
    with pytest.raises(GAPError, match="periodic cell vectors are zero"):
        summed(Atoms("Li", pbc=True), [1], 1.0)
    with pytest.raises(GAPError, match="atoms 0 and 1 coincide"):
        summed(Atoms("LiCl"), [1, -1], 0.0)
    assert summed(Atoms(), [], 1.0).forces.shape == (0, 3)
