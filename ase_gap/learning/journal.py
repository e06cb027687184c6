"""An extended XYZ file to which frames are added so that a kill loses none."""

import io
import os
from pathlib import Path

from ase import Atoms

from ase_gap.errors import GAPError, warn
from ase_gap.io.frames import read_frames
from ase_gap.storage.atomic import PathLike


class Journal:
    def __init__(self, path: PathLike) -> None:
        self.path = Path(path).resolve()
        try:
            self.path.open("ab").close()
        except OSError as error:
            raise GAPError(
                f"cannot write {path}: {error.strerror}. Choose another path."
            ) from error

    def recover(self) -> list[Atoms]:
        """Return the frames so far. One that a kill cut short is moved to a file beside it."""
        data = self.path.read_bytes()
        if data.strip() and not data.split(maxsplit=1)[0].isdigit():
            raise GAPError(f"{self.path} is not plain extended XYZ, so nothing can be added to it.")
        whole = _length_of_whole_frames(data)
        if data[whole:].strip():
            aside = self.path.with_name(f"{self.path.name}.incomplete")
            with aside.open("ab") as stream:
                stream.write(data[whole:] + b"\n")
            os.truncate(self.path, whole)
            warn(f"the last frame of {self.path} was cut short, and has been moved to {aside}.")
        return read_frames(self.path) if data[:whole].strip() else []

    def append(self, atoms: Atoms) -> None:
        import ase.io  # slow to import

        text = io.StringIO()
        ase.io.write(text, atoms, format="extxyz", parallel=False)
        with self.path.open("ab", buffering=0) as stream:
            before, data = stream.tell(), text.getvalue().encode()
            try:
                while data:
                    data = data[stream.write(data) :]
            except BaseException:
                stream.truncate(before)
                raise
            os.fsync(stream.fileno())


def _length_of_whole_frames(data: bytes) -> int:
    lines, line = data.splitlines(keepends=True), 0
    while line < len(lines):
        count = lines[line].strip()
        if count and not count.isdigit():
            return len(data)  # damage of another kind, which the reader will name
        end = line + (int(count) + 2 if count else 1)
        if end > len(lines) or not lines[end - 1].endswith(b"\n"):
            break
        line = end
    return sum(map(len, lines[:line]))
