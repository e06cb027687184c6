"""ZBL, tables, sums, stored EAM and Tersoff, and GAPs over GAPs."""

import io
import itertools
from unittest import mock

import numpy as np
import pytest
from ase import Atoms
from ase.calculators.calculator import PropertyNotImplementedError
from ase.calculators.eam import EAM
from ase.calculators.emt import EMT
from ase.calculators.lj import LennardJones
from ase.calculators.mixing import SumCalculator
from ase.calculators.tersoff import Tersoff, TersoffParameters

from ase_gap import (
    GAPCalculator,
    GAPError,
    GAPModel,
    GAPTrainer,
    GAPWarning,
    Noise,
    Term,
    read_frames,
)
from ase_gap.baselines import ZBL, PairTable, StillingerWeber
from ase_gap.cli.baseline_option import parse_baselines
from ase_gap.descriptors import SOAP, Angle3b, Distance2b
from ase_gap.geometry import neighbours
from ase_gap.geometry.search import Search
from ase_gap.kernels import Polynomial, SquaredExponential
from ase_gap.potential import predict
from tests.baselines.test_baselines import copper, doubled
from tests.support import (
    PAIR,
    assert_close,
    assert_matches_finite_differences,
    assert_same_predictions,
    attach,
    awkward_cells,
    carbide,
    label,
    public_data,
    silicon,
    silicon_set,
)

R = np.linspace(1, 4, 40)
TERSOFF_SILICON = [
    3,
    1,
    0,
    100390,
    16.217,
    -0.59825,
    0.78734,
    1.1e-6,
    1.7322,
    471.18,
    2.85,
    0.15,
    2.4799,
    1830.8,
]


def table():
    return PairTable(
        {"Si-Si": (R, (4 - R) ** 3), ("Si", "C"): (R**0.8, np.sin(R) * (4 - R) ** 3), "C-C": None}
    )


def carbide_tables():
    pair = {"a": 1.8, "A": 7.05, "B": 0.6, "p": 4, "q": 0}
    return {
        "pairs": {
            name: pair | {"epsilon": 2 + n / 3, "sigma": 2.1 - n / 4}
            for n, name in enumerate(["Si-Si", "Si-C", "C-C"])
        },
        "triplets": {
            f"{centre}-{ends}": {"epsilon": 2, "lambda": 20 + n, "gamma": 1.2, "cos_theta0": -1 / 3}
            for n, (centre, ends) in enumerate(
                itertools.product(["Si", "C"], ["Si-Si", "Si-C", "C-C"])
            )
        },
    }


def eam_text():
    rho, r = np.arange(200) * 0.1, np.arange(200) * 0.025
    tables = (-np.sqrt(rho + 1), (5 - r) ** 4 / 100, r * (5 - r) ** 4 * np.exp(-r) / 10)
    header = "\n\n\n1 Cu\n200 0.1 200 0.025 4.975\n29 63.5 3.6 fcc\n"
    return header + "\n".join(map(str, np.concatenate(tables))) + "\n"


def dimer(formula, r, calculator):
    return attach(Atoms(formula, [(0, 0, 0), (r, 0, 0)]), calculator)


COMPILED = {
    "zbl": lambda: ZBL(cutoff=3, cutoff_width=1.2),
    "table": table,
    "sw": lambda: StillingerWeber.from_tables(**carbide_tables()),
}


@pytest.mark.parametrize("cell", awkward_cells())
@pytest.mark.parametrize("name", COMPILED)
def test_finite_differences(name, cell):
    assert_matches_finite_differences(attach(awkward_cells()[cell], COMPILED[name]()), 1e-7)


def test_zbl_matches_quippy():
    theirs = pytest.importorskip("quippy.potential").Potential(
        "IP ZBL cutoff=3 cutoff_width=1.2", param_str="<none/>"
    )
    assert_same_predictions(COMPILED["zbl"](), theirs, carbide(), 1e-10)


def test_zbl_by_default_spares_bonds_and_is_coulombs_law_at_short_range():
    for formula, bond in (("H2", 0.74), ("OH", 0.96), ("Si2", 2.2), ("Mo2", 2.8)):
        assert dimer(formula, bond, ZBL()).get_potential_energy() == 0
    assert dimer("SiC", 1e-5, ZBL()).get_potential_energy() == pytest.approx(84 * 14.4e5, rel=1e-3)
    assert_matches_finite_differences(attach(Atoms("SiCH", np.diag([1, 0.8, 0.3])), ZBL()), 1e-7)


def test_a_table_reproduces_a_cubic_and_is_straight_below_it():
    for r, expected in ((2.345, 1.655**3), (0.5, 27 + 0.5 * 27), (4.01, 0)):
        assert_close(dimer("Si2", r, table()).get_potential_energy(), expected, 1e-11)
    with pytest.raises(GAPError, match="only C, Si.*holds Ge"):
        dimer("SiGe", 2, table()).get_forces()
    with pytest.raises(GAPError, match="no table for C-C"):
        PairTable({"Si-Si": None, "Si-C": None})
    with pytest.raises(GAPError, match="Si-Si.*ascending"):
        PairTable({"Si-Si": (R[::-1], R)})
    with pytest.warns(GAPWarning, match="jumps"):
        PairTable({"Si-Si": (R, 1 / R)})


def test_stillinger_weber_from_a_lammps_file(tmp_path):
    tables, lines = carbide_tables(), ["# silicon carbide"]
    for centre, one, other in itertools.product(["Si", "C"], repeat=3):
        pair = tables["pairs"]["-".join(sorted([centre, one], reverse=True))]
        angle = tables["triplets"]["-".join([centre, *sorted([one, other], reverse=True)])]
        angle["lambda"] = 21
        angle["epsilon"] = pair["epsilon"] if one == other else 2
        numbers = [angle["epsilon"], pair["sigma"], 1.8, 21, 1.2, -1 / 3, "\n", 7.05, 0.6, 4, 0, 0]
        lines.append(" ".join(map(str, [centre, one, other, *numbers])))
    (tmp_path / "SiC.sw").write_text("\n".join(lines))
    (read,) = parse_baselines([f"sw file={tmp_path / 'SiC.sw'}"])
    assert_same_predictions(read, StillingerWeber.from_tables(**tables), carbide(), 1e-12)


@pytest.mark.parametrize(
    ("make", "structure"),
    [
        *((make, carbide) for make in COMPILED.values()),
        (lambda: [ZBL(cutoff=3), table(), LennardJones()], carbide),
        (lambda: SumCalculator([ZBL(cutoff=3), EMT()]), copper),
        (lambda: EAM(potential=io.StringIO(eam_text()), form="alloy"), copper),
        (lambda: Tersoff({("Si",) * 3: TersoffParameters.from_list(TERSOFF_SILICON)}), silicon),
    ],
)
def test_baselines_are_stored_whole(make, structure, tmp_path):
    baseline = SumCalculator(make()) if isinstance(make(), list) else make()
    frames = [label(structure(seed), baseline) for seed in range(2)]
    GAPTrainer([PAIR], baseline=make(), e0=0).fit(frames).save(tmp_path / "model.h5")
    assert_same_predictions(GAPModel.load(tmp_path / "model.h5"), baseline, structure(9), 1e-9)


def test_an_eam_model_outlives_its_file_and_says_what_it_lacks(tmp_path):
    (tmp_path / "Cu.eam.alloy").write_text(eam_text())
    baseline = parse_baselines([f"eam file={tmp_path / 'Cu.eam.alloy'} + zbl"])
    GAPTrainer([PAIR], baseline=baseline).fit([label(copper(0), EMT())]).save(tmp_path / "model.h5")
    (tmp_path / "Cu.eam.alloy").unlink()
    atoms = attach(copper(0), GAPCalculator(tmp_path / "model.h5"))
    assert_close(atoms.get_forces(), attach(atoms, EMT()).get_forces(), 0.1)
    with pytest.raises(PropertyNotImplementedError, match="EAM does not implement energies"):
        atoms.get_potential_energies()


def test_a_sum_with_a_foreign_member_must_be_supplied(frames, tmp_path):
    model = GAPTrainer([PAIR], baseline=[ZBL(), doubled()], noise=Noise(virial=None)).fit(frames)
    model.save(tmp_path / "model.h5")
    with pytest.raises(GAPError, match="ZBL.*Doubled.*baseline="):
        GAPModel.load(tmp_path / "model.h5")
    loaded = GAPModel.load(tmp_path / "model.h5", baseline=[ZBL(), doubled()])
    assert_close(attach(silicon(9), loaded).get_forces(), attach(silicon(9), model).get_forces(), 0)


@pytest.mark.slow
def test_three_levels_make_one_file_one_search_and_split_their_energy(tmp_path):
    frames, baseline = silicon_set(6), [ZBL(cutoff=2.4), StillingerWeber(epsilon=1)]
    levels = []
    for term in (
        PAIR,
        Term(Angle3b(cutoff=3.2), SquaredExponential(theta=1), n_sparse=30),
        Term(SOAP(cutoff=4.4, n_max=3, l_max=2, atom_sigma=0.5), Polynomial(zeta=2), n_sparse=20),
    ):
        levels.append(GAPTrainer([term], baseline=baseline).fit(frames))
        baseline = GAPCalculator(levels[-1])
    levels[-1].save(tmp_path / "model.h5")
    model = GAPModel.load(tmp_path / "model.h5")
    atoms = attach(silicon(99), model)
    assert_matches_finite_differences(atoms)

    parts = model.split_energy(atoms)
    assert [part.level for part in parts] == [0, 0, 1, 1, 2, 2, 3, 3]
    assert [part.name for part in parts[4:7]] == ["e0", "Distance2b Si-Si", "ZBL(2.4 Å)"]
    for depth, level in enumerate(reversed(levels)):
        below = sum(part.energy for part in parts if part.level >= depth)
        assert_close(below, attach(atoms, level).get_potential_energy(), 1e-10)

    cutoffs = []
    with mock.patch.object(neighbours, "Search", lambda *a: cutoffs.append(a[-1]) or Search(*a)):
        predict(model, atoms.repeat(3))  # too many atoms for the shortcut
    assert cutoffs == [4.4]


def test_over_zbl_a_silicon_dimer_is_repulsive_all_the_way_in():
    terms = [
        Term(Distance2b(cutoff=5), SquaredExponential(delta=2, theta=1), n_sparse=20),
        Term(SOAP(cutoff=4.5, n_max=5, l_max=3, atom_sigma=0.5), Polynomial(zeta=4), n_sparse=100),
    ]
    model = GAPTrainer(terms, baseline=ZBL()).fit(read_frames(public_data("Si_train.xyz"))[::4])
    pushes = [dimer("Si2", r, model).get_forces()[1, 0] for r in np.arange(0.3, 1.9, 0.02)]
    assert min(pushes) > 0
