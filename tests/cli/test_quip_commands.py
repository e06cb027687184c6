"""gap_fit, teach_sparse and quip command lines."""

import contextlib
import re
import shlex
import subprocess
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms
from hypothesis import given, settings
from hypothesis import strategies as st

from ase_gap import GAPCalculator, GAPError, GAPModel, GAPWarning, read_frames
from ase_gap.baselines import StillingerWeber
from ase_gap.cli import main
from ase_gap.cli.demo.run import sample_clusters
from ase_gap.cli.quip.command_line import joined
from ase_gap.cli.quip.gap_fit_options import parse_gap_fit
from ase_gap.descriptors import Angle3b
from ase_gap.formats.quip.gap_string import parse_descriptor
from ase_gap.formats.quip.syntax import split_options
from ase_gap.quippy import Potential
from tests.baselines.test_hierarchies import COMPILED
from tests.formats.test_quip_files import SOAP_TERM, labelled, over, pair_model
from tests.support import (
    assert_close,
    assert_same_predictions,
    attach,
    carbide,
    gap_fit,
    quippy_calculator,
    silicon,
)

PAIR = "distance_2b cutoff=4 covariance_type=ard_se theta_uniform=1 delta=1 n_sparse=6"
LINE = f"gap_fit at_file=train.xyz gap={{{PAIR}}} default_sigma={{0.01 0.1 0.1 0}} e0=0"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ase.io.write("train.xyz", labelled())

    def run(line, status=0):
        assert main(shlex.split(line)) == status, capsys.readouterr().err
        return capsys.readouterr()

    return run


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        "e0=-0.5 sigma_per_atom=F",
        "e0={C:-1.5} e0_offset=0.3 config_type_sigma={odd:0.1:0.3:0.2:0}",
        "e0_method=average e0_offset=0.2 stress_parameter_name=none",
        "e0_method=isolated core_param_file=core.xml core_ip_args={IP SW}",
        "e0=0 core_param_file=core.xml core_ip_args={IP ZBL cutoff=2.5 cutoff_width=1}",
    ],
)
def test_with_pinned_points_the_model_is_gap_fits(run, tmp_path, options):
    frames = labelled(count=6)
    for atoms in frames[:2]:
        atoms.info.update(config_type="odd", virial=np.diag([1.0, 2, 3]))
    for symbol, energy in (("Si", -0.4), ("C", -1.1)):
        frames.append(Atoms(symbol, cell=[20] * 3, pbc=True, info={"energy": energy}))
    over(pair_model(), COMPILED["sw"]()).save("whole.xml")
    Path("core.xml").write_text(
        re.search("<SW_params.*</SW_params>", Path("whole.xml").read_text(), re.S)[0]
    )
    Path("indices").write_text("1\n2\n5\n6\n")
    terms = [
        SOAP_TERM.replace("n_sparse=8", "zeta=2 sparse_method=index_file sparse_file=indices")
        + " add_species=F n_species=2 species_Z={{14 6}}"
    ]
    for index, text in enumerate(["distance_Nb order=3 cutoff=3.3", "angle_3b cutoff=3.3 Z=6"]):
        found = parse_descriptor(text).compute(carbide(50))
        np.savetxt(f"points{index}", np.c_[found.weights, found.values][:5].ravel())
        terms.append(
            f"{text} add_species=F covariance_type=ard_se theta_fac=0.3 delta=0.2 "
            f"sparse_method=file sparse_file=points{index}"
        )
    options += " default_sigma={0.01 0.1 0.2 0} force_parameter_name=forces"
    line = f"gap={{{':'.join(terms)}}} {options}"
    theirs = quippy_calculator(gap_fit(tmp_path, frames, *line.split()))
    run(f"gap_fit at_file=train.xyz gp_file=ours.xml {line}")
    run(f"gap_fit at_file=train.xyz gp_file=ours.h5 {line}")
    for ours in (
        GAPCalculator("ours.h5"),
        GAPCalculator("ours.xml"),
        quippy_calculator("ours.xml"),
    ):
        assert_same_predictions(ours, theirs, carbide(99), 1e-6)


def test_the_papers_three_lines(run):
    clusters = sample_clusters(28, seed=0)
    ase.io.write("data_Si_SW.xyz", clusters)
    run(
        """teach_sparse at_file=data_Si_SW.xyz descriptor_str={ \\
        distance_2b cutoff=4.1 n_sparseX=250 covariance_type=ard_se theta_fac=0.5: \\
        angle_3b cutoff=4.1 n_sparseX=500 covariance_type=ard_se theta_fac=0.5} \\
        default_sigma={0.001 0.05 0.01} sparse_jitter=1.0e-8 e0=0.0"""
    )
    out = run("quip at_file=data_Si_SW.xyz param_file=gp.xml init_args={IP GAP} e f").out
    energies = np.array(re.findall("^Energy=(.*)", out, re.M), dtype=float)
    assert_close(energies, [atoms.get_potential_energy() for atoms in clusters], 0.05)
    Path("out.xyz").write_text("".join(re.findall("^AT (.*\n)", out, re.M)))
    last = read_frames("out.xyz")[-1]
    assert_close(last.arrays["force"], attach(last, GAPCalculator("gp.xml")).get_forces(), 1e-6)

    out = run("quip at_file=data_Si_SW.xyz descriptor_str={angle_3b cutoff=4.1}").out
    vectors = np.array(
        [line.split()[1:] for line in out.splitlines() if line.startswith("DESC")], float
    )
    expected = np.concatenate([Angle3b(cutoff=4.1).compute(atoms).values for atoms in clusters])
    assert_close(vectors.sum(axis=0) / len(vectors), expected.mean(axis=0), 1e-7)
    assert len(vectors) == 2 * len(expected)


def test_quip_prints_virials_and_local_quantities(run):
    pair_model().save("quip_params.xml")
    out = run("quip atoms_filename=train.xyz E V L real_format=%18.12f").out
    Path("out.xyz").write_text("".join(re.findall("^AT (.*\n)", out, re.M)))
    last = read_frames("out.xyz")[-1]
    atoms = attach(last, pair_model())
    printed = np.array(re.findall("^Virial (.*)", out, re.M)[-1].split(), float)
    assert_close(printed, -atoms.get_volume() * atoms.get_stress(voigt=False)[2], 1e-9)
    assert_close(last.arrays["local_energy"], atoms.get_potential_energies(), 1e-9)
    assert_close(last.arrays["local_virial"].sum(axis=0), last.info["virial"].ravel(), 1e-9)


def test_what_gap_fit_drops_is_used_and_mentioned(run):
    frames = labelled()
    frames[1].pbc = False
    frames[2].calc.results["energy"] = -7
    ase.io.write("train.xyz", frames)
    notices = run(f"{LINE} gp_file=a.h5").err.splitlines()
    for phrase in ("'forces' is used", "integer is used", "pbc is honoured"):
        assert sum(phrase in line for line in notices) == 1
    counts = GAPModel.load("a.h5").errors["overall"]
    assert (counts["energy"]["count"], counts["forces"]["count"]) == (4, 48)


def test_a_config_file_and_quoted_values_mean_the_same(run):
    run(LINE)
    Path("config").write_text(
        LINE[8:].replace("} ", "}  # note\n").replace("e0=", "gp_file = b.xml\ne0 = ")
    )
    run("gap_fit config_file=config")
    run(
        f'gap_fit AT_FILE=train.xyz gap="{PAIR}" default_sigma="0.01 0.1 0.1 0" e0=0 gap_file=c.xml'
    )
    for name in ("b.xml", "c.xml"):
        assert_same_predictions(GAPCalculator(name), GAPCalculator("gap_new.xml"), carbide(9))


def test_sparse_points_by_config_type(run):
    frames = labelled()
    frames[0].info["config_type"], frames[1].info["config_type"] = "a", "b"
    ase.io.write("train.xyz", frames)
    counts = "add_species=F config_type_n_sparse={a:3:default:2}"
    run(f"{LINE.replace('n_sparse=6', counts)} config_type_sigma={{b:1:1:1:0}}")
    points = GAPModel.load("gap_new.xml").terms[0].sparse_points
    distances = [
        parse_descriptor("distance_2b cutoff=4").compute(a).values for a in read_frames("train.xyz")
    ]
    found = [np.isin(points, own).sum() for own in distances]
    assert found[:2] == [3, 0] and sum(found[2:]) == 2


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{LINE} sparse_jiter=1e-8", "Did you mean 'sparse_jitter'"),
        (f"{LINE} gap={{{PAIR}}}", "gap is given twice"),
        (LINE.replace("0.1 0}", "0 0}"), "virial data, but its sigma is zero"),
        (LINE.replace(" e0=0", ""), "no isolated atom"),
        (LINE.replace("distance_2b", "co_angle_3b"), "'co_angle_3b' is not supported"),
        (f"{LINE} config_file=x", "would ignore"),
        ("quip at_file=train.xyz", "nothing to calculate"),
    ],
)
def test_refusals(run, line, message):
    assert message in run(line, status=1).err
    assert not Path("gap_new.xml").exists()


words = st.text("abc019._-", min_size=1, max_size=5)


@settings(max_examples=200)
@given(
    st.dictionaries(st.text("abc_", min_size=1), st.lists(words, min_size=1, max_size=3)), st.data()
)
def test_options_survive_any_grouping_and_the_shell(options, data):
    layouts = st.sampled_from(["{}={{{}}}", '{}="{}"', "{}='{{{}}}'", "{} = {{{{ {} }}}}"])
    line = " ".join(
        data.draw(layouts).format(key, " ".join(value)) for key, value in options.items()
    )
    assert {
        key: value.split() for key, value in split_options(joined(shlex.split(line)))
    } == options


@pytest.mark.filterwarnings("ignore::ase_gap.GAPWarning")
@settings(max_examples=500)
@given(st.data())
def test_a_mangled_line_parses_or_is_refused(data):
    line = (
        f"{LINE[8:].replace('n_sparse=6', f'n_sparse=6 : {SOAP_TERM} zeta=2')} e0_offset={{Si:1}}"
    )
    pieces = re.split(r"([\s={}:])", line)
    junk = st.sampled_from(["", "0", "-1", "nan", "1e999", "9" * 17, *"{}\"'=:;, "]) | st.text(
        max_size=3
    )
    for _ in range(data.draw(st.integers(1, 3))):
        pieces[data.draw(st.integers(0, len(pieces) - 1))] = data.draw(
            junk | st.sampled_from(pieces)
        )
    with contextlib.suppress(GAPError):
        assert parse_gap_fit("".join(pieces)).terms[0].descriptor.cutoff > 0


SOAP_OF_BOTH = f"{SOAP_TERM} zeta=2 add_species=F n_species=2 species_Z={{6 14}}"
REST = "at_file=train.xyz default_sigma={0.01 0.1 0.1 0} e0=0 force_parameter_name=forces"


@pytest.mark.parametrize(
    ("line", "warning"),
    [
        (f"gap={{{{{PAIR}}}:{{{SOAP_OF_BOTH}}}}} {REST}", ""),
        (f"gap={{{PAIR} : {SOAP_OF_BOTH} : }}{REST} atoms_filename=train.xyz e0=0.0", ""),
        (f"gap={{{PAIR} : {SOAP_OF_BOTH} }}}} {REST}", "a surplus '}'"),
        (f"gap={{{PAIR} : {SOAP_OF_BOTH} radial_scaling=-0.5}} {REST}", "radial_scaling=-0.5 is"),
        (f"e0={{Si: -1}} gap={{{PAIR} : {SOAP_OF_BOTH}}} {REST}", "e0 is given twice"),
    ],
)
def test_the_forms_of_published_lines(run, line, warning):
    run(f"gap_fit gap={{{PAIR} : {SOAP_OF_BOTH}}} {REST} gp_file=plain.xml")
    said = run(f"gap_fit {line}").err
    assert warning in said and said.count("warning") == bool(warning)
    assert_same_predictions(GAPCalculator("gap_new.xml"), GAPCalculator("plain.xml"), carbide())


def test_blanks_separate_types_unless_they_are_within_a_name():
    def types(table):
        return parse_gap_fit(f"{LINE[8:]} config_type_sigma={{{table}}}").sigmas

    assert types("a:1:1:1:0 b:2:2:2:0") == types("a:1:1:1:0:b:2:2:2:0")
    assert types("bulk Si:1:1:1:0")["bulk Si"] == (1, 1, 1, 0)


def test_the_quip_command_takes_calc_args(run):
    run(LINE)
    printed = run(
        "quip at_file=train.xyz param_file=gap_new.xml E calc_args=local_gap_variance"
    ).out
    assert printed.count("local_gap_variance:R:1") == 4


def test_links_run_as_quips_programs_and_replace_nothing(run):
    assert "export PATH=" in run("links bin").out and run("links bin").out
    line = LINE.replace(PAIR, f"{SOAP_TERM} zeta=2")
    subprocess.run(f"bin/{line}", shell=True, check=True, capture_output=True)
    text = Path("gap_new.xml").read_text()
    # maml takes each term's element so, and writes the side files out again under their checksums.
    assert re.findall(" Z=(.*?) ", " ".join(re.findall("<descriptor>[^<]*", text))) == ["14", "6"]
    for side_file in Path().glob("*.sparseX.*"):
        np.savetxt(side_file, np.loadtxt(side_file), fmt="%.20e")
    assert len(GAPModel.load("gap_new.xml").terms) == 2

    Path("taken").mkdir()
    Path("taken/quip").write_text("QUIP's")
    assert "may be QUIP's own" in run("links taken", status=1).err
    assert [path.read_text() for path in Path("taken").iterdir()] == ["QUIP's"]


def test_habits_that_quip_allows(run):
    frames = ase.io.read("train.xyz", ":")
    for atoms in frames:  # true virials, under the other name
        atoms.calc.results["stress"] *= -atoms.get_volume()
    ase.io.write("virials.xyz", frames)
    run(f"{LINE} gp_file=plain.xml")
    line = LINE.replace("train", "virials").replace("cutoff", "distance_2b cutoff")
    assert "disagree" not in run(f"{line} virial_parameter_name=stress gp_file=o.xml").err
    assert_same_predictions(GAPModel.load("o.xml"), GAPModel.load("plain.xml"), carbide(), 1e-6)

    line = "quip atoms_filename=train.xyz param_filename=o.xml E F"
    assert run(f"{line} output_file=out.txt").out == ""
    assert Path("out.txt").read_text() == run(line).out
    assert "also an input" in run(f"{line} output_file=train.xyz", 1).err


def test_compress_soap_leaves_it_to_the_mode():
    turbo = """soap_turbo rcut_hard=4 rcut_soft=3.5 l_max=2 alpha_max={4} atom_sigma_r={0.5}
        atom_sigma_t={0.5} n_species=1 species_Z={29} compress_mode=trivial"""
    with pytest.warns(GAPWarning, match="compress_soap=T is ignored"):
        assert parse_descriptor(f"{turbo} compress_soap=T") == parse_descriptor(turbo)


def test_stillinger_weber_needs_only_the_pairs_of_the_structure(tmp_path):
    element = """<per_type_data type="{0}" atomic_num="{1}"/>
    <per_pair_data atnum_i="{1}" atnum_j="{1}" AA="7" BB="0.6" p="4" q="0" a="1.8"
        sigma="2" eps="2"/>
    <per_triplet_data atnum_c="{1}" atnum_j="{1}" atnum_k="{1}" lambda="21" gamma="1.2" eps="2"/>"""
    both = element.format(1, 14) + element.format(2, 6)
    (path := tmp_path / "sw.xml").write_text(f'<SW_params n_types="2" label="x">{both}</SW_params>')
    ours = Potential("IP SW", param_filename=path)
    alone = StillingerWeber(epsilon=2, sigma=2, A=7, B=0.6)
    assert_close(ours.get_forces(silicon()), alone.get_forces(silicon()), 1e-12)
    with pytest.raises(GAPError, match="no parameters for C-Si"):
        ours.get_forces(carbide())
