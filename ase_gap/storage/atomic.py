"""Write a file whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ase_gap.errors import GAPError

PathLike = str | os.PathLike[str]


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` once the block has succeeded."""
    target = Path(path).resolve()
    scratch = _scratch_beside(target)
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    except OSError as error:
        if error.filename in (None, str(scratch), scratch):
            error.filename = str(target)  # any earlier file of that name is still whole
        raise
    finally:
        scratch.unlink(missing_ok=True)


def check_writable(path: PathLike) -> None:
    """Raise now what `replacing` would raise after a long computation."""
    _scratch_beside(Path(path).resolve()).unlink()


def _scratch_beside(target: Path) -> Path:
    if target.exists() and not target.is_file():
        raise GAPError(f"cannot write {target}: it is a directory or a device. Give a file name.")
    if target.exists() and not os.access(target, os.W_OK):
        raise GAPError(f"cannot write {target}: it is read-only. Choose another name.")
    scratch = target.with_name(f".{secrets.token_hex(6)}.{target.name[-64:]}")
    try:
        scratch.touch(exist_ok=False)
    except OSError as error:
        raise GAPError(
            f"cannot write {target}: {error.strerror}. Choose an existing, writable directory."
        ) from error
    return scratch
