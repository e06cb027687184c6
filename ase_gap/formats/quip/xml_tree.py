"""QUIP's XML as a tree, with numbers read from and written to its attributes and text."""

import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar
from xml.etree.ElementTree import Element, SubElement, TreeBuilder
from xml.parsers import expat

import numpy as np

from ase_gap._support.arrays import Floats
from ase_gap._support.errors import GAPError
from ase_gap.formats.quip.syntax import REQUIRED, spelt, to_number

Value = TypeVar("Value")
_SEVERAL_ROOTS = expat.errors.codes[expat.errors.XML_ERROR_JUNK_AFTER_DOC_ELEMENT]


def read_tree(path: Path) -> Element:
    """Return an element whose children are the file's top-level elements."""
    data = path.read_bytes()
    if not data.startswith((b"\xff\xfe", b"\xfe\xff")):  # comments may be in any encoding
        data = data.decode("utf-8-sig", errors="replace").lstrip().encode()
    try:
        try:
            document = Element("document")
            document.append(_parse(data))
            return document
        except expat.ExpatError as error:
            if error.code != _SEVERAL_ROOTS:
                raise
            return _parse(b"<document>" + re.sub(rb"^<\?xml.*?\?>", b"", data) + b"</document>")
    except (expat.ExpatError, LookupError, ValueError) as error:
        if isinstance(error, GAPError):
            raise
        raise GAPError(f"the XML is truncated or damaged ({error}). Copy it again.") from None


def _parse(data: bytes) -> Element:
    def refuse(*details: Any) -> Any:
        raise GAPError("the XML declares or uses entities, which no QUIP model does. Remove them.")

    builder, parser = TreeBuilder(), expat.ParserCreate()
    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler = builder.start, builder.end
    parser.CharacterDataHandler = builder.data
    parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse
    parser.Parse(data, True)
    return builder.close()


def attribute(
    element: Element, name: str, convert: Callable[[str], Value], default: Any = REQUIRED
) -> Value:
    """Return a converted attribute, or say how it is missing or malformed."""
    if name not in element.attrib:
        if default is REQUIRED:
            raise GAPError(f"<{element.tag}> lacks the attribute {name}. Restore the file.")
        return default
    try:
        return convert(element.attrib[name].strip())
    except GAPError:
        raise
    except ValueError as error:
        raise GAPError(
            f"{name} of <{element.tag}> must be {error}, not {element.attrib[name][:40]!r}."
        ) from None


def child(element: Element, tag: str) -> Element:
    """Return the one child with this tag, or say that the file is damaged."""
    found = element.findall(tag)
    if len(found) != 1:
        raise GAPError(
            f"<{element.tag}> must hold one <{tag}>, not {len(found)}. Restore the file."
        )
    return found[0]


def numbers_in(text: str | bytes | None, count: int, what: str) -> Floats:
    """Return exactly `count` numbers from text, in any of Fortran's spellings."""
    numbers: Floats = np.empty(0)
    if text and not text.isspace():
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", DeprecationWarning)  # older NumPy only warns
                numbers = np.fromstring(text, sep=" ")
        except (ValueError, DeprecationWarning):
            words = (text if isinstance(text, str) else text.decode("latin-1")).split()
            try:
                numbers = np.array([to_number(word) for word in words])
            except ValueError:
                raise GAPError(f"{what} holds text that is not a number. Restore it.") from None
    if len(numbers) != count:
        raise GAPError(
            f"{what} holds {len(numbers)} numbers instead of {count}: it is truncated or belongs "
            "to another model. Copy it again."
        )
    return numbers


def numbered(elements: list[Element], count: int, what: str) -> list[Element]:
    """Return elements in the order of their attribute i, which must run from 1 to `count`."""
    by_number = {element.get("i", "").strip(): element for element in elements}
    if len(elements) != count or any(str(i + 1) not in by_number for i in range(count)):
        raise GAPError(
            f"{count} {what} are declared, but they are not all there. Restore the file."
        )
    return [by_number[str(i + 1)] for i in range(count)]


def inexpressible(what: str, remedy: str = "Keep the model as HDF5.") -> GAPError:
    """Return the error for something that QUIP's XML cannot hold."""
    return GAPError(f"QUIP cannot express {what}. {remedy}")


def add(parent: Element, tag: str, text: str | None = None, **attributes: Any) -> Element:
    element = SubElement(parent, tag, {key: spelt(value) for key, value in attributes.items()})
    element.text = text
    return element
