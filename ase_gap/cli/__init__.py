"""The ``ase-gap`` command: one module per subcommand, holding only parsing and printing."""

import argparse
import errno
import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ase_gap._support.errors import GAPError, GAPWarning, warn
from ase_gap.cli import (
    add,
    check,
    compact,
    convert,
    demo,
    descriptors,
    evaluate,
    export,
    fit,
    info,
    learn,
    libgap,
    links,
    plugin,
    report,
    select,
)
from ase_gap.cli.quip import evaluate as quip
from ase_gap.cli.quip import gap_fit
from ase_gap.fitting.report import plain
from ase_gap.version import __version__

_COMMANDS = {
    "fit": fit,
    "learn": learn,
    "add": add,
    "compact": compact,
    "export": export,
    "eval": evaluate,
    "descriptors": descriptors,
    "info": info,
    "convert": convert,
    "check": check,
    "report": report,
    "select": select,
    "plugin": plugin,
    "libgap": libgap,
    "links": links,
    "demo": demo,
    "gap_fit": gap_fit,
    "teach_sparse": gap_fit,
    "quip": quip,
}


_REMEDIES = {
    errno.EFBIG: " Raise the limit on the size of a file (ulimit -f), or write elsewhere.",
    errno.ENOSPC: " Make room, or write elsewhere.",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # an Å must not end a fit
    with warnings.catch_warnings():
        warnings.simplefilter("always", GAPWarning)
        warnings.showwarning = _show_warning
        arguments = _parser().parse_args(_for_argparse(sys.argv[1:] if argv is None else argv))
        try:
            return arguments.run(arguments) or 0
        except BrokenPipeError:  # as under `| head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except GAPError as error:
            return _fail(str(error))
        except OSError as error:
            return _fail(_in_words(error))
        except MemoryError:
            return _fail("out of memory. Use fewer sparse points, a smaller basis or fewer atoms.")
        except KeyboardInterrupt:
            print("\nase-gap: interrupted", file=sys.stderr)
            return 130


def _in_words(error: OSError) -> str:
    remedy = _REMEDIES.get(error.errno or 0, "")
    # Our own files are named where they are written.
    name = error.filename or ("the standard output or a temporary file" if remedy else "")
    return f"{name}: {error.strerror}.{remedy}" if name else str(error)


def script() -> int:
    """Run `main` as a program, sparing it garbage collection at its start and its end.

    Called through a link with the name of one of QUIP's programs, it is that program.
    """
    gc.freeze()
    gc.set_threshold(100_000)
    name = Path(sys.argv[0]).name
    status = main([name] * (name in links.PROGRAMS) + sys.argv[1:])
    gc.freeze()
    return status


def _parser() -> argparse.ArgumentParser:
    # No abbreviations: each would be a promise that a later option could break.
    parser = argparse.ArgumentParser(
        prog="ase-gap", description="Gaussian Approximation Potentials for ASE.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"ase-gap {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, module in _COMMANDS.items():
        summary = module.__doc__
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        command.register("action", None, _StoreLast)
        module.add_arguments(command)
        command.set_defaults(run=module.run, command=name)
    return parser


class _StoreLast(argparse.Action):
    """Keep the last value of an option, as argparse does, but say so if that drops another."""

    _given = False

    def __call__(self, parser: Any, namespace: Any, values: Any, option: Any = None) -> None:
        if self._given and (earlier := getattr(namespace, self.dest)) != values:
            warn(f"{option} is given twice, so {earlier} is ignored and {values} used. Keep one.")
        self._given = True
        setattr(namespace, self.dest, values)


def _for_argparse(words: Sequence[str]) -> list[str]:
    """Keep argparse from taking a negative number for an option, as in ``--e0 -1e-3``."""
    if words[1:] and words[0] in links.PROGRAMS and words[1] not in ("-h", "--help", "--"):
        return [words[0], "--", *words[1:]]
    joined: list[str] = []
    for word in words:
        if joined[-1:] == ["--e0"] and not word.startswith("--"):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _show_warning(message: Any, *details: Any, **more: Any) -> None:
    print(f"ase-gap: warning: {plain(message)}", file=sys.stderr)


def _fail(message: str) -> int:
    print(f"ase-gap: error: {plain(message)}", file=sys.stderr)
    return 1
