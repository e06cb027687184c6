import pytest
from ase.calculators.emt import EMT
from hypothesis import settings

from ase_gap import GAPTrainer, Noise, Term
from ase_gap.descriptors import SOAP, Angle3b
from ase_gap.fitting.fence import holes
from ase_gap.kernels import Polynomial, SquaredExponential
from tests.support import PAIR, copper, label, silicon_set

# Seeded, and with no deadline because a first call may compile.
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")


# A model of a few frames is full of holes, and closing them would take longer than most tests do.
USUAL_SEARCH, holes._RANDOM_CELLS = holes._RANDOM_CELLS, (0, 0, 0.0)


@pytest.fixture
def random_searches(monkeypatch):
    """Let fences search random cells for holes, as they do for users."""
    monkeypatch.setattr(holes, "_RANDOM_CELLS", USUAL_SEARCH)


@pytest.fixture
def small_phonon_cells(monkeypatch):
    """For tests that need a report, but not its phonons."""
    monkeypatch.setattr("ase_gap.validation.phonons._MOST_ATOMS", 200)


@pytest.fixture
def frames():
    return silicon_set()


@pytest.fixture(scope="session")
def silicon_model():
    """All three descriptors, fitted to Stillinger-Weber silicon."""
    terms = [
        PAIR,
        Term(Angle3b(cutoff=3.8), SquaredExponential(delta=0.3, theta=1.5), n_sparse=80),
        Term(SOAP(cutoff=4, n_max=4, l_max=3, atom_sigma=0.5), Polynomial(zeta=2), n_sparse=40),
    ]
    return GAPTrainer(terms, noise=Noise(), e0=0).fit(silicon_set(25))


@pytest.fixture(scope="session")
def cold():
    """An automatic fit to copper that has hardly moved."""
    return GAPTrainer(preset="fast").fit([label(copper(seed), EMT()) for seed in range(12)])


def pytest_collection_modifyitems(items):
    """Start two processes on files that compile different kernels, and end with short files."""
    first = ["test_docs.py", "test_deep.py", "test_long_range.py"]
    then = ["test_learn.py", "test_deep_fit.py", "test_examples.py", "test_installed.py"]
    rank = {name: index for index, name in enumerate(first + then)}
    items.sort(key=lambda item: rank.get(item.path.name, len(rank)))
