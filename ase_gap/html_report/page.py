"""The report's text. Every string that reaches the page goes through `_tag`, which escapes it."""

import base64
import html
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from ase_gap.arrays import Floats
from ase_gap.fitting.labels import Example
from ase_gap.fitting.report import SCORE_COLUMNS, e0_line, plain
from ase_gap.fitting.scores import (
    comparable,
    errors_in_deviations,
    predictions_for,
    score,
    subtract,
)
from ase_gap.html_report import figures
from ase_gap.model import GAPModel
from ase_gap.tally import DEVIATIONS

_WORST = 8
_HEAD = """<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2126; background: #fff;
  max-width: 68rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.5rem; } h2 { font-size: 1.15rem; margin-top: 2.2rem; }
img { max-width: 100%; max-height: 80rem; }
table { border-collapse: collapse; margin: 0.8rem 0; font-variant-numeric: tabular-nums; }
th, td { padding: 0.25rem 0.7rem; border-bottom: 1px solid #dde1e5; text-align: right; }
th:first-child, td:first-child { text-align: left; padding-left: 0; }
</style>
"""


def render(title: str, model: GAPModel, examples: Sequence[Example], threads: int) -> str:
    deviations = DEVIATIONS if model.posterior else ()
    predictions = predictions_for(model, deviations, examples, threads)
    misses = list(map(subtract, examples, predictions))
    parts = [
        _tag("title", title),
        _tag("h1", title),
        _tag("p", f"{model._summary()}. e0: {e0_line(model.e0)}."),
        _tag("h2", "Errors by config_type"),
        _error_table(misses),
        _tag("h2", "Model against labels"),
        _image(figures.parity(_joined(examples), _joined(misses)), "parity plots"),
        _tag("h2", "Worst frames"),
        *_worst_frames(misses),
        _tag("h2", "Dimer curves"),
        *_dimers(model, examples),
        _tag("h2", "Calibration"),
        *_calibration(errors_in_deviations(examples, predictions) if deviations else {}),
    ]
    return _HEAD + "\n".join(parts) + "\n</html>\n"


def _tag(name: str, text: object) -> str:
    return f"<{name}>{html.escape(plain(text))}</{name}>"


def _image(png: bytes, description: str) -> str:
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return f'<img alt="{html.escape(description)}" src="{source}">'


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = ["".join(_tag("th", cell) for cell in header)]
    lines += ["".join(_tag("td", cell) for cell in row) for row in rows]
    return "<table>" + "\n".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def _joined(examples: Iterable[Example]) -> dict[str, Floats]:
    parts = defaultdict(list)
    for example in examples:
        for kind, values in comparable(example).items():
            parts[kind].append(values)
    return {kind: np.concatenate(parts[kind]) for kind, *_ in SCORE_COLUMNS if kind in parts}


def _error_table(misses: Sequence[Example]) -> str:
    errors = score(misses)
    columns = [
        (*column, measure)
        for column in SCORE_COLUMNS
        for measure in ("mae", "rmse")
        if column[0] in errors["overall"]
    ]
    header = ["config_type", "frames", *(f"{m.upper()}, {title}" for _, title, _, _, m in columns)]
    rows = [
        [name, group["frames"]]
        + [
            f"{group[kind][measure] * unit:.{digits}f}" if kind in group else "–"
            for kind, _, unit, digits, measure in columns
        ]
        for name, group in (*errors["config_types"].items(), ("overall", errors["overall"]))
    ]
    return _table(header, rows)


def _worst_frames(misses: Sequence[Example]) -> Iterable[str]:
    errors = [comparable(example) for example in misses]
    for kind, title, unit, digits in SCORE_COLUMNS[:2]:
        largest = {n: np.abs(own[kind]).max() for n, own in enumerate(errors) if kind in own}
        rows = [
            [
                frame.place,
                frame.config_type,
                frame.atoms.get_chemical_formula(),
                f"{error * unit:.{digits}f}",
            ]
            for index, error in sorted(largest.items(), key=lambda item: -item[1])[:_WORST]
            for frame in [misses[index]]
        ]
        if rows:
            yield _table(["frame", "config_type", "formula", f"largest error, {title}"], rows)


def _dimers(model: GAPModel, examples: Sequence[Example]) -> Iterable[str]:
    if png := figures.dimers(model, examples):
        yield _tag(
            "p",
            "The energy of two lone atoms, over the distances in these data (grey, on a log "
            "scale). A curve that falls to the left of the data is a hole that hot MD can find.",
        )
        yield _image(png, "dimer curves")
    else:
        yield _tag("p", "There are none: the model or the data have no pairs of lone atoms.")


def _calibration(ratios: dict[str, Floats]) -> Iterable[str]:
    if not ratios:
        yield _tag("p", "This model gives no uncertainties.")
        return
    shares = (f"{np.mean(ratios[kind] <= 2):.1%} of the errors of the {kind}" for kind in ratios)
    yield _tag("p", f"Within two predicted deviations lie {' and '.join(shares)}. The aim is 95%.")
    yield _image(figures.calibration(ratios), "calibration curves")
