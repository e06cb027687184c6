"""The decorator behind every compiled kernel."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

from ase_gap._support.compiled.cache import cache_tag, enable_caching

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered and fused, but NaN and infinity keep their meaning.
OPTIONS: dict[str, Any] = {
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
    function.__qualname__ += f"_{cache_tag()}"  # numba names its cache files after this
    kernel = numba.njit(**OPTIONS | options)(function)
    enable_caching(kernel)
    return kernel
