"""The report's figures, as PNG."""

import io
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
from ase.data import chemical_symbols
from matplotlib.figure import Figure
from scipy.special import erf

from ase_gap._support.arrays import Floats
from ase_gap._support.errors import GAPError
from ase_gap.data.label_kinds import KINDS
from ase_gap.data.labels import Example
from ase_gap.data.spool import spread_over
from ase_gap.model import GAPModel
from ase_gap.potential.base import dimer_curve

_BLUE, _GREY = "#1f6fb2", "#9aa3ab"
_MOST_POINTS, _MOST_PAIRS = 30_000, 12


def _panels(count: int) -> tuple[Figure, list]:
    columns, rows = min(count, 3), -(-count // 3)
    figure = Figure(figsize=(3.7 * columns, 3.3 * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def _png(figure: Figure) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
    return image.getvalue()


def parity(labels: Mapping[str, Floats], errors: Mapping[str, Floats]) -> bytes:
    """Plot each kind's predictions against its labels."""
    figure, panels = _panels(len(labels))
    for panel, kind in zip(panels, labels, strict=True):
        # Thinning keeps the largest errors, which are what the plot is for.
        order = np.argsort(-np.abs(errors[kind]))
        shown = np.concatenate([order[:1000], order[1000 :: 1 + len(order) // _MOST_POINTS]])
        x, y = labels[kind][shown], (labels[kind] - errors[kind])[shown]
        panel.axline((x[0], x[0]), slope=1, color=_GREY, linewidth=0.8)
        panel.scatter(x, y, s=14 if len(x) < 500 else 3, color=_BLUE, alpha=0.6, linewidths=0)
        panel.set(xlabel="label", ylabel="model", title=f"{kind} ({KINDS[kind].unit})")
    return _png(figure)


def calibration(ratios: Mapping[str, Floats]) -> bytes:
    """Plot the share of errors within so many deviations, beside a normal distribution's."""
    figure, panels = _panels(len(ratios))
    widths = np.linspace(0, 4, 100)
    for panel, kind in zip(panels, ratios, strict=True):
        covered = np.searchsorted(np.sort(ratios[kind]), widths, side="right") / len(ratios[kind])
        panel.plot(
            widths, 100 * erf(widths / 2**0.5), "--", color=_GREY, label="normal distribution"
        )
        panel.plot(widths, 100 * covered, color=_BLUE, label="these data")
        panel.set(xlabel="predicted deviations", ylabel="errors within (%)", title=kind)
    panels[0].legend(loc="lower right", frameon=False)
    return _png(figure)


def dimers(model: GAPModel, examples: Sequence[Example]) -> bytes | None:
    """Return None for a model that cannot describe two lone atoms, such as one of molecules."""
    reach = max((term.descriptor.cutoff for term in model.terms), default=5.0)
    distances = _distances_by_pair(examples, reach)
    pairs = sorted(distances, key=lambda pair: -len(distances[pair]))[:_MOST_PAIRS]
    r = np.linspace(0.3, reach, 200)
    try:
        energies = [dimer_curve(model, pair, np.append(r, 100.0))[0] for pair in pairs]
    except GAPError:
        return None
    if not pairs:
        return None
    figure, panels = _panels(len(pairs))
    curves = [own[:-1] - own[-1] for own in energies]
    for panel, pair, curve in zip(panels, pairs, curves, strict=True):
        behind = panel.twinx()
        behind.hist(distances[pair], bins=80, range=(0, reach), color=_GREY, alpha=0.45, log=True)
        behind.set_axis_off()
        panel.set_zorder(1)
        panel.patch.set_visible(False)
        panel.axhline(0, color=_GREY, linewidth=0.8)
        panel.plot(r, curve, color=_BLUE)
        seen = curve[r >= min(distances[pair].min(), r[-2])]
        span = max(np.ptp(seen), 0.5)
        panel.set_ylim(max(curve.min(), seen.min() - 3 * span) - 0.2 * span, seen.max() + 2 * span)
        title = "–".join(chemical_symbols[number] for number in pair)
        panel.set(xlim=(0, reach), xlabel="distance (Å)", ylabel="energy (eV)", title=title)
    return _png(figure)


def _distances_by_pair(examples: Sequence[Example], reach: float) -> dict[tuple[int, int], Floats]:
    found = defaultdict(list)
    for example in spread_over(examples, 1000):
        for pair, own in example.structure(reach).neighbours(reach).distances_by_elements().items():
            found[pair].append(own)
    return {pair: np.concatenate(parts) for pair, parts in found.items()}
