"""Objects whose constructor arguments are their whole description."""

import dataclasses
import hashlib
import inspect
import json
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from ase_gap._support.errors import GAPError
from ase_gap._support.options import StrictOptions, freeze, thaw

#: Field metadata for what is supplied at run time and never written.
UNSAVED = {"saved": False}
#: Field metadata for a field that is written only where it differs from its default. A field that
#: is added to a released class takes this, with a default that means what older files meant.
OPTIONAL = {"optional": True}

_TYPES: dict[str, type["Spec"]] = {}


class Spec(StrictOptions):
    """A frozen dataclass that is saved and pickled as its type name and its fields.

    The package's own classes give that name as ``class Thing(Spec, stored_as="thing")``, or an
    empty one if they are only bases. Any other class is a user's, and is known by its `name` or
    class name under the prefix "user:", so that no later release can take it. Loading looks names
    up among the classes already defined, and never imports anything. A field holds JSON data, an
    array, a Spec or a tuple of Specs.
    """

    type_name: ClassVar[str]
    is_built_in: ClassVar[bool]

    def __init_subclass__(cls, name: str | None = None, stored_as: str | None = None) -> None:
        empty = vars(cls).keys() <= {"__module__", "__doc__", "__firstlineno__"}
        cls.is_built_in = stored_as is not None
        cls.type_name = f"user:{name or cls.__name__}" if stored_as is None else stored_as
        # To pass a class around, Dask makes empty twins of it, which must not take its place.
        twin = getattr(_TYPES.get(cls.type_name), "__bases__", None) == cls.__bases__
        if cls.type_name and not (twin and empty):
            _TYPES[cls.type_name] = cls

    def __getstate__(self) -> dict[str, Any]:
        """Return the fields alone, since cached tables are rebuilt on demand."""
        return {entry.name: getattr(self, entry.name) for entry in _fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a user's object as it was, and one of an older release by today's rules."""
        if self.is_built_in:
            type(self).__init__(self, **state)
        else:
            vars(self).update(state)

    def __reduce_ex__(self, protocol: Any) -> Any:
        if not self.is_built_in:  # by its module's path, so that unpickling imports that
            return super().__reduce_ex__(protocol)
        return restore, (self.type_name, thaw(self.__getstate__()))


def restore(type_name: str, fields: Mapping[str, Any]) -> Any:
    """Build a Spec from its type name. Pickles call it ``ase_gap.restore``, which never moves."""
    if type_name not in _TYPES:
        raise Unreadable(
            f"it uses the type {type_name!r}, which is not defined. If that is a descriptor or "
            "kernel of your own, import the module that defines it first; else upgrade ase_gap."
        )
    return _TYPES[type_name](**fields)


restore.__module__ = "ase_gap"


def drop_bypassing_shortcuts(
    kind: type, root: type, essentials: Sequence[str], shortcuts: Sequence[str]
) -> None:
    """Give a subclass the plain forms, from `root`, of the shortcuts that would ignore its code.

    Those are the ones that it inherits from further up than one of its `essentials`.
    """

    def depth(member: str) -> int:
        return next(n for n, base in enumerate(kind.__mro__) if member in vars(base))

    newest = min(map(depth, essentials))
    for member in [member for member in shortcuts if depth(member) > newest]:
        setattr(kind, member, vars(root)[member])


@dataclass
class Node:
    """A Spec, or with the type name "list" a tuple of them, as plain data."""

    type_name: str
    parameters: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    children: dict[str, "Node"] = field(default_factory=dict)

    def walk(self) -> Iterator["Node"]:
        """Yield every node of the tree, children before their parent."""
        for child in list(self.children.values()):
            yield from child.walk()
        yield self


def encode(spec: Spec | tuple[Spec, ...]) -> Node:
    """Turn a Spec into plain data, from which `decode` builds it again."""
    if isinstance(spec, tuple):
        children = {str(index): encode(item) for index, item in enumerate(spec)}
        return Node("list", {"length": len(spec)}, children=children)
    node = Node(spec.type_name)
    for entry in _fields(spec):
        value = getattr(spec, entry.name)
        if entry.metadata == UNSAVED or _is_omitted(entry, value):
            continue
        if isinstance(value, np.ndarray):
            node.arrays[entry.name] = value
        elif isinstance(value[0] if isinstance(value, tuple) and value else value, Spec):
            node.children[entry.name] = encode(value)
        else:
            node.parameters[entry.name] = freeze(value)
    return node


def digest_of(spec: Spec, ignoring: Collection[str] = ()) -> str:
    """Return 16 hexadecimal digits of a hash of all its fields but some, at any depth."""
    digest, waiting = hashlib.sha256(), [encode(spec)]
    while waiting:
        node = waiting.pop()
        plain = {name: value for name, value in node.parameters.items() if name not in ignoring}
        digest.update(json.dumps([node.type_name, plain], sort_keys=True, default=repr).encode())
        for name in sorted(node.arrays):
            digest.update(node.arrays[name].astype("<f8").tobytes())
        waiting += [node.children[name] for name in sorted(node.children) if name not in ignoring]
    return digest.hexdigest()[:16]


def decode(node: Node) -> Any:
    """Build what a Node describes, refusing any field that is missing or unknown."""
    children = {name: decode(child) for name, child in node.children.items()}
    if node.type_name == "list":
        if children.keys() != {str(index) for index in range(node.parameters["length"])}:
            raise GAPError("entries are missing from a list")
        return tuple(children[str(index)] for index in range(len(children)))
    values = {**freeze(node.parameters), **node.arrays, **children}
    if (kind := _TYPES.get(node.type_name)) is None:
        return restore(node.type_name, values)  # which names the fault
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
    return restore(name, values)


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


def has_user_code(spec: Spec) -> bool:
    """Whether a Spec, or one that it holds directly or indirectly, is of a user's class."""
    held = (value for value in spec.__getstate__().values() if isinstance(value, Spec))
    return not spec.is_built_in or any(map(has_user_code, held))


class Unreadable(GAPError):
    """A file that is not damaged, but that this program cannot use."""


def _fields(spec: Any) -> tuple[dataclasses.Field[Any], ...]:
    return dataclasses.fields(spec)


def _is_omitted(entry: dataclasses.Field[Any], value: Any) -> bool:
    plain = not isinstance(value, np.ndarray)
    return entry.metadata == OPTIONAL and plain and bool(value == entry.default)
