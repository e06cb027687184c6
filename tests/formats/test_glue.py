"""Glue tables with natural ends, the files once made from them, and fits that are absurd."""

import pickle

import numpy as np
import pytest
from ase import Atoms
from scipy.interpolate import CubicSpline

from ase_gap import GAPError, GAPModel, GAPTrainer, GAPWarning, Noise
from ase_gap._support.splines import Spline
from ase_gap.baselines import PairTable, StillingerWeber
from ase_gap.formats.quip.read_model import read_potential
from ase_gap.learning import IncrementalFit
from ase_gap.potential import PotentialCalculator
from tests.formats.test_quip_files import GLUE
from tests.support import (
    DATA,
    PAIR,
    assert_close,
    assert_same_predictions,
    attach,
    carbide,
    silicon,
)

NATURAL_ENDS = {
    "pair, first": ('y1="-2"', 'y1="1e50"'),
    "pair, last": ('y1="-2"', 'y1="-2" yn="1e30"'),
    "embedding": ('y1="-3"', 'y1="1e50" yn="1e50"'),
    "density": ('density_y1="-1" density_yn="0"', 'density_y1="1e50" density_yn="1e50"'),
}


@pytest.mark.parametrize("end", NATURAL_ENDS)
def test_every_natural_end_is_quippys_and_survives_both_formats(end, tmp_path):
    quippy = pytest.importorskip("quippy.potential")
    path = tmp_path / "glue.xml"
    path.write_text(GLUE.replace(*NATURAL_ENDS[end]))
    theirs = quippy.Potential("IP Glue", param_filename=str(path))
    model = GAPModel(terms=(), e0={"Si": 0, "C": 0}, baseline=read_potential(path))
    model.save(tmp_path / "model.h5")
    model.save(tmp_path / "model.xml")
    rewritten = quippy.Potential(param_filename=str(tmp_path / "model.xml"))
    for other in (model, GAPModel.load(tmp_path / "model.h5"), rewritten):
        assert_same_predictions(other, theirs, carbide(9), 1e-9)


def test_a_model_converted_with_the_mark_as_a_slope_is_mended():
    """The files are those of release 0.1, whose table is (4 - r)³ / 4 with y1="1e50"."""
    knots = np.linspace(1, 4, 7)
    curve = CubicSpline(knots, (4 - knots) ** 3 / 4, bc_type=("natural", (1, 0)))
    table = PotentialCalculator(GAPModel.load(DATA / "glue_converted.h5").baseline)
    for r, expected in ((2.3, curve(2.3)), (0.6, curve(1) - 0.4 * curve(1, 1))):
        dimer = attach(Atoms("Si2", [(0, 0, 0), (r, 0, 0)]), table)
        assert_close(dimer.get_potential_energy(), expected, 1e-12)


@pytest.mark.parametrize("name", ["glue_fitted.h5", "glue_converted.xml"])
def test_a_file_that_cannot_be_mended_is_refused(name):
    with pytest.raises(GAPError, match="natural end.*[Rr]epeat the fit"):
        GAPModel.load(DATA / name)


def test_a_pickled_mark_is_mended_and_a_negative_one_refused():
    spline = Spline([0, 1, 2], [1, 0, 0])
    spline._settle(first_slope=1e50)
    assert pickle.loads(pickle.dumps(spline)).first_slope is None
    with pytest.raises(GAPError, match="natural end write 1e50"):
        Spline([0, 1, 2], [1, 0, 0], -1e50)


def test_an_absurd_baseline_stops_the_fit_before_it_starts(frames):
    table = PairTable({"Si-Si": ([1, 2, 3, 4], [1e28, 1e20, 0, 0])})
    with pytest.raises(GAPError, match=r"frame 0: the baseline misses the energy by \S+e\+2\d"):
        GAPTrainer([PAIR], baseline=table).fit(frames)


@pytest.mark.parametrize("exact", [False, True])
def test_absurd_errors_are_refused_and_doubtful_ones_named(frames, exact):
    def fit(epsilon):
        baseline, noise = StillingerWeber(epsilon=epsilon), Noise(virial=None)
        return GAPTrainer([PAIR], baseline=baseline, noise=noise, exact=exact).fit(frames[:3])

    with pytest.raises(GAPError, match="the fit misses the .* Check the baseline"):
        fit(1e8)
    with pytest.warns(GAPWarning, match="the fit misses the"):
        fit(1e3)


def test_an_absurd_frame_is_not_added_to_a_fit(frames):
    growing = IncrementalFit(GAPTrainer([PAIR], noise=Noise()))
    before = growing.add(frames)
    frames[0].calc.results["forces"] = frames[0].get_forces() * 1e20
    with pytest.raises(GAPError, match="the fit misses"):
        growing.add(frames[:1])
    assert_same_predictions(growing.add(frames[1:2]), before, silicon(99), 0.5)
