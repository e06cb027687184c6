"""soap_turbo, SOAP's compressions, bases and average, and the EAM density."""

from itertools import product

import numpy as np
import pytest
from ase import Atoms

from ase_gap import GAPError
from ase_gap.descriptors import SOAP, Compression, Distance2b, EAMDensity, SOAPTurbo
from ase_gap.formats.quip.gap_string import parse_descriptor
from ase_gap.formats.quip.write_descriptors import descriptor_string
from tests.descriptors.test_contracts import BASIS, TURBO
from tests.support import assert_close, carbide, forget_quips_basis, silicon

THREE_ATOMS = Atoms("Si3", [(0, 0, 0), (2.7, 0, 0), (-1, 2, 0)])
ONE = "soap_turbo rcut_hard=4.5 rcut_soft=3.7 l_max=4 species_Z=14 atom_sigma=0.5"
THREE = "soap_turbo cutoff=4.2 l_max=3 n_species=3 species_Z={6 14 1} central_index=2"
UNLIKE = """alpha_max={4 3 2} atom_sigma_r={0.3 0.45 0.2} atom_sigma_t={0.2 0.5 1.1}
    atom_sigma_r_scaling={0.1 0 0.3} atom_sigma_t_scaling={0.1 0.05 0} amplitude_scaling={2 0.5 0}
    central_weight={1 0.3 0}"""
TURBOS = [
    *(
        f"{text} basis={basis} radial_enhancement={{{power}}}"
        for text in (f"{ONE} alpha_max=4 nf=2", f"{THREE} {UNLIKE}")
        for basis, power in product(("poly3", "poly3gauss"), range(3))
    ),
    f"{THREE} {UNLIKE} compress_mode=trivial",
    f"{ONE} n_max=3 atom_sigma_scaling=0.08 basis=poly3gauss compress_mode=trivial",
    "soap_turbo cutoff=2.4 l_max=8 species_Z=14 n_max=4 atom_sigma_r=0.6 atom_sigma_t=2",
    *(
        f"{THREE} alpha_max={{3 3 3}} atom_sigma=0.4 compress_mode={radial}_{species}"
        for radial, species in product(range(3), repeat=2)
    ),
]
SMALL = "soap cutoff=4 n_max=3 l_max=2 atom_sigma=0.5 n_species=3 species_Z={14 1 6}"
SOAPS = [
    *(f"{SMALL} nu_R={radial} nu_S={species}" for radial, species in product(range(3), repeat=2)),
    *(
        f"{SMALL} {mix} K=2 sym_mix={symmetric} coupling={coupling}"
        for mix in ("Z_mix=T", "R_mix=T mix_shift=7", "Z_mix=T R_mix=T")
        for symmetric, coupling in product("TF", repeat=2)
    ),
    f"{SMALL} Z_mix=T R_mix=T K=20 coupling=F normalise=F",
    f"{SMALL} coupling=F",
    f"{SMALL} nu_R=0 coupling=F",
    f"{SMALL} Z_map={{14, 1 6}}",
    f"{SMALL} Z_map={{14 6, 6 : 1, 14, 6}} Z=6",
    f"{SMALL} radial_basis=GTO",
    f"{SMALL} radial_basis=POLY central_weight=0.5",
    f"{SMALL} radial_basis=GTO Z_mix=T K=2",
    f"{SMALL} average=T",
    f"{SMALL} average=T Z=14 normalise=F diagonal_radial=T",
    f"{SMALL} average=T nu_S=1 radial_basis=GTO",
    "soap cutoff=4 n_max=3 l_max=2 atom_sigma=0.5 R_mix=T Z_mix=T K=3",
]


def mixture():
    atoms = carbide().repeat((1, 2, 1))
    atoms.rattle(0.1, seed=0)
    atoms.symbols[[2, 5]] = "H", "O"  # no descriptor lists oxygen
    return atoms


def quips_vectors(text, atoms):
    forget_quips_basis()
    return pytest.importorskip("quippy.descriptors").Descriptor(text).calc(atoms)["data"]


@pytest.mark.parametrize("text", TURBOS + SOAPS, ids=lambda text: " ".join(text.split()))
def test_values_match_quippy_and_survive_being_written(text):
    text, atoms = " ".join(text.split()), mixture()
    descriptor = parse_descriptor(text)
    found = descriptor.compute(atoms).values
    assert_close(found, quips_vectors(text, atoms), 1e-11 * max(np.abs(found).max(), 1))
    assert_close(
        parse_descriptor(descriptor_string(descriptor)).compute(atoms).values, found, 1e-14
    )


def test_turbo_follows_quips_jumps_and_leaves_a_tiny_vector_as_it_is():
    text = f"{THREE} {' '.join(UNLIKE.split())} basis=poly3gauss".replace("1 0.3 0", "0 0 0")
    descriptor = parse_descriptor(text)
    switches = [r + side for r in descriptor._densities[0].switches for side in (-1e-9, 1e-9)]
    for r in (*filter(lambda r: r < 4.2, switches), 4.19):
        atoms = Atoms("SiC", [(0, 0, 0), (r, 0, 0)], cell=[20] * 3)
        assert_close(found := descriptor.compute(atoms).values, quips_vectors(text, atoms), 1e-11)
    assert 0 < np.linalg.norm(found) < 1e-5


@pytest.mark.parametrize(
    "lines",
    ["5\n1\n4", "2\n2\n7", "P_transformation\n1 1 0.5\n1 6 2.0\n3 2 -1.5\nend_transformation"],
)
def test_both_forms_of_a_compress_file(lines, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "some.dat").write_text(f"3 4 3\n{lines}\n")
    text = f"{ONE} alpha_max=3 compress_file=some.dat"
    assert_close(
        parse_descriptor(text).compute(silicon()).values, quips_vectors(text, silicon()), 1e-11
    )
    with pytest.raises(GAPError, match="some.dat: it was made for another alpha_max"):
        parse_descriptor(text.replace("alpha_max=3", "alpha_max=4"))
    (tmp_path / "some.dat").write_text(f"3 4 3\n{lines.rpartition(chr(10))[0]}\n")
    with pytest.raises(GAPError, match="some.dat: it is cut short"):
        parse_descriptor(text)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("basis=poly3", [3758631798, 2333847, 6849671941, -2203574, 6241367633, 1040305]),
        ("basis=poly3gauss", [3970468240, 2091093, 6919546557, -2190341, 6029531235, 1147153]),
        ("", [778943152, -1205949, 9969611875, 9229223, 0]),
    ],
)
def test_reference_vectors(options, expected):
    """QUIP's values, so that these checks need no quippy."""
    text = "soap cutoff=3 l_max=1 n_max=2 atom_sigma=1 species_Z=14 Z_mix=T R_mix=T K=2 coupling=F"
    if options:
        text = "soap_turbo rcut_hard=3 rcut_soft=2.5 l_max=1 alpha_max=2 atom_sigma=0.5 "
        text += f"species_Z=14 radial_enhancement=1 {options}"
    assert_close(
        parse_descriptor(text).compute(THREE_ATOMS).values[0], 1e-10 * np.array(expected), 1e-10
    )


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("", 0.5**3 + 0.25**3),
        ("order=2 mode=EAM", (0.25 * 6**0.5 + 0.0625 * 14**0.5) / 10),
        ("pair_function=coscutoff rmin=2 mode=FSsym", (84**0.5 + 7) / 40),
        ("pair_function=polycutoff rmin=2 mode=FSgen n_Zj=1 Zj=14", 0.5 * 14**0.6 / 10),
    ],
)
def test_the_density_in_closed_form(options, expected):
    atoms = Atoms("SiCSi", [(0, 0, 0), (2, 0, 0), (-3, 0, 0)])
    descriptor = parse_descriptor(f"eam_density cutoff=4 Z=14 {options}")
    found = descriptor.compute(atoms)
    assert found.owners.tolist() == [[0], [2]] and found.values[0] == pytest.approx(expected)
    assert parse_descriptor(descriptor_string(descriptor)) == descriptor


@pytest.mark.parametrize("only", ["intra", "inter"])
def test_pairs_within_and_between_molecules(only):
    atoms, text = mixture(), f"distance_2b cutoff=4 only_{only}=T resid_name=mol"
    with pytest.raises(GAPError, match="need the array 'mol'"):
        parse_descriptor(text).compute(atoms)
    atoms.arrays["mol"] = np.arange(8, dtype=np.int32) // 3
    found = parse_descriptor(text).compute(atoms).values.repeat(2)
    assert_close(np.sort(found), np.sort(quips_vectors(text, atoms).ravel()), 1e-13)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: SOAPTurbo(**TURBO, soft_cutoff=3.6), "soft cutoff must be below"),
        (lambda: SOAPTurbo(**TURBO | {"n_max": 11}), "at most 10 radial"),
        (lambda: SOAPTurbo(**TURBO, central_weight=(1, 2)), "2 values, but species lists 0"),
        (lambda: SOAPTurbo(**TURBO, species="Si", centres="C"), "centre C is not among"),
        (lambda: SOAPTurbo(**TURBO, compression="trival"), "Did you mean 'trivial'"),
        (lambda: SOAPTurbo(**TURBO, species="Si", compression=[(0, 24, 1)]), "beyond the 24"),
        (lambda: parse_descriptor(f"{THREE} {UNLIKE} compress_mode=1_1"), "as many radial"),
        (lambda: parse_descriptor(f"{ONE} n_max=2 scaling_mode=other"), "scaling_mode"),
        (lambda: parse_descriptor(f"{ONE} n_max=2 compress_file=absent"), "absent is missing"),
        (lambda: Compression(Z_mix=True), "K must be a whole number of at least 1"),
        (lambda: Compression(sym_mix=True), "Add Z_mix or R_mix"),
        (lambda: Compression(R_mix=True, K=2, nu_R=1), "do not go together"),
        (lambda: SOAP(**BASIS, compression=Compression(nu_R=1, coupling=False)), "have 4 and 1"),
        (lambda: SOAP(**BASIS, compression=Compression(nu_S=0), diagonal_radial=True), "Keep one"),
        (lambda: SOAP(**BASIS, compression=Compression(Z_map=["O"]), species="Si"), "none of the"),
        (lambda: EAMDensity(cutoff=4, rmin=4), "rmin below the cutoff"),
        (lambda: Distance2b(cutoff=4, only="intra"), "go with a resid_name"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(GAPError, match=message):
        make()
