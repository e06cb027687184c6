"""``ase-gap export``: its tables, and what it refuses. tests/native runs its files."""

from dataclasses import replace

import numpy as np
import pytest
from ase.data import chemical_symbols
from own_descriptor import Density

from ase_gap import GAPCalculator, GAPError, GAPModel
from ase_gap.cli import main
from ase_gap.descriptors import Angle3b
from ase_gap.formats.exported.curves import pieces_of
from tests.descriptors.test_contracts import DESCRIPTORS, MODERN, numbered
from tests.formats.test_quip_files import CUBIC, GAUSSIAN, pair_model
from tests.support import DATA, assert_close, carbide, learnt_charges, random_model


def export(model, folder, *options):
    model.save(folder / "model.h5")
    return main(["export", str(folder / "model.h5"), "-o", str(folder / "model.gap"), *options])


def test_pieces_follow_a_pole_and_a_kink_that_was_not_named():
    def function(x):
        beyond = np.maximum(x - 1.234, 0)
        return np.exp(-x) / x + beyond**3, -np.exp(-x) * (1 + x) / x**2 + 3 * beyond**2

    knots, polynomials = pieces_of(function, 1e-6, 5)
    x = np.geomspace(1.01e-6, 4.99, 5000)
    pieces = knots.searchsorted(x) - 1
    rates = 2 / np.diff(knots)[pieces]
    t, own = (x - knots[pieces]) * rates - 1, polynomials[pieces, :, 0].T
    found = np.polyval(own, t), rates * np.polyval(own[:-1] * np.arange(7, 0, -1)[:, None], t)
    for ours, exact in zip(found, function(x), strict=True):
        assert_close((ours - exact) / np.maximum(np.abs(exact), 1), 0, 1e-12)
    assert len(knots) < 2000


def test_it_says_what_to_write_in_lammps_and_is_reproducible(tmp_path, capsys):
    assert export(pair_model(), tmp_path, "--elements", "Si", "C") == 0
    first = (tmp_path / "model.gap").read_bytes()
    assert capsys.readouterr().out.endswith(f"pair_coeff * * {tmp_path}/model.gap Si C\n")
    assert first.startswith(b"ase_gap exported model, format 1\ndescription utf8 ")
    assert export(pair_model(), tmp_path, "--elements", "Si", "C") == 0
    assert (tmp_path / "model.gap").read_bytes() == first


REFUSED = {
    "turbo": (lambda: random_model(MODERN["turbo"], CUBIC), "ase-gap compact"),
    "average": (lambda: random_model(MODERN["soap, average"], CUBIC), "ase-gap compact"),
    "gaussian": (lambda: random_model(DESCRIPTORS["soap"], GAUSSIAN), "polynomial kernels"),
    "angles": (lambda: random_model(Angle3b(cutoff=3), GAUSSIAN), "convert --tabulate"),
    "between molecules": (
        lambda: random_model(MODERN["between molecules"], GAUSSIAN, [numbered(carbide())]),
        "the term",
    ),
    "own code": (lambda: random_model(Density(cutoff=3.5), GAUSSIAN), "your own code"),
    "sw": (lambda: GAPModel.load(DATA / "format_1.h5"), "the baseline StillingerWeber"),
    "morse": (lambda: GAPModel.load(DATA / "format_1_morse.h5"), "the baseline MorsePotential"),
    "d3": (lambda: GAPModel.load(DATA / "format_1_coulomb_d3.h5"), "the baseline D3"),
    "charges": (lambda: replace(pair_model(), baseline=learnt_charges()), "--baseline coulomb:"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_refusal_names_the_part_and_the_way_round_and_keeps_the_old_file(name, tmp_path, capsys):
    make, said = REFUSED[name]
    (tmp_path / "model.gap").write_text("earlier")
    assert export(make(), tmp_path, *["--elements", "Si"] * (name == "charges")) == 1
    printed = capsys.readouterr().err
    assert said in printed and "give its HDF5 file to pair_style gap" in printed
    assert (tmp_path / "model.gap").read_text() == "earlier"


def test_elements_must_be_known_and_few(tmp_path, capsys):
    assert export(pair_model(), tmp_path, "--elements", "Fe") == 1
    assert "Fe" in capsys.readouterr().err
    anything = replace(pair_model(), e0=dict.fromkeys(chemical_symbols[1:], 0.0))
    assert export(anything, tmp_path) == 1 and "--elements" in capsys.readouterr().err
    assert export(anything, tmp_path, "--elements", "C") == 0


def test_python_says_that_it_does_not_run_an_exported_file(tmp_path, capsys):
    with pytest.raises(GAPError, match="is an exported model.*Give the HDF5 file"):
        GAPCalculator(DATA / "format_1.gap")
    assert main(["convert", str(DATA / "format_1.gap"), str(tmp_path / "back.h5")]) == 1
    assert "is an exported model" in capsys.readouterr().err
