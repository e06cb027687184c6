"""Ewald's sum against LAMMPS's own, and the pair style's words for charges."""

from dataclasses import replace

import numpy as np
import pytest
from ase.build import bulk

from ase_gap import GAPCalculator
from ase_gap.baselines import Coulomb
from ase_gap.lammps import LAMMPSSimulation
from tests.formats.test_quip_files import pair_model
from tests.lammps.real_lmp import atoms_of, header, needs_plugin, record, recorded, run
from tests.support import assert_close, attach, carbide, learnt_charges, shaken

pytestmark = [pytest.mark.slow, *needs_plugin]
SALT = shaken(bulk("NaCl", "rocksalt", 5.6, cubic=True).repeat(3), 0, 0.3, 0)
SLAB = SALT.copy()
SLAB.wrap()
SLAB.pbc[2] = False
CASES = {
    "ewald": (shaken(SALT, 1, 0, 0.05), "ewald 1e-10"),
    "pppm": (SALT.repeat((2, 2, 1)), "pppm 1e-8\nkspace_modify order 7"),
    "charged": (SALT[1:], "ewald 1e-10"),
    "slab": (SLAB, "ewald 1e-10\nkspace_modify slab 5"),
}


@pytest.mark.parametrize(("atoms", "kspace"), CASES.values(), ids=CASES)
def test_point_charges_are_those_of_lammps(atoms, kspace, tmp_path):
    script = header(tmp_path, "start", atoms, ["Na", "Cl"]).replace(" m\n", " f\n")
    script = script.replace("read_data", "fix q all property/atom q ghost yes\nread_data")
    script += f"""
        set type 1 charge 1
        set type 2 charge -1
        pair_style coul/long 8
        pair_coeff * *
        pair_modify table 0
        kspace_style {kspace}
    """
    run(tmp_path, script + record("end", False).replace("NULL pair", "NULL virial"))
    state, expected = recorded(tmp_path, "end")
    found = attach(atoms_of(state, ["Na", "Cl"], atoms.pbc), Coulomb({"Na": 1, "Cl": -1}, width=0))
    # LAMMPS approximates erfc to about 1e-7.
    assert found.get_potential_energy() == pytest.approx(expected["energy"], rel=2e-6)
    assert_close(found.get_forces(), expected["forces"], 1e-4)
    if atoms.pbc.all() and len(atoms) % 2 == 0:  # its stress lacks the slab's and the background's
        assert_close(found.get_stress(), expected["stress"], 1e-6)


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_total_charge_and_a_field_are_set_and_the_charges_dumped(ranks, tmp_path):
    (model := replace(pair_model(), baseline=learnt_charges())).save(tmp_path / "model.h5")
    script = header(tmp_path, "start", carbide().repeat((2, 2, 2)), ["C", "Si"])
    script += """
        pair_style gap charge 3 efield 0.1 0 -0.2
        pair_coeff * * model.h5 C Si
        fix q all pair 1 gap charge 0
        dump q all custom 1 q.dump id f_q
        dump_modify q sort id format float %.17g
    """
    printed = run(tmp_path, script + record("end"), ranks=ranks)
    assert printed.count("total charge of 3, but the training frames had -2 to 2") == 1
    assert "more ranks will not" not in printed
    state, found = recorded(tmp_path, "end")
    atoms = atoms_of(state, ["C", "Si"])
    atoms.info["total_charge"] = 3
    model = replace(model, baseline=learnt_charges(totals=(0, 3)))
    atoms.calc = GAPCalculator(model, electric_field=(0.1, 0, -0.2))
    assert_close(found["energy"], atoms.get_potential_energy(), 1e-8)
    assert_close(found["forces"], atoms.get_forces(), 1e-8)
    assert_close(np.loadtxt(tmp_path / "q.dump", skiprows=9)[:, 1], atoms.get_charges(), 1e-10)


def test_a_simulation_takes_the_total_charge_from_its_atoms():
    model, atoms = replace(pair_model(), baseline=learnt_charges()), carbide()
    atoms.info["charge"] = -1
    with LAMMPSSimulation(model, atoms, arguments=["-screen", "none", "-log", "none"]) as md:
        found = md.get_atoms()
    assert_close(found.get_forces(), attach(atoms, model).get_forces(), 1e-5)
