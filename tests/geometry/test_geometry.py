"""Neighbour lists agree with ASE's, and no geometry kills the interpreter."""

import itertools
from unittest import mock

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.neighborlist import neighbor_list
from hypothesis import given, settings
from hypothesis import strategies as st
from matscipy.neighbours import neighbour_list

from ase_gap import GAPError
from ase_gap.geometry import search
from ase_gap.geometry.neighbours import PairList, Structure
from tests.support import assert_close, awkward_cells, carbide, silicon


def fingerprint(centre, neighbour, vectors):
    table = np.column_stack([centre, neighbour, vectors])
    return table[np.lexsort(table.round(6).T)]


@pytest.mark.parametrize("method", ["one bin", "many bins"])
@pytest.mark.parametrize("name", awkward_cells())
def test_pairs_are_ases(name, method, monkeypatch):
    monkeypatch.setattr(search, "FEW_ATOMS", 100 * (method == "one bin"))
    atoms = awkward_cells()[name]
    ours = Structure(atoms, 5.0).neighbours(4.2)
    if name == "skewed":
        atoms = carbide(5)  # the same lattice, which ASE searches much faster
    expected = fingerprint(*neighbor_list("ijD", atoms, 4.2))
    assert_close(fingerprint(ours.centre, ours.neighbour, ours.vectors), expected, 1e-11)
    assert np.array_equal(ours.centre, np.repeat(range(len(atoms)), ours.counts))
    assert 2 * ours.forward.sum() == len(ours.forward)


@settings(max_examples=300)
@given(
    st.tuples(*[st.floats(0.8, 7)] * 3),
    st.tuples(*[st.booleans()] * 3),
    st.booleans(),
    st.integers(0, 100),
)
def test_sheets_needles_and_far_flung_atoms(exponents, pbc, rotated, seed):
    lengths = 10.0 ** np.array(exponents)
    atoms = Atoms("Si3", [(0, 0, 0), (2, 0, 0), lengths * (0.7, 0.5, 0.5)], cell=lengths, pbc=pbc)
    if rotated:
        atoms.rotate(seed, np.random.default_rng(seed).normal(size=3), rotate_cell=True)
    for few in (0, 100):
        with mock.patch.object(search, "FEW_ATOMS", few):
            assert_close(Structure(atoms, 3.0).neighbours(3.0).distances, [2, 2], 1e-6)


@pytest.mark.parametrize(
    ("atoms", "message"),
    [
        (Atoms("Si2", [(0, 0, 0), (np.nan, 0, 0)]), "atom 1 .*finite"),
        (Atoms("Si2", [(0, 0, 0), (1e30, 0, 0)], cell=[5] * 3, pbc=True), "atom 1 .*time step"),
        (Atoms("Si", cell=[5, np.nan, 5], pbc=True), "cell .*finite"),
        (Atoms("Si", pbc=True), "pbc=False"),
        (Atoms("Si", cell=[(1, 0, 0), (2, 0, 0), (0, 0, 1)], pbc=True), "linearly dependent"),
        (Atoms("Si", cell=[1e-3] * 3, pbc=True), "far too small"),
        (Atoms("Si", cell=[0.2] * 3, pbc=True), "neighbours"),
        (Atoms("H100000"), "neighbours"),
        (Atoms("Si3", [(0, 0, 0), (2, 0, 0), (2, 0, 0)]), "atoms 1 and 2 coincide"),
        (Atoms("Si2", [(0, 0, 0), (4, 0, 0)], cell=[4] * 3, pbc=True), "atoms 0 and 1 coincide"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_meaningless_geometry_is_refused(atoms, message):
    with pytest.raises(GAPError, match=message):
        Structure(atoms, 5.0).neighbours(5.0)


@pytest.mark.parametrize("pbc", list(itertools.product([False, True], repeat=3)), ids=str)
def test_pairs_of_a_large_unwrapped_triclinic_cell_are_matscipys(pbc):
    atoms, rng = silicon(repeat=(5, 4, 1)), np.random.default_rng(0)
    atoms.set_cell(atoms.cell @ [(1, 0.4, 0.1), (0, 1, -0.3), (0.2, 0, -1)], scale_atoms=True)
    atoms.pbc = pbc
    expected = fingerprint(*neighbour_list("ijD", atoms, 6.1))
    atoms.positions += (rng.integers(-9, 9, (len(atoms), 3)) * atoms.pbc) @ atoms.cell
    ours = Structure(atoms, 6.1).neighbours(6.1)
    assert_close(fingerprint(ours.centre, ours.neighbour, ours.vectors), expected, 1e-11)


@pytest.mark.parametrize("repeat", [1, 3])
def test_a_pair_right_at_the_cutoff_is_listed_from_both_ends_or_neither(repeat):
    atoms = bulk("Si", cubic=True).repeat(repeat)
    atoms.rotate(31, (1, 2, 3), rotate_cell=True)
    atoms.positions += 123.456
    near = Structure(atoms, 5.43).neighbours(5.43)  # the lattice constant
    ahead = fingerprint(*(x[near.forward] for x in (near.centre, near.neighbour, near.vectors)))
    back = fingerprint(*(x[~near.forward] for x in (near.neighbour, near.centre, -near.vectors)))
    assert np.array_equal(ahead, back)


@pytest.mark.parametrize("name", awkward_cells())
def test_the_shortcut_for_few_atoms_lists_what_a_search_does(name):
    structure = Structure(awkward_cells()[name], 4.0)
    found = structure.neighbours(4.0)
    searched = PairList.around(structure.search, np.arange(len(found.numbers)), "atoms")
    for field in ("offsets", "centre", "neighbour", "vectors", "distances", "forward"):
        assert np.array_equal(getattr(found, field), getattr(searched, field))
