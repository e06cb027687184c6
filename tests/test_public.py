"""What docs/api.md promises is there, and the package's own classes are marked so."""

import importlib
import pkgutil
import re

import ase_gap
from ase_gap._support import spec
from tests.public_surface import exported, promised_members, recorded, surface


def test_the_promised_members_exist():
    assert len(table := promised_members()) >= 8
    for name, members in table.items():
        kind = exported()[name]
        known = {*dir(kind), *getattr(kind, "__dataclass_fields__", ())}
        known |= set(re.findall(r"\w+", kind.__doc__))  # attributes of instances
        assert set(members) <= known, name


def test_no_released_signature_or_flag_has_changed():
    assert sorted(recorded() - surface()) == []


def test_every_addition_is_recorded():
    assert sorted(surface() - recorded()) == [], "run python -m tests.public_surface"


def test_no_class_of_the_package_is_taken_for_a_users():
    for module in pkgutil.walk_packages(ase_gap.__path__, "ase_gap."):
        if module.name != "ase_gap.__main__":
            importlib.import_module(module.name)
    ours = [kind for kind in spec._TYPES.values() if kind.__module__.startswith("ase_gap.")]
    assert len(ours) > 30 and all(kind.is_built_in for kind in ours)
