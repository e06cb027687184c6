"""libgap as users build it, with CMake for C and Fortran, and under the sanitizers."""

import os
import re
import shutil
import subprocess
import sys

import pytest
from ase.build import bulk

from ase_gap.cli import main
from ase_gap.potential import predict
from tests.native.library import HERE, compiled, needs_compiler
from tests.native.models import model
from tests.support import DATA, ROOT, assert_close

pytestmark = [pytest.mark.slow, needs_compiler]


def output_of(*command):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-3000:]
    return done.stdout


def test_no_damaged_file_is_trusted(tmp_path):
    """The released file has every kind of term and layer. Raise ASE_GAP_FUZZ for a longer hunt."""
    sanitizers = "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"
    fuzz = compiled(
        HERE / "fuzz.cpp", tmp_path / "fuzz", "-O1", "-D_GLIBCXX_ASSERTIONS", *sanitizers
    )
    trials = int(os.environ.get("ASE_GAP_FUZZ", 2000))
    refused, accepted = map(int, output_of(fuzz, trials, 0, DATA / "format_1.gap").split())
    assert refused + accepted == trials and min(refused, accepted) > trials / 10


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    """A debug build inlines nothing, and so shows whether lanes are passed as they should be."""
    if not shutil.which("cmake"):
        pytest.skip("no CMake")
    folder = tmp_path_factory.mktemp("native")
    source = output_of(sys.executable, "-m", "ase_gap", "libgap").strip()
    options = (
        f"-DLIBGAP={source}",
        "-DCMAKE_BUILD_TYPE=Debug",
        "-DCMAKE_C_FLAGS=-std=c99 -Wpedantic -Werror",
    )
    output_of("cmake", "-S", ROOT / "examples" / "native", "-B", folder, *options)
    output_of("cmake", "--build", folder)
    return folder


@pytest.mark.parametrize("language", ["c", "fortran"])
@pytest.mark.parametrize("name", ["compact", "deep", "hierarchy"])
def test_the_examples_print_the_calculators_numbers(examples, language, name, tmp_path):
    if not (program := examples / f"energy_{language}").exists():
        pytest.skip("no Fortran compiler")
    model(name).save(tmp_path / "model.h5")
    assert main(["export", str(tmp_path / "model.h5"), "-o", str(tmp_path / "model.gap")]) == 0
    atoms = bulk("Si", a=5.43)
    atoms.positions[0, 0] += 0.1
    wanted, printed = predict(model(name), atoms), output_of(program, tmp_path / "model.gap")
    found = [float(number) for number in re.findall(r"-?\d*\.\d+", printed)]
    assert_close(found, [wanted.energy, *wanted.forces[0], wanted.virial[3]], 1e-9)
    failed = subprocess.run([program, tmp_path / "model.h5"], capture_output=True, text=True)
    assert failed.returncode == 1 and "it is no exported model" in failed.stderr


def test_it_installs_as_a_cmake_package(examples, tmp_path):
    output_of("cmake", "--install", examples, "--prefix", tmp_path)
    (tmp_path / "CMakeLists.txt").write_text(f"""cmake_minimum_required(VERSION 3.16)
        project(caller C)
        find_package(gap REQUIRED)
        add_executable(caller "{ROOT / "examples" / "native" / "energy.c"}")
        target_link_libraries(caller gap::gap)""")
    output_of("cmake", "-S", tmp_path, "-B", tmp_path / "build", f"-DCMAKE_PREFIX_PATH={tmp_path}")
    output_of("cmake", "--build", tmp_path / "build")
    assert (tmp_path / "build" / "caller").exists() and (tmp_path / "include" / "gap.f90").exists()
