import pytest

from ase_gap.learning.active import proposals, results, run


@pytest.fixture
def brief(monkeypatch, small_phonon_cells):
    """Shorten the probes."""
    monkeypatch.setattr(proposals, "_MD_STEPS", 120)
    monkeypatch.setattr(results, "REPORT_SECONDS", 0)


@pytest.fixture
def hasty(brief, monkeypatch):
    """Also leave out the usual probes and the report, for tests of what is asked and recorded."""
    monkeypatch.setattr(proposals, "hunt", lambda *_: ())
    monkeypatch.setattr(run, "write_results", lambda *_: "")
