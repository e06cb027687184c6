"""The plugin is built once, on first use or on request, and is never in LAMMPS's way."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from ase.build import bulk

from ase_gap.cli import main
from ase_gap_plugin import compiler, wheel
from tests.formats.test_quip_files import pair_model
from tests.lammps.real_lmp import (
    LMP,
    assert_is_the_calculators,
    header,
    launch,
    needs_plugin,
    record,
    run,
)
from tests.support import attach, carbide

pytestmark = [pytest.mark.slow, *needs_plugin]
OTHER = "region b block 0 9 0 9 0 9\ncreate_box 1 b\npair_style lj/cut 2\nprint FINISHED"


@pytest.fixture
def script(tmp_path):
    pair_model().save(tmp_path / "model.h5")
    start = header(tmp_path, "start", carbide(), ["C", "Si"])
    return f"{start}pair_style gap\npair_coeff * * model.h5 C Si\n{record('end')}"


@pytest.fixture
def own_lmp(monkeypatch):
    """The wheel's bare program, which knows nothing of entry points, as a user's own LAMMPS."""
    monkeypatch.setenv("LD_LIBRARY_PATH", str(Path(sys.prefix, "lib")))
    monkeypatch.setenv("CXXFLAGS", "-O0")  # which builds in half the time
    monkeypatch.setenv("MPICXX", str(LMP.with_name("mpicxx")))
    return wheel.wheel_target().headers[0].parents[1] / "lmp"


def program(path, text):
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return str(path)


def fake_compiler(directory):
    """Return a compiler that counts its calls, and takes a while to copy the tests' one build."""
    built = wheel.cached_plugin() / compiler.FILE_NAME
    text = f'echo call >> "{directory}/calls"; sleep 1\n'
    text += f'while [ "$1" != -o ]; do shift; done; cp "{built}" "$2"'
    return program(directory / "compile", text)


def test_many_ranks_build_it_once_and_then_need_no_compiler(tmp_path):
    cache = {"XDG_CACHE_HOME": str(tmp_path / "a cache")}
    printed = run(tmp_path, OTHER, ranks=4, CXX=fake_compiler(tmp_path), **cache)
    assert f"Loaded 1 plugins from {tmp_path}" in printed
    assert (tmp_path / "calls").read_text() == "call\n"
    assert "Loaded 1 plugins" in run(tmp_path, OTHER, CXX="absent", **cache)


@pytest.mark.parametrize("cache", ["in.test/below", "with:colon"])
def test_a_cache_that_cannot_be_used_costs_only_a_build(cache, tmp_path):
    (scratch := tmp_path / "scratch").mkdir()
    where = {"XDG_CACHE_HOME": str(tmp_path / cache), "TMPDIR": str(scratch)}
    assert "Loaded 1 plugins" in run(tmp_path, OTHER, CXX=fake_compiler(tmp_path), **where)
    assert not list(scratch.iterdir())


@pytest.mark.parametrize(("cxx", "said"), [("absent", "absent was not found"), ("false", "failed")])
def test_with_no_compiler_other_scripts_run_and_ours_say_what_to_install(cxx, said, tmp_path):
    options = {"ranks": 2, "CXX": cxx, "XDG_CACHE_HOME": str(tmp_path)}
    other = launch(tmp_path, OTHER, **options)
    assert other.returncode == 0 and "FINISHED" in other.stdout and other.stderr == ""
    ours = launch(tmp_path, "pair_style gap", **options)
    assert ours.returncode != 0 and said in ours.stderr
    assert ours.stderr.count("apt install g++") == 1


def test_the_entry_point_imports_nothing_heavy():
    code = """import sys
from ase_gap_plugin.entry_point import plugin_folder
print(plugin_folder(), {"ase_gap", "numpy"} & set(sys.modules))"""
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert printed == f"{wheel.cached_plugin()} set()\n"


def test_one_command_builds_for_a_users_own_lammps(own_lmp, script, tmp_path, capsys):
    (potentials := tmp_path / "potentials").mkdir()
    shutil.move(tmp_path / "model.h5", potentials)
    assert main(["plugin", "--lmp", str(own_lmp), "-o", str(tmp_path / "my plugin")]) == 0
    where = {"LAMMPS_PLUGIN_PATH": capsys.readouterr().out.strip()}
    run(tmp_path, script, program=[own_lmp], ranks=2, LAMMPS_POTENTIALS=str(potentials), **where)
    assert_is_the_calculators(tmp_path, "end", pair_model(), ["C", "Si"])


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("echo Hello", "does not answer -help as LAMMPS does: Hello"),
        ("echo Parallel Simulator - 2 Aug 2023", "lacks the PLUGIN package"),
        ("echo Parallel Simulator - 2 Aug 2023 PLUGIN", "with --headers"),
    ],
)
def test_a_program_that_will_not_do_is_named(text, said, tmp_path, capsys):
    assert main(["plugin", "--lmp", program(tmp_path / "lmp", text)]) == 1
    assert said in capsys.readouterr().err


def test_a_plugin_for_another_release_is_not_loaded_or_kept(own_lmp, tmp_path, capsys):
    about = "Parallel Simulator - 2 Aug 2023 PLUGIN"
    mislabelled = f'[ "$1" = -help ] && echo {about} || "{own_lmp}" "$@"'
    headers, output = wheel.wheel_target().headers[0], tmp_path / "plugin"
    options = "--lmp", program(tmp_path / "lmp", mislabelled), "--headers", headers, "-o", output
    assert main(["plugin", *map(str, options)]) == 1 and not output.exists()
    assert "is for the LAMMPS of 2 Aug 2023, and is not loaded" in capsys.readouterr().err


@pytest.mark.long
def test_a_python_with_no_shared_library_runs_lammps_itself(own_lmp, script, tmp_path, monkeypatch):
    monkeypatch.setattr(compiler, "find_libpython", lambda: None)
    compiler.compile_plugin(wheel.wheel_target(), tmp_path)
    done = launch(tmp_path, script, program=[own_lmp], LAMMPS_PLUGIN_PATH=str(tmp_path))
    assert done.returncode != 0 and "run `python -m ase_gap.lammps` in place" in done.stdout
    run(tmp_path, script, program=[sys.executable, "-m", "ase_gap.lammps"], ranks=2)
    assert_is_the_calculators(tmp_path, "end", pair_model(), ["C", "Si"])


def test_a_python_that_cannot_import_ase_gap_is_an_error(script, tmp_path):
    (tmp_path / "broken").mkdir()
    (tmp_path / "broken" / "numba.py").write_text("raise ImportError('numba is broken')")
    path = {"PYTHONPATH": str(tmp_path / "broken")}
    assert "FINISHED" in run(tmp_path, OTHER, **path)
    done = launch(tmp_path, script, ranks=2, **path)
    assert done.returncode != 0 and "numba is broken" in done.stderr
    assert "Python cannot run ase_gap" in done.stdout


def test_ctrl_c_is_left_to_lammps(tmp_path):
    (tmp_path / "look.py").write_text(
        "import ctypes, signal\n"
        "assert ctypes.pythonapi.PyOS_getsig(signal.SIGINT) in (signal.SIG_DFL, signal.SIG_IGN)"
    )
    assert "FINISHED" in run(tmp_path, f"pair_style gap import look.py\n{OTHER}")


def test_lammps_simulation_needs_no_compiler(tmp_path):
    pair_model().save(tmp_path / "model.h5")
    code = """from ase.build import bulk
from ase_gap.lammps import LAMMPSSimulation
simulation = LAMMPSSimulation("model.h5", bulk("Si"), arguments=["-screen", "none"])
print(simulation.get_atoms().get_potential_energy())"""
    options = {"CXX": "absent", "XDG_CACHE_HOME": str(tmp_path)}
    done = launch(tmp_path, "pair_style gap", program=[sys.executable, "-c", code], **options)
    expected = attach(bulk("Si"), pair_model()).get_potential_energy()
    assert "ase_gap" not in done.stderr and float(done.stdout) == pytest.approx(expected)
