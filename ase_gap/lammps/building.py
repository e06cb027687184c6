"""Build the plugin on request, for PyPI's LAMMPS or a user's own, or add it to LAMMPS's source."""

import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from ase_gap._support.atomic import replacing
from ase_gap._support.errors import GAPError, warn
from ase_gap.formats.exported.model import exported
from ase_gap.model import GAPModel
from ase_gap_plugin.compiler import FILE_NAME, LIBGAP, SOURCES, BuildError, Target, compile_plugin
from ase_gap_plugin.wheel import cached_plugin, wheel_target

#: From the folder of a LAMMPS program to its headers: as pip, CMake and make leave them.
_USUAL_HEADERS = "include/lammps", "../include/lammps", "../src", "."
_OLD_ABI = "-D_GLIBCXX_USE_CXX11_ABI=0"  # the std::string of compilers on older systems
_SECONDS = 120  # to start LAMMPS and Python from a slow disk
_TRIAL = """
units metal
region box block 0 9 0 9 0 9
create_box 1 box
create_atoms 1 single 1 1 1
mass 1 1
pair_style gap
pair_coeff * * "{model}" H
run 0
"""


def plugin_for_wheel(folder: Path | None = None, flags: Sequence[str] = ()) -> Path:
    """Build for PyPI's LAMMPS, by default into the cache unless it is there. Return the folder."""
    with _as_gap_errors():
        if folder is None:
            return cached_plugin()
        compile_plugin(wheel_target().with_flags(*flags), folder)
    return folder


def plugin_for_program(
    program: str, headers: Path | None, folder: Path, flags: Sequence[str] = ()
) -> None:
    """Build for the LAMMPS that `program` is, and see that it can use the result."""
    if not (path := shutil.which(program)):
        raise GAPError(f"{program} is no program. Give the path of your LAMMPS's lmp.")
    target = _target(Path(path).resolve(), headers).with_flags(*flags)
    with _as_gap_errors(), tempfile.TemporaryDirectory() as scratch:
        trial = _build_and_try(path, target, scratch)
        if re.search("undefined symbol: .*cxx11", trial.stdout):
            trial = _build_and_try(path, target.with_flags(_OLD_ABI), scratch)
        if trial.returncode:
            raise GAPError(
                f"the plugin was built, but {program} cannot use it: {_last_words(trial)} Check "
                "that the headers, the compiler and MPI are those that LAMMPS was built with."
            )
        _warn_unless_python_starts(path, scratch)
        folder.mkdir(parents=True, exist_ok=True)
        with replacing(folder / FILE_NAME) as partial:
            shutil.copyfile(Path(scratch, FILE_NAME), partial)


def add_to_source_tree(tree: Path) -> Path:
    """Copy libgap and the pair style to where LAMMPS's own build finds them. Return that folder."""
    if not (found := [folder for folder in (tree / "src", tree) if (folder / "pair.cpp").exists()]):
        raise GAPError(f"{tree} is no source tree of LAMMPS. Name the folder that holds src.")
    for path in (*SOURCES.glob("pair_gap.*"), LIBGAP / "gap.h", LIBGAP / "gap.cpp"):
        shutil.copyfile(path, found[0] / path.name)
    shutil.copytree(
        LIBGAP / "gap", found[0] / "gap", dirs_exist_ok=True, copy_function=shutil.copyfile
    )
    return found[0]


def _build_and_try(program: str, target: Target, scratch: str) -> subprocess.CompletedProcess[str]:
    """Build, and run a step of an exported model, which uses MPI and no Python."""
    compile_plugin(target, Path(scratch))
    Path(scratch, "trial.gap").write_bytes(exported(GAPModel(terms=(), e0={"H": 0.0})))
    return _run_script(program, _TRIAL.format(model=f"{scratch}/trial.gap"), scratch)


def _warn_unless_python_starts(program: str, scratch: str) -> None:
    if (trial := _run_script(program, "pair_style gap import ase_gap\n", scratch)).returncode:
        warn(
            f"{program} runs only the models that `ase-gap export` writes, since the plugin cannot "
            f"start Python there: {_last_words(trial)}"
        )


def _run_script(program: str, script: str, folder: str) -> subprocess.CompletedProcess[str]:
    Path(folder, "trial").write_text(script)
    return _run(program, "-log", "none", "-in", f"{folder}/trial", plugins=folder)


def _target(program: Path, headers: Path | None) -> Target:
    """Ask a LAMMPS how it was built."""
    asked = _run(str(program), "-help", "-log", "none")
    about = asked.stdout
    if not (release := re.search(r"Parallel Simulator - (\d+ \w+ \d{4})", about)):
        raise GAPError(f"{program} does not answer -help as LAMMPS does: {_last_words(asked)}")
    if not re.search(r"\bPLUGIN\b", about):
        raise GAPError(f"{program} lacks the PLUGIN package. Build it with `-D PKG_PLUGIN=on`.")
    choices = [headers] if headers else [program.parent / folder for folder in _USUAL_HEADERS]
    found = [folder.resolve() for folder in choices if (folder / "pair.h").exists()][:1]
    if not found:
        raise GAPError(
            f"LAMMPS's pair.h is not {'in' if headers else 'near'} {headers or program}. Name the "
            "folder that holds it, which is src in the source of the same release, with --headers."
        )
    if "MPI STUBS" in about:  # a serial build has its own mpi.h
        found.append(found[0] / "STUBS")
    integers = re.findall(r"-DLAMMPS_(?:SMALL|BIG)(?:SMALL|BIG)\b", about)
    return Target(release[1], found, integers[:1])


def _run(program: str, *arguments: str, plugins: str = "") -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(
            [program, *arguments],
            env=os.environ | {"LAMMPS_PLUGIN_PATH": plugins},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            errors="replace",
            timeout=_SECONDS,
        )
    except subprocess.TimeoutExpired:
        raise GAPError(f"{program} does not finish. Build where it runs without mpiexec.") from None


def _last_words(done: subprocess.CompletedProcess[str]) -> str:
    lines = done.stdout.strip().splitlines()
    telling = [line for line in lines if re.search("ERROR|failed|ase_gap:", line)]
    return (telling or lines[-1:] or [f"its exit status is {done.returncode}"])[0].rstrip(".") + "."


@contextmanager
def _as_gap_errors() -> Iterator[None]:
    try:
        yield
    except BuildError as error:
        raise GAPError(str(error)) from None
