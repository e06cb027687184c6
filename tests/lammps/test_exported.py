"""``pair_style gap`` with an exported model, under the real ``lmp`` and with no Python in it.

These also run with another LAMMPS, if ASE_GAP_LMP names one. The plugin is then built for that,
unless it has the pair style already; ASE_GAP_LMP_HEADERS says where its headers are.
"""

import os
import re
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from ase_gap import GAPCalculator, read_frames
from ase_gap.baselines import Coulomb
from ase_gap.cli import main
from ase_gap.formats.exported.model import exported
from ase_gap_plugin import wheel
from tests.formats.test_quip_files import over
from tests.lammps import real_lmp
from tests.lammps.real_lmp import assert_is_the_calculators, atoms_of, header, record, recorded
from tests.lammps.test_pair_style import MOVE, lopsided, slab_of
from tests.model.test_bounding_fence import ATOMS
from tests.native.models import model
from tests.native.test_library import cluster, potential_heat_flux
from tests.support import (
    ROOT,
    assert_close,
    attach,
    carbide,
    compact_model,
    leans_on_the_fence,
    shaken,
)

pytestmark = [pytest.mark.slow, *real_lmp.needs_plugin, leans_on_the_fence]
LARGE, ELEMENTS = shaken(carbide().repeat((4, 3, 2)), 1, strain=0), ["C", "Si"]
STYLE = "pair_style gap\npair_coeff * * {}.gap C Si\n"


@pytest.fixture(scope="module")
def launch(tmp_path_factory):
    """Start a bare lmp, in which Python would fail to start."""
    folder, environment = tmp_path_factory.mktemp("plugin"), {"PYTHONHOME": "/absent"}
    if program := os.environ.get("ASE_GAP_LMP"):
        if " gap " not in subprocess.check_output([program, "-help"], text=True).replace("\n", " "):
            headers = os.environ.get("ASE_GAP_LMP_HEADERS")
            command = sys.executable, "-m", "ase_gap", "plugin", "--lmp", program, "-o", folder
            subprocess.run([*command, *["--headers", headers] * bool(headers)], check=True)
        environment["mpiexec"] = shutil.which("mpiexec", path=Path(program).parent)
    else:
        program, folder = wheel.wheel_target().headers[0].parents[1] / "lmp", wheel.cached_plugin()
        environment["LD_LIBRARY_PATH"] = str(Path(sys.prefix, "lib"))
    return partial(
        real_lmp.launch, program=[program], LAMMPS_PLUGIN_PATH=str(folder), **environment
    )


@pytest.fixture(scope="module")
def run(launch):
    def succeeding(*arguments, **options):
        done = launch(*arguments, **options)
        assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
        return done.stdout

    return succeeding


def start(directory, name, potential, atoms, elements=ELEMENTS):
    (directory / f"{name}.gap").write_bytes(exported(potential))
    return header(directory, name, atoms, elements)


#: A model, a structure, and some commands.
CASES = {
    "compact": ("compact", ATOMS, ""),
    "unfenced": ("compact", ATOMS, "pair_style gap fence no"),
    "hierarchy": ("hierarchy", slab_of(LARGE, 1), ""),
    "e0": ("e0 alone", LARGE, ""),
    "deep": ("deep", LARGE, ""),
    "deep_small": ("deep, three rounds", carbide(), ""),
    "deep_slab": ("deep, three rounds", slab_of(LARGE, 0), ""),
    "deep_empty_rank": ("deep", lopsided(carbide()), ""),
    "deep_tiled": ("deep", LARGE.repeat((1, 2, 2)), "comm_style tiled\nbalance 0.9 rcb"),
    "deep_one_round": ("deep, one round", LARGE, ""),
}


@pytest.fixture(scope="module", params=[1, 2, 4], ids="{} ranks".format)
def results(request, run, tmp_path_factory):
    directory, script = tmp_path_factory.mktemp("exported"), ""
    for name, (kind, atoms, commands) in CASES.items():
        script += start(directory, name, model(kind), atoms)
        script += f"{STYLE.format(name)}{commands}\n{MOVE}{record(name)}"
    run(directory, script, ranks=request.param)
    return directory


@pytest.mark.parametrize("name", CASES)
def test_every_result_is_the_calculators(results, name):
    kind, atoms, commands = CASES[name]
    options = {"fence": "fence no" not in commands, "tolerance": 1e-9}
    assert_is_the_calculators(results, name, model(kind), ELEMENTS, atoms.pbc, **options)


def test_features_follow_the_atoms_that_change_ranks(run, tmp_path):
    script = start(tmp_path, "deep", model("deep"), LARGE) + STYLE.format("deep")
    script += "atom_modify sort 1 2\nneighbor 1 bin\nvelocity all set 900 700 500 units box\n"
    script += "fix step all nve\ntimestep 0.0002\nrun 12\n"
    for ranks in (1, 4):
        printed = run(tmp_path, script + record(ranks), ranks=ranks)
        assert 2 < int(re.search(r"Neighbor list builds = (\d+)", printed)[1]) < 12
    assert_close(*(recorded(tmp_path, ranks)[1]["forces"] for ranks in (1, 4)), 1e-8)


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("style", ["gap", "hybrid/overlay gap zero 2"])
def test_heat_flux_is_the_rate_of_the_energy_moment(run, style, ranks, tmp_path):
    atoms, kinds, script = cluster(), ["compact", "deep, three rounds"], ""
    for n, kind in enumerate(kinds):
        script += start(tmp_path, n, model(kind), atoms)
        script += f"""
            pair_style {style}
            pair_coeff * * {"gap" * (style != "gap")} {n}.gap C Si
            {"pair_coeff * * zero" * (style != "gap")}
            velocity all create 900 1
            compute kinetic all ke/atom
            compute potential all pe/atom
            compute virials all centroid/stress/atom NULL virial
            compute flux all heat/flux kinetic potential virials
            fix flux all ave/time 1 1 1 c_flux[1] c_flux[2] c_flux[3] file {n}.flux format " %.17g"
            dump speeds all custom 1 {n}.speeds vx vy vz c_kinetic
            dump_modify speeds sort id format float %.17g
            {record(n)}
        """
    run(tmp_path, script, ranks=ranks)
    for n, kind in enumerate(kinds):
        rows = np.loadtxt(tmp_path / f"{n}.speeds", skiprows=9)
        velocities, kinetic = rows[:, :3], rows[:, 3]
        found = atoms_of(recorded(tmp_path, n)[0], ELEMENTS, False)
        expected = potential_heat_flux(model(kind), found, velocities, 1e-6) + kinetic @ velocities
        assert_close(
            np.loadtxt(tmp_path / f"{n}.flux")[1:], expected, 1e-6 * np.abs(expected).max()
        )


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_fence_and_the_grade_can_be_watched(run, ranks, tmp_path):
    script = start(tmp_path, "model", model("deep"), ATOMS) + STYLE.format("model")
    script += f"""
        fix watch all pair 1 gap fence 0 grade 0
        compute totals all pair gap
        fix totals all ave/time 1 1 1 c_totals[*] file totals format " %.17g"
        dump watch all custom 1 watch.dump id type x y z f_watch[*]
        dump_modify watch sort id format float %.17g
        {MOVE}
    """
    printed = run(tmp_path, script, ranks=ranks)
    atoms = read_frames(tmp_path / "watch.dump", elements=ELEMENTS)[-1]
    fenced, plain = (GAPCalculator(model("deep"), fence=fence) for fence in (True, False))
    expected = fenced.get_property("energies", atoms) - plain.get_property("energies", atoms)
    grades = fenced.get_property("grade", atoms)
    assert_close(atoms.arrays["f_watch[1]"].ravel(), expected, 1e-9)
    assert_close(atoms.arrays["f_watch[2]"].ravel(), grades, 1e-9)
    totals = expected.sum(), (expected > 0.025).sum(), grades.max()
    assert_close(np.loadtxt(tmp_path / "totals")[-1, 1:], totals, 1e-8)
    assert (
        len(re.findall(r"leans on the model's fence, first at ID \d+ \((?:C|Si)\)", printed)) == 1
    )


@pytest.mark.parametrize("ranks", [1, 2])
def test_null_types_are_left_out(run, ranks, tmp_path):
    atoms, elements = LARGE.copy(), ["C", "Xe", "Si"]
    atoms.symbols[::5] = "Xe"
    script = start(tmp_path, "model", model("deep"), atoms, elements)
    script += "pair_style hybrid/overlay zero 3 gap\npair_coeff * * gap model.gap 6 NULL Si\n"
    run(tmp_path, f"{script}pair_coeff * * zero\n{record('end')}", ranks=ranks)
    state, results = recorded(tmp_path, "end")
    rest = attach(atoms_of(state, elements)[ours := state["types"] != 2], model("deep"))
    assert_close(results["energy"], rest.get_potential_energy(), 1e-9)
    assert_close(results["forces"][ours], rest.get_forces(), 1e-9)
    assert not results["forces"][~ours].any()


def charged(width):
    plain = model("soap, raw")
    return over(plain, Coulomb({"C": -0.6, "Si": 0.4}, width=width))


def with_charges(script):
    """LAMMPS's atoms start with no charge, since the model sets them."""
    return re.sub(r"read_data (\S+)", r"atom_style charge\nread_data \1", script)


def start_charged(directory, potential, atoms):
    script = start(directory, "model", potential, atoms)
    atoms.write(
        directory / "model.data",
        "lammps-data",
        specorder=ELEMENTS,
        force_skew=True,
        atom_style="charge",
    )
    return with_charges(script)


@pytest.mark.parametrize(
    ("width", "solver", "ranks", "tolerance"),
    [(1.0, "ewald 1e-12", 1, 1e-6), (0.7, "pppm 1e-8", 2, 1e-5), (0, "ewald 1e-10", 2, 1e-4)],
)
def test_fixed_charges_go_through_kspace(run, width, solver, ranks, tolerance, tmp_path, capsys):
    """The export prints the script. LAMMPS's e²/4πε₀ differs from ASE's by 3e-8 of itself."""
    script = start_charged(tmp_path, charged(width), LARGE)
    charged(width).save(tmp_path / "model.h5")
    assert (
        main(
            [
                "export",
                str(tmp_path / "model.h5"),
                "-o",
                str(tmp_path / "model.gap"),
                "--elements",
                *ELEMENTS,
            ]
        )
        == 0
    )
    style, *commands = capsys.readouterr().out.replace("pppm 1e-6", solver).splitlines()[1:]
    assert style.split() == ["atom_style", "charge"]
    state = record("end", stresses=False).replace("NULL pair", "NULL virial")
    run(tmp_path, script + "\n".join([*commands, MOVE, state]), ranks=ranks)
    state, results = recorded(tmp_path, "end")
    expected = attach(atoms_of(state, ELEMENTS), charged(width))
    assert abs(expected.get_charges().sum()) > 1  # so the background counts too
    assert_close(
        results["energy"] / len(LARGE), expected.get_potential_energy() / len(LARGE), tolerance
    )
    assert_close(results["forces"], expected.get_forces(), tolerance)


FAULTS = {
    "absent file": ("pair_style gap\npair_coeff * * absent.gap C Si", "cannot read absent.gap"),
    "cut file": ("pair_style gap\npair_coeff * * cut.gap C Si", "cut.gap: it is truncated or"),
    "element": ("pair_style gap\npair_coeff * * plain.gap C O", "type 2 is O, but the model knows"),
    "count": ("pair_style gap\npair_coeff * * plain.gap C", "2 atom types, but pair_coeff names 1"),
    "no grade": (f"{STYLE.format('plain')}fix g all pair 1 gap grade 0", "no extrapolation grade"),
    "overlap": (f"{STYLE.format('plain')}set atom 1*2 x 1 y 1 z 1", "coincide"),
    "no kspace": (STYLE.format("model"), "Add `kspace_style pppm"),
    "twice": (
        "pair_style hybrid/overlay gap coul/long 8\npair_coeff * * gap model.gap C Si",
        "would be counted twice",
    ),
    "idle kspace": (
        f"{STYLE.format('model')}kspace_style ewald 1e-4\nkspace_modify compute no",
        "need kspace_style to run",
    ),
    "recharged": (
        f"{STYLE.format('model')}kspace_style ewald 1e-4\nrun 0\nset atom 1 charge 3\nrun 1 pre no",
        "atom 1 has the charge 3",
    ),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_ends_all_ranks_and_is_named(launch, name, tmp_path):
    commands, said = FAULTS[name]
    (tmp_path / "plain.gap").write_bytes(whole := exported(model("soap, raw")))
    (tmp_path / "cut.gap").write_bytes(whole[:-100])
    done = launch(
        tmp_path, f"{start_charged(tmp_path, charged(1.0), LARGE)}{commands}\nrun 0", ranks=2
    )
    assert done.returncode != 0 and said in done.stdout + done.stderr


def test_charges_need_atoms_that_carry_them(launch, tmp_path):
    done = launch(
        tmp_path, f"{start(tmp_path, 'model', charged(1.0), LARGE)}{STYLE.format('model')}run 0"
    )
    assert done.returncode != 0 and "Use `atom_style charge`" in done.stdout


def test_one_style_can_go_between_exported_models_and_others(tmp_path):
    script = start(tmp_path, "deep", model("deep"), LARGE)
    model("compact").save(tmp_path / "named.gap")  # HDF5, whatever its name
    script += f"{STYLE.format('named')}run 0\npair_coeff * * deep.gap C Si\nrun 0\n"
    script += "pair_style gap fence no\npair_coeff * * named.gap C Si\n"
    real_lmp.run(tmp_path, script + record("end"), ranks=2)
    assert_is_the_calculators(tmp_path, "end", model("compact"), ELEMENTS, fence=False)
    refused = real_lmp.launch(tmp_path, f"{script}pair_style gap charge 1\n")
    assert "only a model with learnt charges" in refused.stdout
    refused = real_lmp.launch(
        tmp_path, script.split("named.gap")[0] + "deep.gap C Si\npair_style gap efield 0 0 1"
    )
    assert "an exported model takes no `efield`" in refused.stdout


def test_the_green_kubo_example_runs(run, tmp_path):
    (tmp_path / "model.gap").write_bytes(exported(compact_model()))
    sizes = {"cells": 2, "picoseconds": 4, "window": 1, "kelvin": 300}
    variables = [str(word) for name in sizes for word in ("-var", name, sizes[name])]
    printed = run(tmp_path, (ROOT / "examples" / "green_kubo.in").read_text(), *variables)
    conductivity, kelvin = map(
        float, re.search(r"conductivity (\S+) W/\(m K\) at (\d+) K", printed).groups()
    )
    # The same integral, in SI units, from the correlation that it wrote.
    correlation = np.loadtxt(tmp_path / "green_kubo.flux", skiprows=4)[:, 3:].mean(axis=1)
    integral = np.trapezoid(correlation, dx=2e-14) * (1.602177e-19 * 1e-10 / 1e-12) ** 2
    volume = (2e-10 * 5.44) ** 3
    assert 250 < kelvin < 350 and abs(conductivity) > 0.2
    assert conductivity == pytest.approx(
        integral / (1.380649e-23 * kelvin**2 * volume), rel=0.03, abs=0.06
    )


def test_the_pair_style_is_copied_into_a_source_tree(tmp_path, capsys):
    """The wheel's headers stand in for the tree, whose build compiles each file on its own."""
    headers = wheel.wheel_target().headers
    source = Path(shutil.copytree(headers[0], tmp_path / "src"))
    assert main(["plugin", "--source-tree", str(tmp_path)]) == 1
    assert "is no source tree" in capsys.readouterr().err
    (source / "pair.cpp").write_text(
        '#define PAIR_CLASS\n#define PairStyle(k, c) int k\n#include "pair_gap.h"'
    )
    assert main(["plugin", "--source-tree", str(tmp_path)]) == 0
    files = sorted(source.glob("*.cpp"))
    assert [path.name for path in files] == ["gap.cpp", "pair.cpp", "pair_gap.cpp"]
    subprocess.run(["c++", "-std=c++17", "-fsyntax-only", f"-I{headers[1]}", *files], check=True)
