"""Run each measurement in a process of its own, for a clean thread count and peak memory."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

PROGRAMS = Path(sys.executable).parent
ROUNDS = 3
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# A child's peak memory starts from its parent's, so a small launcher stands between.
_LAUNCHER = """
import os, subprocess, sys
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:]).pid, 0)
print(usage.ru_maxrss, file=sys.stderr)
sys.exit(status != 0)
"""


def run(directory, *command, threads=1):
    """Return a command's seconds, peak megabytes and output."""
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
    megabytes = int(done.stderr.split()[-1]) * 1024 / 1e6
    return {"seconds": seconds, "megabytes": megabytes, "output": done.stdout}


def job(directory, name, *arguments, threads=1):
    """Call a function of jobs.py. Its result adds to the process's cost, or overrides it."""
    script = Path(__file__).with_name("jobs.py")
    cost = run(directory, sys.executable, script, name, json.dumps(arguments), threads=threads)
    return cost | json.loads(cost["output"].splitlines()[-1])


def print_table(title, header, rows):
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(row)} |", flush=True)


def medians_in_turns(*measurements):
    """Call each measurement ROUNDS times, in turn, and return the median run of each.

    A measurement returns a dictionary, and runs are ranked by its "seconds". Taking turns keeps
    a spell in which the machine is slow from falling on one side of a ratio alone.
    """
    rounds = [[measure() for measure in measurements] for _ in range(ROUNDS)]
    ranked = (sorted(runs, key=lambda run: run["seconds"]) for runs in zip(*rounds, strict=True))
    return [runs[ROUNDS // 2] for runs in ranked]
