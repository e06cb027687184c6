"""The outputs of VASP and Quantum ESPRESSO. ASE parses them, once we have picked the true steps."""

import io
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from ase import Atoms, units

from ase_gap._support.errors import GAPError, warn
from ase_gap._support.text import lines_of
from ase_gap.data.readers import dft_steps
from ase_gap.data.readers.options import UNCONVERGED, ReadOptions


class Output(NamedTuple):
    """ASE's name for a DFT program's output, what picks its steps, and its landmarks.

    `extras` matches what leads ASE to bands, moments and the like, which are no labels.
    """

    ase_name: str
    pick_steps: Callable[[list[str]], dft_steps.Steps]
    opens_frame: str
    closes_frame: str  # as far as ASE would not notice that it is missing
    ends_run: str
    extras: str

    def frames(self, name: str, options: ReadOptions) -> Iterator[Atoms]:
        """Yield the frames, and refuse a run whose last one is torn."""
        lines = list(lines_of(name))
        finished, labels = any(self.ends_run in line for line in lines), list[int]()
        # A last line with no end may stop within a number, which ASE would take as it is.
        whole = [line for line in lines if line[-1:] == "\n" or self.ends_run in line]
        steps = self.pick_steps(whole)
        lines[: len(whole)], lost_stress = steps.lines, False
        try:
            for atoms in self._parsed(name, steps):
                if reason := steps.unconverged.get(len(labels)):
                    atoms.info[UNCONVERGED] = reason
                labels.append(_whole_labels(atoms))
                lost_stress |= _correct(atoms, steps, len(labels) - 1)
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
        if lost_stress:
            warn(f"{name}: its stresses are left out, since {steps.stress_fault}. Use ISIF = 2.")
        if not finished:
            warn(f"{name}: the run did not finish. Its {len(labels)} frames so far are read.")

    def _parsed(self, name: str, steps: dft_steps.Steps) -> Iterator[Atoms]:
        """Yield ASE's frames. From any at which it fails, it tries again without the extras."""
        if steps.note and not any(self.opens_frame in line for line in steps.lines):
            return
        done, text = 0, "".join(steps.lines)
        with suppress(Exception):
            for atoms in self._read(name, text):
                yield atoms
                done += 1
            return
        yield from islice(self._read(name, re.sub(self.extras, "", text)), done, None)

    def _read(self, name: str, text: str) -> Iterator[Atoms]:
        import ase.io.vasp  # slow to import

        stream = io.StringIO(text)
        stream.name = name  # ASE looks beside it for constraints
        if self.ase_name == "vasp-out":  # else all is read at once, and no fault has its frame
            return ase.io.vasp.iread_vasp_out(stream, slice(None))
        return ase.io.iread(stream, ":", format=self.ase_name, parallel=False)

    def _check_frames(self, lines: list[str], count: int) -> None:
        begun = [number for number, line in enumerate(lines, start=1) if self.opens_frame in line]
        if len(begun) > (whole := min(count, sum(self.closes_frame in line for line in lines))):
            raise GAPError(
                f"frame {whole}: line {begun[-1]}: {len(begun)} frames begin, but only {whole} can "
                "be read whole. Finish the run, or remove its last step from the file."
            )


VASPRUN = Output(
    ase_name="vasp-xml",
    pick_steps=dft_steps.of_vasprun,
    opens_frame="<calculation>",
    closes_frame="</calculation>",
    ends_run="</modeling>",
    extras=r"(?s)<(projected|eigenvalues|dos|dipole)>.*?</\1>",
)
OUTCAR = Output(
    ase_name="vasp-out",
    pick_steps=dft_steps.of_outcar,
    opens_frame="TOTAL-FORCE",
    closes_frame="TOTAL-FORCE",
    ends_run="General timing and accounting",
    extras=r"spin component|E-fermi|number of electron|magnetization \(x\)|NKPTS",
)
ESPRESSO = Output(
    ase_name="espresso-out",
    pick_steps=dft_steps.of_espresso,
    opens_frame=dft_steps.TOTAL,
    closes_frame=dft_steps.TOTAL,
    ends_run="JOB DONE",
    extras=r"End of (self-consistent|band structure) calculation|number of k points=|Debye|"
    r"Magnetic moment per site|the Fermi energy is|highest occupied",
)


def _correct(atoms: Atoms, steps: dft_steps.Steps, index: int) -> bool:
    """Take PV from a frame's energies, and drop a stress that is wrong. Say if one was dropped."""
    results = getattr(atoms.calc, "results", {})
    for pressure in steps.pressures[index : index + 1]:
        for name in results.keys() & {"energy", "free_energy"}:
            results[name] -= 0.1 * units.GPa * pressure * atoms.get_volume()
    return bool(steps.stress_fault) and results.pop("stress", None) is not None


def _whole_labels(atoms: Atoms) -> int:
    """Count a frame's energy, forces and stress. Forces on only some atoms spoil it: -1."""
    results = getattr(atoms.calc, "results", {})
    if len(results.get("forces", atoms)) != len(atoms):
        return -1
    return sum(name in results for name in ("energy", "forces", "stress"))
