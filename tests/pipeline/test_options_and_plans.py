"""A run keeps its options, and one whose plan cannot work is refused before any work."""

import json
import shutil
from pathlib import Path

import pytest

import qndm_qrng as qq

STORED = Path(__file__).parents[1] / "stored_runs"


@pytest.mark.parametrize("out", [None, "run"])
def test_an_analysis_keeps_the_options_of_its_run(out):
    options = {"trust": "source-independent", "epsilon": 1e-30, "eta": 0.01, "schedule": "random"}
    result = qq.run(lambdas=9, shots=6000, sampler="fast", seed=1, out=out, **options)
    assert qq.analyze(result).certificate == result.certificate
    assert qq.analyze(result, trust="iid").certificate["epsilon"] == 1e-30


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


def test_the_first_run_of_a_stream_pays_for_itself():
    """At L = 240 the published counts cost more than 60,000 rounds can earn."""
    options = {"trust": "source-independent", "eta": 0.2, "lambdas": 240, "sampler": "fast"}
    assert len(qq.QuantumRandom("peak", seed=1, **options).randbytes(32)) == 32


def test_the_first_run_of_a_stream_stays_small_if_that_pays():
    generator = qq.QuantumRandom(sampler="fast", seed=1)
    generator.randbytes(1)
    assert generator.certificates[0]["rounds"] < 150_000


def test_the_certificate_says_what_the_check_of_the_circuit_leaves_out():
    result = qq.run("peak", lambdas=9, sampler="fast", trust="semi-device-independent", seed=1)
    assumptions = " ".join(result.certificate["assumptions"])
    assert "two levels" in assumptions and "transmon that leaks" in assumptions
