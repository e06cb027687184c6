"""An extended XYZ file to which frames are added so that a kill loses none."""

import io
import itertools
import os
import re
import time
from codecs import BOM_UTF8
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from ase import Atoms
from ase.parallel import world

from ase_gap._support.atomic import PathLike, naming
from ase_gap._support.errors import GAPError, warn
from ase_gap._support.locks import lock
from ase_gap.data.readers.frames import read_frames
from ase_gap.geometry.sameness import geometry_key

_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_IMPORTED = time.time()

_STAMP = "learnt_at"
#: By path, the stamp of the last frame that this process added to each journal, or found there.
_CAUGHT_UP: dict[Path, float] = {}


class Journal:
    """The ranks of an MPI job may share one, and then each frame is still written once.

    They agree through the file alone. A collective call would hang a job in which only some
    ranks learn.
    """

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path).resolve()
        self._unseen = 0  # where the frames that this process has not met begin
        try:
            self.path.open("ab").close()
        except OSError as error:
            raise GAPError(
                f"cannot write {path}: {error.strerror}. Choose another path."
            ) from error

    def recover(self, could_be_cut: Callable[[int, bytes], bool] | None = None) -> list[Atoms]:
        """Return the frames so far. One that a kill cut short is moved to a file beside it.

        Other damage is an error, and the file stays as it is. `could_be_cut` may tell the two apart
        by the last frame's count and header.
        """
        with naming(self.path), self.path.open("rb+") as stream:
            lock(stream)
            data = stream.read()
            if not all(word.isdigit() for word in data.removeprefix(BOM_UTF8).split(None, 1)[:1]):
                raise GAPError(
                    f"{self.path} is not plain extended XYZ, so nothing can be added to it. If it "
                    "holds your frames, save it as UTF-8 text."
                )
            ends = _frame_ends(data)
            tail = data[ends[-1] :].removeprefix(BOM_UTF8).lstrip().splitlines(keepends=True)
            if _lacks_only_its_newline(tail):
                stream.write(b"\n")
                stream.flush()
                ends.append(len(data) + 1)
            elif tail and _is_cut_short(tail, could_be_cut):
                aside = self.path.with_name(f"{self.path.name}.incomplete")
                with naming(aside), aside.open("ab") as kept:
                    kept.write(data[ends[-1] :] + b"\n")
                stream.truncate(ends[-1])
                data = data[: ends[-1]]
                warn(f"the last frame of {self.path} was cut short, and has been moved to {aside}.")
            frames = read_frames(self.path) if data.removeprefix(BOM_UTF8).strip() else []
        while frames and self._is_from_a_faster_rank(frames[-1]):
            frames.pop()
        self._unseen = ends[min(len(frames), len(ends) - 1)]
        return frames

    def append(self, atoms: Atoms) -> None:
        """Add a frame, unless another rank has just added the same structure."""
        import ase.io  # slow to import

        shared, text = _is_one_of_many_ranks(), io.StringIO()
        if shared:
            atoms.info[_STAMP] = time.time()
        ase.io.write(text, atoms, format="extxyz", parallel=False)
        data = text.getvalue().encode()
        with naming(self.path), self.path.open("ab+", buffering=0) as stream:
            lock(stream)
            stream.seek(self._unseen)
            if shared and (span := _span_of_same_structure(unseen := stream.read(), data)):
                data = unseen[span]
                self._unseen += span.stop
            else:
                _write_whole(stream, data)
                self._unseen = stream.tell()
        # Not the time now: a faster rank may have added frames that this one has yet to meet.
        if stamp := re.search(rf"\b{_STAMP}=(\S+)".encode(), data):
            _CAUGHT_UP[self.path] = float(stamp[1])

    def _is_from_a_faster_rank(self, frame: Atoms) -> bool:
        """Whether another rank has run ahead to a frame that this one is about to meet."""
        if _STAMP not in frame.info or not _is_one_of_many_ranks():
            return False
        return bool(frame.info[_STAMP] > _CAUGHT_UP.get(self.path, _process_start()))


def _span_of_same_structure(frames: bytes, frame: bytes) -> slice | None:
    """Return where the first of `frames` that has the atoms and cell of `frame` lies."""

    import ase.io  # slow to import

    def structure(text: bytes) -> bytes:
        atoms: Any = ase.io.read(
            io.StringIO(text.decode().strip()), format="extxyz", parallel=False
        )
        return geometry_key(atoms)

    wanted = structure(frame)
    spans = itertools.starmap(slice, itertools.pairwise(_frame_ends(frames)))
    return next((span for span in spans if structure(frames[span]) == wanted), None)


def _write_whole(stream: io.FileIO, data: bytes) -> None:
    before = stream.seek(0, os.SEEK_END)
    try:
        while data:
            data = data[stream.write(data) :]
    except BaseException:
        stream.truncate(before)
        raise
    os.fsync(stream.fileno())


def _lacks_only_its_newline(lines: list[bytes]) -> bool:
    """Whether these are all the lines of a frame, and its last number has all of its digits."""
    if len(lines) < 3 or len(lines) != int(lines[0]) + 2:
        return False
    width = sum(map(int, re.findall(rb":[RISL]:(\d+)", lines[1]))) or 4
    last, before = lines[-1].rstrip(), lines[-2].rstrip() if lines[3:] else b".00000000"
    decimals = [len(re.sub(rb".*?(\.\d*)?$", rb"\1", row, count=1)) for row in (last, before)]
    is_whole = decimals[0] >= decimals[1] if decimals[1] else len(last) >= len(before)
    return len(last.split()) == width and is_whole


def _is_cut_short(lines: list[bytes], could_be_cut: Callable[[int, bytes], bool] | None) -> bool:
    """Whether these lines are the start of one frame, and not a frame with too large a count."""
    if any(line.strip().isdigit() for line in lines[2:]):
        return False
    return not (could_be_cut and lines[2:]) or could_be_cut(int(lines[0]), lines[1])


def _frame_ends(data: bytes) -> list[int]:
    """Return 0, and then the position at which each whole frame ends."""
    lines, line, ends = data.splitlines(keepends=True), 0, [0]
    positions = [0, *itertools.accumulate(map(len, lines))]
    while line < len(lines):
        count = lines[line].removeprefix(BOM_UTF8).strip()  # an editor may have added that
        if count and not count.isdigit():
            return [*ends, len(data)]  # damage of another kind, which the reader will name
        line += int(count) + 2 if count else 1
        if line > len(lines) or not lines[line - 1].endswith((b"\n", b"\r")):
            break
        ends += [positions[line]] if count else []
    return ends


def _is_one_of_many_ranks() -> bool:
    return any(os.environ.get(name, "1") != "1" for name in _SIZE_VARIABLES) or world.size > 1


def _process_start() -> float:
    """Return when this process began, as `time.time` counts. Only Linux tells it exactly."""
    with suppress(OSError, AttributeError):
        ticks = int(Path("/proc/self/stat").read_text().rpartition(")")[2].split()[19])
        age = time.clock_gettime(time.CLOCK_BOOTTIME) - ticks / os.sysconf("SC_CLK_TCK")
        return time.time() - age
    return _IMPORTED - time.process_time()
