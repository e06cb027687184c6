"""The value of ``--reference``: a baseline's name, a pretrained potential or a user's function."""

import functools
import importlib.util
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ase import Atoms

from ase_gap._support.errors import GAPError, suggest
from ase_gap.cli.baseline_option import parse_baselines
from ase_gap.fitting.joined_core import AUTOMATIC_CORE
from ase_gap.learning.active.reference import FAULTS, in_words, takes_atoms

HELP = (
    "what labels the structures: a name or file as for --baseline, such as emt; chgnet, mace or "
    "sevennet; or file.py:function for a function that returns any ASE calculator (default: write "
    "them for a queue, and stop)"
)


def _chgnet(version: str) -> Any:
    from chgnet.model import CHGNet, CHGNetCalculator

    model = CHGNet.load(**{"model_name": version} if version else {}, verbose=False)
    return CHGNetCalculator(model, on_isolated_atoms="ignore")


def _mace(version: str) -> Any:
    from mace.calculators import mace_mp

    return mace_mp(version or None)


def _sevennet(version: str) -> Any:
    from sevenn.calculator import SevenNetCalculator

    return SevenNetCalculator(version or "7net-0")


#: By its name, the package to install and what makes the calculator of a version, or of "".
FOUNDATION_MODELS: dict[str, tuple[str, Callable[[str], Any]]] = {
    "chgnet": ("chgnet", _chgnet),
    "mace": ("mace-torch", _mace),
    "sevennet": ("sevenn", _sevennet),
}


def parse_reference(text: str) -> Any:
    """Return a function that makes the calculator, and that can be sent to another process."""
    if found := re.fullmatch(r"(.+\.py):(\w*)", text):
        path = Path(found[1]).resolve()
        maker = _for_atoms if takes_atoms(_function_in(path, found[2])) else _for_all
        return functools.partial(maker, path, found[2])
    if text.endswith(".py"):
        raise GAPError(f"--reference: name the function too, as in {text}:calculator.")
    if (name := text.partition(":")[0].lower()) in FOUNDATION_MODELS:
        package = FOUNDATION_MODELS[name][0]
        if importlib.util.find_spec(package.removesuffix("-torch")) is None:
            raise GAPError(f"--reference {name} needs its package. Run `pip install {package}`.")
        return functools.partial(FOUNDATION_MODELS[name][1], text.partition(":")[2])
    _by_name(text)
    return functools.partial(_by_name, text)


def _by_name(text: str) -> Any:
    calculators = parse_baselines([text], "--reference")
    if AUTOMATIC_CORE in (calculators, calculators[-1]):
        raise GAPError("--reference: the automatic core is no calculator. Give another.")
    return calculators


def _for_atoms(path: Path, name: str, atoms: Atoms) -> Any:
    return _function_in(path, name)(atoms)


def _for_all(path: Path, name: str) -> Any:
    return _function_in(path, name)()


@functools.cache
def _function_in(path: Path, name: str) -> Any:
    """Run a file as a module, with its own folder open to its imports as a script's is."""
    if not path.is_file():
        raise GAPError(f"--reference: there is no file {path}.")
    spec: Any = importlib.util.spec_from_file_location(f"ase_gap_reference_{path.stem}", path)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.insert(0, str(path.parent))
    try:
        spec.loader.exec_module(module)
    except FAULTS as error:
        raise GAPError(f"--reference: {path} failed with {in_words(error)}. Mend it.") from error
    functions = {key: value for key, value in vars(module).items() if callable(value)}
    if name not in functions:
        raise GAPError(f"--reference: {path} has no function {name!r}. {suggest(name, functions)}")
    return functions[name]
