"""Split LAMMPS input into its commands."""

import re
from collections.abc import Iterator

from ase_gap._support.errors import GAPError


def commands_in(text: str) -> Iterator[str]:
    """Yield each command. One goes on past a line that ends in & or is within triple quotes."""
    command = ""
    for line in text.splitlines():
        command += line
        if command.rstrip().endswith("&"):
            command = command.rstrip()[:-1] + " "
        elif command.count('"""') % 2:
            command += "\n"
        else:
            yield command
            command = ""
    if command.count('"""') % 2:
        raise GAPError(f"triple quotes are never closed in {command.splitlines()[0].strip()!r}.")
    yield command


def first_word(command: str) -> str:
    return "".join(command.split("#")[0].split()[:1])


def included_name(command: str) -> str | None:
    """Return the file that an ``include`` command names, once its variables are expanded."""
    match = re.fullmatch(r"""\s*include\s+(?:"([^"]+)"|'([^']+)'|([^\s#"']+))\s*(#.*)?""", command)
    return match and (match[1] or match[2] or match[3])


def has_jumps(text: str) -> bool:
    """Whether a script has loops, which only LAMMPS's own reader of files can follow."""
    return re.search(r"\bjump\b", text) is not None
