"""CP2K's files: small ones of our own, and those of the real program where it is installed."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from ase import units
from ase.calculators.lj import LennardJones
from ase.data import atomic_masses

from ase_gap import GAPError, GAPWarning, read_frames
from ase_gap.data.labels import read_examples
from tests.support import assert_close

PULLED = [(0.01, 0.02, 0.03), (-0.01, -0.02, -0.03)]
SPEED = 4e-4  # Bohr in an atomic unit of time, which is 2187.69126 km/s
#: Of two atoms of iron that move along x, in J.
KINETIC = atomic_masses[26] * 1.66053907e-27 * (SPEED * 2.18769126e6) ** 2


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_vectors(role, steps, rows, md=True):
    with open(f"w-{role}-1.xyz", "w") as stream:
        for index, step in enumerate(steps):
            time = f" time = {step / 2}," * md
            print(f"2\n i = {step},{time} E = {-1 - index / 100}", file=stream)
            for name, row in zip(("Fe1", "Fe_up"), rows, strict=True):
                print(name, *row, file=stream)


def write_table(suffix, heading, steps, values):
    rows = (
        f"{step} 0.5 {' '.join(map(str, np.ravel(value * np.eye(3))))}\n"
        for step, value in zip(steps, values, strict=True)
    )
    Path(f"w-1.{suffix}").write_text(f"# Step Time [fs] {heading}\n" + "".join(rows))


def write_run(steps, md=False, unit="bar", forces=PULLED):
    write_vectors("pos", steps, [(0, 0, 0), (2, 0, 0)], md)
    write_vectors("frc", steps, forces, md)
    write_table("cell", "Ax [Angstrom]", steps, 10 + np.arange(len(steps)))
    write_table("stress", f"xx [{unit}]", steps, 1 + np.arange(len(steps)))


def pressures(frames):
    return [-atoms.get_stress()[0] / units.GPa for atoms in frames]


def test_the_kinetic_pressure_is_removed_or_the_stress_is_left_out():
    write_run([0], md=True, unit="GPa")
    with pytest.warns(GAPWarning, match="frame 0 is left out, since in MD it includes the kinetic"):
        assert read_frames("w-pos-1.xyz")[0].calc.results.keys() == {"energy", "forces"}
    write_vectors("vel", [0], [(SPEED, 0, 0), (-SPEED, 0, 0)])
    write_table("ener", "Kin.[a.u.]", [0], [KINETIC / 4.35974472e-18])
    (atoms,) = read_frames("w-pos-1.xyz")
    expected = [1 - 2 * KINETIC / 1e-27 / 1e9, 1, 1, 0, 0, 0]
    assert str(atoms.symbols) == "Fe2" and expected[0] < 0.9
    assert_close(-atoms.get_stress() / units.GPa, expected, 1e-6)
    write_table("ener", "Kin.[a.u.]", [0], [2 * KINETIC / 4.35974472e-18])
    with pytest.warns(GAPWarning, match="masses or units of its own"):
        assert "stress" not in read_frames("w-pos-1.xyz")[0].calc.results


@pytest.mark.parametrize(
    ("unit", "stated", "size"), [("bar", None, 1e-4), ("GPa", None, 1), ("GPa", "stress=-GPa", 1)]
)
def test_a_repeated_step_keeps_its_own_cell_and_stress(unit, stated, size):
    write_run([1, 2, 1, 2, 3], unit=unit)
    frames = read_frames("w-pos-1.xyz", units=stated)
    assert [atoms.cell[0, 0] for atoms in frames] == [10, 11, 12, 13, 14]
    assert pressures(frames) == pytest.approx(size * np.arange(1, 6))


def test_rows_that_cannot_be_matched_or_were_never_worked_out_are_not_used():
    write_run([1, 2, 2, 3])
    write_table("stress", "xx [GPa]", [1, 2, 3], [5, 6, 0])
    with pytest.warns(GAPWarning) as said:
        frames = read_frames("w-pos-1.xyz")
    assert ["stress" in atoms.calc.results for atoms in frames] == [True, False, False, False]
    assert "frame 1, 2 is left out" in str(said[0].message) and "as zero" in str(said[1].message)
    write_table("cell", "Ax [Angstrom]", [1, 2, 3], [10, 11, 12])
    with pytest.raises(GAPError, match="frame 1: the .cell file does not have step 2 as often"):
        read_frames("w-pos-1.xyz")


@pytest.mark.parametrize("first", [(0, 0, 0), (-0.01, -0.02, 0)])
def test_the_forces_of_fixed_atoms_are_no_labels(first):
    write_run([1], forces=[first, PULLED[0]])
    with pytest.warns(GAPWarning, match="fixed atoms"):
        assert read_examples(read_frames("w-pos-1.xyz"))[0][0].counted.tolist() == [False, True]


@pytest.mark.parametrize("size", [0, 0.1])
def test_forces_that_symmetry_makes_zero_are_labels(size):
    write_run([1], forces=[(size, 0, 0), (-size, 0, 0)])
    assert read_examples(read_frames("w-pos-1.xyz"))[0][0].counted.all()


REAL_INPUT = """&GLOBAL; PROJECT w; RUN_TYPE MD; &END
&MOTION; &MD; ENSEMBLE NPT_F; STEPS 3; TEMPERATURE 900; &BAROSTAT; &END
&THERMOSTAT; TYPE CSVR; &END; &END
&CONSTRAINT; &FIXED_ATOMS; LIST 1; &END; &END
&PRINT; &FORCES; &END; &VELOCITIES; &END; &CELL; &END; &STRESS; &END
&TRAJECTORY; PRINT_ATOM_KIND; &END; &END; &END
&FORCE_EVAL; METHOD FIST; STRESS_TENSOR ANALYTICAL
&MM; &POISSON; &EWALD; EWALD_TYPE NONE; &END; &END
&FORCEFIELD; &CHARGE; ATOM Fe1; CHARGE 0; &END; &NONBONDED; &LENNARD-JONES
ATOMS Fe1 Fe1; EPSILON [eV] 0.4; SIGMA 2.3; RCUT 4; &END; &END; &END; &END
&SUBSYS; &CELL; ABC 9 9 9; &END; &KIND Fe1; ELEMENT Fe; &END; &TOPOLOGY; CONN_FILE_FORMAT OFF; &END
&COORD; Fe1 0 0 0; Fe1 2.5 0.1 0.2; Fe1 1.2 2.3 0; Fe1 1.3 0.9 2.2; &END; &END; &END
"""


def test_a_real_run_that_was_appended_to_has_the_labels_of_its_potential():
    if not (program := shutil.which("cp2k.ssmp") or shutil.which("cp2k.psmp")):
        pytest.skip("CP2K is not installed")
    for text in (REAL_INPUT, REAL_INPUT.replace("STEPS 3", "STEPS 3; STEP_START_VAL 1")):
        Path("w.inp").write_text(text.replace("; ", "\n"))
        subprocess.run([program, "w.inp"], check=True, capture_output=True)
    with pytest.warns(GAPWarning, match="fixed atoms"):
        frames = read_frames("w-pos-1.xyz")
    assert [atoms.info["i"] for atoms in frames] == [0, 1, 2, 3, 2, 3, 4]
    for atoms in frames:
        oracle = LennardJones(sigma=2.3, epsilon=0.4, rc=4)
        assert_close(atoms.get_stress(), oracle.get_stress(atoms), 1e-5 * units.GPa)
        assert_close(atoms.get_forces()[1:], oracle.get_forces(atoms)[1:], 1e-4)
        assert atoms.arrays["force_mask"].tolist() == [True, False, False, False]
