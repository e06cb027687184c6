"""The package's own source text, by which one copy of it is told from another."""

import functools
import hashlib
from pathlib import Path


@functools.cache
def sources() -> list[bytes]:
    """Return every module as it was when first asked for, which is during the import."""
    paths = sorted(Path(__file__).parents[1].rglob("*.py"))
    return [path.read_bytes().replace(b"\r\n", b"\n") for path in paths]


@functools.cache
def source_digest() -> str:
    return hashlib.sha256(b"".join(sources())).hexdigest()[:10]
