"""Every snippet of the README and the docs runs, and every link leads somewhere."""

import re
import shlex
import shutil
from importlib.util import find_spec

import ase.io
import pytest

from ase_gap import GAPTrainer
from ase_gap.cli import _parser, common, main
from ase_gap.fitting.compact import courses
from ase_gap.fitting.compact.sizes import Size
from tests.lammps import real_lmp
from tests.support import ROOT, silicon_set

pytestmark = pytest.mark.slow

TUTORIAL = ROOT / "docs" / "tutorial.md"
PAGES = sorted({*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")})


def blocks_of(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def run_snippets(page):
    names = {"__name__": "__main__"}
    for language, code in blocks_of(page):
        needed = [name for name in ("lammps", "dask") if name in code]
        if language == "python" and all(map(find_spec, needed)):
            exec(code, names if page == TUTORIAL else names.copy())
        for line in code.replace("\\\n", " ").splitlines() if language == "sh" else ():
            if line.startswith("ase-gap"):
                assert main(shlex.split(line, comments=True)[1:]) == 0, line


@pytest.fixture(autouse=True)
def shortest_probes_and_one_compact_size(monkeypatch):
    monkeypatch.setattr(common, "PROBE_SECONDS", 0)
    monkeypatch.setattr(courses, "ladder", lambda *_: [Size((4, 2, 2), 16)])


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    directory = tmp_path_factory.mktemp("docs")
    ase.io.write(directory / "train.xyz", silicon_set(10))
    ase.io.write(directory / "test.xyz", silicon_set(3, first=50))
    GAPTrainer(preset="fast").fit(silicon_set(10)).save(directory / "model.h5")
    return directory


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets_run_and_links_exist(page, files, tmp_path, monkeypatch):
    text = page.read_text()
    assert text.startswith(("# ", "```{include}"))
    for target in re.findall(r"\]\((?!http)([^)]+)\)", text):
        assert (page.parent / target).exists(), target
    for path in re.findall(r"`(\w+/[\w/]+\.py)`", text):
        assert (ROOT / path).exists() or (ROOT / "ase_gap" / path).exists(), path
    for language, code in blocks_of(page):
        if language == "py":
            compile(code, page.name, "exec")
        for line in code.splitlines() if language == "console" else ():
            if line.startswith("ase-gap"):
                _parser().parse_args(shlex.split(line)[1:])
    if page != TUTORIAL:
        monkeypatch.chdir(shutil.copytree(files, tmp_path / "work"))
        run_snippets(page)


def test_the_tutorial_prints_and_draws_what_it_shows(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_snippets(TUTORIAL)
    printed, blocks = capsys.readouterr().out, blocks_of(TUTORIAL)
    *shown, by_lammps = (code for language, code in blocks if language == "text")
    if find_spec("lammps") and shutil.which("c++"):
        printed += real_lmp.run(tmp_path, dict(blocks)["lammps"])
        shown.append(by_lammps)

    def wording(text):
        return {" ".join(re.sub(r"-?[\d.]*\d", "0", line).split()) for line in text.splitlines()}

    assert wording("".join(shown)) <= wording(printed)
    for figure in (
        r"overall +10 +\S+ +\S+ +(\S+)",
        r"surface: .* deviations to (\S+)",
        r"(\d+) K, and",
    ):
        found, stated = (float(re.search(figure, own)[1]) for own in (printed, "".join(shown)))
        assert found == pytest.approx(stated, rel=0.3), figure
    pictures = {path.name for path in tmp_path.glob("*.png")}
    assert pictures == set(re.findall(r"\((\w+\.png)\)", TUTORIAL.read_text()))
