"""Fit and predict beside QUIP and jgap, in one run, and print the ratios as Markdown."""

import argparse
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from processes import PROGRAMS, job, medians_in_turns, print_table, run
from workloads import JITTER, WORKLOADS

SHORTEST_TIMING = 3.0  # seconds


def fit_peer(workload, directory):
    if workload.peer == "jgap":
        sigmas = workload.energy_sigma, workload.force_sigma
        return job(directory, "jgap_fit", float(workload.e0), *sigmas)
    return run(
        directory,
        *[PROGRAMS / "gap_fit", "at_file=train.xyz", "gp_file=peer.xml", "do_copy_at_file=F"],
        f"gap={{{workload.peer_terms or workload.terms}}}",
        f"default_sigma={{{workload.energy_sigma} {workload.force_sigma} 0 0}}",
        "e0_method=isolated" if workload.e0 == "isolated" else f"e0={workload.e0}",
        *[f"sparse_jitter={JITTER}", "force_parameter_name=forces", "rnd_seed=1"],
    )


def predictions(directory, our_model, peer_model):
    """Time both programs equally often, each time for as long as the peer takes for one pass."""
    length = max(job(directory, "predict", 0, *peer_model)["seconds"], SHORTEST_TIMING)
    models = ("ase_gap", our_model), peer_model
    return medians_in_turns(*(partial(job, directory, "predict", length, *own) for own in models))


def versus(title, ours, theirs, layout):
    return [title, format(ours, layout), format(theirs, layout), f"{theirs / ours:.3g}"]


def force_gap(first, second):
    return np.abs(np.subtract(first["forces"], second["forces"])).max()


def compare(name, directory, every, gigaflops):
    """Print a workload's figures, and return whether the programs' answers agree."""
    workload = WORKLOADS[name]
    workload.write_data(directory, max(every, 50))
    workload.fit(directory)  # fills the compile cache
    workload.write_data(directory, every)
    fit, peer_fit = medians_in_turns(
        partial(workload.fit, directory), partial(fit_peer, workload, directory)
    )
    peer_model = ("QUIP", "peer.xml")
    if workload.peer == "jgap":
        peer_model = ("jgap", "peer.jgap.h5", float(workload.e0))
    ours, theirs = predictions(directory, "ours.h5", peer_model)
    rows = [
        versus("fit (s)", fit["seconds"], peer_fit["seconds"], ".1f"),
        versus("fit, peak memory (MB)", fit["megabytes"], peer_fit["megabytes"], ".0f"),
        versus("prediction (µs/atom)", ours["microseconds"], theirs["microseconds"], ".1f"),
        versus("energy MAE (meV/atom)", ours["energy_mae"], theirs["energy_mae"], ".2f"),
        versus("force MAE (eV/Å)", ours["force_mae"], theirs["force_mae"], ".4f"),
        versus("force RMSE (eV/Å)", ours["force_rmse"], theirs["force_rmse"], ".4f"),
    ]
    notes = []
    if workload.peer == "QUIP":
        gap = force_gap(job(directory, "predict", 0, "ase_gap", "peer.xml"), theirs)
        notes.append(f"On QUIP's own model, the two programs' forces differ by {gap:.1e} eV/Å.")
    else:
        run(directory, PROGRAMS / "ase-gap", "convert", "--tabulate", "ours.h5", "splines.h5")
        job(directory, "jgap_tabulate")
        splines, tables = predictions(
            directory, "splines.h5", ("jgap", "peer.tabgap.h5", peer_model[2])
        )
        gap, their_gap = force_gap(splines, ours), force_gap(tables, theirs)
        rows.append(
            versus("tabulated (µs/atom)", splines["microseconds"], tables["microseconds"], ".1f")
        )
        rows.append(versus("tabulation, largest force error (eV/Å)", gap, their_gap, ".1e"))
    counted = job(directory, "operations", "ours.h5", "train.xyz")
    rate = counted["fit"] / fit["seconds"] / 1e9
    share = f"The fit reaches {rate / gigaflops:.0%} of dgemm's rate"
    if counted["per_atom"]:
        share += f", prediction {counted['per_atom'] / ours['microseconds'] / gigaflops / 1e3:.0%}"
    print_table(f"{name}: {workload.title}", ["", "ase_gap", workload.peer, "ratio"], rows)
    print("", *notes, f"{share}.", sep="\n", flush=True)
    close = gap < (1e-5 if workload.peer == "QUIP" else 1e-3)
    return close and ours["force_mae"] < 1.03 * theirs["force_mae"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names",
        nargs="*",
        metavar="NAME",
        help=f"of {', '.join(WORKLOADS)}; A/4 trains on every 4th frame",
    )
    arguments = parser.parse_args()
    agreed, names = [], dict(name.partition("/")[::2] for name in arguments.names or WORKLOADS)
    with tempfile.TemporaryDirectory() as scratch:
        gigaflops = job(scratch, "dgemm")["gigaflops"]
        print(f"dgemm reaches {gigaflops:.0f} GFLOP/s on one thread.")
        for name in names:
            (directory := Path(scratch, name)).mkdir()
            agreed.append(compare(name, directory, int(names[name] or 1), gigaflops))
    sys.exit(0 if all(agreed) else "The answers do not agree.")


if __name__ == "__main__":
    main()
