"""Manifests that are damaged or contradict themselves."""

import json
import shutil
from pathlib import Path

import pytest
from support.damage import edit_json

from qndm_qrng.records.folder import FORMAT_VERSION

STORED = Path(__file__).parents[1] / "stored_runs"


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": FORMAT_VERSION + 1}, "upgrade qndm-qrng"),
        ({"format": "other"}, "damaged"),
        ({"batches": "1"}, "damaged"),
        ({"batches": 10**12}, "damaged"),
        ({"design": {}}, "damaged"),
    ],
)
def test_a_manifest_that_cannot_be_used(cli, folder, change, cause):
    edit_json(folder / "run.json", lambda manifest: manifest.update(change))
    for command in ("analyze", "verify", "export", "resume", "collect"):
        refused = cli(f"{command} run")
        assert refused.code == 2 and cause in refused.err


@pytest.mark.parametrize(
    ("name", "edit"),
    [
        ("v2-killed", lambda fields: fields.update(shots=70_000)),
        ("v2-killed", lambda fields: fields.update(shots=10_000)),
        ("v2-killed", lambda fields: fields.update(shots=34_400)),
        ("v2-killed", lambda fields: fields.update(batches=3)),
        ("v2-killed", lambda fields: fields.update(simulation_seed=None)),
        ("v2-killed", lambda fields: fields["analysis"].update(schedule="random")),
        ("v2-submitted", lambda fields: fields.update(shots=None)),
        ("v2-submitted", lambda fields: fields.update(shots=2800)),
        ("v2-submitted", lambda fields: fields["ibm"].update(parts=[])),
        ("v2-submitted", lambda fields: fields["ibm"]["parts"][0].update(stop=10**9)),
    ],
)
def test_a_manifest_that_contradicts_itself_is_refused_before_any_work(name, edit, cli):
    old = Path(shutil.copytree(STORED / name, "old"))
    fields = json.loads((old / "run.json").read_text())
    edit(fields)
    (old / "run.json").write_text(json.dumps(fields))
    before = set(old.rglob("[!.]*"))
    code, _, errors = cli("collect old" if fields["ibm"] else "resume old")
    assert code == 2 and "damaged" in errors and "run.json" in errors
    assert set(old.rglob("[!.]*")) == before
