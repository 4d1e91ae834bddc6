"""Several copies of the circuit in one shot: packing, sampling, storing and reading back."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import CouplingMap
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeFez
from support.oracles import largest_correlation

import qndm_qrng as qq
from qndm_qrng.circuits import packing
from qndm_qrng.pipeline import conclude
from qndm_qrng.sampling import chip

SMALL = {"lambdas": 9, "shots": 6000, "seed": 0}


def line(size, bad=(), error=0.0):
    backend = GenericBackendV2(size, coupling_map=CouplingMap.from_line(size), seed=1)
    for pair in (pair for link in bad for pair in (link, link[::-1])):
        backend.target["cx"][pair].error = error
    return backend


def layout(result):
    return [sorted(copy["qubits"]) for copy in result.certificate["copies"]]


def test_fez_is_filled_with_lines_one_idle_qubit_apart():
    device = FakeFez()
    copies = chip.place(qq.load_design("two-bit"), device, chip.CircuitRequest("max"))
    distance = device.coupling_map.distance
    assert len(copies) == 23  # The most that fit on its live links.
    for index, copy in enumerate(copies):
        assert all(distance(*pair) == 1 for pair in itertools.pairwise(copy.qubits))
        gaps = [min(distance(p, q) for p in copy.qubits for q in c.qubits) for c in copies[:index]]
        assert not index or 2 <= min(gaps) == gaps[copy.partner]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("most", [2, 9])
def test_the_packing_is_the_best_of_all(seed, most):
    ring, rng = [(q, (q + 1) % 20) for q in range(20)], np.random.default_rng(seed)
    lines = [tuple((start + k) % 20 for k in range(5)) for start in range(20)]
    errors = dict(sorted(zip(lines, rng.random(20), strict=True), key=lambda pair: pair[1]))

    def fits(chosen):
        return all(5 < (a[0] - b[0]) % 20 < 15 for a, b in itertools.combinations(chosen, 2))

    options = filter(fits, itertools.combinations(lines, min(most, 3)))
    best = min(options, key=lambda chosen: sum(map(errors.get, chosen)))
    assert packing.pack(errors, ring, most) == (sorted(best, key=min), True)


def test_a_line_too_noisy_to_pass_is_left_out_until_the_run_is_long_enough():
    noisy = line(17, [(7, 8), (8, 9)], 0.04)
    options = {"backend": noisy, "copies": "max", "sampler": "fast", "lambdas": 9, "seed": 0}
    assert len(layout(qq.run(shots=4000, **options))) == 2
    longer = qq.run(shots=30_000, **options)
    assert layout(longer) == [list(range(start, start + 5)) for start in (0, 6, 12)]
    first, middle, last = (-copy["witness"] for copy in longer.certificate["copies"])
    assert middle < 0.85 * min(first, last)


@pytest.mark.parametrize("sampler", ["shots", "fast"])
def test_each_copy_has_its_own_random_stream(sampler, caplog):
    result = qq.run("flat", **SMALL, copies=3, sampler=sampler)
    rounds = result.record.to_arrays()
    for pair in itertools.combinations(rounds["beta"].reshape(-1, 3).T, 2):
        assert largest_correlation(*pair) < 8
    assert result.certified and result.certificate["entropy"]["trust"] == "hardware"
    assert "leaves out crosstalk" in caplog.text and "3 of 3 copies counted" in str(result)


def test_k_is_rounded_up_to_fit_and_costs_no_extra_block():
    certificate = qq.run(copies=7, sampler="fast", seed=0).certificate
    assert (certificate["rounds"], certificate["blocks"]) == (30 * 10_010, 1)


def test_your_own_sampler_gets_one_circuit_with_all_the_copies():
    result = qq.run(lambdas=9, shots=4000, copies=2, sampler=SamplerV2())
    assert [copy["passed"] for copy in result.certificate["copies"]] == [True, True]
    assert result.certificate["two_qubit_gates"] == 36


def test_a_stream_of_copies():
    rng = qq.QuantumRandom("two-bit", copies=4, sampler="fast", seed=0)
    assert len(rng.randbytes(100_000)) == 100_000
    assert {len(certificate["copies"]) for certificate in rng.certificates} == {4}


@pytest.mark.report_figures
@pytest.mark.parametrize("again", ["resume", "repeat"])
def test_a_stopped_run_is_never_packed_again(again, monkeypatch):
    options = {**SMALL, "backend": "fake_guadalupe", "copies": "max", "sampler": "fast"}
    whole = qq.run(**options)
    with monkeypatch.context() as patch:
        patch.setattr(conclude, "judge", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        with pytest.raises(KeyboardInterrupt):
            qq.run(**options, out="run")
    monkeypatch.setattr(packing, "pack", None)
    result = qq.resume("run") if again == "resume" else qq.run(**options, out="run")
    assert result.bits == whole.bits and len(layout(result)) == 2
    assert "negativity of each copy" in Path("run/report.html").read_text("utf-8")


def test_a_csv_export_is_analysed_again(cli):
    first = qq.run(**SMALL, copies=3, sampler="fast", out="run")
    Path("shots.csv").write_bytes(cli("export run").raw)
    second = cli(
        "analyze shots.csv --extractor-seed run/extractor-seed.bin --out again --json"
    ).json
    assert qq.open_run("again").bits == first.bits and qq.verify("again") == []
    assert [copy["qubits"] for copy in second["copies"]] == [None] * 3
    assert "covers one copy only" in cli("analyze shots.csv --trust paper").err


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("0X0 0X2", "row 3: copy is '2'; expected 1"),
        ("0X1 0X2", "row 2: copy is '1'; expected 0"),
        ("0X0 0X1 0X0 0X0", "row 5: copy is '0'; expected 1"),
        ("0X0 0X0 0X1", "row 4: copy is '1'; expected 0"),
        ("0X0 0Y1", "row 3: the copies of one shot must share"),
        ("0Xa", "row 2: copy is 'a'"),
    ],
)
def test_a_broken_shot_in_a_csv_file_names_its_row(rows, cause):
    lines = [f"{row[0]},{row[1]},0,0,{row[2]}" for row in rows.split()]
    Path("shots.csv").write_text("\n".join(["lambda,basis,d1,beta,Copy", *lines]))
    with pytest.raises(qq.InputError, match=cause):
        qq.read_shots("shots.csv")


def test_a_last_shot_that_was_cut_short_is_refused(cli):
    rounds = qq.run(**SMALL, copies=3, sampler="fast", out="run").record.to_arrays()
    Path("shots.csv").write_text("\n".join(cli("export run").out.splitlines()[:-1]))
    assert "the last shot has 2 of its 3" in cli("analyze shots.csv").err
    with pytest.raises(qq.InputError, match=r"round \d+: the last shot has 2 of its 3"):
        qq.ShotRecord.from_arrays("paper", **{name: x[:-1] for name, x in rounds.items()})


def test_a_partner_that_is_not_an_earlier_copy_is_damage():
    qq.run(**SMALL, copies=2, sampler="fast", out="run")
    manifest = json.loads(Path("run/run.json").read_text())
    manifest["origin"]["copies"][0]["partner"] = 1
    Path("run/run.json").write_text(json.dumps(manifest))
    with pytest.raises(qq.InputError, match="earlier copy"):
        qq.open_run("run")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--copies 3 --backend fake_guadalupe", "only 2 copies fit"),
        ("--copies 2 --trust paper", "covers one copy only"),
        ("--copies max --trust iid --backend fake_guadalupe", "covers one copy only"),
        ("--copies 2 --design classical", "does not fit a line"),
        ("--copies 20 --shots 1000", "too few shots for the witnesses of 20"),
        ("--copies max", "needs a chip"),
        ("--copies 0", "between 1 and 64"),
        ("--copies many", "not a whole number"),
        ("--rep-delay 1e-4", "IBM backend"),
    ],
)
def test_bad_input_gets_one_line(cli, options, cause):
    done = cli(f"run {options}")
    assert done.code == 2 and cause in done.err and done.err.count("\n") == 1
    assert not list(Path().iterdir())
