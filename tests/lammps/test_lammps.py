"""Models under LAMMPS's domain decomposition, on one and two MPI ranks."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import ase.build
import ase.io
import numpy as np
import pytest
from ase.calculators.emt import EMT

from ase_gap import GAPCalculator, GAPError, GAPModel, GAPWarning
from ase_gap.baselines.adapters import as_potential
from ase_gap.descriptors import WaterDimer
from ase_gap.descriptors.distance_nb import Distance3b
from ase_gap.lammps import LAMMPSSimulation
from tests.baselines.test_hierarchies import COMPILED
from tests.descriptors.test_contracts import DESCRIPTORS
from tests.formats.test_quip_files import CUBIC, GAUSSIAN, over, pair_model
from tests.lammps.far_reaching import MeanField
from tests.lammps.real_lmp import BAR, MPIEXEC, needs_lammps
from tests.model.test_fence import fence_energy, molten
from tests.support import (
    ROOT,
    assert_close,
    attach,
    carbide,
    compact_model,
    crystal_model,
    leans_on_the_fence,
    molecular_box,
    random_model,
    shaken,
    silicon,
    warm_silicon,
)

pytestmark = pytest.mark.slow

NAMES = ["hierarchy", "left-handed", "slab", "tabulated", "triplets", "water", "fenced"]
NAMES += ["compact", "dynamics", "far-reaching"]


@pytest.fixture(scope="module")
def cases(silicon_model):
    large = shaken(carbide().repeat((4, 3, 2)), 1, strain=0)
    mirrored, slab = large.copy(), large.copy()
    mirrored.cell[1] *= -1
    slab.pbc = (True, False, True)
    lower = over(random_model(DESCRIPTORS["3b"], GAUSSIAN), [make() for make in COMPILED.values()])
    water = molecular_box(["H2O"] * 4, 0)
    return {
        "hierarchy": (over(random_model(DESCRIPTORS["soap"], CUBIC), GAPCalculator(lower)), large),
        "left-handed": (pair_model(), mirrored),
        "slab": (lower, slab),
        "tabulated": (silicon_model.tabulate(), silicon(repeat=(5, 1, 1))),
        "triplets": (random_model(Distance3b(cutoff=3.2, compact=False), GAUSSIAN), large),
        "water": (random_model(WaterDimer(cutoff=5.5), GAUSSIAN, [water]), water.repeat((3, 1, 1))),
        "fenced": (crystal_model(), molten().repeat((2, 1, 1))),
        "compact": (compact_model(), shaken(warm_silicon(0).repeat((2, 1, 1)), 0, 0.1, 0)),
        "far-reaching": (replace(pair_model(), baseline=MeanField()), large[1:]),
        "dynamics": (silicon_model, silicon(repeat=(4, 2, 2))),
    }


@pytest.fixture(scope="module", params=[1, 2])
def results(request, cases, tmp_path_factory):
    directory = tmp_path_factory.mktemp("lammps")
    for name, (model, atoms) in cases.items():
        model.save(directory / f"{name}.h5")
        ase.io.write(directory / f"{name}.traj", atoms)
    script = Path(__file__).with_name("lammps_ranks.py")
    command = [MPIEXEC, "-n", str(request.param), sys.executable, script, directory]
    done = subprocess.run(command, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
    return directory


@needs_lammps
@leans_on_the_fence
@pytest.mark.parametrize("name", NAMES)
def test_energy_forces_and_pressure_are_the_calculators(cases, results, name):
    model, atoms = cases[name]
    expected, thermo = attach(atoms, model), np.load(results / f"{name}.npz")
    start, end = ase.io.read(results / f"{name}.out.traj", ":")
    virial = expected.get_stress() * expected.get_volume() / start.get_volume()
    assert_close(thermo["energy"], expected.get_potential_energy(), 1e-8)
    assert_close(start.get_forces(), expected.get_forces(), 1e-8)
    assert_close(start.get_stress(), virial, 1e-8)
    assert_close(thermo["pressure"].sum() / BAR, -virial[:3].sum(), 1e-8)
    assert_close(end.get_forces(), attach(end, model).get_forces(), 1e-8)


@needs_lammps
def test_nve_conserves_energy(results):
    assert np.ptp(np.load(results / "dynamics.npz")["totals"]) / 128 < 1e-4


@needs_lammps
def test_each_component_of_the_pressure_and_an_error_that_stops_the_run(silicon_model):
    atoms = silicon()
    atoms.set_cell(atoms.cell.standard_form()[0], scale_atoms=True)
    with LAMMPSSimulation(
        silicon_model, atoms, arguments=["-screen", "none", "-log", "none"]
    ) as run:
        run.command("thermo_style custom pxx pyy pzz pyz pxz pxy\nrun 0")
        found = [run.lammps.get_thermo(f"p{pair}") for pair in ("xx", "yy", "zz", "yz", "xz", "xy")]
        assert_close(-np.array(found) / BAR, attach(atoms, silicon_model).get_stress(), 1e-8)
        with pytest.raises(GAPError, match="coincide"):
            run.command("set atom 1*2 x 1 y 1 z 1\nfix step all nve\nrun 100000")
        assert run.lammps.extract_global("ntimestep") < 5


@needs_lammps
@pytest.mark.long
def test_the_example(tmp_path):
    command = [MPIEXEC, "-n", "2", sys.executable, ROOT / "examples" / "lammps_md.py"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=400)
    assert (
        200 < float(done.stdout.partition("Final temperature")[2].split()[0]) < 400
    )  # half of 600


@needs_lammps
def test_an_ase_baseline_is_refused():
    copper = ase.build.bulk("Cu")
    model = GAPModel(terms=(), e0={"Cu": 0}, baseline=as_potential(EMT(), [("", copper)]))
    with pytest.raises(GAPError, match="EMT is an ASE calculator"):
        LAMMPSSimulation(model, copper)


@needs_lammps
@leans_on_the_fence
def test_the_fence_is_reported_once_and_can_be_left_out():
    atoms, quiet = molten(), ["-screen", "none", "-log", "none"]
    with LAMMPSSimulation(crystal_model(), atoms, arguments=quiet) as simulation:
        with pytest.warns(GAPWarning, match=r"fence, at atoms ID \d+ \(Si\)") as caught:
            simulation.command("run 0\nrun 0")
        share = simulation.get_atoms().calc.results["fence_energy"]
    assert len(caught) == 1 and share == pytest.approx(fence_energy(crystal_model(), atoms))
    with LAMMPSSimulation(crystal_model(), atoms, fence=False, arguments=quiet) as simulation:
        energy = simulation.get_atoms().get_potential_energy()
    assert energy + share == pytest.approx(attach(atoms, crystal_model()).get_potential_energy())
