"""Write a file whole or not at all."""

import glob
import os
import platform
import secrets
import shutil
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ase_gap._support.errors import GAPError
from ase_gap._support.locks import lock

PathLike = str | os.PathLike[str]

_LONGEST_SAVE = 3600  # seconds


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` once the block has succeeded."""
    target = Path(path).resolve()
    with _scratch_beside(target) as scratch, naming(target, scratch):
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)


@contextmanager
def naming(path: Path, scratch: Path | None = None) -> Iterator[None]:
    """Make a failed write name its file, as the system's error does not, and not its `scratch`."""
    try:
        yield
    except OSError as error:
        if error.filename in (None, str(scratch), scratch):
            error.filename = str(path)
        raise


def check_writable(path: PathLike) -> None:
    """Raise now what `replacing` would raise after a long computation."""
    with _scratch_beside(Path(path).resolve()):
        pass


@contextmanager
def _scratch_beside(target: Path) -> Iterator[Path]:
    """Yield a new hidden file, locked to show other processes that it is in use."""
    if target.exists() and not target.is_file():
        raise GAPError(f"cannot write {target}: it is a directory or a device. Give a file name.")
    if target.exists() and not os.access(target, os.W_OK):
        raise GAPError(f"cannot write {target}: it is read-only. Choose another name.")
    prefix, suffix = f".{zlib.crc32(platform.node().encode()):08x}"[:5], f".{target.name[-64:]}"
    _remove_abandoned(target.parent, prefix, suffix)
    while True:
        scratch = target.with_name(prefix + secrets.token_hex(4) + suffix)
        try:
            held = scratch.open("xb")
        except OSError as error:
            raise GAPError(
                f"cannot write {target}: {error.strerror}. Choose an existing, writable directory."
            ) from error
        try:
            if not lock(held):
                held.close()  # Windows cannot rename an open file
            if scratch.exists():  # else another process removed it before it was locked
                yield scratch
                return
        finally:
            held.close()
            scratch.unlink(missing_ok=True)


def _remove_abandoned(directory: Path, prefix: str, suffix: str) -> None:
    """Remove the scratch files that killed saves of the same target have left.

    Those of this machine start with `prefix`, and are abandoned if nothing locks them. Locks
    may not reach across machines, so any other must have lain untouched for long.
    """
    for scratch in directory.glob("." + "[0-9a-f]" * 12 + glob.escape(suffix)):
        with suppress(OSError), scratch.open("rb+") as stream:
            old = time.time() - scratch.stat().st_mtime > _LONGEST_SAVE
            if old or (scratch.name.startswith(prefix) and lock(stream, wait=False)):
                scratch.unlink()
