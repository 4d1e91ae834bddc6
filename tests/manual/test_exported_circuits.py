"""The files in circuits/, and the baseline of the benchmark."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from qiskit import qasm2, qasm3
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from support.oracles import assert_runs_the_protocol, from_paths, register_probabilities

import qndm_qrng as qq
from qndm_qrng.pipeline import circuit_files

ROOT = Path(__file__).parents[2]
GUARDED = "semi-device-independent"


def assert_file_runs_its_design(path):
    design = qq.load_design(path.stem.removesuffix("-fake_fez"))
    assert_runs_the_protocol(qasm3.load(path), design, tolerance=1e-9)


@pytest.mark.parametrize("path", sorted(ROOT.glob("circuits/*.qasm")), ids=lambda path: path.stem)
def test_a_stored_circuit_has_the_distribution_of_its_design(path):
    assert_file_runs_its_design(path)


@pytest.mark.parametrize("stem", ["paper", "paper-fake_fez"])
def test_the_recipe_for_pytket_writes_openqasm_2_with_the_same_distribution(stem):
    page = (ROOT / "circuits/README.md").read_text("utf-8")
    (recipe,) = re.findall(r"```python\n(.*?)```", page, re.S)
    exec(recipe.replace("circuits/paper", (ROOT / "circuits" / stem).as_posix()), {})
    circuit = qasm2.load("setting.qasm", custom_instructions=qasm2.LEGACY_CUSTOM_INSTRUCTIONS)
    in_x = from_paths(qq.load_design("paper"), 0.209)[0]
    np.testing.assert_allclose(register_probabilities(circuit, {})[:3], in_x, atol=1e-9)


def test_the_command_writes_the_files_that_are_stored(cli):
    assert cli("circuits --out made").code == 0
    stored = {path.name for path in ROOT.glob("circuits/*")} - {"README.md"}
    assert {path.name for path in Path("made").iterdir()} == stored
    for path in Path("made").glob("*.qasm"):
        assert_file_runs_its_design(path)


def test_the_export_for_a_model_is_the_circuit_of_its_runs_and_no_other():
    paths = qq.write_circuits("made", "peak", "fake_manila", trust=GUARDED)
    stem = f"peak-fake_manila-{GUARDED}"
    assert sorted(path.name for path in Path("made").iterdir()) == [f"{stem}.png", f"{stem}.qasm"]
    qq.run("peak", backend="fake_manila", shots=100, sampler="fast", trust=GUARDED, out="run")
    assert paths[0].read_bytes() == Path("run/circuit.qasm").read_bytes()
    assert_runs_the_protocol(qasm3.load(paths[0]), qq.load_design("peak"), tolerance=1e-9)


def test_the_export_for_quantum_adversary_is_the_guarded_fringe(cli):
    assert cli("circuits --trust quantum-adversary --backend fake_manila --out made").code == 0
    (path,) = Path("made").glob("*.qasm")
    assert path.name == "fringe-fake_manila-quantum-adversary.qasm"
    circuit = qasm3.load(path)
    assert circuit.num_nonlocal_gates() <= 15 and circuit.count_ops()["barrier"] == 1
    assert_runs_the_protocol(circuit, qq.load_design("fringe"), tolerance=1e-9)


def test_a_circuit_that_fails_the_check_is_not_exported_under_the_model_s_name(monkeypatch):
    plain = qq.compile_circuit("peak")
    monkeypatch.setattr(circuit_files, "compile_circuit", lambda *_, **__: plain)
    with pytest.raises(qq.InputError, match="does not meet the assumption"):
        qq.write_circuits("made", "peak", "aer", trust=GUARDED)
    assert not Path("made").exists()


def test_the_benchmark_compares_circuits_that_do_the_same():
    benchmark = runpy.run_path(str(ROOT / "benchmarks/devices.py"))
    paper, device = qq.load_design("paper"), FakeManilaV2()
    assert_runs_the_protocol(benchmark["generic_circuit"](paper, 0.83), paper, 0.83)
    kept = benchmark["row"](paper, [qq.compile_circuit(paper, device)], device)[2]
    witness = qq.run(backend=device, seed=0).certificate["witness"]
    assert float(kept[:-1]) == pytest.approx(100 * witness["value"] / witness["ideal_value"], abs=6)


def test_an_export_touches_no_other_file():
    Path("made").mkdir()
    neighbour = Path("made/flat.qasm.partial")
    neighbour.write_text("mine")
    qq.write_circuits("made", "flat", "aer")
    assert neighbour.read_text() == "mine"
