"""Bad input to ``pair_style gap`` is a LAMMPS error on every rank, which names its cause."""

import json
import sys
from dataclasses import replace
from pathlib import Path

import pytest
from ase.calculators.emt import EMT

from ase_gap import GAPModel
from ase_gap.baselines.adapters import ForeignCalculator, as_potential
from ase_gap.descriptors import WaterDimer
from tests.formats.test_quip_files import GAUSSIAN, pair_model
from tests.lammps.real_lmp import LMP, launch, needs_plugin, run
from tests.support import copper, learnt_charges, molecular_box, random_model

pytestmark = [pytest.mark.slow, *needs_plugin]
BOX = """atom_modify map yes
    region box block 0 40 0 10 0 10
    create_box 2 box
    create_atoms 1 single 31 1 1
    create_atoms 2 single 33 1 1
    mass * 20
"""
START = f"clear\nunits metal\n{BOX}"
STYLE = f"{START}pair_style gap\n"
GOOD = "pair_style gap\npair_coeff * * model.h5 Si C\n"
BONDED = "clear\nunits metal\natom_style bond\n" + BOX.replace(
    "2 box", "2 box bond/types 1 extra/bond/per/atom 1 extra/special/per/atom 1"
)
BONDED += "bond_style zero\nbond_coeff *\n"
CHARGED = f"clear\nunits metal\natom_style charge\n{BOX}set type * charge 1\n"
BOND = "create_bonds single/bond 1 1 2\n"
CASES = {
    "bonds": (f"{BONDED}{BOND}{GOOD}run 0", "Add `special_bonds lj 1 1 1`"),
    "bonds made in a run": (
        f"{BONDED}{GOOD}fix make all bond/create 2 1 2 2.5 1\nrun 4",
        "Add `special_bonds lj 1 1 1`",
    ),
    "bonds deleted, but still special": (
        f"{BONDED}{BOND}{GOOD}delete_bonds all multi remove\nrun 0",
        "Add `special_bonds lj 1 1 1`",
    ),
    "units": (f"clear\nunits real\n{BOX}{GOOD}", "the units are real. Use `units metal`"),
    "newton": (f"clear\nnewton off\nunits metal\n{BOX}{GOOD}run 0", "Remove `newton off`"),
    "no IDs": (START.replace("map yes", "id no") + f"{GOOD}run 0", "needs atom IDs"),
    "no element": (f"{STYLE}pair_coeff * * model.h5 Si Xx", "'Xx' is not an element"),
    "unknown element": (f"{STYLE}pair_coeff * * model.h5 Si Ge", "atom type 2 is Ge, which"),
    "too few": (f"{STYLE}pair_coeff * * model.h5 Si", "2 atom types, but pair_coeff names 1"),
    "too many": (f"{STYLE}pair_coeff * * model.h5 Si C C", "but pair_coeff names 3"),
    "no file": (f"{STYLE}pair_coeff * *", "write `pair_coeff * * FILE"),
    "one pair": (f"{STYLE}pair_coeff 1 1 model.h5 Si C", "* *"),
    "no grade": (f"{START}{GOOD}fix out all pair 1 gap grade 0\nrun 0", "no extrapolation grade"),
    "no model": (f"{STYLE}run 0", "coeffs are not set"),
    "null alone": (f"{STYLE}pair_coeff * * model.h5 Si NULL", "NULL would have no potential"),
    "all null": (f"{STYLE}pair_coeff * * model.h5 NULL NULL", "every atom type is NULL"),
    "missing": (f"{STYLE}pair_coeff * * {{no}}.h5 Si C", "cannot read {no}.h5: No such file"),
    "missing on one rank": (f"{STYLE}pair_coeff * * onlyRANK.h5 Si C", "cannot read only1.h5"),
    "folder": (f"{STYLE}pair_coeff * * . Si C", "Is a directory"),
    "cut short": (f"{STYLE}pair_coeff * * short.h5 Si C", "short.h5: "),
    "text": (f"{STYLE}pair_coeff * * cases.json Si C", "cases.json: "),
    "label": (f'{STYLE}pair_coeff * * gap.xml "Potential xml_label=wrong" 14 6', "wrong"),
    "label in HDF5": (f'{STYLE}pair_coeff * * model.h5 "Potential xml_label=a" 14 6', "Omit it"),
    "foreign": (f"{STYLE}pair_coeff * * foreign.h5 Si C", "over Mine(), which a file cannot hold"),
    "file in style": (f"{START}pair_style gap model.h5", "the model goes in `pair_coeff"),
    "switch": (f"{START}pair_style gap fence", "fence takes yes or no"),
    "import": (f"{START}pair_style gap import absent.py", "cannot import 'absent.py'"),
    "import that fails": (f"{START}pair_style gap import fails.py", "ZeroDivisionError"),
    "kspace": (
        f"{CHARGED}kspace_style ewald 1e-4\npair_style gap\npair_coeff * * charges.h5 Si C",
        "would be counted twice. Remove kspace_style",
    ),
    "kspace under a hybrid": (
        f"""{CHARGED}pair_style hybrid/overlay gap coul/long 5
        pair_coeff * * gap charges.h5 Si C
        pair_coeff * * coul/long
        kspace_style ewald 1e-4
        run 0""",
        "would be counted twice",
    ),
    "two coul styles": (
        f"""{CHARGED}pair_style hybrid/overlay gap coul/cut 5 coul/dsf 0.2 5
        pair_coeff * * gap charges.h5 Si C""",
        "would be counted twice",
    ),
    "no charges": (f"{START}{GOOD}fix out all pair 1 gap charge 0\nrun 0", "has no charges"),
    "total": (START + GOOD.replace("gap", "gap charge 1"), "only a model with learnt charges"),
    "field": (START + GOOD.replace("gap", "gap efield 0 0 1"), "no charges for an electric field"),
    "short field": (f"{START}pair_style gap efield 0 1", "efield takes 3 numbers"),
    "coincide": (f"{START}{GOOD}set atom 2 x 31\nrun 0", "atoms ID 1 and ID 2 coincide"),
    "molecule": (f"{STYLE}pair_coeff * * water.h5 O H\nrun 0", "of the atoms ID 1 (O)"),
    "stresses": (
        f"""{STYLE}pair_coeff * * emt.h5 Cu Cu
        compute each all stress/atom NULL pair
        compute sum all reduce sum c_each[1]
        thermo_style custom c_sum
        run 0""",
        "EMT does not implement stresses",
    ),
}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    directory = tmp_path_factory.mktemp("pair_errors")
    for name in ("model.h5", "only0.h5", "gap.xml"):
        pair_model().save(directory / name)
    replace(pair_model(), baseline=learnt_charges()).save(directory / "charges.h5")
    (directory / "short.h5").write_bytes((directory / "model.h5").read_bytes()[:3000])
    (directory / "fails.py").write_text("1 / 0")
    replace(pair_model(), baseline=ForeignCalculator("Mine()")).save(directory / "foreign.h5")
    emt = as_potential(EMT(), [("", copper(0))])
    GAPModel(terms=(), e0={"Cu": 0}, baseline=emt).save(directory / "emt.h5")
    water = [molecular_box(["H2O"] * 4, 0)]
    random_model(WaterDimer(cutoff=5.5), GAUSSIAN, water).save(directory / "water.h5")
    return directory


@pytest.fixture(scope="module")
def errors(files):
    scripts = {name: script for name, (script, _) in CASES.items()}
    (files / "cases.json").write_text(json.dumps(scripts | {"good": f"{START}{GOOD}run 1"}))
    run(files, "", ranks=2, program=(sys.executable, Path(__file__).with_name("lammps_errors.py")))
    return [json.loads((files / f"errors{rank}.json").read_text()) for rank in (0, 1)]


@pytest.mark.parametrize("name", CASES)
def test_every_rank_is_told_the_cause(errors, name):
    for of_rank in errors:
        assert CASES[name][1] in of_rank[name].partition("Last input line")[0]
        assert "good" not in of_rank


@pytest.mark.parametrize("program", [(LMP,), (sys.executable, "-m", "ase_gap.lammps")])
def test_an_error_on_one_rank_ends_the_job_and_is_logged(files, program):
    done = launch(files, CASES["coincide"][0], ranks=2, program=program)
    assert done.returncode != 0
    assert "ERROR: pair_style gap: atoms ID 1 and ID 2" in (files / "log.lammps").read_text()


def test_an_error_in_one_partition_ends_the_job(files):
    script = f"variable n world 0 1\n{STYLE}pair_coeff * * only$n.h5 Si C\n"
    script += "fix 1 all neb 1.0\nmin_style quickmin\nneb 0 1e-6 20 20 10 none"
    done = launch(files, script, "-partition", "2x1", ranks=2)
    assert done.returncode != 0 and "cannot read only1.h5" in (files / "log.lammps.1").read_text()
