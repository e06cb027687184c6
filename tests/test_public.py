"""What docs/architecture.md promises is there, and the package's own classes are marked so."""

import importlib
import pkgutil
import re

import ase_gap
from ase_gap import quippy
from ase_gap._support import spec
from tests.support import ROOT


def test_the_promised_names_are_exported_and_have_their_members():
    page = (ROOT / "docs" / "architecture.md").read_text()
    exported = {}
    for package in ("", ".descriptors", ".kernels", ".baselines", ".learning", ".lammps"):
        module = importlib.import_module(f"ase_gap{package}")
        exported |= {name: getattr(module, name) for name in module.__all__}
    exported |= {f"quippy.{name}": getattr(quippy, name) for name in quippy.__all__}
    rows = re.findall(r"^\| `([\w.]+)` \| (`.*`) \|$", page.partition("## Rooms")[0], re.MULTILINE)
    assert len(rows) >= 8
    for name, members in rows:
        known = {*dir(exported[name]), *getattr(exported[name], "__dataclass_fields__", ())}
        known |= set(re.findall(r"\w+", exported[name].__doc__))  # attributes of instances
        assert set(re.findall(r"`(\w+)`", members)) <= known, name


def test_no_class_of_the_package_is_taken_for_a_users():
    for module in pkgutil.walk_packages(ase_gap.__path__, "ase_gap."):
        if module.name != "ase_gap.__main__":
            importlib.import_module(module.name)
    ours = [kind for kind in spec._TYPES.values() if kind.__module__.startswith("ase_gap.")]
    assert len(ours) > 30 and all(kind.is_built_in for kind in ours)
