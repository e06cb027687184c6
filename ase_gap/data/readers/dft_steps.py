"""Which steps of a DFT run are labels, and which of those did not converge."""

import re
from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

from ase_gap._support.errors import abridge
from ase_gap._support.text import NUMBER, as_python_spells

#: How Espresso marks the energy of a converged cycle.
TOTAL = "!    total energy"
#: Any of these would make ASE take a step of Espresso's for a frame.
_OTHER_RESULTS = "End of self-consistent calculation", "Magnetic moment per site"
_SCF_THRESHOLD = r"(?<!force )(?<!energy )(?<!press )convergence threshold\s*="
_PREDICTED = "{} steps are predictions of VASP's own potential, not DFT"


class Steps(NamedTuple):
    """A run's output, with all that is no label made blank so that lines keep their numbers.

    Attributes
    ----------
    unconverged : by the index of a frame, how its calculation fell short.
    note : a clause on the steps that give no frame, if there are any.
    """

    lines: list[str]
    unconverged: dict[int, str]
    note: str = ""


def _numbers(pattern: str, lines: Iterable[str]) -> list[float]:
    """Return the number after the pattern in each line that has both."""
    search = re.compile(pattern + r"\s*" + NUMBER, re.IGNORECASE).search
    return [float(as_python_spells(match)) for match in map(search, lines) if match]


def _holding(lines: list[str], phrase: str) -> list[int]:
    return [index for index, line in enumerate(lines) if phrase in line]


class _Limits(NamedTuple):
    """VASP's NELM and EDIFF. Each is the first of its name, since later ones are for GW."""

    nelm: list[float]
    ediff: list[float]

    def shortfall(self, iterations: int, changes: list[float]) -> str:
        """Say so if a step used all its iterations, and its energy was still changing."""
        settled = changes and self.ediff and abs(changes[-1]) < self.ediff[0]
        if self.nelm and iterations >= self.nelm[0] and not settled:
            return f"stopped at NELM = {self.nelm[0]:g}"
        return ""


def of_vasprun(lines: list[str]) -> Steps:
    """A step with no electronic iterations was predicted by VASP's own potential."""
    starts, ends = _holding(lines, "<calculation>"), _holding(lines, "</calculation>")
    head = lines[: starts[0]] if starts else []
    limits = _Limits(_numbers('name="NELM"\\s*>', head), _numbers('name="EDIFF"\\s*>', head))
    kept, reasons, predicted = list(lines), [], 0
    for start, end in zip(starts, ends, strict=False):
        cycles = "".join(lines[start : end + 1]).split("<scstep>")[1:]
        if not cycles and start < end:
            kept[start : end + 1], predicted = ["\n"] * (end + 1 - start), predicted + 1
            continue
        energies = _numbers('name="e_fr_energy"\\s*>', cycles[-2:])
        reasons.append(limits.shortfall(len(cycles), [b - a for a, b in pairwise(energies)]))
    return Steps(kept, dict(enumerate(reasons)), _PREDICTED.format(predicted) * bool(predicted))


def of_outcar(lines: list[str]) -> Steps:
    """VASP 5 prints "EDIFF is reached" regardless, so the iterations are counted."""
    kept, predicted = _without_predictions(lines)
    ends = _holding(kept, "FREE ENERGIE OF THE ION-ELECTRON SYSTEM")
    head = kept[: ends[0]] if ends else []
    limits = _Limits(_numbers(r"\bNELM\s*=", head), _numbers(r"\bEDIFF\s*=", head))
    reasons = []
    for step in (kept[start:end] for start, end in pairwise([0, *ends])):
        cycles = [line for line in step if "Iteration" in line]
        iterations = max([len(cycles), *map(int, _numbers(r"Iteration[^(]*\(", cycles))])
        changes = _numbers(r"order\) *:", (line for line in step if "total energy-change" in line))
        admitted = "stopped at NELM" * bool(_holding(step, "EDIFF was not reached"))
        reasons.append(limits.shortfall(iterations, changes) or admitted)
    return Steps(kept, dict(enumerate(reasons)), _PREDICTED.format(predicted) * bool(predicted))


def _without_predictions(lines: list[str]) -> tuple[list[str], int]:
    """Blank the blocks of on-the-fly learning, and count the steps that have nothing else."""
    kept, inside, with_dft, predicted = [], False, False, 0
    for line in lines:
        if "ML FORCE on cell" in line or ("TOTAL-FORCE" in line and "(ML)" in line):
            inside = True
        elif "Iteration" in line or "FORCE on cell" in line or "TOTAL-FORCE" in line:
            inside, with_dft = False, True
        kept.append("\n" if inside or "ML FREE ENERGIE" in line or "ML energy" in line else line)
        if "ML TOTEN" in line:
            inside, with_dft, predicted = False, False, predicted + (not with_dft)
    return kept, predicted


def of_espresso(lines: list[str]) -> Steps:
    """Of a step's energies, as with hybrid functionals, the last before its forces holds."""
    kept, reasons, failed, threshold = list(lines), [], [], list[float]()
    starts = sorted(_holding(lines, "Program PWSCF") + _holding(lines, "ATOMIC_POSITIONS"))
    for start, end in pairwise([*starts, len(lines)]):
        step = lines[start:end]
        totals = [
            index for index, line in enumerate(step) if re.match(r"\s*!+\s+total energy", line)
        ]
        stop = min(_holding(step, "Forces acting on atoms"), default=len(step))
        gave_up = [index for index in _holding(step, "convergence NOT achieved") if index < stop]
        threshold = _numbers(_SCF_THRESHOLD, step[:stop])[:1] or threshold
        for index in totals:
            kept[start + index] = "\n"
        if not (totals := [index for index in totals if index < stop]):
            failed += [start + index + 1 for index in gave_up[:1]]
            for phrase in _OTHER_RESULTS if gave_up else ():
                for index in _holding(step, phrase):
                    kept[start + index] = "\n"
            continue
        kept[start + totals[-1]] = re.sub(r"\s*!+\s+total energy", TOTAL, step[totals[-1]])
        error = _numbers(r"estimated scf accuracy\s*<", step[totals[-1] : totals[-1] + 4])
        # With scf_must_converge off, it reports success regardless. The error has 8 decimals.
        if gave_up or (error and threshold and error[0] > threshold[0] + 1e-8):
            reasons.append("stopped at electron_maxstep")
        else:
            refining = _holding(step[totals[-1] : stop], "EXX: now go back")
            reasons.append("stopped within the loop over exact exchange" * bool(refining))
    note = f"the calculation at line {abridge(failed)} did not converge and has no energy"
    return Steps(kept, dict(enumerate(reasons)), note * bool(failed))
