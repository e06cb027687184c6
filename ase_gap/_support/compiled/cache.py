"""numba's cache of compiled code, made safe for full, damaged and shared disks."""

import functools
import hashlib
import re
from contextlib import suppress
from typing import Any

import numba
from llvmlite import binding as llvm

from ase_gap._support.sources import sources

_PROSE = re.compile(rb'^\s*""".*?"""$|(?:^|  ) *#[^\n]*', re.DOTALL | re.MULTILINE)


def enable_caching(kernel: Any) -> None:
    """Keep a kernel's compiled code on disk, if there is anywhere to write it.

    Forgiving damage needs numba's private classes. If they have changed, its plain cache serves.
    """
    with suppress(Exception):
        kernel.enable_caching()
        cache = vars(kernel)["_cache"]
        cache.__class__ = _forgiving(cache.__class__)


@functools.cache
def _forgiving(plain: Any) -> Any:
    class ForgivingCache(plain):
        """The cache only saves time, so whatever goes wrong with it is answered by compiling."""

        def load_overload(self, signature: Any, *more: Any, **options: Any) -> Any:
            try:
                found = super().load_overload(signature, *more, **options)
                # Two processes that save at once can give one file to two signatures.
                return found if found and found.signature.args == tuple(signature) else None
            except Exception:  # damage can surface as almost anything
                with suppress(Exception):
                    self.flush()  # so that the next save writes a sound index
                return None

        def save_overload(self, *arguments: Any, **options: Any) -> None:
            with suppress(Exception):
                super().save_overload(*arguments, **options)

    return ForgivingCache


@functools.cache
def cache_tag() -> str:
    """Return a digest of the processor and of the code of all kernels, without its prose.

    numba numbers the files of all processors in one series, so nodes that share a disk can
    overwrite each other's. It also watches only a function's own source file, so a changed
    callee would leave stale callers.
    """
    chosen = [getattr(numba.config, name, None) for name in ("CPU_NAME", "CPU_FEATURES")]
    host = [llvm.get_process_triple(), llvm.get_host_cpu_name()]
    with suppress(RuntimeError):  # some systems do not tell
        host.append(llvm.get_host_cpu_features().flatten())
    digest = hashlib.sha256(f"{chosen} {host}".encode())
    for source in sources():
        if b"_support.compiled" in source or b"@intrinsic" in source:
            digest.update(without_prose(source))
    return digest.hexdigest()[:10]


def without_prose(source: bytes) -> bytes:
    """Return formatted Python without its docstrings, comments and blank lines."""
    return b"\n".join(line for line in _PROSE.sub(b"", source).splitlines() if line.strip())
