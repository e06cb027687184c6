"""The report's figures, as PNG. No text of the user's goes into them."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.special import erf

from ase_gap._support.arrays import Floats
from ase_gap.data.label_kinds import KINDS
from ase_gap.validation.crystals import Crystal
from ase_gap.validation.probes.kinds import DYNAMICS, RELAXATION, SCALING
from ase_gap.validation.probes.watch import Outcome

_BLUE, _GREY, _RED = "#1f6fb2", "#9aa3ab", "#c4262e"
_MOST_POINTS, _BINS = 30_000, 12
_AXES_OF_PROBES = {
    SCALING: ("Compression and expansion", "volume, relative to the frame's"),
    RELAXATION: ("Relaxations", "steps"),
    DYNAMICS: ("MD", "time (ps)"),
}
_SHALLOWEST, _DEEPEST = 0.3, 30.0  # eV, of the well to which a dimer's axis is scaled


def _panels(count: int, columns: int = 3) -> tuple[Figure, list]:
    rows, columns = -(-count // columns), min(count, columns)
    figure = Figure(figsize=(3.7 * columns, 3.2 * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def _png(figure: Figure) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
    return image.getvalue()


def _scatter(panel: Any, x: Floats, y: Floats, importance: Floats) -> None:
    """Thin out a large cloud, but keep the points that matter most, which the plot is for."""
    order = np.argsort(-importance)
    shown = np.concatenate([order[:1000], order[1000 :: 1 + len(order) // _MOST_POINTS]])
    size, alpha = (14, 0.7) if len(shown) < 500 else (3, 0.4)
    panel.scatter(x[shown], y[shown], s=size, color=_BLUE, alpha=alpha, linewidths=0)


def parity(labels: Mapping[str, Floats], errors: Mapping[str, Floats]) -> bytes:
    """Plot each kind's predictions against its labels."""
    figure, panels = _panels(len(labels))
    for panel, (kind, x) in zip(panels, labels.items(), strict=True):
        panel.axline((x[0], x[0]), slope=1, color=_GREY, linewidth=0.8)
        _scatter(panel, x, x - errors[kind], np.abs(errors[kind]))
        panel.set(xlabel="label", ylabel="model", title=f"{kind} ({KINDS[kind].unit})")
    return _png(figure)


def deviations(found: Mapping[str, Floats]) -> bytes:
    """Plot errors against predicted deviations, and the share of errors within so many of them."""
    figure, panels = _panels(len(found) + 1)
    widths, last = np.linspace(0, 4, 100), panels[-1]
    last.plot(widths, 100 * erf(widths / 2**0.5), "--", color=_GREY, label="normal distribution")
    for panel, (kind, both) in zip(panels, found.items(), strict=False):
        errors, stated = both.clip(1e-12)
        _scatter(panel, stated, errors, errors / stated)
        bins = np.array_split(np.argsort(stated), int(np.clip(len(stated) // 8, 1, _BINS)))
        means = np.sqrt(
            [[np.mean(sizes[part] ** 2) for part in bins] for sizes in (stated, errors)]
        )
        panel.plot(*means, "o-", color=_RED, markersize=3, label="RMSE of like deviations")
        ends = np.array([stated.min() / 1.5, stated.max() * 1.5])
        panel.plot(ends, ends, color=_GREY, linewidth=0.8, label="error = deviation")
        panel.set(xscale="log", yscale="log", xlabel="predicted deviation", ylabel="error")
        panel.set(title=f"{kind} ({KINDS[kind].unit})", ylim=(means.min() / 30, None))
        panel.tick_params(which="minor", labelbottom=ends[1] < 5 * ends[0], labelsize=6)
        covered = np.searchsorted(np.sort(errors / stated), widths, side="right") / len(errors)
        last.plot(widths, 100 * covered, label=kind)
    last.set(xlabel="predicted deviations", ylabel="errors within (%)", title="coverage")
    for panel in (panels[0], last):
        panel.legend(loc="lower right", frameon=False, fontsize=8)
    return _png(figure)


def probes(by_kind: Mapping[str, Sequence[Outcome]]) -> bytes:
    """Plot the energy along each probe, and below that the fence's share of it if there is one."""
    is_fenced = any(any(one.fence_energies) for runs in by_kind.values() for one in runs)
    figure, panels = _panels(len(by_kind) * (1 + is_fenced), len(by_kind))
    for column, (kind, outcomes) in enumerate(by_kind.items()):
        title, label = _AXES_OF_PROBES[kind]
        for row, panel in enumerate(panels[column :: len(by_kind)]):
            for outcome in outcomes:
                order = np.argsort(outcome.progress, kind="stable")
                x, y = np.array(
                    [outcome.progress, outcome.fence_energies if row else outcome.energies]
                )
                panel.plot(x[order], y[order], color=_RED if outcome.hole else _BLUE, linewidth=1)
                if outcome.hole:
                    panel.plot(x[-1], y[-1], "x", color=_RED)
            panel.axhline(0, color=_GREY, linewidth=0.8)
            panel.set(xlabel=label, title="" if row else title)
    if is_fenced:
        panels[len(by_kind)].set_ylabel("the fence's share (eV/atom)")
    panels[0].set_ylabel("energy above the floor (eV/atom)")
    return _png(figure)


def dimers(outcomes: Sequence[Outcome], distances: Sequence[Floats]) -> bytes:
    """Plot each dimer's curve on the scale of its well, over the distances of the data."""
    figure, panels = _panels(len(outcomes))
    for panel, outcome, seen in zip(panels, outcomes, distances, strict=True):
        r, fenced = np.array(outcome.progress), np.array(outcome.energies)
        plain = fenced - outcome.fence_energies
        behind = panel.twinx()
        if (seen < r[-1]).any():
            behind.hist(seen, bins=80, range=(0, r[-1]), color=_GREY, alpha=0.45, log=True)
            behind.set_ylim(0.5, behind.get_ylim()[1] ** 2)  # in the lower half
        behind.set_axis_off()
        panel.set_zorder(1)
        panel.patch.set_visible(False)
        panel.axhline(0, color=_GREY, linewidth=0.8)
        curves = fenced - fenced[-1], plain - plain[-1]
        panel.plot(r, curves[0], color=_RED if outcome.hole else _BLUE, label="model")
        if any(outcome.fence_energies):
            panel.plot(r, curves[1], "--", color=_BLUE, linewidth=1, label="without the fence")
            panel.legend(loc="upper right", frameon=False, fontsize=8)
        depth = np.clip(-np.min(curves), _SHALLOWEST, _DEEPEST)
        panel.set(xlim=(0, r[-1]), ylim=(-1.2 * depth, 1.2 * depth), title=outcome.title)
        panel.set(xlabel="distance (Å)", ylabel="energy (eV)")
    return _png(figure)


def crystal(found: Crystal, volumes: Floats, energies: Floats) -> bytes:
    """Plot the equation of state over the data's volumes and energies per atom, and the phonons."""
    figure, (state, phonons) = _panels(2)
    lowest, (left, right) = found.energies.min(), found.volumes[[0, -1]]
    near = (volumes >= left) & (volumes <= right)
    state.scatter(volumes[near], energies[near] - lowest, s=10, color=_GREY, label="labels")
    state.plot(found.volumes, found.energies - lowest, color=_BLUE, label="model")
    top = max(0.3, 1.1 * (energies[near] - lowest).max(initial=0))
    state.set(xlabel="volume (Å³/atom)", ylabel="energy (eV/atom)", title="equation of state")
    state.set_ylim(min((energies[near] - lowest).min(initial=0), 0) - 0.05 * top, top)
    state.legend(frameon=False, fontsize=8)
    x, ticks, names = found.path.get_linear_kpoint_axis()
    joined: dict[float, list[str]] = {}  # two points meet where the path jumps
    for tick, name in zip(ticks, names, strict=True):
        joined.setdefault(round(tick, 6), []).append(name.replace("G", "Γ"))
    phonons.plot(x, found.frequencies, color=_BLUE, linewidth=1)
    phonons.set_xticks(list(joined), ["|".join(names) for names in joined.values()], fontsize=8)
    phonons.axhline(0, color=_GREY, linewidth=0.8)
    phonons.grid(axis="x", linewidth=0.5)
    phonons.set(xlim=(0, x[-1]), ylabel="frequency (THz)", title="phonons")
    return _png(figure)


def learning_curve(points: Sequence[tuple[int, str, float, float]]) -> bytes:
    """Plot (frames fitted, what was tested, energy RMSE, force RMSE) against the frames."""
    figure, panels = _panels(2)
    frames, tested, *errors = map(np.array, zip(*points, strict=True))
    titles, last = ("energy RMSE (meV/atom)", "force RMSE (meV/Å)"), tested == "held out"
    for panel, title, curve in zip(panels, titles, 1000 * np.array(errors), strict=True):
        panel.plot(frames[~last], curve[~last], "o-", color=_BLUE, label="next round's frames")
        panel.plot(frames[last], curve[last], "s", color=_RED, label="held out of the final fit")
        panel.set(xlabel="frames fitted", title=title, yscale="log")
    panels[0].legend(frameon=False)
    return _png(figure)
