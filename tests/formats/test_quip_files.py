"""QUIP's model files, read and written, against quippy."""

import re
import shutil

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from hypothesis import given, settings
from hypothesis import strategies as st

from ase_gap import GAPCalculator, GAPError, GAPModel, GAPTrainer, GAPWarning
from ase_gap.baselines import ZBL, StillingerWeber
from ase_gap.baselines.adapters import as_potential
from ase_gap.cli import main
from ase_gap.descriptors import SOAP, Angle3b, Distance2b, Molecules, WaterDimer, WaterMonomer
from ase_gap.descriptors.distance_nb import Distance3b, SinglePair
from ase_gap.formats.quip.read_model import read_potential
from ase_gap.formats.quip.write_model import write_xml
from ase_gap.kernels import Polynomial, SquaredExponential
from ase_gap.potential import PotentialCalculator
from tests.baselines.test_hierarchies import COMPILED
from tests.descriptors.test_contracts import DESCRIPTORS
from tests.support import (
    PAIR,
    assert_matches_finite_differences,
    assert_same_predictions,
    attach,
    awkward_cells,
    carbide,
    gap_fit,
    label,
    molecular_box,
    public_data,
    quippy_calculator,
    random_model,
    shaken,
    silicon,
)

GAUSSIAN, CUBIC = SquaredExponential(delta=1.5, theta=0.9, f0=0.2), Polynomial(delta=0.7, zeta=3)
SE = "covariance_type=ard_se theta_fac=0.4 delta=0.5 n_sparse=8"
SOAP_TERM = (
    "soap cutoff=3.8 n_max=4 l_max=3 atom_sigma=0.5 covariance_type=dot_product delta=1 n_sparse=8"
)
FIT = [
    "default_sigma={0.01 0.2 0.2 0}",
    "e0={C:-1:Si:-0.5:H:0.1:O:0.2}",
    "force_parameter_name=forces",
]
numbering = pytest.mark.filterwarnings("ignore:.*depend on the order")


def water(seed):
    return molecular_box(["H2O"] * 3, seed)


def labelled(make=carbide, count=4):
    truth = GAPCalculator(random_model(Distance2b(cutoff=4), GAUSSIAN))
    frames = [label(make(seed), truth) for seed in range(count)]
    for atoms in frames:
        atoms.calc.results["forces"] += 0.1 * (
            np.sin(atoms.positions) - np.sin(atoms.positions).mean(axis=0)
        )
    return frames


def assert_as_quippy(path, structures):
    for atoms in structures:
        assert_same_predictions(GAPCalculator(path), quippy_calculator(path), atoms, 1e-7)


@pytest.mark.slow
@numbering
@pytest.mark.parametrize(
    ("gap", "more"),
    [
        (f"distance_2b cutoff=4 {SE} f0=0.1 : angle_3b cutoff=3.2 {SE}", "sparse_separate_file=F"),
        (f"distance_2b cutoff=4 n_exponents=2 tail_exponent=1 {SE}", "do_copy_at_file=F"),
        (f"distance_Nb order=2 cutoff=4 {SE} : distance_Nb order=3 cutoff=3.5 {SE}", ""),
        (f"distance_Nb order=2 cutoff=4 compact_clusters=F {SE}", ""),
        (f"distance_Nb order=3 cutoff=3.5 compact_clusters=F {SE}", ""),
        (f"distance_Nb order=3 cutoff=3.5 add_species=F {SE}", ""),
        (f"{SOAP_TERM} zeta=2.5 central_weight=0.5", "sparse_separate_file=F"),
        (f"{SOAP_TERM} zeta=2 add_species=F n_species=2 species_Z={{{{6 14}}}} Z=6", ""),
        (f"water_dimer cutoff=5.5 {SE} : water_monomer cutoff=1.4 {SE}", ""),
    ],
)
def test_models_from_gap_fit(tmp_path, gap, more):
    make = water if "water" in gap else carbide
    path = gap_fit(tmp_path, labelled(make), f"gap={{{gap}}}", *FIT, *more.split())
    cells = [awkward_cells()[name] for name in ("slab", "unwrapped", "tiny cell")]
    assert_as_quippy(path, [make(9), *cells * (make is carbide)])


@pytest.mark.slow
@pytest.mark.parametrize("version", [None, 1423143768, 1423143769, 1426512068, 1596837813])
def test_older_versions_have_their_own_mathematics(tmp_path, version):
    gap = f"gap={{{SOAP_TERM} zeta=2 : distance_Nb order=3 cutoff=3.4 add_species=F {SE}}}"
    path = gap_fit(tmp_path, labelled(), gap, *FIT)
    old = re.sub(r'gap_version="\d+"', f'gap_version="{version}"' * bool(version), path.read_text())
    if version is None:  # zeta was kept as theta, and one e0 served all elements
        old = re.sub(r' zeta="[^"]*"([^>]*>)', r"\1<theta> 2.0 </theta>", old)
        old = re.sub("<e0 [^>]*>", "", old).replace("<GAP_data ", '<GAP_data e0="-.79" ')
    path.write_text(old)
    assert_as_quippy(path, [carbide(9)])
    GAPModel.load(path).save(tmp_path / "again.xml")
    assert_same_predictions(
        quippy_calculator(tmp_path / "again.xml"), GAPCalculator(path), carbide(9), 1e-7
    )


@pytest.mark.slow
def test_stray_braces_and_leftover_options(tmp_path):
    path = gap_fit(tmp_path, labelled(), f"gap={{{SOAP_TERM} zeta=2}}", *FIT)
    before = GAPCalculator(path)
    litter = "cutoff=9 config_type_n_sparse={a:1:b:2} mark_sparse_atoms=T cutoff=3.8"
    path.write_text(
        re.sub(
            "(<descriptor>.*?)cutoff=3.8(.*?)<",
            rf"\1{litter} print_sparse_index}}\2<",
            path.read_text(),
        )
    )
    assert_same_predictions(GAPCalculator(path), before, carbide(9))
    assert_as_quippy(path, [carbide(9)])


def test_a_published_model_from_another_directory(tmp_path, monkeypatch):
    path = public_data("quip-models/atomate2_Si/gap_file.xml")
    monkeypatch.chdir(tmp_path)
    assert main(["convert", str(path), "si.h5"]) == main(["convert", "si.h5", "si.xml"]) == 0
    # Its coefficients reach 4e7, so QUIP's own round-off exceeds 1e-7. A shift shows it.
    atoms, theirs = silicon(), quippy_calculator(path)
    shifted = [attach(atoms, theirs) for _ in range(8)]
    for step, copy in enumerate(shifted):
        copy.positions += step / 7
    round_off = np.ptp([copy.get_potential_energy() for copy in shifted])
    assert 1e-7 < round_off < 1e-5
    for ours in (GAPCalculator(path), GAPCalculator("si.h5"), quippy_calculator("si.xml")):
        assert_same_predictions(ours, theirs, atoms, 2 * round_off)
    with pytest.raises(GAPError, match="knows only Si"):
        attach(carbide(), GAPCalculator(path)).get_forces()


def test_a_published_model_that_lacks_its_side_file(tmp_path):
    path = shutil.copy(public_data("quip-models/mlearn_Mo/soap.xml"), tmp_path)
    with pytest.raises(GAPError, match="GAPotential.soapparam is missing"):
        GAPCalculator(path)
    crystal, soap = bulk("Mo", cubic=True), SOAP(cutoff=5, n_max=8, l_max=8, atom_sigma=0.5)
    stand_ins = [soap.compute(shaken(crystal, seed)).values for seed in range(100)]
    np.savetxt(tmp_path / "GAPotential.soapparam", np.ravel(stand_ins))
    assert_as_quippy(path, [shaken(crystal, 200)])
    assert GAPModel.load(path).elements == ("Mo",)


GLUE = """<Glue_params n_types="2" label="glue">{}{}
<per_pair_data type1="2" type2="1"><potential_pair num_points="3" y1="-2">
<point r="2.1" E="1"/><point r="2.6" E="-0.2"/><point r="3.9" E="0"/>
</potential_pair></per_pair_data>
</Glue_params>""".format(
    *(
        f"""<per_type_data type="{n}" atomic_num="{z}">
<density num_points="3" density_y1="-1" density_yn="0" {spline}>
<point a="1" rho="{n}"/><point a="2.5" rho="0.3"/><point a="3.7" rho="0"/></density>
<potential_density num_points="3" {slope}>
<point rho="0" E="0"/><point rho="1" E="-{n}"/><point rho="{top}" E="-2.5"/></potential_density>
</per_type_data>"""
        for n, z, spline, slope, top in ((1, 14, "", 'y1="-3"', 9), (2, 6, 'do_spline="T"', "", 2))
    )
)


@pytest.mark.slow
@pytest.mark.parametrize("core", ["IP Glue", "IP ZBL cutoff=2.6 cutoff_width=1", "IP GAP"])
def test_baselines_from_gap_fit(tmp_path, core):
    (tmp_path / "core.xml").write_text(GLUE)
    if core == "IP GAP":
        random_model(Angle3b(cutoff=3), GAUSSIAN).save(tmp_path / "core.xml")
        core += (
            " label="
            + re.search(r'GAP_params label="(\w+)"', (tmp_path / "core.xml").read_text())[1]
        )
    options = [f"core_ip_args={{{core}}}", "core_param_file=core.xml"]
    path = gap_fit(tmp_path, labelled(), f"gap={{distance_2b cutoff=4 {SE}}}", *FIT, *options)
    assert_as_quippy(path, [carbide(9), awkward_cells()["boxed"]])
    assert_matches_finite_differences(
        attach(carbide(9), PotentialCalculator(GAPModel.load(path).baseline))
    )
    GAPModel.load(path).save(tmp_path / "again.xml")
    assert_same_predictions(
        quippy_calculator(tmp_path / "again.xml"), GAPCalculator(path), carbide(9), 1e-7
    )


def test_zbls_shift_and_scale():
    plain, shifted = (
        PotentialCalculator(read_potential("unread", f"IP ZBL {options}"))
        for options in ("cutoff=3", "cutoff=2.6 shift_cutoff=T E_scale=0.5")
    )
    near, edge = (Atoms("SiC", [(0, 0, 0), (r, 0, 0)]) for r in (1.5, 2.6))
    expected = (plain.get_potential_energy(near) - plain.get_potential_energy(edge)) / 2
    assert shifted.get_potential_energy(near) == pytest.approx(expected, rel=1e-12)


def over(model, baseline):
    return GAPModel(
        terms=model.terms, e0=model.e0, baseline=as_potential(baseline, [("", carbide())])
    )


def pair_model():
    return random_model(Distance2b(cutoff=4), GAUSSIAN)


WRITABLE = {
    **{
        name: lambda name=name: random_model(DESCRIPTORS[name], GAUSSIAN)
        for name in ("2b", "3b", "soap")
    },
    **{
        f"{name}, dot": lambda name=name: random_model(
            DESCRIPTORS[name], Polynomial(zeta=2.5, sigma0=0.3)
        )
        for name in DESCRIPTORS
        if "soap" in name
    },
    "2b, dot": lambda: random_model(
        Distance2b(cutoff=4, exponents=(-1, 2), tail_exponent=1), CUBIC
    ),
    "single pair": lambda: random_model(SinglePair(cutoff=4), GAUSSIAN),
    "three distances": lambda: random_model(Distance3b(cutoff=3.5, compact=False), GAUSSIAN),
    "water dimer": lambda: random_model(WaterDimer(cutoff=5.5, power=-1), GAUSSIAN, [water(0)]),
    "water monomer": lambda: random_model(WaterMonomer(), GAUSSIAN, [water(0)]),
    **{f"over {name}": lambda name=name: over(pair_model(), COMPILED[name]()) for name in COMPILED},
    "three levels": lambda: over(
        pair_model(),
        GAPCalculator(
            over(random_model(Angle3b(cutoff=3), GAUSSIAN), [make() for make in COMPILED.values()])
        ),
    ),
}


@pytest.mark.parametrize("name", WRITABLE)
def test_written_files(tmp_path, name):
    model, atoms = WRITABLE[name](), water(9) if "water" in name else carbide(9)
    model.save(tmp_path / "gap.xml")
    assert max(map(len, (tmp_path / "gap.xml").read_text().splitlines())) < 1024
    assert_same_predictions(GAPCalculator(tmp_path / "gap.xml"), model, atoms, 1e-10)
    assert_same_predictions(quippy_calculator(tmp_path / "gap.xml"), model, atoms, 1e-7)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: over(pair_model(), ZBL()), "ZBL with a cutoff for each pair"),
        (lambda: over(pair_model(), StillingerWeber(cos_theta0=-0.5)), "cos_theta0"),
        (lambda: random_model(DESCRIPTORS["2b with powers and tail"], GAUSSIAN), "fractional"),
        (lambda: random_model(Molecules(molecules="OH2"), GAUSSIAN, [water(0)]), "Molecules"),
        (lambda: GAPTrainer([PAIR], exact=True).fit(labelled(count=1)), "exact term"),
    ],
)
def test_what_quip_cannot_express_is_named(tmp_path, make, message):
    with pytest.raises(GAPError, match=f"QUIP cannot express .*{message}"):
        make().save(tmp_path / "gap.xml")
    assert not list(tmp_path.iterdir())


@pytest.fixture
def saved(tmp_path):
    write_xml(tmp_path / "gap.xml", random_model(DESCRIPTORS["soap"], CUBIC), side_files=True)
    return tmp_path / "gap.xml"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (">soap ", ">bispectrum_so4 ", "'bispectrum_so4' is not supported"),
        (">soap ", ">soap nu_R=1 ", "declares 181 dimensions"),
        (">soap ", ">soap Z_mix=T ", "K must be"),
        ("l_max=4", "l_max=3", "declares 181 dimensions"),
        ('covariance_type="2"', 'covariance_type="3"', "covariance_type 3"),
        ('fitted="T"', 'fitted="F"', "never fitted"),
        ('<sparseX i="2"', '<sparseX i="1"', "not all there"),
        ('md5sum="', 'md5sum="0', "wrong checksum"),
        ('filename="', 'filename="absent', "is missing"),
        ("</gpSparse>", "", "truncated or damaged"),
        ("IP GAP label", "IP LJ label", "IP LJ.*not supported"),
        ("IP GAP label", "Potential xml_label", "without end"),
        ("<GAP_", '<!DOCTYPE x [<!ENTITY a "b">]><GAP_', "entities"),
    ],
)
def test_refusals(saved, old, new, message):
    saved.write_text(saved.read_text().replace(old, new, 1))
    with pytest.raises(GAPError, match=f"gap.xml: .*{message}"):
        GAPCalculator(saved)


def test_a_short_side_file_with_no_checksum(saved):
    saved.write_text(re.sub(r'sparseX_md5sum="\w+"', "", saved.read_text()))
    side = next(saved.parent.glob("*.sparseX.*"))
    side.write_text(side.read_text()[:-1])
    with pytest.warns(GAPWarning, match="cut short"):
        GAPCalculator(saved)
    side.write_text(side.read_text()[:-100])
    with pytest.raises(GAPError, match="truncated"):
        GAPCalculator(saved)


@pytest.fixture(scope="module")
def fuzzed(tmp_path_factory):
    path = tmp_path_factory.mktemp("fuzz") / "gap.xml"
    small = SOAP(cutoff=3, n_max=2, l_max=0, atom_sigma=0.5, species="*", centres="*")
    few = [
        random_model(own, GAUSSIAN).terms[0]
        for own in (small, Distance3b(cutoff=3, compact=False, elements=["*"] * 3))
    ]
    model = GAPModel(terms=tuple(few), e0={"Si": 1, "C": 2})
    over(model, [COMPILED["sw"](), COMPILED["zbl"]()]).save(path)
    return path, re.split(r'([\s="<>{}]+)', path.read_text())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ase_gap.GAPWarning", "ignore::RuntimeWarning")
@settings(max_examples=400)
@given(data=st.data())
def test_a_mangled_file_loads_or_is_refused(fuzzed, data):
    path, words = fuzzed[0], list(fuzzed[1])
    junk = st.sampled_from(
        ["", "0", "-1", "nan", "1e999", "9" * 17, "T", "{", "}", "<", '"', "x y", "\0"]
    )
    for _ in range(data.draw(st.integers(1, 3))):
        words[data.draw(st.integers(0, len(words) - 1))] = data.draw(junk | st.sampled_from(words))
    path.write_text("".join(words))
    try:
        atoms = attach(Atoms("SiCSi", np.diag([1.4, 1.5, 1.6])), GAPCalculator(path))
        assert np.isfinite(atoms.get_forces()).all()
    except GAPError as error:
        assert str(error)
