"""Bodies, supercells and slabs, against what crystallography says of them."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import add_adsorbate, bulk, fcc111, molecule
from ase.calculators.emt import EMT

from ase_gap.baselines import StillingerWeber
from ase_gap.geometry import lattices
from ase_gap.geometry.bodies import bodies_of, deformed


def formulae(atoms):
    return sorted(body.get_chemical_formula() for body in bodies_of(atoms))


def test_bodies_are_molecules_and_single_atoms():
    slab = fcc111("Pt", (2, 2, 1), vacuum=6)
    add_adsorbate(slab, molecule("CO"), 2.5)
    assert formulae(slab) == ["CO"] + ["Pt"] * 4
    assert formulae(bulk("C")) == ["C", "C"]
    assert formulae(bulk("MgO", "rocksalt", 4.2)) == ["Mg", "O"]
    assert formulae(molecule("SiH4")) == ["H4Si"]


def test_a_molecule_across_the_boundary_keeps_its_shape_under_strain():
    water = molecule("H2O", cell=[4, 4, 4], pbc=True)
    lengths = water.get_all_distances()
    water.wrap()
    stretched = deformed(water, np.diag([1.3, 1.2, 0.9]))
    assert stretched.get_all_distances() == pytest.approx(lengths)
    assert stretched.cell.lengths() == pytest.approx([5.2, 4.8, 3.6])


@pytest.mark.parametrize(
    ("most", "size", "shortest"), [(64, 64, 2 * 2**0.5), (32, 27, 1.5 * 2**0.5)]
)
def test_a_supercell_keeps_images_as_far_off_as_its_atoms_allow(most, size, shortest):
    unit = lattices.primitive_of(bulk("Cu", a=3.6, cubic=True).repeat((3, 1, 2)))
    cell = lattices.compact_supercell(unit, most)
    assert (len(unit), len(cell)) == (1, size)
    assert cell.cell.lengths().min() == pytest.approx(3.6 * shortest)
    assert EMT().get_potential_energy(cell) == pytest.approx(
        size * EMT().get_potential_energy(unit)
    )


def test_silicon_cleaves_where_one_bond_for_each_surface_atom_breaks():
    a, bond = 5.43095, 2.1683
    unit = lattices.primitive_of(bulk("Si", a=a))
    planes = lattices.densest_planes(unit, 3)
    spacings = 1 / np.linalg.norm(planes @ unit.cell.reciprocal(), axis=1)
    assert spacings == pytest.approx(a / np.sqrt([3, 4, 8]))
    for cut, broken in enumerate((1, 3)):  # between the double layers, and within one
        slab = lattices.with_vacuum(lattices.slab_of(unit, planes[0], 10, 64, cut))
        excess = StillingerWeber().get_potential_energy(slab) + 2 * bond * len(slab)
        sites = slab.cell.area(2) / (3**0.5 / 4 * a**2)
        assert len(slab) <= 64 and excess == pytest.approx(broken * bond * sites, rel=1e-3)
        assert slab.cell[2, :2] == pytest.approx(0) and np.ptp(slab.positions[:, 2]) > 9


def test_a_slab_that_wraps_round_its_box_is_put_in_one_piece():
    slab = fcc111("Cu", (1, 1, 4), vacuum=6, periodic=True)
    thickness = np.ptp(slab.positions[:, 2])
    slab.positions[:, 2] += 9
    slab.wrap()
    opened = lattices.without_vacuum(slab)
    assert opened.pbc.tolist() == [True, True, False]
    assert np.ptp(opened.positions[:, 2]) == pytest.approx(thickness)
    assert not lattices.without_vacuum(Atoms("Cu", cell=[9, 9, 9], pbc=True)).pbc.any()
