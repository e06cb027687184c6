"""What a dry run prints: the terms, the labels, and the time and memory that a fit will need."""

from ase_gap.fitting.charges.stage import seconds_to_learn
from ase_gap.fitting.report import plan_table
from ase_gap.fitting.resuming import Choices
from ase_gap.fitting.time_estimate import fit_seconds, in_words


def describe_plan(choices: Choices, threads: int) -> str:
    request, plan, _, baseline, data, charge_labels = choices
    lines = [plan_table(plan.terms, plan.sizes), f"{data.n_labels:,} labels to fit."]
    if plan.tunes:
        tuned = ["each term's delta"] * plan.tunes_deltas + ["the noise"] * plan.tunes_noise
        lines.append(f"To be tuned: {' and '.join(tuned)}.")
    seconds = fit_seconds(request, plan, choices.targets, baseline, threads)
    if charge_labels:
        seconds += seconds_to_learn(data.examples, charge_labels, plan.cutoff, threads)
    where = f"{threads} thread{'s' * (threads > 1)} of this machine"
    lines.append(f"Estimated time: {in_words(seconds)}, on {where}.")
    return "\n".join([*lines, f"Estimated peak memory: {plan.memory / 1e9:.2f} GB."])
