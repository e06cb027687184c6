"""From the words that a shell passes on to QUIP's one string of options."""

import re
from collections.abc import Sequence

from ase_gap._support.errors import GAPError
from ase_gap._support.text import text_of
from ase_gap.formats.quip.syntax import split_options, without_surplus_braces

_HOLD_OPTIONS = (
    "gap",
    "descriptor_str",
    "init_args",
    "calc_args",
    "core_ip_args",
    "baseline_ip_args",
)


def joined(words: Sequence[str]) -> str:
    """Join the words, regrouping the values whose quotes the shell has taken off."""
    return " ".join(_regrouped(word.strip()) for word in words if word.strip() not in ("", "\\"))


def _regrouped(word: str) -> str:
    key, _, value = word.partition("=")
    if not re.fullmatch(r"\w+", key) or value[:1] in "{\"'" or not re.search(r"\s", value):
        return word
    if key.lower() in _HOLD_OPTIONS:
        return f"{key}={{{value}}}"
    if "=" in value:  # several options in one word
        return word
    listed = value.rstrip("}:;")  # what follows may close a group of terms
    return f'{key}="{listed}"{value[len(listed) :]}'


def with_config_file(text: str) -> str:
    """Replace ``config_file=name`` by that file's options."""
    given = split_options(text := without_surplus_braces(text))
    names = [value for key, value in given if key.lower() == "config_file"]
    if not names:
        return text
    if len(given) > 1:
        others = ", ".join(key for key, _ in given if key.lower() != "config_file") or "another"
        raise GAPError(f"gap_fit would ignore {others} beside config_file. Move it into the file.")
    content = text_of(names[0] or "")
    return without_surplus_braces(re.sub(r"(^|\s)#.*|\\\s*$", " ", content, flags=re.MULTILINE))
