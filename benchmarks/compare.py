"""Fit and predict beside QUIP and jgap, in one run, and print the ratios as Markdown."""

import argparse
import sys
import tempfile
from pathlib import Path

from processes import PROGRAMS, job, print_table, run
from workloads import WORKLOADS

JITTER = "1e-8"


def fit_ours(workload, directory, threads=1, data="train.xyz"):
    return run(
        directory,
        *[PROGRAMS / "ase-gap", "fit", data, "-o", "ours.h5", "--gap", workload.terms],
        *["--e0", workload.e0, "--jitter", JITTER, "--quiet"],
        *["--noise", workload.energy_sigma, workload.force_sigma, "none"],
        threads=threads,
    )


def fit_peer(workload, directory):
    """Return the fit's seconds and megabytes, and the arguments of the `predict` job."""
    if workload.peer == "jgap":
        e0 = float(workload.e0)
        fit = job(directory, "jgap_fit", e0, workload.energy_sigma, workload.force_sigma)
        return fit["process_seconds"], fit["megabytes"], ("jgap", "peer.jgap.h5", e0)
    fit = run(
        directory,
        *[PROGRAMS / "gap_fit", "at_file=train.xyz", "gp_file=peer.xml", "do_copy_at_file=F"],
        f"gap={{{workload.peer_terms or workload.terms}}}",
        f"default_sigma={{{workload.energy_sigma} {workload.force_sigma} 0 0}}",
        "e0_method=isolated" if workload.e0 == "isolated" else f"e0={workload.e0}",
        *[f"sparse_jitter={JITTER}", "force_parameter_name=forces", "rnd_seed=1"],
    )
    return fit.seconds, fit.megabytes, ("QUIP", "peer.xml")


def versus(title, ours, theirs, layout):
    return [title, format(ours, layout), format(theirs, layout), f"{theirs / ours:.3g}"]


def compare(name, directory, every):
    workload = WORKLOADS[name]
    workload.write_data(directory, max(every, 50))
    fit_ours(workload, directory)  # fills the compile cache
    workload.write_data(directory, every)
    fit, paired = fit_ours(workload, directory), fit_ours(workload, directory, threads=2)
    ours = job(directory, "predict", "ase_gap", "ours.h5")
    peer_seconds, peer_megabytes, peer_model = fit_peer(workload, directory)
    theirs = job(directory, "predict", *peer_model)
    rows = [
        versus("fit (s)", fit.seconds, peer_seconds, ".1f"),
        versus("fit, peak memory (MB)", fit.megabytes, peer_megabytes, ".0f"),
        versus("prediction (µs/atom)", ours["microseconds"], theirs["microseconds"], ".1f"),
        versus("energy MAE (meV/atom)", ours["energy_mae"], theirs["energy_mae"], ".2f"),
        versus("force MAE (eV/Å)", ours["force_mae"], theirs["force_mae"], ".4f"),
        versus("force RMSE (eV/Å)", ours["force_rmse"], theirs["force_rmse"], ".4f"),
    ]
    print_table(f"{name}: {workload.title}", ["", "ase_gap", workload.peer, "ratio"], rows)
    print(f"\nTwo threads fit {fit.seconds / paired.seconds:.2f} times as fast as one.")
    if workload.data == "Si":
        one, two = (job(directory, "crystal", "ours.h5", 5, threads=n) for n in (1, 2))
        gain = one["microseconds"] / two["microseconds"]
        print(f"They predict 1000 atoms {gain:.2f} times as fast.")
    return ours["force_mae"] < 1.03 * theirs["force_mae"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(WORKLOADS)}")
    parser.add_argument("--every", type=int, default=1, help="train on every so-manyth frame")
    arguments = parser.parse_args()
    agreed = []
    for name in arguments.names or WORKLOADS:
        with tempfile.TemporaryDirectory() as directory:
            agreed.append(compare(name, Path(directory), arguments.every))
    sys.exit(0 if all(agreed) else "The answers do not agree.")


if __name__ == "__main__":
    main()
