"""What earlier releases pickled and saved keeps loading, as classes move and gain fields."""

import pickle
import pickletools
import subprocess
import sys
from dataclasses import dataclass, field

import pytest

from ase_gap import GAPCalculator, GAPModel, GAPTrainer
from ase_gap._support import spec
from ase_gap.descriptors import SOAP
from ase_gap.formats import hdf5, migrations
from tests.support import DATA, assert_close, assert_same_predictions, attach, silicon, silicon_set

RELEASED = DATA / "release_0_1.pickle"  # never regenerated


def test_the_pickles_of_release_0_1_predict_what_they_did():
    objects, expected = pickle.loads(RELEASED.read_bytes())
    objects["trainer"] = objects["trainer"].fit(silicon_set(3))
    for name, (energy, forces) in expected.items():
        atoms = attach(silicon(99), objects[name])
        assert_close(atoms.get_potential_energy(), energy, 1e-8)
        assert_close(atoms.get_forces(), forces, 1e-8)
    assert "forces_std" in objects["calculator"].results


@pytest.mark.slow
@pytest.mark.parametrize("module", ["tabulation.terms", "fitting.noise", "potential", "model"])
def test_an_old_path_may_be_the_first_that_a_process_meets(module):
    name = {"tabulation.terms": "SplineTerm", "fitting.noise": "Noise", "model": "EnergyPart"}
    data = f"case_gap.{module}\n{name.get(module, 'PotentialCalculator')}\n.".encode()
    script = f"import pickle; assert isinstance(pickle.loads({data}), type)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_new_pickles_name_no_module_that_could_move():
    model = pickle.loads(RELEASED.read_bytes())[0]["model"]
    data = pickle.dumps(GAPCalculator(model))
    named = {str(text) for _, text, _ in pickletools.genops(data) if str(text)[:7] == "ase_gap"}
    assert named == {"ase_gap", "ase_gap.calculator"}
    assert_same_predictions(pickle.loads(data), model, silicon())


def test_a_field_can_be_added_to_soap(silicon_model, tmp_path, monkeypatch):
    silicon_model.save(tmp_path / "before.h5")
    pickled, before = pickle.dumps(silicon_model), spec.encode(silicon_model.terms[2].descriptor)
    monkeypatch.setitem(spec._TYPES, "soap", SOAP)  # so that it is put back

    @dataclass(frozen=True, kw_only=True)
    class LaterSOAP(SOAP, stored_as="soap"):
        average: bool = field(default=False, metadata=spec.OPTIONAL)

    for model in (GAPModel.load(tmp_path / "before.h5"), pickle.loads(pickled)):
        later = model.terms[2].descriptor
        assert later.average is False
        assert type(GAPTrainer.from_model(model).terms[2].descriptor) is LaterSOAP
        assert spec.encode(later) == before  # so checkpoints' fingerprints still match
        assert_same_predictions(model, silicon_model, silicon())
    changed = spec.encode(LaterSOAP(**later.__getstate__() | {"average": True}))
    assert spec.decode(changed).average is True


def test_a_step_upgrades_older_files_and_leaves_current_ones(silicon_model, tmp_path, monkeypatch):
    def double_e0(node):
        if node.type_name == "gap":
            node.parameters["e0"] = {"Si": 2 * node.parameters["e0"]["Si"]}

    model = GAPModel(terms=(), e0={"Si": 1.5})
    model.save(tmp_path / "old.h5")
    monkeypatch.setattr(migrations, "STEPS", [*migrations.STEPS, (hdf5.FORMAT_VERSION, double_e0)])
    monkeypatch.setattr(hdf5, "FORMAT_VERSION", hdf5.FORMAT_VERSION + 1)
    model.save(tmp_path / "new.h5")
    assert [GAPModel.load(tmp_path / name).e0["Si"] for name in ("old.h5", "new.h5")] == [3, 1.5]
