"""The HTML report, and the figures of `ase-gap eval` that it must agree with."""

import html
import re

import ase.io
from ase.calculators.emt import EMT

from ase_gap import (
    read_frames,
)
from ase_gap.cli import main
from tests.model.test_uncertainty import deviations
from tests.support import (
    assert_close,
    copper,
    label,
)


def test_eval_and_the_report(cold, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    cold.save("model.h5")
    frames, name = (
        [label(copper(seed), EMT()) for seed in (80, 81)],
        "<script>alert(1)</script>&$x^$",
    )
    frames[0].info["config_type"] = name
    ase.io.write("<b>.xyz", frames)
    assert main(["eval", "model.h5", "<b>.xyz", "--uncertainty", "--split", "-o", "out.xyz"]) == 0
    written = read_frames("out.xyz")[1]
    assert_close(written.arrays["gap_forces_std"], deviations(cold, written)["forces_std"], 1e-7)
    share = re.search(r"forces within two deviations: (\S+)", capsys.readouterr().out)[1]

    assert main(["report", "model.h5", "<b>.xyz"]) == 0
    page = (tmp_path / "report.html").read_text()
    assert html.escape(name) in page and "<script" not in page and "<b>" not in page
    assert re.findall(r'(?:src|href)="(.{14})', page) == ["data:image/png"] * 3
    assert f"{share} of the errors of the forces" in page
