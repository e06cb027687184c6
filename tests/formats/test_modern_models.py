"""Models on soap_turbo, pp and compressed SOAP: fitted by either program, and run by both."""

from dataclasses import replace

import numpy as np
import pytest

from ase_gap import GAPCalculator, GAPError, GAPModel, GAPTrainer, GAPWarning, Noise, Term
from ase_gap.cli import main
from ase_gap.descriptors import SOAPTurbo
from ase_gap.fitting.compact import courses
from ase_gap.fitting.compact.sizes import Size
from ase_gap.formats.quip.write_descriptors import descriptor_string
from ase_gap.kernels import PiecewisePolynomial
from tests.descriptors.test_contracts import MODERN, TURBO, numbered
from tests.formats.test_quip_files import CUBIC, FIT, GAUSSIAN, SOAP_TERM, labelled
from tests.support import (
    assert_close,
    assert_same_predictions,
    attach,
    carbide,
    crystal_frames,
    forget_quips_basis,
    gap_fit,
    leans_on_the_fence,
    random_model,
    warm_silicon,
)

PP = "covariance_type=pp theta_uniform=3 delta=0.5 n_sparse=8"
DOT = "covariance_type=dot_product zeta=3 delta=1 n_sparse=6"
TWO = (
    "soap_turbo rcut_hard=4 rcut_soft=3.4 l_max=3 n_species=2 species_Z={{14 6}} "
    f"alpha_max={{{{4 4}}}} basis=poly3gauss radial_enhancement={{{{1}}}} {DOT}"
)
UNLIKE = "atom_sigma_r={{0.4 0.3}} atom_sigma_t=0.4 central_weight={{1 0.5}} add_species=F"
shared_basis = pytest.mark.filterwarnings("ignore:two soap_turbo terms")
GAPS = {
    "pp": f"distance_2b cutoff=4 {PP} : angle_3b cutoff=3.2 {PP} f0=0.1",
    "pp, permuted": f"distance_Nb order=3 cutoff=3.5 compact_clusters=F {PP}",
    "turbo": f"{TWO} atom_sigma=0.5 compress_mode=trivial",
    "turbo, written out": f"{TWO} {UNLIKE} central_index=1 : {TWO} {UNLIKE} central_index=2",
    "turbo, on one basis": f"{TWO} atom_sigma=0.5 : {TWO} atom_sigma=0.3",
    "turbo, from a file": f"{TWO} atom_sigma=0.5 compress_file=some.dat",
    "mixing": f"{SOAP_TERM} zeta=2 Z_mix=T R_mix=T K=5 coupling=F",
    "groups": f"{SOAP_TERM} zeta=2 Z_map={{{{6 14, 14}}}} radial_basis=GTO",
    "average": f"{SOAP_TERM} zeta=2 average=T nu_S=1",
    "molecules": f"distance_2b cutoff=4 only_inter=T resid_name=molecule {PP}",
}


def assert_as_quippy(ours, path, atoms):
    """QUIP's forces from soap_turbo are not quite the gradient of its energy."""
    forget_quips_basis()
    atoms.arrays["molecule"] = atoms.arrays["molecule"].astype(np.int32)
    theirs = pytest.importorskip("quippy.potential").Potential(
        param_filename=str(path), add_arrays="molecule"
    )
    assert_same_predictions(ours, theirs, atoms, 1e-5 if "turbo" in path.read_text() else 1e-8)
    assert_close(*(attach(atoms, one).get_potential_energies() for one in (ours, theirs)), 1e-9)


@pytest.mark.slow
@shared_basis
@pytest.mark.filterwarnings("ignore:there are no forces at all")
@pytest.mark.parametrize("name", GAPS)
def test_each_program_runs_the_others_model_and_both_fit_alike(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "some.dat").write_text("4 4 3 9\n" + "".join(f"{3 * n + 1}\n" for n in range(9)))
    frames, fresh = list(map(numbered, labelled())), numbered(carbide(9))
    if name == "pp, permuted":  # for which QUIP's rows of forces are not those of its own model
        for atoms in frames:
            atoms.calc.results = {"energy": atoms.get_potential_energy()}
    path = gap_fit(tmp_path, frames, f"gap={{{GAPS[name]}}}", *FIT)
    theirs = GAPModel.load(path)
    assert_as_quippy(theirs, path, fresh)

    (elsewhere := tmp_path / "elsewhere").mkdir()
    theirs.save(elsewhere / "again.h5")
    GAPModel.load(elsewhere / "again.h5").save(elsewhere / "again.xml")
    assert_as_quippy(theirs, elsewhere / "again.xml", fresh)
    assert_same_predictions(GAPModel.load(elsewhere / "again.xml"), theirs, fresh, 1e-12)

    pinned = [
        Term(t.descriptor, t.kernel, sparse_points=t.sparse_points, sparse_weights=t.sparse_weights)
        for t in theirs.terms
        if t.size
    ]
    noise = Noise(energy=0.01, force=0.2, virial=0.2)
    ours = GAPTrainer(pinned, noise=noise, e0=theirs.e0, jitter=1e-10).fit(frames)
    assert_same_predictions(ours, theirs, fresh, 1e-5)

    assert (
        main(["gap_fit", "at_file=train.xyz", "gp_file=ours.xml", f"gap={{{GAPS[name]}}}", *FIT])
        == 0
    )
    assert_as_quippy(ours := GAPModel.load("ours.xml"), tmp_path / "ours.xml", fresh)
    strings = (
        [descriptor_string(t.descriptor) for t in own.terms if t.size] for own in (ours, theirs)
    )
    assert next(strings) == next(strings)


def test_terms_that_quip_would_run_on_one_basis():
    with pytest.warns(GAPWarning, match="orthonormalised as the first"):
        terms = GAPTrainer(GAPS["turbo, on one basis"]).terms
    assert [term.descriptor.overlap_widths for term in terms] == [None, 0.5 / 4]


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({"basis": "poly3gauss"}, {"basis": "poly3gauss", "atom_sigma_r": 0.3}, "unlike bases"),
        ({}, {"basis": "poly3gauss"}, "on the basis of another"),
        ({}, {"species": "Si", "central_weight": 2, "n_max": 2}, "central_weight"),
    ],
)
def test_what_quip_would_run_wrongly_is_not_written(first, second, message, tmp_path):
    one, other = (random_model(SOAPTurbo(**TURBO | own), CUBIC) for own in (first, second))
    with pytest.raises(GAPError, match=message):
        replace(one, terms=one.terms + other.terms).save(tmp_path / "gap.xml")


@pytest.mark.parametrize(
    ("version", "weight", "message"),
    [(1697391752, 2, "which is used here"), (1697391753, 1, "is ignored in soap_turbo")],
)
def test_a_single_central_weight_counts_as_it_did_in_the_fit(version, weight, message, tmp_path):
    random_model(SOAPTurbo(**TURBO, species="Si"), CUBIC).save(path := tmp_path / "gap.xml")
    text = path.read_text().replace("central_weight={1.0}", "central_weight={2.0}")
    path.write_text(text.replace("1596837814", str(version)))
    with pytest.warns(GAPWarning, match=message):
        assert GAPModel.load(path).terms[0].descriptor.central_weight == weight


@pytest.mark.parametrize("name", ["density", "density, quintic", "between molecules"])
def test_xml_and_splines(name, tmp_path):
    samples = [numbered(carbide(seed)) for seed in (10, 11)]
    model, atoms = random_model(MODERN[name], GAUSSIAN, samples), numbered(carbide(9))
    model.save(tmp_path / "gap.xml")
    assert_same_predictions(GAPModel.load(tmp_path / "gap.xml"), model, atoms, 1e-12)
    splines = model.tabulate(tolerance=1e-4)
    assert all(term.spline is not None for term in splines.terms if term.size)
    assert_same_predictions(splines, model, atoms, 1e-4)


def test_a_calculator_sees_that_the_molecules_have_changed():
    atoms = numbered(carbide(9))
    atoms.calc = GAPCalculator(random_model(MODERN["between molecules"], GAUSSIAN, [atoms]))
    assert atoms.get_forces().any()
    atoms.arrays["molecule"][:] = 0
    assert not atoms.get_forces().any()


@pytest.mark.slow
@leans_on_the_fence
@pytest.mark.long
def test_a_published_kind_of_model_is_tabulated_and_compacted(monkeypatch):
    gap = f"""distance_2b cutoff=4 {PP} : angle_3b cutoff=3 {PP.replace("=3", "=4")} :
        soap_turbo cutoff=4 l_max=3 alpha_max=4 atom_sigma=0.5 basis=poly3gauss
        compress_mode=trivial {DOT.replace("=6", "=40")}"""
    model, atoms = GAPTrainer(gap, fence=True).fit(crystal_frames()), warm_silicon(99)
    splines = model.tabulate()
    assert [term.spline is not None for term in splines.terms] == [True, True, False]
    assert_same_predictions(splines, model, atoms, 2e-3)
    monkeypatch.setattr(courses, "ladder", lambda *_: [Size((6, 4, 3, 2), 16)])
    compact = model.compact(crystal_frames(), tolerance=0.05)
    differences = attach(atoms, compact).get_forces() - attach(atoms, model).get_forces()
    assert len(compact.terms) == 1 and np.abs(differences).mean() < 0.05


def test_the_pp_kernel_in_closed_form():
    kernel = PiecewisePolynomial(delta=2, theta=[1, 2, 4], f0=0.5)
    found = kernel(np.zeros((1, 3)), [(0, 0, 0), (0.3, 0.8, 0), (0, 0, 4.1)])
    assert_close(found, [[4.25, 4 * 0.5**4 * 3 + 0.25, 0.25]], 1e-14)
