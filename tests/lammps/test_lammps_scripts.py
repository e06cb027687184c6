"""LAMMPS input that must work, or else be refused: never wrong, and never a hang."""

import json
import subprocess
import sys
from pathlib import Path

import ase.io
import pytest

from ase_gap import GAPCalculator, GAPError, GAPModel
from ase_gap.baselines import StillingerWeber
from ase_gap.baselines.adapters import as_potential
from ase_gap.lammps import LAMMPSSimulation
from ase_gap.lammps.script import commands_in
from tests.lammps.real_lmp import MPIEXEC, needs_lammps
from tests.support import assert_close, attach, silicon

pytestmark = [pytest.mark.slow, needs_lammps]
QUIET = ["-screen", "none", "-log", "none"]
HOT = "velocity all create 6000 1\nfix step all nve\n"
GCMC = "fix swap all gcmc 1 20 0 1 7 300 -3.5 0.1"
FILES = {
    "skin.in": f"neighbor 4.0 bin\n{HOT}run 100",
    "loop.in": f"neighbor 4 bin\n{HOT}variable n loop 2\nlabel a\nrun 50\nnext n\njump SELF a",
    "copies.in": "replicate 1 2 1",
    "clear.in": "clear\njump SELF end\nlabel end",
    "gcmc.in": f"{GCMC}\nrun 1\njump SELF end\nlabel end",
}
WORKING = {
    "langevin": f"{HOT}fix 1 all langevin 900 900 0.1 1\nfix 2 all setforce 0 NULL NULL\nrun 5",
    "cutoff": f"comm_modify cutoff 1.0\n{HOT}run 20",
    "included skin": "variable f string skin\ninclude ${f}.in",
    "looped skin": "include loop.in",
    "variable skin": "variable s equal 2.5\nneighbor ${s} bin\n" + HOT + "run 50",
    "own pair_style zero": f"pair_style zero 5\npair_coeff * *\nneighbor 2 bin\n{HOT}run 50",
    "halted": f"{HOT}fix 1 all halt 1 tlimit > 0\nrun 9\ndisplace_atoms all random .1 .1 .1 1",
    "tiled": f"comm_style tiled\nbalance 0.9 rcb\n{HOT}run 20",
    "quotes": 'print """two\nlines"""\nrun &\n 1',
    "replicate": f"{HOT}replicate 1 2 1\nrun 5",
    "included replicate": "include copies.in",
    "gcmc": f"{GCMC} full_energy\nrun 2",
}
REFUSED = {
    "clear": ("clear", "removed by `clear`"),
    "included clear": ("include clear.in", "removed by `clear`"),
    "unfix": ("unfix gap\nrun 1", "no potential"),
    "pair style": ("pair_style lj/cut 3\npair_coeff * * 0.1 2\nrun 1000000", "would be added"),
    "respa": (f"run_style respa 2 2\n{HOT}run 1000000", "run_style verlet"),
    "plain gcmc": (f"{GCMC}\nrun 1000000", "full_energy"),
    "included gcmc": ("include gcmc.in", "full_energy"),
    "widom": ("fix try all widom 1 1 1 7 300\nrun 1000000", "full_energy"),
    "group/group": ("compute c all group/group all\nrun 1000000", "sees only pair styles"),
    "late replicate": ("fix hold all setforce 0 0 0\nreplicate 2 1 1", "before fix setforce"),
}
STALE_GHOSTS = f"neigh_modify every 1000 check no\n{HOT}run 400"


def launch(directory, ranks, cases, *arguments):
    model = GAPModel(terms=(), e0={"Si": 0}, baseline=as_potential(StillingerWeber(), ()))
    model.save(directory / "model.h5")
    ase.io.write(directory / "start.traj", silicon(repeat=(6, 2, 2)))
    for name, text in (FILES | {"cases.json": json.dumps(cases)}).items():
        (directory / name).write_text(text + "\n")
    script = Path(__file__).with_name("lammps_scripts.py")
    command = [MPIEXEC, "-n", str(ranks), sys.executable, script, *arguments]
    return subprocess.run(command, cwd=directory, capture_output=True, text=True, timeout=200)


@pytest.fixture(scope="module", params=[1, 2])
def outcome(request, tmp_path_factory):
    directory = tmp_path_factory.mktemp("scripts")
    cases = WORKING | {name.replace("/", " "): case[0] for name, case in REFUSED.items()}
    done = launch(directory, request.param, cases | {"stale ghosts": STALE_GHOSTS})
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
    return lambda name: (ase.io.read(directory / f"{name.replace('/', ' ')}.0.traj"), request.param)


def assert_is_the_models(atoms):
    assert "refusal" not in atoms.info, atoms.info["refusal"]
    expected = attach(atoms, StillingerWeber())
    assert_close(atoms.get_forces(), expected.get_forces(), 1e-8)
    for energy in (atoms.get_potential_energy(), atoms.info["pe"]):
        assert_close(energy, expected.get_potential_energy(), 1e-8)


@pytest.mark.parametrize("name", WORKING)
def test_it_works(outcome, name):
    atoms, _ = outcome(name)
    assert_is_the_models(atoms)
    # At 300 K neither a vacancy nor an interstitial is worth its energy, so no move is accepted.
    assert len(atoms) == 192 * (2 if "replicate" in name else 1)


@pytest.mark.parametrize("name", REFUSED)
def test_it_is_refused(outcome, name):
    assert REFUSED[name][1] in outcome(name)[0].info["refusal"]


def test_stale_ghosts_matter_only_between_ranks(outcome):
    atoms, ranks = outcome("stale ghosts")
    if ranks == 1:
        assert_is_the_models(atoms)
    else:
        assert "needed ghost atoms out to" in atoms.info["refusal"]


def test_monte_carlo_feels_the_energy_of_a_deletion(silicon_model):
    """A lone atom with an e0 of +50 eV is worth deleting, if the model is told of the attempt."""
    model = GAPModel(terms=(), e0={"Si": 50}, baseline=as_potential(StillingerWeber(), ()))
    with LAMMPSSimulation(model, silicon(), arguments=QUIET) as run:
        run.command("fix swap all gcmc 1 6 0 1 7 300 0 0.1 full_energy\nrun 1")
        assert 0 < len(run.get_atoms()) < 8


def test_a_refusal_can_be_mended(silicon_model):
    with LAMMPSSimulation(silicon_model, silicon(), arguments=QUIET) as run:
        run.lammps.command("run_style respa 2 2")
        with pytest.raises(GAPError, match="respa"):
            run.get_atoms()
        run.command("run_style verlet")
        assert_close(
            run.get_atoms().get_forces(), GAPCalculator(silicon_model).get_forces(silicon()), 1e-8
        )


def test_each_partition_has_its_own_energy(tmp_path):
    script = "variable t world 500 5000\nvelocity all create $t 1\nfix step all nve\nrun 20"
    done = launch(tmp_path, 2, {"replica": script}, "-partition", "2x1", "-in", "none")
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
    cold, hot = (ase.io.read(tmp_path / f"replica.{rank}.traj") for rank in (0, 1))
    for atoms in (cold, hot):
        assert_is_the_models(atoms)
    assert len(cold) == 192 and cold.get_temperature() < hot.get_temperature()


@pytest.mark.parametrize(
    ("cases", "message"),
    [
        ({"dump": "dump out all atom 1 missing/atoms.dump\nrun 5"}, "missing/atoms.dump"),
        ({"missing/in Python": "run 0", "next": "run 5"}, "FileNotFoundError"),
    ],
)
def test_an_error_on_one_rank_ends_the_job(cases, message, tmp_path):
    done = launch(tmp_path, 2, cases)
    assert done.returncode != 0 and message in done.stderr


def test_unclosed_quotes_are_named():
    with pytest.raises(GAPError, match="never closed in 'print"):
        list(commands_in('run 0\nprint """one\ntwo'))
