"""The plugin for PyPI's LAMMPS, which is built on first use into the user's cache."""

import atexit
import hashlib
import os
import platform
import shutil
import tempfile
from contextlib import suppress
from importlib import metadata
from pathlib import Path

from ase_gap_plugin.compiler import (
    FILE_NAME,
    SOURCES,
    BuildError,
    Target,
    built_for,
    compile_plugin,
    source_files,
)

_MONTHS = "Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"


def cached_plugin() -> Path:
    """Return the folder that holds the plugin, having built it if need be."""
    folder = _cache() / f"lammps-{_digest()}"
    if not os.path.exists(folder / FILE_NAME):
        try:
            _build_once(folder)
        except OSError:  # the cache is full, or cannot be written
            _build_once(folder := _temporary_folder())
    return folder


def wheel_target() -> Target:
    """Describe the LAMMPS that pip has installed."""
    headers = [Path(str(_lammps().locate_file("lammps/include/lammps")))]
    if not (headers[0] / "pair.h").exists():
        raise BuildError(
            "the installed LAMMPS has no headers. Install ase_gap with its extra 'lammps', or "
            "build for your own LAMMPS with `ase-gap plugin --lmp PROGRAM`."
        )
    with suppress(metadata.PackageNotFoundError):
        files = metadata.files("mpich") or ()
        headers += [Path(file.locate()).parent for file in files if file.name == "mpi.h"]
    return Target(_release(), headers)


def _build_once(folder: Path) -> None:
    """Build, unless another rank does so first. Where locks fail, each builds a whole one."""
    import fcntl  # which Windows lacks

    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "lock").open("a") as lock:
        with suppress(OSError):
            fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / FILE_NAME).exists():
            compile_plugin(wheel_target(), folder)


def _cache() -> Path:
    cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    usable = os.path.isabs(cache) and os.pathsep not in cache  # LAMMPS would split it there
    return Path(cache, "ase_gap") if usable else _temporary_folder()


def _temporary_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="ase_gap-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _digest() -> str:
    """Sum up what a build depends on, but not the compiler: nodes that lack one share the cache."""
    facts = _lammps().version, platform.machine(), built_for(_release())
    digest = hashlib.sha256(repr(facts).encode())
    for path in [*source_files(), SOURCES / "compiler.py"]:
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


def _release() -> str:
    year, month, day = map(int, _lammps().version.split(".")[:3])
    return f"{day} {_MONTHS[month - 1]} {year}"


def _lammps() -> metadata.Distribution:
    try:
        return metadata.distribution("lammps")
    except metadata.PackageNotFoundError:
        raise BuildError(
            "LAMMPS is not installed here. Install ase_gap with its extra 'lammps', or build for "
            "your own LAMMPS with `ase-gap plugin --lmp PROGRAM`."
        ) from None
