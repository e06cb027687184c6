"""Every snippet of the README and the docs runs, and every link leads somewhere."""

import re
import shlex
import shutil
from importlib.util import find_spec

import ase.io
import pytest

from ase_gap import GAPTrainer
from ase_gap.cli import common, main
from ase_gap.fitting.compact import compaction
from tests.support import ROOT, silicon_set

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    directory = tmp_path_factory.mktemp("docs")
    ase.io.write(directory / "train.xyz", silicon_set(10))
    ase.io.write(directory / "test.xyz", silicon_set(3, first=50))
    GAPTrainer(preset="fast").fit(silicon_set(10)).save(directory / "model.h5")
    return directory


@every_page
def test_snippets_run_and_links_exist(page, files, tmp_path, monkeypatch):
    text = page.read_text()
    monkeypatch.setattr(common, "PROBE_SECONDS", 0)
    monkeypatch.setattr(compaction, "ladder", lambda *_: [compaction.Size((6, 4, 3, 2), 16)])
    assert text.startswith("# ")
    for target in re.findall(r"\]\((?!http)([^)]+)\)", text):
        assert (page.parent / target).exists(), target
    for path in re.findall(r"`(\w+/[\w/]+\.py)`", text):
        assert (ROOT / path).exists() or (ROOT / "ase_gap" / path).exists(), path
    monkeypatch.chdir(shutil.copytree(files, tmp_path / "work"))
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        needed = [name for name in ("lammps", "dask") if name in code]
        if language == "python" and all(map(find_spec, needed)):
            exec(code, {"__name__": "__main__"})
        for line in code.replace("\\\n", " ").splitlines() if language == "sh" else ():
            if line.startswith("ase-gap"):
                assert main(shlex.split(line, comments=True)[1:]) == 0, line
