"""What a fit tells its user."""

import sys
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, TypeVar

from ase_gap.fitting.label_names import Choice
from ase_gap.fitting.labels import LABEL_FIELDS, Example
from ase_gap.potential import Potential
from ase_gap.summand import Summand

Item = TypeVar("Item")

SCORE_COLUMNS = (
    ("energy", "energy (meV/atom)", 1000, 3),
    ("forces", "force (eV/Å)", 1, 4),
    ("virial", "virial (meV/atom)", 1000, 2),
    ("energies", "per atom (meV)", 1000, 2),
)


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
        from tqdm import tqdm

        interval = 0.1 if sys.stderr.isatty() else 30  # spare a batch job's log
        layout = "{desc:<12}{percentage:3.0f}% |{bar:30}| {elapsed}<{remaining}"
        return tqdm(items, title, total, mininterval=interval, maxinterval=60, bar_format=layout)


def plain(text: object) -> str:
    """Escape what a terminal would obey rather than show."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def label_table(
    examples: Sequence[Example], choices: Mapping[str, Choice], kinds: Collection[str]
) -> str:
    counts: Counter[str] = Counter()
    for example in examples:
        counts.update(field for field in LABEL_FIELDS if getattr(example, field) is not None)
        counts["atoms"] += len(example.atoms)
        counts["masked"] += 0 if example.forces is None else int((~example.counted).sum())
    lines = [f"Labels in {len(examples)} frames ({counts['atoms']} atoms):"]
    for field, sources in (
        ("energy", ()),
        ("forces", ()),
        ("virial", ("stress",)),
        ("energies", ()),
    ):
        if field == "energies" and field not in kinds:
            continue
        found = [choices[kind] for kind in (field, *sources) if kind in choices]
        if not found:
            lines.append(f"  {field:<9}{'none found' if field in kinds else 'switched off'}")
            continue
        names = " or ".join(repr(name) for choice in found for name in choice.names)
        line = f"  {field:<9}{counts[field]} frames, from {names}"
        if field == "forces" and counts["masked"]:
            line += f"; {counts['masked']} atoms masked"
        if others := [repr(name) for choice in found for name in choice.passed_over]:
            line += f"; not used: {', '.join(others)}"
        lines.append(line)
    return "\n".join(lines)


def e0_line(e0: Mapping[str, float]) -> str:
    return ", ".join(f"{element} {value:.6f}" for element, value in e0.items()) + " eV"


def term_table(terms: Sequence[Summand]) -> str:
    return plan_table(terms, [term._size for term in terms])


def plan_table(terms: Sequence[Any], sizes: Sequence[int]) -> str:
    rows = [["term", "cutoff (Å)", "dimension", "points"]]
    for term, size in zip(terms, sizes, strict=True):
        cutoff, dimension = term.descriptor.cutoff, term.descriptor.dimension
        rows.append([plain(term.descriptor._name), f"{cutoff:g}", str(dimension), str(size)])
    return _aligned(rows)


def tabulation_lines(model: Potential) -> str:
    found = (getattr(level, "errors", {}).get("tabulation") for level in model._walk())
    return "\n".join(
        f"Largest errors of the splines on trial structures: {errors['energy']:.1e} eV/atom, "
        f"{errors['forces']:.1e} eV/Å"
        for errors in filter(None, found)
    )


def error_table(errors: Mapping[str, Any]) -> str:
    """Lay out what `scores.score` returned."""
    columns = [column for column in SCORE_COLUMNS if column[0] in errors["overall"]]
    rows = [
        ["", "", *(title for _, title, _, _ in columns)],
        ["config_type", "frames", *[f"{'MAE':>9} {'RMSE':>9}"] * len(columns)],
    ]
    for name, group in (*errors["config_types"].items(), ("overall", errors["overall"])):
        cells = [
            " ".join(f"{group[kind][measure] * unit:9.{digits}f}" for measure in ("mae", "rmse"))
            if kind in group
            else "-"
            for kind, _, unit, digits in columns
        ]
        rows.append([plain(name), str(group["frames"]), *cells])
    return _aligned(rows)


def _aligned(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  " + "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
        for row in rows
    )
