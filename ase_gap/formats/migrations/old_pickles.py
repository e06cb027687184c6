"""The pickles of release 0.1 name each class by the module that held it then."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

#: Each module that has lost classes, and where they are now. A class that moves again needs its
#: entry changed, and one that was never listed needs an entry when it first moves.
_MOVED = {
    "errors": "_support.errors",
    "exact_term": "model.exact_term",
    "fitted_term": "model.fitted_term",
    "fitting.noise": "data.noise",
    "kernels.piecewise_polynomial": "kernels.stationary",
    "kernels.squared_exponential": "kernels.stationary",
    "options": "_support.options",
    "splines": "_support.splines",
    "tabulation": "model",
    "tabulation.terms": "model.tabulation",
    "term": "model.term_request",
    "uncertainty": "model.posterior",
    "model": "model.gap_model",
    "potential": "potential.calculator",
}


def answer_to_old_names() -> None:
    """Let each old module path lead to the classes that it had. Nothing is imported until asked."""
    for old, new in _MOVED.items():
        module = sys.modules.setdefault(f"ase_gap.{old}", ModuleType(f"ase_gap.{old}"))
        vars(module)["__getattr__"] = partial(_moved_class, f"ase_gap.{new}")


def _moved_class(module: str, name: str) -> Any:
    if not name[0].isupper():
        raise AttributeError(name)
    return getattr(import_module(module), name)
