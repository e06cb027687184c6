"""Run each measurement in a process of its own, for a clean thread count and peak memory."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

PROGRAMS = Path(sys.executable).parent
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# A child's peak memory starts from its parent's, so a small launcher stands between.
_LAUNCHER = """
import os, subprocess, sys
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:]).pid, 0)
print(usage.ru_maxrss, file=sys.stderr)
sys.exit(status != 0)
"""


class Cost(NamedTuple):
    seconds: float
    megabytes: float
    output: str


def run(directory, *command, threads=1):
    environment = os.environ | dict.fromkeys(_THREAD_VARIABLES, str(threads))
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-S", "-c", _LAUNCHER, *map(str, command)],
        cwd=directory,
        env=environment,
        capture_output=True,
        text=True,
    )
    seconds = time.perf_counter() - start
    if done.returncode:
        sys.exit(f"{command[0]} failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
    return Cost(seconds, int(done.stderr.split()[-1]) * 1024 / 1e6, done.stdout)


def job(directory, name, *arguments, threads=1):
    """Call a function of jobs.py. Return its result, with the process's cost added."""
    script = Path(__file__).with_name("jobs.py")
    cost = run(directory, sys.executable, script, name, json.dumps(arguments), threads=threads)
    result = json.loads(cost.output.splitlines()[-1])
    return {"process_seconds": cost.seconds, "megabytes": cost.megabytes} | result


def print_table(title, header, rows):
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(row)} |", flush=True)


def fastest_in_turns(directory, *jobs, rounds=3):
    """Run (arguments, threads) jobs in turn, and keep each one's best round.

    So a spell in which the machine is slow cannot fall on one side of a ratio alone.
    """
    found = [
        [job(directory, *arguments, threads=n) for arguments, n in jobs] for _ in range(rounds)
    ]
    return [min(runs, key=lambda run: run["microseconds"]) for runs in zip(*found, strict=True)]
