"""Advisory locks on files, which the system lifts when their process dies."""

import sys
from typing import IO, Any


def lock(stream: IO[Any], *, wait: bool = True) -> bool:
    """Lock a file until `stream` is closed, and return whether that succeeded.

    It fails where the file system has no locks or, unless told to wait, if another holds one.
    """
    if sys.platform == "win32":
        return False
    import fcntl

    try:
        fcntl.flock(stream, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except OSError:
        return False
    return True
