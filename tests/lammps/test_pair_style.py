"""Under the real ``lmp``, ``pair_style gap`` gives what the calculator does, for any model."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.emt import EMT
from own_descriptor import Density

from ase_gap import GAPCalculator, GAPModel, read_frames
from ase_gap.baselines import D3, Coulomb
from ase_gap.baselines.adapters import as_potential
from ase_gap.cli import main
from ase_gap.descriptors import WaterDimer
from ase_gap.descriptors.distance_nb import Distance3b
from tests.baselines.test_hierarchies import COMPILED
from tests.descriptors.test_contracts import DESCRIPTORS, MODERN, numbered
from tests.formats.test_quip_files import CUBIC, GAUSSIAN, over, pair_model
from tests.lammps.far_reaching import MeanField, ShrinkingSOAP
from tests.lammps.real_lmp import (
    BAR,
    assert_is_the_calculators,
    atoms_of,
    header,
    needs_plugin,
    record,
    recorded,
    run,
)
from tests.model.test_fence import molten
from tests.model.test_grade import graded
from tests.support import (
    ROOT,
    assert_close,
    attach,
    carbide,
    compact_model,
    copper,
    crystal_model,
    deep_descriptor,
    leans_on_the_fence,
    learnt_charges,
    molecular_box,
    random_model,
    shaken,
    silicon,
    warm_silicon,
)

pytestmark = [pytest.mark.slow, *needs_plugin, leans_on_the_fence]
IONS = {"C": -0.6, "Si": 0.4}
MOVE = "velocity all create 1500 1\nfix step all nve\ntimestep 0.0002\nrun 3 post no\n"


class Case(NamedTuple):
    model: Any
    atoms: Any
    elements: Any = ("C", "Si")
    before: str = ""
    style: str = "pair_style gap\npair_coeff * * {name}.h5 {elements}"
    fence: bool = True
    stresses: bool = True


def slab_of(atoms, axis):
    atoms = atoms.copy()
    atoms.wrap()
    atoms.pbc[axis] = False
    return atoms


def lopsided(atoms):
    """Return a cluster in one corner of its box, which leaves the second rank no atoms."""
    atoms = atoms.copy()
    atoms.set_cell([90, 30, 30])
    atoms.positions += 8
    return atoms


@pytest.fixture(scope="module")
def cases(silicon_model):
    large = shaken(carbide().repeat((4, 3, 2)), 1, strain=0)
    lower = over(random_model(DESCRIPTORS["3b"], GAUSSIAN), [make() for make in COMPILED.values()])
    stack = over(random_model(DESCRIPTORS["soap"], CUBIC), GAPCalculator(lower))
    water = molecular_box(["H2O"] * 4, 0)
    dimers = random_model(WaterDimer(cutoff=5.5), GAUSSIAN, [water])
    triplets = random_model(Distance3b(cutoff=3.2, compact=False), GAUSSIAN)
    by_order = random_model(Distance3b(cutoff=3.2), GAUSSIAN)
    deep = random_model(deep_descriptor(), CUBIC)
    charged = replace(pair_model(), baseline=learnt_charges())
    over_emt = GAPModel(terms=(), e0={"Cu": 1}, baseline=as_potential(EMT(), [("", copper(0))]))
    warm = shaken(warm_silicon(0).repeat((5, 6, 6)), 0, 0.05, 0)
    own = f'pair_style gap import "{ROOT / "examples" / "own_descriptor.py"}"'
    far = f'pair_style gap import "{ROOT / "tests" / "lammps" / "far_reaching.py"}"'
    shrinking = ShrinkingSOAP(**DESCRIPTORS["soap"].__getstate__())
    coefficients = "\npair_coeff * * {name}.h5 {elements}"
    return {
        "hierarchy": Case(stack, large),
        "any_mapping": Case(pair_model(), large, ["Si", "O", "C"]),
        "slab": Case(lower, slab_of(large, 1)),
        "own_images": Case(pair_model(), carbide()),
        "one_atom": Case(pair_model(), shaken(bulk("Si", "sc", 2.1), 7), ["Si"]),
        "empty_rank": Case(stack, lopsided(carbide())),
        "e0_alone": Case(GAPModel(terms=(), e0={"C": 1, "Si": 2}), large),
        "tabulated": Case(silicon_model.tabulate(), silicon(repeat=(5, 1, 1)), ["Si"]),
        "fenced": Case(crystal_model(), molten().repeat((2, 1, 1)), ["Si"]),
        "unfenced": Case(
            crystal_model(),
            molten(),
            ["Si"],
            style=f"pair_style gap{coefficients}\npair_style gap fence no",
            fence=False,
        ),
        "compact_patches": Case(compact_model(), warm, ["Si"]),
        "triplets": Case(triplets, large),
        "triplets_slab": Case(triplets, slab_of(large, 0)),
        "triplets_tiled": Case(
            triplets, large.repeat((1, 2, 2)), before="comm_style tiled\nbalance 0.9 rcb"
        ),
        "triplets_empty_rank": Case(triplets, lopsided(carbide())),
        "water": Case(dimers, water.repeat((3, 1, 1)), ["O", "H"]),
        "own_descriptor": Case(
            random_model(Density(cutoff=3.5), GAUSSIAN), large, style=own + coefficients
        ),
        "far_potential": Case(
            replace(pair_model(), baseline=MeanField()), large[1:], style=far + coefficients
        ),
        "far_descriptor": Case(random_model(shrinking, CUBIC), large[1:], style=far + coefficients),
        "numbered": Case(by_order, large),
        "numbered_empty_rank": Case(by_order, lopsided(carbide())),
        "turbo": Case(random_model(MODERN["turbo"], CUBIC), large),
        "deep": Case(deep, large.repeat((2, 1, 1))),
        "deep_slab": Case(replace(deep, baseline=pair_model()), slab_of(large, 0)),
        "deep_one_round": Case(random_model(deep_descriptor((2,)), CUBIC), large),
        "charges": Case(charged, large),
        "charges_deep_slab": Case(replace(deep, baseline=learnt_charges()), slab_of(large, 2)),
        "charges_empty_rank": Case(charged, lopsided(carbide())),
        "d3": Case(over(pair_model(), [D3("pbe"), Coulomb(IONS)]), carbide(), stresses=False),
        "average": Case(random_model(MODERN["soap, average"], CUBIC), large),
        "over_emt": Case(over_emt, copper(1), ["Cu"], stresses=False),
        "xml": Case(stack, large, style="pair_style gap\npair_coeff * * gap.xml C Si"),
        "quip": Case(
            stack,
            large,
            style='pair_style quip\npair_coeff * * gap.xml "Potential xml_label={label}" 6 14',
        ),
    }


NAMES = ["hierarchy", "any_mapping", "slab", "own_images", "one_atom", "empty_rank", "e0_alone"]
NAMES += ["tabulated", "fenced", "unfenced", "compact_patches", "xml", "quip"]
NAMES += ["triplets", "triplets_slab", "triplets_tiled", "triplets_empty_rank", "water"]
NAMES += ["own_descriptor", "numbered", "numbered_empty_rank", "over_emt", "turbo", "average"]
NAMES += ["far_potential", "far_descriptor", "deep", "deep_slab", "deep_one_round"]
NAMES += ["charges", "charges_deep_slab", "charges_empty_rank", "d3"]


@pytest.fixture(scope="module", params=[1, 2], ids=["two threads", "two ranks"])
def results(request, cases, tmp_path_factory):
    directory, script = tmp_path_factory.mktemp("pair_style"), ""
    cases["xml"].model.save(directory / "gap.xml")
    label = (directory / "gap.xml").read_text().partition('<Potential label="')[2].partition('"')[0]
    assert cases.keys() == set(NAMES)
    for name, case in cases.items():
        case.model.save(directory / f"{name}.h5")
        style = case.style.format(name=name, elements=" ".join(case.elements), label=label)
        script += header(directory, name, case.atoms, case.elements)
        script += f"{style}\n{case.before}\n{MOVE * (len(case.atoms) > 1)}"
        script += record(name, case.stresses)
    threads = str(3 - request.param)
    printed = run(directory, script, ranks=request.param, OMP_NUM_THREADS=threads)
    assert ("more ranks will not make this run faster" in printed) == (request.param > 1)
    return directory


@pytest.mark.parametrize("name", NAMES)
def test_every_result_is_the_calculators(cases, results, name):
    case = cases[name]
    model = GAPModel.load(results / "gap.xml") if name in ("xml", "quip") else case.model
    assert_is_the_calculators(results, name, model, case.elements, case.atoms.pbc, fence=case.fence)


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_fence_can_be_dumped_and_halts_a_run(ranks, tmp_path):
    crystal_model().save(tmp_path / "model.h5")
    script = header(tmp_path, "start", warm_silicon(0).repeat((2, 1, 1)), ["Si"])
    script += """
        pair_style gap
        pair_coeff * * model.h5 Si
        fix fence all pair 1 gap fence 0
        compute worst all reduce max f_fence
        compute totals all pair gap
        variable worst equal c_worst
        fix stop all halt 1 v_worst > 0.1 error continue
        velocity all create 20000 1
        fix step all nve
        thermo_style custom step c_totals[*]
        run 1000 post no
        unfix stop
        print "$(step) $(c_totals[1]:%.17g) $(c_totals[2])" file totals
        dump fence all custom 1 fence.dump id f_fence
        dump_modify fence sort id format float %.17g
    """
    run(tmp_path, script + record("end"), ranks=ranks)
    atoms = atoms_of(recorded(tmp_path, "end")[0], ["Si"])
    fenced, plain = (GAPCalculator(crystal_model(), fence=fence) for fence in (True, False))
    expected = fenced.get_property("energies", atoms) - plain.get_property("energies", atoms)
    steps, total, leaning = np.loadtxt(tmp_path / "totals")
    assert 1 < steps < 100 and expected.max() > 0.1
    assert_close(np.loadtxt(tmp_path / "fence.dump", skiprows=9)[:, 1], expected, 1e-8)
    assert total == pytest.approx(expected.sum()) and leaning == (expected > 0.025).sum()
    log = (tmp_path / "log.lammps").read_text()
    assert log.count("WARNING: pair_style gap: this run leans on the model's fence, at atom") == 1


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_grade_can_be_dumped_and_selected_from_with_the_fence_on_or_off(
    cases, ranks, tmp_path, monkeypatch, capsys
):
    hot, deep = molten().repeat((2, 1, 1)), cases["deep"]
    systems = {
        "compact": (compact_model(), hot, ["Si"], "yes", 0),
        "soap": (crystal_model(), hot, ["Si"], "no", 1),
        "halo": (graded(deep.model, [carbide()]), deep.atoms, ["C", "Si"], "yes", 1),
        "whole": (replace(crystal_model(), baseline=MeanField()), hot, ["Si"], "no", 0),
    }
    script = ""
    for name, (model, atoms, elements, fence, trigger) in systems.items():
        model.save(tmp_path / f"{name}.h5")
        script += header(tmp_path, name, atoms, elements)
        script += f"""
            pair_style gap fence {fence} import "{ROOT / "tests" / "lammps" / "far_reaching.py"}"
            pair_coeff * * {name}.h5 {" ".join(elements)}
            fix grade all pair 2 gap grade {trigger}
            compute totals all pair gap
            thermo_style custom step c_totals[3]
            dump grade all custom 2 {name}.grade id type x y z f_grade
            dump_modify grade sort id format float %.17g
            dump plain all atom 1 {name}.atom
            {MOVE}
            print "$(c_totals[3]:%.17g)" file {name}.highest
            {record(name, False)}
        """
    run(tmp_path, script, ranks=ranks)
    for name, (model, _, elements, *_) in systems.items():
        calculator = GAPCalculator(model, grade=True)
        for atoms in read_frames(tmp_path / f"{name}.grade", elements=elements):
            assert_close(
                atoms.arrays["f_grade"].ravel(), calculator.get_property("grade", atoms), 1e-8
            )
        last = calculator.get_property("grade", atoms_of(recorded(tmp_path, name)[0], elements))
        assert np.loadtxt(tmp_path / f"{name}.highest") == pytest.approx(last.max())
    monkeypatch.chdir(tmp_path)
    assert main(["select", "compact.h5", "compact.atom", "compact.grade", "-n", "2"]) == 0
    assert capsys.readouterr().out.count("frame") == 2


@pytest.mark.parametrize("ranks", [1, 2])
def test_lammpss_own_finite_differences_are_right_for_each_way_of_sharing(cases, ranks, tmp_path):
    systems = {
        "listed": (random_model(DESCRIPTORS["soap"], CUBIC), carbide(), ["C", "Si"]),
        "halo": (cases["triplets"].model, carbide(), ["C", "Si"]),
        "whole": (cases["over_emt"].model, copper(1), ["Cu"]),
    }
    script = ""
    for name, (model, atoms, elements) in systems.items():
        model.save(tmp_path / f"{name}.h5")
        script += header(tmp_path, name, atoms, elements)
        script += f"""
            pair_style gap
            pair_coeff * * {name}.h5 {" ".join(elements)}
            fix forces all numdiff 1 1e-5
            fix pressure all numdiff/virial 1 1e-6
            compute static all pressure NULL virial
            compute born all born/matrix numdiff 1e-6 static
            dump numerical all custom 1 {name}.forces id f_forces[*]
            dump_modify numerical sort id format float %.17g
            fix write all ave/time 1 1 1 f_pressure[*] c_born[1] file {name}.sums format " %.17g"
            {record(name, stresses=False)}
        """
    run(tmp_path, script, ranks=ranks)
    for name, (model, _, elements) in systems.items():
        state, results = recorded(tmp_path, name)
        _, *pressure, born = np.loadtxt(tmp_path / f"{name}.sums")
        forces = np.loadtxt(tmp_path / f"{name}.forces", skiprows=9)[:, 1:]
        assert_close(forces, results["forces"], 1e-6)
        assert_close(-np.array(pressure) / BAR, results["stress"], 1e-7)
        assert born == pytest.approx(born_term(atoms_of(state, elements), model), rel=1e-4)


def born_term(atoms, model, step=1e-4):
    """Return ∂²E/∂η² in eV, for the Lagrangian strain η along x."""

    def energy(strain):
        strained = atoms.copy()
        strained.set_cell(atoms.cell[:] * (np.sqrt(1 + 2 * strain), 1, 1), scale_atoms=True)
        return attach(strained, model).get_potential_energy()

    return (energy(step) - 2 * energy(0) + energy(-step)) / step**2


@pytest.mark.parametrize("name", ["hierarchy", "triplets", "numbered"])
def test_null_types_are_left_out_by_each_way_of_sharing(cases, name, tmp_path):
    model, atoms = cases[name].model, cases[name].atoms.copy()
    atoms.symbols[::5] = "Xe"
    model.save(tmp_path / "model.h5")
    script = header(tmp_path, "start", atoms, ["C", "Xe", "Si"])
    script += "pair_style hybrid/overlay gap zero 3\npair_coeff * * gap model.h5 C NULL Si\n"
    run(tmp_path, f"{script}pair_coeff * * zero\n{record('end')}", ranks=2)
    state, results = recorded(tmp_path, "end")
    rest = attach(atoms_of(state, ["C", "Xe", "Si"])[ours := state["types"] != 2], model)
    assert_close(results["energy"], rest.get_potential_energy(), 1e-8)
    assert_close(results["forces"][ours], rest.get_forces(), 1e-8)
    assert not results["forces"][~ours].any()


def test_bonds_change_nothing(tmp_path):
    """LAMMPS marks bonded neighbours in the high bits of its list."""
    pair_model().save(tmp_path / "model.h5")
    script = """
        units metal
        atom_style bond
        region box block 0 9 0 9 0 9
        create_box 1 box bond/types 1 extra/bond/per/atom 1 extra/special/per/atom 1
        create_atoms 1 single 1 1 1
        create_atoms 1 single 1 2 3
        mass 1 20
        special_bonds lj 0.5 1 1
        bond_style zero
        bond_coeff *
        create_bonds single/bond 1 1 2
        pair_style gap
        pair_coeff * * model.h5 Si
    """
    run(tmp_path, script + record("end"))
    assert_is_the_calculators(tmp_path, "end", pair_model(), ["Si"])


def test_molecule_ids_tell_molecules_apart(tmp_path):
    atoms = shaken(carbide().repeat((4, 3, 2)), 1, strain=0)
    model = random_model(MODERN["between molecules"], GAUSSIAN, [numbered(carbide())])
    model.save(tmp_path / "model.h5")
    script = header(tmp_path, "start", atoms, ["C", "Si"])
    script += """
        fix molecules all property/atom mol ghost yes
        variable molecule atom floor((id-1)/2)
        set group all mol v_molecule
        pair_style gap
        pair_coeff * * model.h5 C Si
    """
    run(tmp_path, script + record("end"), ranks=2)
    state, results = recorded(tmp_path, "end")
    expected = attach(numbered(atoms_of(state, ["C", "Si"])), model)
    assert_close(results["forces"], expected.get_forces(), 1e-8)
