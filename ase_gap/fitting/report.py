"""What a fit tells its user."""

import sys
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import product
from typing import Any, TypeVar

from ase_gap._support.errors import abridge
from ase_gap.data.label_kinds import KINDS
from ase_gap.data.label_names import Choice
from ase_gap.data.labels import Example
from ase_gap.data.spreads import DOUBTFUL_SHARE, shares_of_spread
from ase_gap.model import ModelTerm
from ase_gap.potential import Potential

Item = TypeVar("Item")

_MOST_TYPES, _WORST_TYPES = 12, 8


class Reporter:
    """Prints if asked to, and otherwise does nothing."""

    def __init__(self, verbose: bool) -> None:
        self.verbose = verbose

    def say(self, text: str) -> None:
        if self.verbose:
            print(text, flush=True)

    def progress(self, items: Iterable[Item], total: int, title: str) -> Iterable[Item]:
        if not self.verbose:
            return items
        return _bar(title, total, items)

    @contextmanager
    def meter(self, title: str) -> Iterator[Callable[[float, str], None]]:
        """Yield a function that shows how far some work has come, from 0 to 1, with a remark."""
        if not self.verbose:
            yield lambda share, remark: None
            return

        def show(share: float, remark: str) -> None:
            bar.set_postfix_str(remark, refresh=False)
            bar.update(min(share, 1) - bar.n)

        with _bar(title, 1) as bar:
            yield show


def _bar(title: str, total: float, items: Any = None) -> Any:
    from tqdm import tqdm

    interval = 0.1 if sys.stderr.isatty() else 30  # spare a batch job's log
    layout = "{desc:<12}{percentage:3.0f}% |{bar:30}| {elapsed}<{remaining}{postfix}"
    return tqdm(items, title, total, mininterval=interval, maxinterval=60, bar_format=layout)


def plain(text: object) -> str:
    """Escape what a terminal would obey rather than show."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def label_table(
    examples: Sequence[Example], choices: Mapping[str, Choice], kinds: Collection[str]
) -> str:
    """Say how many frames have each kind of label, and under which names."""
    counts: Counter[str] = Counter()
    for example in examples:
        counts.update(list(example.labels))
        counts.update(f"zero {name}" for name, weight in example.weights.items() if weight == 0)
        counts["atoms"] += len(example.atoms)
        counts["masked"] += int((~example.counted).sum()) * ("forces" in example.labels)
    lines = [f"Labels in {len(examples)} frames ({counts['atoms']} atoms):"]
    for field, kind in KINDS.items():
        if not kind.usual and field not in kinds:
            continue
        found = [choices[source] for source in kind.sources if source in choices]
        if not found:
            lines.append(f"  {field:<8} {'none found' if field in kinds else 'switched off'}")
            continue
        names = " or ".join(repr(name) for choice in found for name in choice.names)
        line = f"  {field:<8} {counts[field]} frames, from {names}"
        if kind.mask == "counted" and counts["masked"]:
            line += f"; {counts['masked']} atoms masked"
        if counts[f"zero {field}"]:
            line += f"; {counts[f'zero {field}']} left out by a weight of zero"
        if others := [repr(name) for choice in found for name in choice.passed_over]:
            line += f"; not used: {', '.join(others)}"
        lines.append(line)
    return "\n".join(lines)


def e0_line(e0: Mapping[str, float]) -> str:
    return ", ".join(f"{element} {value:.6f}" for element, value in e0.items()) + " eV"


def no_isolated_atoms_line(elements: Sequence[str]) -> str:
    return (
        f"The training data hold no isolated atom of {abridge(elements)}, so the model's "
        "dissociation and cohesive energies mean nothing. If you need them, add one such frame for "
        "each element."
    )


def term_table(terms: Sequence[ModelTerm]) -> str:
    return plan_table(terms, [term.size for term in terms])


def plan_table(terms: Sequence[Any], sizes: Sequence[int]) -> str:
    """Lay out the terms, each with its number of points among the `sizes`."""
    rows = [["term", "cutoff (Å)", "dimension", "points"]]
    for term, size in zip(terms, sizes, strict=True):
        cutoff, dimension = term.descriptor.cutoff, term.descriptor.dimension
        rows.append([plain(term.descriptor.display_name), f"{cutoff:g}", str(dimension), str(size)])
    return aligned(rows)


def tabulation_lines(model: Potential) -> str:
    """Report the errors of the splines at each level that has any."""
    found = (level.errors.get("tabulation") for level in model.levels())
    return "\n".join(
        f"Largest errors of the splines on trial structures: {errors['energy']:.1e} eV/atom, "
        f"{errors['forces']:.1e} eV/Å"
        for errors in filter(None, found)
    )


def error_cells(errors: Mapping[str, Any]) -> tuple[list[str], list[list[str]]]:
    """Return the headings of the kinds that `score` found, and a row for each group of frames.

    A row holds the group's name and its frames, and then the MAE and the RMSE of each kind.
    """
    kinds = [kind for name, kind in KINDS.items() if name in errors["overall"]]
    rows = []
    for name, group in (*errors["config_types"].items(), ("overall", errors["overall"])):
        rows.append([plain(name), str(group["frames"])])
        for kind, measure in product(kinds, ("mae", "rmse")):
            found = group.get(kind.name)
            rows[-1].append(f"{found[measure] * kind.scale:.{kind.digits}f}" if found else "-")
    return [kind.heading for kind in kinds], rows


def worst_types(errors: Mapping[str, Any]) -> Mapping[str, Any]:
    """Cut a `score` of many config_types down to those with the largest errors, the worst first.

    Each type is judged by the kind of label in which it lies furthest above the overall RMSE.
    """
    groups, overall = errors["config_types"], errors["overall"]
    if len(groups) <= _MOST_TYPES:
        return errors

    def badness(name: str) -> float:
        kinds = (kind for kind in KINDS if kind in groups[name])
        return max(
            (groups[name][k]["rmse"] / (overall[k]["rmse"] + 1e-300) for k in kinds), default=0
        )

    worst = sorted(groups, key=badness, reverse=True)[:_WORST_TYPES]
    return {"overall": overall, "config_types": {name: groups[name] for name in worst}}


def errors_in_brief(title: str, errors: Mapping[str, Any], examples: Sequence[Example]) -> str:
    """Return a fit's account of a `score` on these examples: what it means, and a short table."""
    worst, count = worst_types(errors), len(errors["config_types"])
    cut = f" (the worst {_WORST_TYPES} of {count} config_types; `ase-gap eval` lists all)"
    lines = []
    if shares := shares_of_spread(errors, examples):
        listed = ", ".join(f"{name} {share:.1%}" for name, share in shares.items())
        lines.append(f"On {title}, the RMSE as a share of the labels' own spread is: {listed}.")
    if shares.get("forces", 0) > DOUBTFUL_SHARE:
        lines.append(
            "That is large for forces. Check the labels, or try a larger preset, richer terms or "
            "more data."
        )
    heading = f"Errors on {title}{cut * (worst is not errors)}:"
    return "\n".join([*lines, heading, error_table(worst)])


def error_table(errors: Mapping[str, Any]) -> str:
    """Lay out what `score` returned, for a terminal."""
    headings, rows = error_cells(errors)
    rows.insert(0, ["config_type", "frames", *["MAE", "RMSE"] * len(headings)])
    paired = [[*row[:2], *map("{:>9} {:>9}".format, row[2::2], row[3::2])] for row in rows]
    return aligned([["", "", *headings], *paired])


def aligned(rows: list[list[str]]) -> str:
    """Lay out a table with its first column to the left, and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  " + "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
        for row in rows
    )
