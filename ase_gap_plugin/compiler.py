"""Compile the plugin for one LAMMPS and this Python."""

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from find_libpython import find_libpython

SOURCES = Path(__file__).parent
LIBGAP = SOURCES / "libgap"
#: LAMMPS loads the files whose names end so, from each folder of LAMMPS_PLUGIN_PATH.
FILE_NAME = "gapplugin.so"
# LAMMPS may close a plugin once for each of its styles, so on Linux it is told to stay loaded.
_LINKING = ["-undefined", "dynamic_lookup"] if sys.platform == "darwin" else ["-Wl,-z,nodelete"]
_GET_COMPILER = (
    "Install a C++17 compiler (`apt install g++`, `dnf install gcc-c++`, `conda install "
    "cxx-compiler` or `xcode-select --install`), or name one in CXX."
)
_GET_MPI_COMPILER = "Load the MPI that LAMMPS was built with, or name its C++ compiler in MPICXX."


class BuildError(Exception):
    """The plugin cannot be built. The message gives the cause and the remedy."""


class Target(NamedTuple):
    """The LAMMPS to build for.

    Attributes
    ----------
    release : its version, such as "22 Jul 2025".
    headers : the folders of its headers, and of ``mpi.h`` if that is known. If it is not, MPI's own
        compiler is used.
    flags : those that must be as they were for LAMMPS, such as the one for its integers' sizes.
    """

    release: str
    headers: Sequence[Path]
    flags: Sequence[str] = ("-DLAMMPS_SMALLBIG",)

    @property
    def has_mpi_header(self) -> bool:
        return any((folder / "mpi.h").exists() for folder in self.headers)

    def with_flags(self, *more: str) -> "Target":
        return self._replace(flags=[*self.flags, *more])


def source_files() -> list[Path]:
    """Return all the C++ of the plugin and of libgap."""
    return sorted(path for path in SOURCES.rglob("*") if path.suffix in (".cpp", ".h"))


def built_for(release: str) -> str:
    """Return the header that tells the plugin which LAMMPS and which Python it is for."""
    facts = {
        "LAMMPS_RELEASE": release,
        "PYTHON": sys.executable,
        "PYTHON_VERSION": "{}.{}".format(*sys.version_info),
        "LIBPYTHON": find_libpython() or "",
    }
    return "".join(f'constexpr char {name}[] = "{_octal(text)}";\n' for name, text in facts.items())


def compile_plugin(target: Target, folder: Path) -> None:
    """Build the plugin into `folder`, where it appears whole or not at all."""
    compiler = _compiler(target)
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        Path(scratch, "built_for.h").write_text(built_for(target.release))
        flags = [
            "-std=c++17",
            "-O2",
            "-shared",
            "-fPIC",
            "-fvisibility-inlines-hidden",
            *target.flags,
        ]
        flags += [f"-I{sources}" for sources in (scratch, LIBGAP)]
        # MPI's compiler puts its folders ahead of system ones, and conda's holds another atom.h.
        option = "-isystem" if target.has_mpi_header else "-iquote"
        flags += [f"{option}{headers}" for headers in target.headers]
        flags += _LINKING
        flags += shlex.split(os.environ.get("CXXFLAGS", ""))
        output = Path(scratch, FILE_NAME)
        files = [str(path) for path in source_files() if path.suffix == ".cpp"]
        command = [*compiler, *flags, *files, "-o", str(output), "-ldl"]
        # Standard input may hold the LAMMPS script.
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True)
        if done.returncode:
            said = done.stderr.decode(errors="replace").splitlines()
            first = next((line for line in said if "error" in line), "".join(said[-1:]))
            raise BuildError(
                f"{shlex.join(compiler)} failed with: {first.strip()}. {_GET_COMPILER}"
            )
        output.replace(folder / FILE_NAME)


def _compiler(target: Target) -> list[str]:
    if target.has_mpi_header:
        variable, usual, remedy = "CXX", ["c++", "g++", "clang++"], _GET_COMPILER
    else:
        variable, usual, remedy = "MPICXX", ["mpicxx", "mpic++"], _GET_MPI_COMPILER
    named = shlex.split(os.environ.get(variable, ""))
    choices = [named] if named else [[name] for name in usual]
    for command in choices:
        if shutil.which(command[0]):
            return command
    raise BuildError(f"the compiler {choices[0][0]} was not found. {remedy}")


def _octal(text: str) -> str:
    """Spell a C string so that no character of a path has a meaning."""
    return "".join(f"\\{byte:03o}" for byte in os.fsencode(text))
