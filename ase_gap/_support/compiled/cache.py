"""numba's cache of compiled code, made safe for full, damaged and shared disks."""

import functools
import hashlib
from contextlib import suppress
from typing import Any

from llvmlite import binding as llvm
from numba.core import config
from numba.core.caching import FunctionCache
from numba.core.codegen import get_host_cpu_features

from ase_gap._support.sources import sources


class ForgivingCache(FunctionCache):
    """The cache only saves time, so whatever goes wrong with it is answered by compiling."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            found = super().load_overload(sig, target_context)
        except Exception:  # damage can surface as almost anything
            with suppress(OSError):
                self.flush()  # so that the next save writes a sound index
            return None
        # Two processes that save at once can give one file to two signatures.
        return found if found is not None and found.signature.args == tuple(sig) else None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


@functools.cache
def cache_tag() -> str:
    """Return a digest of the processor and of the source of all kernels.

    numba numbers the files of all processors in one series, so nodes that share a disk can
    overwrite each other's. It also watches only a function's own source file, so a changed
    callee would leave stale callers.
    """
    name = config.CPU_NAME or llvm.get_host_cpu_name()  # type: ignore[attr-defined]
    features = config.CPU_FEATURES  # type: ignore[attr-defined]
    features = get_host_cpu_features() if features is None else features
    digest = hashlib.sha256(f"{llvm.get_process_triple()} {name} {features}".encode())
    for source in sources():
        if b"@compiled" in source or b"@inlined" in source:
            digest.update(source)
    return digest.hexdigest()[:10]
