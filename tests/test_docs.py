"""Every snippet of the README and the docs runs, and every link leads somewhere."""

import re
import shlex
import shutil
from importlib.util import find_spec
from pathlib import Path

import ase.io
import pytest

from ase_gap import GAPTrainer
from ase_gap.baselines import StillingerWeber
from ase_gap.cli import _parser, common, main
from ase_gap.fitting.compact import courses
from ase_gap.fitting.compact.sizes import Size
from tests.lammps import real_lmp
from tests.model.test_fence import molten
from tests.support import ROOT, label, public_data, silicon_set, warm_silicon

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
            exec(code, names.copy())
        if language == "lammps" and page == TUTORIAL:
            print(real_lmp.run(Path.cwd(), code))
        for line in code.replace("\\\n", " ").splitlines() if language == "sh" else ():
            if line.startswith("ase-gap"):
                assert main(shlex.split(line, comments=True)[1:]) == 0, line


def anchors_of(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.fixture
def hurried(monkeypatch, small_phonon_cells):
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
def test_snippets_run_and_links_exist(page, files, hurried, tmp_path, monkeypatch):
    text = page.read_text()
    assert text.startswith(("# ", "```{include}"))
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        assert (target := page.parent / (file or page.name)).exists(), file
        assert not anchor or anchor in anchors_of(target), f"{file}#{anchor}"
    for path in re.findall(r"`(\w+/[\w/]+\.py)`", text):
        assert (ROOT / path).exists() or (ROOT / "ase_gap" / path).exists(), path
    for language, code in blocks_of(page):
        if language == "py":
            compile(code, page.name, "exec")
        for line in code.splitlines() if language == "console" else ():
            if line.startswith("ase-gap"):
                _parser().parse_args(shlex.split(line, comments=True)[1:])
    if page != TUTORIAL:
        monkeypatch.chdir(shutil.copytree(files, tmp_path / "work"))
        run_snippets(page)


@pytest.fixture
def tutorial(random_searches, tmp_path, monkeypatch):
    if not (find_spec("lammps") and shutil.which("c++")):
        pytest.skip("no LAMMPS, or no compiler")
    monkeypatch.chdir(tmp_path)


@pytest.mark.filterwarnings("ignore::ase_gap.GAPWarning")
def test_the_tutorial_runs_on_model_labelled_frames(tutorial, hurried, capsys):
    for part, seeds in ("train", range(8)), ("test", range(8, 10)):
        frames = [
            label(make(n), StillingerWeber()) for n in seeds for make in (warm_silicon, molten)
        ]
        for atoms in frames:
            atoms.calc.results["energy"] -= 1.09 * len(atoms)  # to the zero of the tutorial's DFT
        ase.io.write(f"Si_{part}.xyz", frames)
    run_snippets(TUTORIAL)
    before, after = force_errors(capsys.readouterr().out)[-2:]
    assert after < before / 2 and len(ase.io.read("to_label.xyz", ":")) == 5


def force_errors(text):
    return [float(rmse) for rmse in re.findall(r"overall +\d+ +\S+ +\S+ +\S+ +(\S+)", text)]


@pytest.mark.long
def test_the_tutorial_prints_what_it_shows(tutorial, capsys):
    for part in "train", "test":
        shutil.copy(public_data(f"Si_{part}.xyz"), ".")
    run_snippets(TUTORIAL)
    printed = capsys.readouterr().out
    Path("printed.txt").write_text(printed)  # from which to renew the page
    shown = "".join(code for language, code in blocks_of(TUTORIAL) if language == "text")

    def wording(text):
        return {" ".join(re.sub(r"-?[\d.]*\d", "0", line).split()) for line in text.splitlines()}

    assert wording(shown) <= wording(printed)
    assert force_errors(shown) == pytest.approx(force_errors(printed)[1:], rel=0.3)
