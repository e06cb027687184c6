"""Users' scripts, under the real ``lmp``.

The model here is a Stillinger-Weber potential. So each script runs once more with LAMMPS's own
``pair_style sw``, and must take the same course, down to each move of Monte Carlo.
"""

import itertools
import re

import numpy as np
import pytest
from ase.build import bulk

from ase_gap import GAPModel
from ase_gap.baselines import StillingerWeber
from ase_gap.baselines.adapters import as_potential
from ase_gap.formats.exported.model import exported
from tests.lammps.real_lmp import (
    header,
    needs_plugin,
    record,
    recorded,
    run,
)
from tests.support import ROOT, assert_close, crystal_model, shaken

pytestmark = [pytest.mark.slow, *needs_plugin]
STYLES = {"gap": "model.h5", "sw": "model.sw"}
PAIR = "pair_style STYLE\npair_coeff * * FILE Si Ge\n"
HOT = "velocity all create 3000 1\nfix step all nve\n"
HYBRID = "pair_coeff * * STYLE FILE Si NULL\npair_coeff 1*2 2 lj/cut 0.05 2.2\n"
SCRIPTS = {
    "npt": f"{PAIR}velocity all create 3000 1\nfix 1 all npt temp 900 900 .1 tri 0 0 .5\nrun 60",
    "minimize": f"{PAIR}fix 1 all box/relax aniso 1e4\nminimize 0 0 15 100\nunfix 1",
    "replicate": f"{PAIR}{HOT}run 5\nreplicate 1 2 1\nrun 5",
    "clear": """variable n loop 3
        label again_STYLE
        clear
        units metal
        lattice diamond $(5.3 + v_n / 10)
        region box block 0 $n 0 2 0 2
        create_box 2 box
        create_atoms 1 box basis 2 2
        mass * 20
        """
    + f"{PAIR}{HOT}run 5\nnext n\njump SELF again_STYLE",
    "restart": f"{PAIR}{HOT}run 10\nwrite_restart r\nclear\nread_restart r\n"
    f"{PAIR}fix 1 all nve\nrun 10",
    "swap": f"{PAIR}{HOT}fix 1 all atom/swap 2 5 7 9000 types 1 2\nrun 10\nprint MOVES=$(f_1[2])",
    "gcmc": f"{PAIR}fix 1 all gcmc 1 30 5 1 7 90000 -70 0.2\nrun 5\nprint MOVES=$(f_1[4]*f_1[6])",
    "respa": "pair_style hybrid/overlay STYLE zbl 1 2\npair_coeff * * STYLE FILE Si Ge\n"
    f"pair_coeff * * zbl 14 14\nrun_style respa 2 2 hybrid 2 1\n{HOT}run 20",
    "plain_respa": f"{PAIR}run_style respa 2 2\n{HOT}run 20",
    "overlay": "pair_style hybrid/overlay zbl 2 3 STYLE\npair_coeff * * zbl 14 14\n"
    f"pair_coeff * * STYLE FILE Si Ge\n{HOT}run 20",
    "null": f"pair_style hybrid STYLE lj/cut 6\n{HYBRID}{HOT}run 20",
    "twice": "pair_style hybrid/scaled 0.3 STYLE 0.6 STYLE\npair_coeff * * STYLE 1 FILE Si Ge\n"
    f"pair_coeff * * STYLE 2 FILE Ge Ge\n{HOT}run 20",
    "tiled": f"{PAIR}comm_style tiled\n{HOT}fix 1 all balance 5 0.9 rcb\nrun 20",
    "multi": f"{PAIR}neighbor 0.2 multi\ncomm_modify mode multi\n{HOT}run 40",
    "exclude": f"{PAIR}neigh_modify exclude type 2 2\n{HOT}run 5",
    "rdf": f"{PAIR}{HOT}compute rdf all rdf 20\n"
    "fix 1 all ave/time 5 2 10 c_rdf[*] file STYLE.rdf mode vector\nrun 10",
}


def write_models(directory):
    lines = []
    for names in itertools.product(["Si", "Ge"], repeat=3):
        sigma = 2.0951 + 0.04 * names[:2].count("Ge")
        lines.append(f"{' '.join(names)} 2.1683 {sigma} 1.8 21 1.2 -0.33 7.0496 0.6022 4 0 0\n")
    (directory / "model.sw").write_text("".join(lines))
    baseline = as_potential(StillingerWeber.from_lammps(directory / "model.sw"), ())
    GAPModel(terms=(), e0={"Si": 0, "Ge": 0}, baseline=baseline).save(directory / "model.h5")


def alloy():
    atoms = shaken(bulk("Si", cubic=True).repeat((3, 2, 2)), 0, 0.05, 0.01)
    atoms.symbols[::3] = "Ge"
    return atoms


def with_style(script, style):
    return script.replace("STYLE", style).replace("FILE", STYLES[style])


@pytest.fixture(scope="module", params=[1, 2])
def results(request, tmp_path_factory):
    directory = tmp_path_factory.mktemp("pair_scripts")
    write_models(directory)
    start, script = header(directory, "start", alloy(), ["Si", "Ge"]), ""
    for (name, commands), style in itertools.product(SCRIPTS.items(), STYLES):
        script += f"{start}{with_style(commands, style)}\n{record(f'{name}.{style}')}"
    return directory, run(directory, script, ranks=request.param)


@pytest.mark.parametrize("name", SCRIPTS)
def test_a_script_takes_the_course_that_it_does_with_lammpss_own_style(results, name):
    ours, theirs = (recorded(results[0], f"{name}.{style}") for style in STYLES)
    for key, expected in theirs[0].items():
        assert_close(ours[0][key], expected, 1e-8)
    for key in ("energy", "forces", "stress"):  # the two share a triplet among its atoms unalike
        assert_close(ours[1][key], theirs[1][key], 1e-7)


def test_monte_carlo_made_moves_and_the_rdf_is_the_same(results):
    directory, printed = results
    moves = [line[6:] for line in printed.splitlines() if line.startswith("MOVES=")]
    assert len(moves) == 4 and all(map(float, moves))
    ours, theirs = (np.loadtxt(directory / f"{style}.rdf", skiprows=4) for style in STYLES)
    assert ours[:, 2].max() > 2
    assert_close(ours, theirs, 1e-8)


def test_a_deleted_atom_takes_its_e0_along(tmp_path):
    """With an e0 of +50 eV an atom is worth deleting, but only if the trial leaves it out."""
    baseline = as_potential(StillingerWeber(), ())
    GAPModel(terms=(), e0={"Si": 50}, baseline=baseline).save(tmp_path / "model.h5")
    script = header(tmp_path, "start", bulk("Si", cubic=True).repeat(2), ["Si"])
    script += (
        "pair_style gap\npair_coeff * * model.h5 Si\nfix 1 all gcmc 1 9 0 1 7 300 0 0.1\nrun 1"
    )
    run(tmp_path, script + record("end"))
    assert 55 <= len(recorded(tmp_path, "end")[0]["types"]) < 64


def test_neb_on_two_partitions(tmp_path):
    write_models(tmp_path)
    atoms = bulk("Si", cubic=True).repeat(2)
    vacancy = atoms.pop(1).position
    (tmp_path / "final").write_text(f"1\n1 {' '.join(map(str, 0.9 * vacancy))}\n")
    script = "variable rank world 0 1\n"
    for style in STYLES:
        script += header(tmp_path, "start", atoms, ["Si", "Ge"]) + with_style(PAIR, style)
        script += "fix 1 all neb 1.0\nmin_style quickmin\nneb 0 1e-6 20 20 10 final final\nunfix 1"
        script += record(f"{style}.${{rank}}")
    run(tmp_path, script, "-partition", "2x1", ranks=2)
    found = {name: [recorded(tmp_path, f"{name}.{rank}") for rank in (0, 1)] for name in STYLES}
    for ours, theirs in zip(found["gap"], found["sw"], strict=True):
        assert_close(ours[0]["positions"], theirs[0]["positions"], 1e-8)
        assert_close(ours[1]["energy"], theirs[1]["energy"], 1e-8)
    assert np.abs(found["gap"][0][0]["positions"] - found["gap"][1][0]["positions"]).max() > 1


@pytest.mark.parametrize("is_exported", [True, False])
def test_the_scripts_of_the_docs(is_exported, tmp_path):
    crystal_model().save(path := tmp_path / "model.gap")
    if is_exported:
        path.write_bytes(exported(crystal_model()))
    page = (ROOT / "docs" / "lammps.md").read_text()
    run(tmp_path, "".join(re.findall(r"^```lammps\n(.*?)^```", page, re.MULTILINE | re.DOTALL)))
    assert "ITEM: TIMESTEP\n60\n" in (tmp_path / "md.dump").read_text()
    assert not (tmp_path / "strange.dump").read_text()
