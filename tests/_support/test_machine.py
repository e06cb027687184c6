"""What depends on the machine: its memory limit, its LAPACK and the cache of compiled code."""

import ctypes
import io
import os
import subprocess
import sys
import tokenize
import tracemalloc
from dataclasses import replace

import ase.io
import numpy as np
import pytest
from ase.build import bulk

from ase_gap import GAPTrainer, Noise, read_frames
from ase_gap._support import memory
from ase_gap._support.compiled.cache import without_prose
from ase_gap._support.sources import sources
from ase_gap.baselines import StillingerWeber
from ase_gap.cli import main
from ase_gap.descriptors import Distance2b
from ase_gap.fitting.fit import Fit
from ase_gap.fitting.linear import factor
from ase_gap.fitting.memory_estimate import INTERPRETER_BYTES
from tests.support import PAIR, ROOT, label, silicon, silicon_set

SMALL_KERNEL = """
import numpy as np
from ase_gap.potential.tally import _total
print(_total(np.array([0.2]), np.array([0.3])), sum(_total.stats.cache_hits.values()))
"""


@pytest.mark.parametrize(
    ("listing", "limit_file"),
    [
        ("0::/slurm/job_7/step_0/task_0", "slurm/job_7/memory.max"),
        (
            "4:hugetlb,memory:/slurm/job_7/step_0",
            "memory/slurm/job_7/memory.limit_in_bytes",
        ),
        ("0::/seen/from/the/host", "memory.max"),
    ],
)
def test_the_limit_of_a_batch_job_is_found(listing, limit_file, tmp_path, monkeypatch):
    (tmp_path / "cgroup").write_text(listing + "\n")
    (tmp_path / limit_file).with_name("step_0").mkdir(parents=True)
    (tmp_path / limit_file).with_name("step_0").joinpath("memory.max").write_text("max\n")
    (tmp_path / limit_file).write_text("123000000\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_GROUPS_ROOT", tmp_path)
    assert memory.memory_limit.__wrapped__() == 123e6


@pytest.mark.parametrize("integer", [ctypes.c_int32, ctypes.c_int64])
def test_lapack_gets_integers_of_its_own_width(integer, monkeypatch):
    """A stand-in for LAPACK reads and writes integers of one width, as a build of it would."""
    received = []

    def routine(name, count):
        def body(*pointers):
            cells = [integer.from_address(pointer) for pointer in pointers]
            if name == "ilaver":
                for cell in cells:
                    cell.value = 3
            else:
                received.append(cells[0].value)
                cells[-1].value = -4

        return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * count)(body)

    monkeypatch.setattr(factor, "_routine", routine)
    monkeypatch.setattr(factor, "_integer_type", factor._integer_type.__wrapped__)
    with pytest.raises(RuntimeError, match="argument 4"):
        factor._call("dtpqrt", -7)
    assert received == [-7] and factor._integer_type() is integer


def run_kernel(cache, before="", **environment):
    """Return how often the small kernel came from the cache, having checked its value."""
    done = subprocess.run(
        [sys.executable, "-c", before + SMALL_KERNEL],
        env=os.environ | {"NUMBA_CACHE_DIR": str(cache)} | environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr[-2000:]
    value, hits = done.stdout.split()
    assert np.isclose(float(value), 0.5)
    return int(hits)


@pytest.mark.slow
@pytest.mark.long
def test_a_full_disk_or_a_damaged_cache_only_costs_a_compilation(tmp_path):
    no_room = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))"
    assert [run_kernel(tmp_path, no_room), run_kernel(tmp_path)] == [0, 0]
    for pattern in ("*.nbi", "*.nbc"):
        (path,) = tmp_path.rglob(pattern)
        path.write_bytes(path.read_bytes()[:40])
        assert [run_kernel(tmp_path), run_kernel(tmp_path)] == [0, 1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "change", ["Dispatcher.enable_caching = None", "FunctionCache.__init_subclass__ = None"]
)
def test_kernels_run_if_numbas_private_classes_change(change, tmp_path):
    before = "from numba.core.dispatcher import Dispatcher, FunctionCache\n" + change
    assert [run_kernel(tmp_path, before) for _ in range(2)] == [0, "Function" in change]


def test_the_cache_is_keyed_on_all_code_and_no_prose():
    def code_of(source):
        tokens = tokenize.generate_tokens(io.StringIO(source.decode()).readline)
        return [one.string for one in tokens if one.string.strip()]

    for source in (source for source in sources() if b"_support.compiled" in source):
        code = [word for word in code_of(source) if not word.startswith(("#", '"""'))]
        assert code_of(without_prose(source)) == code


@pytest.mark.slow
def test_each_kind_of_processor_has_cache_files_of_its_own(tmp_path):
    assert [run_kernel(tmp_path), run_kernel(tmp_path, NUMBA_CPU_NAME="generic")] == [0, 0]
    assert len(list(tmp_path.rglob("*.nbi"))) == 2


@pytest.mark.slow
@pytest.mark.parametrize("case", ["checkpoint", "huge frame"])
def test_the_memory_estimate_covers_what_a_fit_allocates(case, tmp_path):
    if case == "checkpoint":  # many small terms, so that the factor is the largest array
        frames, options = silicon_set(4), {"checkpoint": tmp_path / "progress.h5"}
        terms = [replace(PAIR, n_sparse=None, sparse_points=np.linspace(2, 4, 250)[:, None])] * 20
    else:
        frames, options = [label(silicon(repeat=9), StillingerWeber())], {}
        terms = [replace(PAIR, descriptor=Distance2b(cutoff=9))]
    trainer = GAPTrainer(terms, noise=Noise(), threads=1, uncertainty=False, **options)
    GAPTrainer([PAIR], noise=Noise()).fit(silicon_set(1))  # loads the compiled code
    fit = Fit(trainer, frames)
    tracemalloc.start()
    fit.run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < fit.plan.memory - INTERPRETER_BYTES < 4 * peak


def run_python(code, *arguments, limit=""):
    words = ["sh", "-c", f'{limit or ":"}; exec "$@"', "sh", sys.executable, "-c", code, *arguments]
    return subprocess.run(words, capture_output=True, text=True, timeout=120, check=False)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="others do not enforce it")
@pytest.mark.parametrize("option", ["-v", "-d"])
def test_a_ulimit_is_a_limit_on_memory(option):
    code = "from ase_gap._support.memory import memory_limit; print(memory_limit())"
    assert 1e9 < float(run_python(code, limit=f"ulimit {option} 4000000").stdout) <= 4.096e9


@pytest.mark.slow
def test_a_file_that_grows_too_large_is_named(tmp_path):
    ase.io.write(start := tmp_path / "start.xyz", bulk("Cu"))
    code = "import sys; from ase_gap.cli import main; sys.exit(main())"
    words = ["learn", start, "--temperature", "9", "--budget", "40", "-o", tmp_path / "m.h5"]
    assert main(list(map(str, words))) == 0
    ended = run_python(code, *words, "--reference", "emt", limit="ulimit -f 4")
    assert "labelled.xyz: File too large. Raise the limit" in ended.stderr
    assert read_frames(tmp_path / "m-learning" / "labelled.xyz")


@pytest.mark.slow
def test_work_in_the_pool_may_itself_map_over_threads():
    code = """from ase_gap._support.threads import ordered_map
print(list(ordered_map(lambda n: sum(ordered_map(abs, range(n), 2)), range(6), 2)))"""
    assert run_python(code).stdout == "[0, 0, 1, 3, 6, 10]\n"


NESTED_BASELINE = """
from ase.calculators.mixing import LinearCombinationCalculator
from ase_gap import GAPCalculator
from ase_gap._support.threads import ordered_map
from ase_gap.baselines.adapters import as_potential
from ase_gap.potential import predict
from tests.support import PAIR, random_model, silicon

inner = GAPCalculator(random_model(PAIR.descriptor, PAIR.kernel), threads=2)
wrapped = as_potential(LinearCombinationCalculator([inner], [0.5]), ())
frames = [silicon(seed).repeat(9) for seed in range(8)]
for atoms, found in zip(frames, ordered_map(lambda one: predict(wrapped, one), frames, 2)):
    assert predict(wrapped, atoms).energy == found.energy  # while the pool works ahead
print("done")
"""


@pytest.mark.slow
def test_a_gap_within_a_baseline_never_waits_for_the_pool(monkeypatch):
    monkeypatch.chdir(ROOT)
    assert run_python(NESTED_BASELINE).stdout == "done\n"
