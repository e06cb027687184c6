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


def is_taken_by_another(stream: IO[Any]) -> bool:
    """Take a lock that child processes do not inherit, and tell if another process has it."""
    if sys.platform == "win32":
        return False
    import fcntl

    try:
        fcntl.lockf(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError | PermissionError)  # else there are no locks here
    return False
