"""The second line of an extended XYZ frame: ASE's parser, made tolerant and watchful."""

import re
from typing import Any

import numpy as np
from ase.stress import full_3x3_to_voigt_6_stress, voigt_6_to_full_3x3_stress

from ase_gap._support.errors import GAPError
from ase_gap._support.text import with_e_exponents
from ase_gap.data.frame_keys import usual_spelling

_VALUE = r"""(?:"(?:[^"\\]|\\.)*"|'[^']*'|\{[^}]*\}|\[\s*\[.*?\]\s*\]|\[[^\]]*\]|\S*)"""
_ENTRY = re.compile(rf"""("[^"]*"|[^\s=]+)(?:\s*=\s*({_VALUE})(?!\S))?""")
_DECIMAL_COMMA = re.compile(r"(?<![\d,.])\d+,\d+(?:[eEdD][+-]?\d+)?(?![\d,.])")
_LABEL = re.compile(r"(^|[_-])(energy|virial|stress)($|[_-])", re.IGNORECASE)
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
#: A tensor with tabs between its numbers and no quotes, as maml writes it.
_TABBED = re.compile(r"=((?:[-+]?[\d.][\d.eE+-]*\t){5,8}[-+]?[\d.][\d.eE+-]*)(?!\S)")
_SPELLINGS = {name.lower(): name for name in ("Lattice", "Properties", "pbc")}
_TENSORS = ("stress", "virial")


def parse_header(line: str) -> dict[str, Any]:
    """Return what ASE would for a clean file, or raise if that could be silently wrong."""
    if "=" not in line:
        return {"comment": line} if line else {}
    line = _TABBED.sub(r'="\1"', line) if "\t" in line else line
    info: dict[str, Any] = {}
    texts: dict[str, str] = {}
    # Entry by entry, so that a stray quote in one cannot swallow those after it.
    for match in _ENTRY.finditer(line):
        key = _SPELLINGS.get(match[1].lower(), match[1].strip('"'))
        text = "T" if match[2] is None else match[2]
        if texts.setdefault(key, text) != text:
            raise GAPError(f"{key} is given twice, with different values. Keep one.")
        if text[:1] == '"' and (len(text) == 1 or text[-1] != '"'):
            raise GAPError(f"the quote after {key}= is never closed. Close it.")
        info[key] = _value(key, text)
    for key in info:
        if key == "Lattice" or _LABEL.search(key):
            _check_numbers(key, texts[key], info[key])
    return info | {key: _tensor(key, info[key]) for key in (*_TENSORS, "Lattice") if key in info}


def _value(key: str, text: str) -> Any:
    if key == "Properties" or usual_spelling(key) == "config_type":  # names, even if all digits
        if text[:1] in "\"'" and text[-1:] == text[:1]:
            return re.sub(r"\\(.)", r"\1", text[1:-1])
        return text
    words = text.strip('"').split()
    if words and key.lower() != "uid":  # the usual cases, as ASE reads them
        if all(word in ("T", "F") for word in words):
            return [word == "T" for word in words] if len(words) > 1 else words[0] == "T"
        if all(map(_PLAIN_NUMBER.fullmatch, words)) and "." in text:
            return np.array(words, dtype=float) if len(words) > 1 else np.float64(words[0])
    return _value_by_ase(key, text)


def _value_by_ase(key: str, text: str) -> Any:
    from ase.io.extxyz import key_val_str_to_dict  # takes half a second to import

    if re.match(r"\[\s*\[", text):
        nested = re.sub(r"[\[\]]", " ", text)
        value = _value(key, f'"{nested}"')
        return value.reshape(3, 3) if np.shape(value) == (9,) else value
    if text[:1] not in "\"'{[":
        text = '"' + text.replace('"', '\\"') + '"'
    try:
        name = "uid" if key.lower() == "uid" else "key"
        value = key_val_str_to_dict(f"{name}={text}")[name]
        if isinstance(value, str) and (respelt := with_e_exponents(text)) != text:
            number = key_val_str_to_dict(f"{name}={respelt}")[name]
            value = value if isinstance(number, str) else number
    except ValueError as error:
        raise GAPError(f"{key}={text[:60]} has unpaired brackets or bad JSON. Mend it.") from error
    return value


def _check_numbers(key: str, text: str, value: Any) -> None:
    words = text.strip("\"'{}[] ").split()
    # A list such as "1,0,0" or "1, 0, 0" is sound; "1,5" and "1,5 0,0" are not.
    if (
        "," in text
        and "_JSON" not in text
        and any(_DECIMAL_COMMA.fullmatch(word.lstrip("+-")) for word in words)
    ):
        raise GAPError(f"{key}={text[:60]} has decimal commas. Write numbers with points.")
    essential = key.lower() in ("lattice", "energy", "free_energy", *_TENSORS)
    if isinstance(value, str):
        if essential or re.search(r"\*\*|^\W*\d[\d.eE+-]*\s*\*", value):
            raise GAPError(f"{key}={text[:60]} is not a number. Recalculate or remove it.")
    elif np.asarray(value).dtype.kind in "iuf" and (essential or np.size(value)):
        if not np.isfinite(value).all():
            raise GAPError(f"{key} holds NaN or infinity. Recalculate or remove it.")
        if key.lower().endswith("energy") and essential and np.size(value) != 1:
            raise GAPError(f"{key}={text[:60]} is not one number. Mend it.")
    elif essential:
        raise GAPError(f"{key} has no number. Mend or remove it.")


def _tensor(key: str, value: Any) -> Any:
    """Return the shape that ASE expects: (3, 3), with the cell's vectors as columns."""
    values = np.array(value, dtype=float)
    if values.size == 6 and key != "Lattice":
        return voigt_6_to_full_3x3_stress(values.ravel())
    if values.size != 9:
        expected = "9" if key == "Lattice" else "6 or 9"
        raise GAPError(f"{key} has {values.size} numbers. It needs {expected}.")
    if key == "stress":  # ASE would keep only the upper triangle
        return voigt_6_to_full_3x3_stress(full_3x3_to_voigt_6_stress(values.reshape(3, 3)))
    return values if values.ndim == 2 and key == "virial" else values.reshape(3, 3).T
