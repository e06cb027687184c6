"""The report's text. Every string that reaches the page goes through `_tag`, which escapes it."""

import base64
import html
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from ase_gap._support.arrays import Floats
from ase_gap.data.label_kinds import KINDS
from ase_gap.data.labels import Example
from ase_gap.data.scores import (
    comparable,
    errors_in_deviations,
    predictions_for,
    score,
    subtract,
)
from ase_gap.fitting.report import e0_line, error_cells, plain
from ase_gap.model import GAPModel
from ase_gap.potential import DEVIATIONS
from ase_gap.validation import report_figures as figures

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
    """Return the whole report as one page of HTML, with its figures inside it."""
    deviations = DEVIATIONS if model.posterior else ()
    predictions = predictions_for(model, deviations, examples, threads)
    misses = list(map(subtract, examples, predictions))
    parts = [
        _tag("title", title),
        _tag("h1", title),
        _tag("p", f"{model.summary()}. e0: {e0_line(model.e0)}."),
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
    return {kind: np.concatenate(parts[kind]) for kind in KINDS if kind in parts}


def _error_table(misses: Sequence[Example]) -> str:
    headings, rows = error_cells(score(misses))
    measures = (f"{measure}, {heading}" for heading in headings for measure in ("MAE", "RMSE"))
    return _table(["config_type", "frames", *measures], rows)


def _worst_frames(misses: Sequence[Example]) -> Iterable[str]:
    errors = [comparable(example) for example in misses]
    for name in ("energy", "forces"):
        largest = {n: np.abs(own[name]).max() for n, own in enumerate(errors) if name in own}
        kind, rows = KINDS[name], []
        for index in sorted(largest, key=lambda n: -largest[n])[:_WORST]:
            frame, error = misses[index], f"{largest[index] * kind.scale:.{kind.digits}f}"
            rows.append([frame.place, frame.config_type, frame.atoms.get_chemical_formula(), error])
        if rows:
            yield _table(
                ["frame", "config_type", "formula", f"largest error, {kind.heading}"], rows
            )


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
