"""The outputs of VASP and Quantum ESPRESSO. ASE parses them, once we have picked the true steps."""

import io
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ase import Atoms

from ase_gap._support.errors import GAPError, warn
from ase_gap._support.text import lines_of
from ase_gap.data.readers import dft_steps
from ase_gap.data.readers.options import UNCONVERGED, ReadOptions


class Output(NamedTuple):
    """ASE's name for a DFT program's output, what picks its steps, and its landmarks."""

    ase_name: str
    pick_steps: Callable[[list[str]], dft_steps.Steps]
    opens_frame: str
    closes_frame: str  # as far as ASE would not notice that it is missing
    ends_run: str

    def frames(self, name: str, options: ReadOptions) -> Iterator[Atoms]:
        """Yield the frames, and refuse a run whose last one is torn."""
        lines = list(lines_of(name))
        finished, labels = any(self.ends_run in line for line in lines), list[int]()
        # A last line with no end may stop within a number, which ASE would take as it is.
        whole = [line for line in lines if line[-1:] == "\n" or self.ends_run in line]
        steps = self.pick_steps(whole)
        lines[: len(whole)] = steps.lines
        try:
            for atoms in self._parsed(name, steps):
                if reason := steps.unconverged.get(len(labels)):
                    atoms.info[UNCONVERGED] = reason
                labels.append(_whole_labels(atoms))
                yield atoms
        except Exception as error:
            if not finished:  # which is the likely cause
                self._check_frames(lines, len(labels))
            raise GAPError(
                f"frame {len(labels)}: a part of this {self.ase_name} file is missing or damaged, "
                "perhaps by a number printed as *****. Repeat the step, or remove it from the file."
            ) from error
        torn = not finished and bool(labels) and labels[-1] < max([1, *labels[-2:-1]])
        self._check_frames(lines, len(labels) - torn)
        if torn or not labels:  # ASE offers the starting structure of a run in which no step began
            cause = steps.note or "the run stopped before its first step"
            raise GAPError(f"{cause}, and there is no frame to read. Leave the file out.")
        if steps.note:
            warn(f"{name}: {steps.note}, and only the other {len(labels)} frames are read.")
        if not finished:
            warn(f"{name}: the run did not finish. Its {len(labels)} frames so far are read.")

    def _parsed(self, name: str, steps: dft_steps.Steps) -> Iterator[Atoms]:
        import ase.io  # slow to import

        if steps.note and not any(self.opens_frame in line for line in steps.lines):
            return
        text = io.StringIO("".join(steps.lines))
        text.name = name  # ASE looks beside it for constraints
        yield from ase.io.iread(text, ":", format=self.ase_name, parallel=False)

    def _check_frames(self, lines: list[str], count: int) -> None:
        begun = [number for number, line in enumerate(lines, start=1) if self.opens_frame in line]
        if len(begun) > (whole := min(count, sum(self.closes_frame in line for line in lines))):
            raise GAPError(
                f"frame {whole}: line {begun[-1]}: {len(begun)} frames begin, but only {whole} can "
                "be read whole. Finish the run, or remove its last step from the file."
            )


VASPRUN = Output("vasp-xml", dft_steps.of_vasprun, "<calculation>", "</calculation>", "</modeling>")
OUTCAR = Output(
    "vasp-out", dft_steps.of_outcar, "TOTAL-FORCE", "TOTAL-FORCE", "General timing and accounting"
)
ESPRESSO = Output(
    "espresso-out", dft_steps.of_espresso, dft_steps.TOTAL, dft_steps.TOTAL, "JOB DONE"
)


def _whole_labels(atoms: Atoms) -> int:
    """Count a frame's energy, forces and stress. Forces on only some atoms spoil it: -1."""
    results = getattr(atoms.calc, "results", {})
    if len(results.get("forces", atoms)) != len(atoms):
        return -1
    return sum(name in results for name in ("energy", "forces", "stress"))
