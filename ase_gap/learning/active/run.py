"""`learn`, from checking what it is given to writing the model."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ase import Atoms

from ase_gap._support.atomic import PathLike, check_writable
from ase_gap._support.errors import GAPError
from ase_gap._support.options import flag, positive, whole
from ase_gap._support.threads import thread_count
from ase_gap.data.label_kinds import USUAL_SOURCES
from ase_gap.data.labels import NamedFrames, as_frames
from ase_gap.data.spool import Spool
from ase_gap.fitting.deep.recipe import DEEP, FEWEST_FRAMES
from ase_gap.fitting.report import Reporter
from ase_gap.fitting.trainer import GAPTrainer
from ase_gap.formats.model_files import names_xml
from ase_gap.learning.active import labelling
from ase_gap.learning.active.final_fit import compacted, fit_all
from ase_gap.learning.active.folder import Folder
from ase_gap.learning.active.intake import Intake, after_corrections, sorted_out
from ase_gap.learning.active.reference import Reference
from ase_gap.learning.active.results import Point, curve_in, write_results
from ase_gap.learning.active.rounds import Rounds
from ase_gap.learning.active.scope import Scope, pressure_range
from ase_gap.learning.active.starts import starts_of
from ase_gap.learning.incremental import IncrementalFit
from ase_gap.model import GAPModel

MAX_ATOMS = 64
_FEWEST_CALLS = 5
_CALLS_FOR_A_NETWORK = FEWEST_FRAMES + 5  # since some are held out
#: All frames in a folder have the standard names.
_STANDARD_NAMES: dict[str, Any] = {f"{kind}_key": None for kind in USUAL_SOURCES}


@dataclass(frozen=True, kw_only=True)
class LearningResult:
    """Where a run of `learn` stands.

    Attributes
    ----------
    model : the fenced model, or None while structures wait for their labels.
    to_label : those structures, which only a run with no reference leaves.
    frames : all of the labelled frames.
    n_calls : how many calls have been made in all, the failed ones included.
    curve : for each round, and then for frames held out at the end, the errors of a model that had
        not seen them, as named tuples (frames, tested_on, energy_rmse, force_rmse) in eV and Å.
    folder : where all of this, the failed calls and the report are kept.
    """

    model: GAPModel | None
    to_label: list[Atoms]
    frames: list[Atoms]
    n_calls: int
    curve: list[Point]
    folder: Path


def learn(
    structures: Atoms | Iterable[Atoms],
    reference: Any = None,
    *,
    temperature: float,
    budget: int,
    output: PathLike,
    pressure: float | tuple[float, float] = 0.0,
    from_run: Atoms | Iterable[Atoms] | None = None,
    compact: bool = False,
    max_atoms: int = MAX_ATOMS,
    trainer: GAPTrainer | None = None,
    executor: Any = None,
    verbose: bool = False,
) -> LearningResult:
    """Make a training set and its potential, from a structure and a reference calculator.

    The first round labels strained, rattled, swapped, defective, cleaved and molten cells. Each
    later round fits a quick model, probes it, and labels the most informative structures that the
    probes pass. That ends when they find nothing new, or the budget is spent. Every label is on
    disk at once, in a folder beside the model, and the same call resumes from there.

    Parameters
    ----------
    structures : one or more to start from. Those with labels are training data, or the outputs for
        structures that an earlier call left to label.
    reference : an ASE calculator, or a function that returns a new one and may take the atoms.
        With None, the structures to label are written and returned instead.
    temperature : the highest at which the model is to run, in K.
    budget : the most calls of the reference, over all runs that share the folder.
    output : the model's file. Its folder is named like it, as in ``model-learning``.
    pressure : that at which the model is to run, or the lowest and the highest, in GPa.
    from_run : frames of your own MD, of any size, on which to spend the rest of the budget. Any
        labels that they have are ignored.
    compact : write a compact model, and keep the full one in the folder.
    max_atoms : the most atoms in a call, unless a start's smallest cell has more.
    trainer : by default ``GAPTrainer()``. It also sets the seed and the threads.
    executor : one of ``concurrent.futures`` or a Dask client, to run a round's calls side by side.
    verbose : print the progress, the errors and the report's verdict.

    Examples
    --------
    >>> learn(bulk("Cu"), EMT(), temperature=1500, budget=100, output="copper.h5").model
    """
    frames = as_frames(structures)
    names = [f"frame {index}" for index in range(len(frames))]
    names = structures.names if isinstance(structures, NamedFrames) else names
    temperature = positive("temperature", temperature)
    budget, max_atoms = whole("budget", budget, _FEWEST_CALLS), whole("max_atoms", max_atoms, 2)
    if not isinstance(from_run, Spool):  # the command line leaves long runs on disk
        from_run = () if from_run is None else as_frames(from_run)
    scope = Scope(temperature, pressure_range(pressure), budget, max_atoms, from_run)
    trainer, report = _checked(trainer), Reporter(flag("verbose", verbose))
    compact = flag("compact", compact)
    if (trainer.preset == DEEP or trainer.charges) and budget + len(frames) < _CALLS_FOR_A_NETWORK:
        raise GAPError(
            f"the preset 'deep' and learnt charges need about {_CALLS_FOR_A_NETWORK} labelled "
            "frames. Raise the budget, or use the preset 'default' with no charges."
        )
    if reference is None and executor is not None:
        raise GAPError("an executor runs the calls of a reference. Give one, or leave it out.")
    _check_output(output)
    asker = None if reference is None else Reference(reference, executor, Folder.path_for(output))

    with Folder.beside(output) as folder:
        keys = {kind: getattr(trainer, f"{kind}_key") for kind in USUAL_SOURCES}
        given = sorted_out(frames, names, keys, folder)
        starts = starts_of(given, folder, scope)
        _take_in(given, folder, report)
        trainer = replace(trainer, **_STANDARD_NAMES)
        folder.offer(to_label := Rounds(folder, starts, trainer, report, scope).run(asker))
        model, curve = None, curve_in(folder)
        if to_label:
            report.say(
                f"{len(to_label)} structures wait in {folder.path / 'to_label.xyz'}. Work out "
                "their energies, forces and stresses with no relaxation, and run this again with "
                "the outputs too."
            )
        else:
            folder.notes["learnt_for"] = folder.notes.get("asked_for", scope.conditions)
            folder.notes["compact"] = compact
            folder.notes["preset"] = None if trainer.terms else trainer.preset
            folder.save_notes()
            model = _finish(folder, trainer, output, curve, report)
        return LearningResult(
            model=model,
            to_label=to_label,
            frames=folder.labelled,
            n_calls=folder.n_calls,
            curve=curve,
            folder=folder.path,
        )


def add_to_run(
    frames: NamedFrames, model: PathLike, output: PathLike, threads: int | None, verbose: bool
) -> None:
    """Give labelled frames to the run that made a model, and write its new model and report."""
    _check_output(output)
    report, earlier = Reporter(verbose), GAPModel.load(model)
    with Folder.beside(model) as folder:
        usual = earlier.settings.get("preset", "default" if "gap" in earlier.settings else None)
        preset = {"preset": name} if (name := folder.notes.get("preset", usual)) else {}
        trainer = GAPTrainer.from_model(earlier, threads=threads, **preset, **_STANDARD_NAMES)
        given = sorted_out(frames, frames.names, dict.fromkeys(USUAL_SOURCES), folder)
        if given.starts:
            raise GAPError(
                f"{len(given.starts)} of these frames have no labels. To have them labelled, give "
                "them to `ase-gap learn` after --from-run."
            )
        _take_in(given, folder, report)
        _finish(folder, trainer, output, curve_in(folder), report)


def _check_output(output: PathLike) -> None:
    if names_xml(output):
        raise GAPError("XML cannot hold a fence. Name the model .h5, and convert it afterwards.")
    check_writable(output)


def _take_in(given: Intake, folder: Folder, report: Reporter) -> None:
    if data := after_corrections(given.data, folder):
        report.say(f"Taking in {len(data)} labelled frames.")
        folder.add_data(data)
    labelling.take_outputs(after_corrections(given.outputs, folder), folder, report)
    labelling.check_comparison(folder)


def _checked(trainer: GAPTrainer | None) -> GAPTrainer:
    IncrementalFit(trainer)  # which refuses what it cannot add frames to
    trainer = trainer or GAPTrainer()
    if trainer.local_property_key or not trainer.uncertainty:
        raise GAPError("learning needs a trainer of energies, with uncertainty=True.")
    return replace(trainer, fence=trainer.fence is not False)


def _finish(
    folder: Folder,
    trainer: GAPTrainer,
    output: PathLike,
    curve: list[Point],
    report: Reporter,
) -> GAPModel:
    """Write the model of all the frames and its report, and add its point to the `curve`."""
    report.say(f"Fitting all {len(folder.training)} frames…")
    threads, is_compact = thread_count(trainer.threads), folder.notes.get("compact", False)
    final = fit_all(folder.training, trainer, report, threads, is_compact)
    if is_compact:
        final.model.save(folder.path / "full.h5")
        final = compacted(final, trainer.seed, report, threads)
    final.model.save(output)
    report.say(f"Wrote {output}. Probing it for its report…")
    if final.unseen:
        fitted = len(folder.training) - len(final.unseen)
        curve.append(Point.of(fitted, "held out", final.model.errors["validation"]))
    temperature = folder.notes.get("learnt_for", [None])[0]
    report.say(write_results(folder, final, curve, temperature, threads))
    report.say(f"The frames, the learning curve and the report are in {folder.path}.")
    return final.model
