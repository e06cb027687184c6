"""The folder beside the model, which holds all that a run has asked and learnt."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ase import Atoms

from ase_gap._support.atomic import PathLike, replacing
from ase_gap._support.errors import GAPError
from ase_gap._support.locks import is_taken_by_another
from ase_gap.data.clean_frames import write_xyz
from ase_gap.data.frame_keys import LEARN_CALL
from ase_gap.data.readers.frames import read_frames
from ase_gap.learning.journal import Journal

#: Keys in a frame's info: the number of its call and of its round, and why that call failed.
CALL, ROUND, FAILURE = LEARN_CALL, "learn_round", "failure"
#: For a call that is kept out of the fits, the key of the start that it checks.
CHECK_OF = "learn_check_of"
REPLACED = "replaced.xyz"
_VERSION, _LONGEST_REASON = 1, 300


class Folder:
    """Each change is on disk before the next begins, so a kill at any moment loses no answer.

    A round is written whole before its first call. What is `waiting` is then whatever has been
    asked and has not yet been recorded as labelled or as failed.

    Attributes
    ----------
    asked : the structures of all rounds, in the order of their calls.
    labelled : the sound answers and the user's own data.
    failed : by the number of its call, each structure that gave no sound answer.
    replaced : the labelled frames that gave way to later outputs.
    notes : JSON data, which `save_notes` writes. Among them, "asked_for" and "learnt_for" are the
        `Scope.conditions` of the latest call and of the latest model, "seeded" counts the starts
        that have had their seeds, "runs" identifies the trajectories given so far, and "idle" lists
        the rounds that taught the model nothing.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.notes: dict[str, Any] = {"version": _VERSION}
        if (notes := path / "notes.json").exists():
            self.notes = _read_notes(notes)
        self.save_notes()
        self.asked = [atoms for file in self._round_files() for atoms in read_frames(file)]
        self.reread()
        failures = self._recovered("failed.xyz")
        self.replaced = self._recovered(REPLACED) if (path / REPLACED).exists() else []
        self.failed = {atoms.info[CALL]: atoms for atoms in failures}
        for atoms in self.labelled:  # a kill came while it was moved, so it is judged again
            self.failed.pop(atoms.info.get(CALL), None)

    @staticmethod
    def path_for(model: PathLike) -> Path:
        return Path(model).with_name(f"{Path(model).stem}-learning")

    @classmethod
    @contextmanager
    def beside(cls, model: PathLike) -> Iterator["Folder"]:
        """Open the folder of a model, or make it, and keep other runs out of it meanwhile."""
        path = cls.path_for(model)
        is_ours = (path / ".lock").exists() or (path / "notes.json").exists()
        if not is_ours and (path.is_file() or any(path.glob("*"))):
            raise GAPError(f"{path} is in the way. Move it, or give the model another name.")
        path.mkdir(exist_ok=True)
        with (path / ".lock").open("w") as held:
            if is_taken_by_another(held):
                raise GAPError(
                    f"another process is learning in {path}. Let it end. Under MPI, run one "
                    "process, and let the calculator launch its own ranks."
                )
            yield cls(path)

    @property
    def n_rounds(self) -> int:
        return int(self.asked[-1].info[ROUND]) if self.asked else 0

    @property
    def answered(self) -> list[Atoms]:
        """The labelled frames that came from calls."""
        return [atoms for atoms in self.labelled if CALL in atoms.info]

    @property
    def training(self) -> list[Atoms]:
        """The labelled frames that are fitted."""
        return [atoms for atoms in self.labelled if CHECK_OF not in atoms.info]

    @property
    def n_calls(self) -> int:
        return len(self.answered) + len(self.failed)

    @property
    def waiting(self) -> list[Atoms]:
        done = {atoms.info[CALL] for atoms in self.answered} | self.failed.keys()
        return [atoms for atoms in self.asked if atoms.info[CALL] not in done]

    def reread(self) -> None:
        """Take the labels as the file has rounded them, so that a resumed run fits the same."""
        self.labelled = self._recovered("labelled.xyz")

    def _recovered(self, name: str) -> list[Atoms]:
        def could_be_cut(count: int, header: bytes) -> bool:
            """Tell a frame that a kill cut short from one that an edit gave a wrong count."""
            call = re.search(rf"\b{CALL}=(\d+)".encode(), header)
            sizes = (len(one) for one in self.asked if call and one.info[CALL] == int(call[1]))
            return count in sizes or (not call and name == REPLACED)  # data are written whole

        return Journal(self.path / name).recover(could_be_cut)

    def save_notes(self) -> None:
        with replacing(self.path / "notes.json") as scratch:
            scratch.write_text(json.dumps(self.notes, indent=1))

    def add_round(self, structures: Sequence[Atoms]) -> None:
        """Number the structures and write them. Calls get them as the file has rounded them."""
        number = self.n_rounds + 1
        for call, atoms in enumerate(structures, start=len(self.asked) + 1):
            atoms.info |= {ROUND: number, CALL: call}
        write_xyz(file := self.path / f"round_{number:03d}.xyz", structures)
        self.asked += read_frames(file)

    def add_answer(self, frame: Atoms) -> None:
        Journal(self.path / "labelled.xyz").append(frame)
        self.labelled.append(frame)
        if (failed := self.failed.pop(frame.info[CALL], None)) is not None:
            if failed.calc is not None:
                self._set_aside(failed)
            write_xyz(self.path / "failed.xyz", self.failed.values())

    def replace(self, old: Atoms, new: Atoms) -> None:
        """Set a frame aside. If it is among the labelled ones, the new one takes its place."""
        self._set_aside(old)
        self.labelled = [new if atoms is old else atoms for atoms in self.labelled]
        write_xyz(self.path / "labelled.xyz", self.labelled)

    def _set_aside(self, frame: Atoms) -> None:
        Journal(self.path / REPLACED).append(frame)
        self.replaced.append(frame)

    def add_data(self, frames: Iterable[Atoms]) -> None:
        """Keep labelled frames that no call asked for."""
        write_xyz(self.path / "labelled.xyz", labelled := [*self.labelled, *frames])
        self.labelled = labelled

    def add_failure(self, frame: Atoms, reason: str) -> None:
        """Record a call as failed, with any labels that it gave, and fit it no longer."""
        # Extended XYZ has no sure way to quote these characters.
        frame.info[FAILURE] = " ".join(re.sub(r'["\\]', "'", reason).split())[:_LONGEST_REASON]
        Journal(self.path / "failed.xyz").append(frame)
        self.failed[call := frame.info[CALL]] = frame
        kept = [atoms for atoms in self.labelled if atoms.info.get(CALL) != call]
        if len(kept) < len(self.labelled):
            write_xyz(self.path / "labelled.xyz", kept)
            self.labelled = kept

    def forget_failures(self) -> None:
        """Let the failed calls be made again."""
        write_xyz(self.path / "failed.xyz", [])
        self.failed = {}

    def offer(self, structures: Sequence[Atoms]) -> None:
        """Make `to_label.xyz` hold these structures. With none, there is no such file."""
        if structures:
            write_xyz(self.path / "to_label.xyz", structures)
        else:
            (self.path / "to_label.xyz").unlink(missing_ok=True)

    def _round_files(self) -> list[Path]:
        files = sorted(self.path.glob("round_[0-9][0-9][0-9].xyz"))
        for number, file in enumerate(files, start=1):
            if file.name != (expected := f"round_{number:03d}.xyz"):
                raise GAPError(
                    f"{self.path / expected} is missing. Put it back, or begin a model of another "
                    f"name from {self.path / 'labelled.xyz'}."
                )
        return files


def _read_notes(path: Path) -> dict[str, Any]:
    try:
        notes = json.loads(path.read_bytes())
        is_newer = notes["version"] > _VERSION
    except (ValueError, KeyError, TypeError):
        raise GAPError(f"{path} is damaged. Delete it, which loses no label.") from None
    if is_newer:
        raise GAPError(f"{path} was written by a newer ase_gap. Upgrade ase_gap.")
    return dict(notes)
