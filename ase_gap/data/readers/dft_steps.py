"""Which steps of a DFT run are labels, and which of those did not converge."""

import re
from collections.abc import Iterable, Sequence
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
_NO_GROUND_STATE = "{} steps have no energy or forces, as in a GW or optical calculation"
_UNPRINTED = "with NWRITE = 0 there are no positions or forces for {} steps"
_ENERGY = "FREE ENERGIE OF THE ION-ELECTRON SYSTEM"
_ENERGY_LINES = 5


class Steps(NamedTuple):
    """A run's output, with all that is no label made blank so that lines keep their numbers.

    Attributes
    ----------
    unconverged : by the index of a frame, how its calculation fell short.
    note : a clause on the steps that give no frame, if there are any.
    stress_fault : why the stresses are no labels, if they are not.
    pressures : for each frame, the P in kbar of any PV that its energy includes.
    """

    lines: list[str]
    unconverged: dict[int, str]
    note: str = ""
    stress_fault: str = ""
    pressures: Sequence[float] = ()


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


def _notes(counts: dict[str, int]) -> str:
    return ", and ".join(note.format(count) for note, count in counts.items() if count)


def stress_fault_of(isif: Sequence[float]) -> str:
    """Say what is wrong with VASP's stress under the last of these ISIFs, if anything is."""
    return "with ISIF = 1 VASP gets only its trace right" * (list(isif[-1:]) == [1])


def of_vasprun(lines: list[str]) -> Steps:
    """A step with forces but no electronic iterations was predicted by VASP's own potential."""
    starts, ends = _holding(lines, "<calculation>"), _holding(lines, "</calculation>")
    head = lines[: starts[0]] if starts else []
    limits = _Limits(_numbers('name="NELM"\\s*>', head), _numbers('name="EDIFF"\\s*>', head))
    pressure = sum(_numbers('name="PSTRESS"\\s*>', head)[-1:])
    kept = [*map(_mended_setting, head), *lines[len(head) :]]
    reasons, pressures, skipped = [], [], dict.fromkeys((_PREDICTED, _NO_GROUND_STATE), 0)
    for start, end in zip(starts, ends, strict=False):
        cycles = (text := "".join(lines[start : end + 1])).split("<scstep>")[1:]
        if not cycles and start < end:
            kept[start : end + 1] = ["\n"] * (end + 1 - start)
            skipped[_PREDICTED if 'name="forces"' in text else _NO_GROUND_STATE] += 1
            continue
        energies = _numbers('name="e_fr_energy"\\s*>', cycles[-2:])
        reasons.append(limits.shortfall(len(cycles), [b - a for a, b in pairwise(energies)]))
        # The step's energy is an enthalpy, unless it is simply that of its last iteration.
        last = _numbers('name="e_fr_energy"\\s*>', text.split("</scstep>")[-1:])
        pressures.append(0.0 if last == energies[-1:] else pressure)
    fault = stress_fault_of(_numbers('name="ISIF"\\s*>', head))
    return Steps(kept, dict(enumerate(reasons)), _notes(skipped), fault, pressures)


def _mended_setting(line: str) -> str:
    """Hide PSTRESS, which only some releases of ASE heed, and mend the names that VASP cuts."""
    line = re.sub(r'<i[^>]*name="PSTRESS"[^>]*>[^<]*</i>', "", line)
    return line.replace("<c>r </c>", "<c>Zr</c>").replace("<c>X </c>", "<c>Xe</c>")


def of_outcar(lines: list[str]) -> Steps:
    """VASP 5 prints "EDIFF is reached" regardless, so the iterations are counted."""
    kept, predicted = _without_predictions(lines)
    _mend_force_tables(kept)
    ends = _holding(kept, _ENERGY)
    head = kept[: ends[0]] if ends else []
    limits = _Limits(_numbers(r"\bNELM\s*=", head), _numbers(r"\bEDIFF\s*=", head))
    reasons, unprinted, is_terse = [], 0, _numbers(r"\bNWRITE\s*=", head)[-1:] == [0]
    for start, end in pairwise([0, *ends]):
        step = kept[start:end]
        if is_terse and not _holding(step, "TOTAL-FORCE"):
            for index in (end, *(start + offset for offset in _holding(step, "in kB "))):
                kept[index] = "\n"
            unprinted += 1
            continue
        cycles = [line for line in step if "Iteration" in line]
        iterations = max([len(cycles), *map(int, _numbers(r"Iteration[^(]*\(", cycles))])
        changes = _numbers(r"order\) *:", (line for line in step if "total energy-change" in line))
        admitted = "stopped at NELM" * bool(_holding(step, "EDIFF was not reached"))
        reasons.append(limits.shortfall(iterations, changes) or admitted)
    note = _notes({_PREDICTED: predicted, _UNPRINTED: unprinted})
    fault = stress_fault_of(_numbers(r"\bISIF\s*=", head))
    return Steps(kept, dict(enumerate(reasons)), note, fault)


def _mend_force_tables(lines: list[str]) -> None:
    """Bring the tables of forces to the form and the place in which ASE expects them."""
    tables, energies = _holding(lines, "TOTAL-FORCE"), _holding(lines, _ENERGY)
    # VASP 4 prints each energy before its forces.
    early = len(tables) == len(energies) and all(map(int.__lt__, energies, tables))
    for number, table in enumerate(tables):
        rules = (n for n in range(table + 2, len(lines)) if lines[n].lstrip().startswith("--"))
        end = next(rules, table)
        if "w/o" in lines[table].partition("TOTAL-FORCE")[2]:  # a column without dispersion
            rows = (line.replace("|", " ").split()[:6] for line in lines[table + 2 : end])
            lines[table + 2 : end] = [" ".join(row) + "\n" for row in rows]
            lines[table] = f" POSITION{'TOTAL-FORCE':>50}\n"
        if early and end > table:
            block = lines[energies[number] : end + 1]
            lines[energies[number] : end + 1] = block[_ENERGY_LINES:] + block[:_ENERGY_LINES]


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
