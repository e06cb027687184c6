"""Objects whose constructor arguments are their whole description."""

import dataclasses
import inspect
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from ase_gap.errors import GAPError
from ase_gap.options import StrictOptions, freeze

#: Field metadata for what is supplied at run time and never written.
UNSAVED = {"saved": False}
#: For what has no bearing on energies, and is written only if there is any.
OPTIONAL = {"optional": True}

_TYPES: dict[str, type["Spec"]] = {}


class Spec(StrictOptions):
    """A frozen dataclass that is saved as its type name and fields.

    ``class Thing(Spec, name="thing")`` registers the name; a user's class needs none.
    Loading looks names up among the classes already defined, and never imports anything.
    A field holds JSON data, an array, a Spec or a tuple of Specs.
    """

    type_name: ClassVar[str]

    def __init_subclass__(cls, name: str | None = None) -> None:
        if not cls._built_in():  # a prefix of their own, so that no later release takes the name
            name = f"user:{name or cls.__name__}"
        if name is not None:
            cls.type_name = name
            _TYPES[name] = cls

    @classmethod
    def _built_in(cls) -> bool:
        return cls.__module__.startswith("ase_gap.")

    def __getstate__(self) -> dict[str, Any]:
        # Cached tables are rebuilt on demand rather than pickled.
        return {entry.name: getattr(self, entry.name) for entry in _fields(self)}


@dataclass
class Node:
    """A Spec, or with the type name "list" a tuple of them, as plain data."""

    type_name: str
    parameters: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    children: dict[str, "Node"] = field(default_factory=dict)


def encode(spec: Spec | tuple[Spec, ...]) -> Node:
    if isinstance(spec, tuple):
        children = {str(index): encode(item) for index, item in enumerate(spec)}
        return Node("list", {"length": len(spec)}, children=children)
    node = Node(spec.type_name)
    for entry in _fields(spec):
        value = getattr(spec, entry.name)
        if entry.metadata == UNSAVED or (entry.metadata == OPTIONAL and not value):
            continue
        if isinstance(value, np.ndarray):
            node.arrays[entry.name] = value
        elif isinstance(value[0] if isinstance(value, tuple) and value else value, Spec):
            node.children[entry.name] = encode(value)
        else:
            node.parameters[entry.name] = freeze(value)
    return node


def decode(node: Node) -> Any:
    children = {name: decode(child) for name, child in node.children.items()}
    if node.type_name == "list":
        if children.keys() != {str(index) for index in range(node.parameters["length"])}:
            raise GAPError("entries are missing from a list")
        return tuple(children[str(index)] for index in range(len(children)))
    if node.type_name not in _TYPES:
        raise UnknownType(
            f"it uses the type {node.type_name!r}, which is not defined. If that is a descriptor "
            "of your own, import the module that defines it first; otherwise upgrade ase_gap."
        )
    kind = _TYPES[node.type_name]
    values = {**freeze(node.parameters), **node.arrays, **children}
    saved = {entry.name for entry in _fields(kind) if entry.metadata != UNSAVED}
    saved -= {entry.name for entry in _fields(kind) if entry.metadata == OPTIONAL} - values.keys()
    # A default must never stand in for a value that the file has lost.
    if values.keys() != saved or inspect.isabstract(kind):
        differing = ", ".join(sorted(values.keys() ^ saved))
        raise GAPError(f"{node.type_name} has missing or unknown fields: {differing}")
    return kind(**values)


def describe(spec: Spec) -> dict[str, Any]:
    """Return a Spec as JSON data for people to read, with arrays reduced to their shapes."""

    def flatten(node: Node) -> Any:
        children = {name: flatten(child) for name, child in node.children.items()}
        if node.type_name == "list":
            return list(children.values())
        shapes = {name: f"array{array.shape}" for name, array in node.arrays.items()}
        return {"type": node.type_name} | node.parameters | shapes | children

    return flatten(encode(spec))


def from_description(description: Mapping[str, Any]) -> Any:
    """Undo `describe`, for a Spec that holds no arrays."""
    values = dict(description)
    name = values.pop("type")
    for key, value in values.items():
        if isinstance(value, Mapping) and "type" in value and key != "config_types":
            values[key] = from_description(value)
        elif isinstance(value, str) and value.startswith("array("):
            raise GAPError(
                f"{key} was given as an array, which settings do not hold. Give it again."
            )
    if name not in _TYPES:
        raise UnknownType(f"the type {name!r} is not defined. Import the module that defines it.")
    return _TYPES[name](**values)


def same_spec(first: Spec, second: Spec) -> bool:
    """Whether two Specs would be saved alike."""

    def same(one: Node, other: Node) -> bool:
        return (
            (one.type_name, one.parameters) == (other.type_name, other.parameters)
            and (one.arrays.keys(), one.children.keys())
            == (other.arrays.keys(), other.children.keys())
            and all(np.array_equal(one.arrays[name], other.arrays[name]) for name in one.arrays)
            and all(same(one.children[name], other.children[name]) for name in one.children)
        )

    return same(encode(first), encode(second))


class UnknownType(GAPError):
    """A file that is sound, but names a class that this program has not defined."""


def _fields(spec: Any) -> tuple[dataclasses.Field[Any], ...]:
    return dataclasses.fields(spec)
