"""The decorator behind every compiled kernel."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered and fused, but NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc"},
}


def compiled(function: Function) -> Function:
    """Compile `function` on first use, for this processor, and cache it on disk if possible."""
    return _jit(function)


def compiled_as_written(function: Function) -> Function:
    """Like `compiled`, where the order of a sum matters."""
    return _jit(function, fastmath=False)


def inlined(function: Function) -> Function:
    """Like `compiled`, for a helper in an inner loop: it is merged into its callers."""
    return _jit(function, forceinline=True)


def _jit(function: Any, **options: Any) -> Any:
    # numba watches only a function's own file, and names its cache after the function. With
    # a digest of all kernel sources in that name, a changed callee cannot leave stale callers.
    function.__qualname__ += f"_{_source_digest()}"
    try:
        return numba.njit(cache=True, **_OPTIONS | options)(function)
    except RuntimeError:  # no cache directory is writable
        return numba.njit(**_OPTIONS | options)(function)


@functools.cache
def _source_digest() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source = path.read_bytes()
        if b"@compiled" in source or b"@inlined" in source:
            digest.update(source)
    return digest.hexdigest()[:10]
