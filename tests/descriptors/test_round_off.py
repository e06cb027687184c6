"""Radial bases so large that they depend on the processor's round-off."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import pytest
from numba.core.codegen import get_host_cpu_features

from ase_gap import GAPCalculator, GAPModel, GAPTrainer, GAPWarning, Noise, Term
from ase_gap.formats.quip.gap_string import parse_descriptor
from ase_gap.kernels import Polynomial
from tests.descriptors.test_modern_descriptors import ONE, quips_vectors
from tests.support import assert_close, silicon, silicon_set

SOAP = "soap cutoff=5 l_max=2 atom_sigma=0.5"
#: Each description, with the largest size that draws no warning.
BASES = {
    f"{ONE} basis=poly3 alpha_max=": 8,
    f"{ONE} basis=poly3gauss alpha_max=": 9,
    f"{SOAP} radial_basis=POLY n_max=": 8,
    f"{SOAP} radial_basis=GTO n_max=": 14,
}


def ours_and_quips(text):
    return parse_descriptor(text).compute(silicon()).values, quips_vectors(text, silicon())


@pytest.mark.slow
@pytest.mark.skipif("+avx2" not in get_host_cpu_features(), reason="it needs Haswell's kernels")
def test_a_large_turbo_basis_is_as_near_as_quips_round_off_allows(monkeypatch):
    """quippy's OpenBLAS may pick other kernels than SciPy's, which moves its own answer by 9e-8."""
    pytest.importorskip("quippy")
    monkeypatch.setenv("OPENBLAS_CORETYPE", "Haswell")  # which only a new process reads
    large = f"{ONE.replace('l_max=4', 'l_max=8')} alpha_max=8 basis="
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as child:
        for ours, quips in child.map(ours_and_quips, [f"{large}poly3", f"{large}poly3gauss"]):
            assert_close(ours, quips, 4e-9)


def fitted(text, **options):
    term = Term(parse_descriptor(text), Polynomial(zeta=2), n_sparse=5)
    return GAPTrainer([term], noise=Noise(), uncertainty=False, **options).fit(silicon_set(2))


@pytest.mark.parametrize("name", ["model.h5", "model.xml"])
@pytest.mark.parametrize(("text", "safe"), BASES.items())
def test_a_fit_and_a_file_warn_only_beyond_the_safe_size(text, safe, name, tmp_path):
    fitted(f"{text}{safe}").save(path := tmp_path / name)
    GAPModel.load(path)  # any warning would be an error
    remedy = f"kind of processor.* of {safe} at most"
    with pytest.warns(GAPWarning, match=remedy):
        model = fitted(f"{text}{safe + 1}")
    model.save(path)
    with pytest.warns(GAPWarning, match=remedy) as caught:
        GAPModel.load(path)
    assert len(caught) == 1


def test_a_lower_level_warns_too(tmp_path):
    with pytest.warns(GAPWarning, match="kind of processor"):
        lower = fitted(f"{SOAP} radial_basis=POLY n_max=9")
    fitted(f"{SOAP} n_max=20", baseline=GAPCalculator(lower)).save(tmp_path / "model.h5")
    with pytest.warns(GAPWarning, match="kind of processor"):
        GAPModel.load(tmp_path / "model.h5")
