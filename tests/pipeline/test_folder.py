"""Run folders: what they hold, what they keep secret, and what damage does."""

import base64
import hashlib
import json
import os
from pathlib import Path

import pytest

import qndm_qrng as qq
from qndm_qrng.records.folder import FORMAT_VERSION, RunFolder


def edit_json(path, change):
    content = json.loads(path.read_text())
    change(content)
    path.write_text(json.dumps(content))


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


def test_a_folder_describes_itself(folder):
    manifest = json.loads((folder / "run.json").read_text())
    assert manifest["simulation_seed"] == "20261220"
    assert {"qiskit", "qiskit-aer", "numpy", "qndm-qrng"} <= manifest["versions"].keys()
    listed = dict(line.split()[::-1] for line in (folder / "SHA256SUMS").read_text().splitlines())
    assert {"run.json", "shots/000000.npz", "random.bin", "report.html"} <= listed.keys()
    for name, digest in listed.items():
        assert hashlib.sha256((folder / name).read_bytes()).hexdigest() == digest


def test_a_folder_gives_the_bits_of_the_same_run_in_memory(folder):
    assert qq.open_run(folder).bits == qq.run(lambdas=9, shots=2000, seed=20261220).bits


@pytest.mark.skipif(os.name != "posix", reason="file modes")
def test_only_the_certificate_and_the_report_are_open_to_others(folder):
    shared = {path.name for path in folder.rglob("*") if path.stat().st_mode & 0o077}
    assert shared <= {"certificate.json", "report.html"}


def test_what_may_be_published_holds_no_seed_hash_or_bits(folder):
    bits = qq.open_run(folder).bits
    secrets = ["20261220", bits[:8].hex(), base64.b64encode(bits[:9]).decode()]
    secrets += [line[:16] for line in (folder / "SHA256SUMS").read_text().splitlines()]
    for name in ("certificate.json", "report.html"):
        assert not any(secret in (folder / name).read_text("utf-8") for secret in secrets)


def test_the_certificate_depends_on_the_counts_and_not_on_the_order(default_run):
    rounds = default_run.record.to_arrays()
    backwards = {name: values[::-1] for name, values in rounds.items()}
    first, second = (
        qq.analyze(qq.ShotRecord.from_arrays("paper", **r)) for r in (rounds, backwards)
    )
    assert first.certificate == second.certificate


def test_analyze_needs_the_folder_alone_and_leaves_it_unchanged(cli, folder):
    moved = folder.rename("moved")
    done = cli("analyze moved --out again")
    assert done.code == 0 and "same bits" in done.err
    assert qq.open_run("again").bits == qq.open_run(moved).bits
    assert cli("analyze moved --trust iid --json").json["entropy"]["trust"] == "iid"
    assert cli("analyze moved --design flat").code == 2
    assert cli("verify moved").code == 0


@pytest.mark.parametrize(
    "name",
    ["shots/000000.npz", "extractor-seed.bin", "random.bin", "certificate.json", "report.html"],
)
@pytest.mark.parametrize("harm", [flip_a_bit, Path.unlink, lambda path: path.write_bytes(b"")])
def test_verify_names_a_damaged_file(cli, folder, name, harm):
    harm(folder / name)
    found = cli("verify run")
    assert found.code == 1 and Path(name).name in found.out


@pytest.mark.parametrize("name", ["shots/000000.npz", "extractor-seed.bin", "run.json"])
def test_damaged_input_gives_no_bits(cli, folder, name):
    flip_a_bit(folder / name)
    for line in ("analyze run", "export run --format bits", "generate --from run --bytes 1"):
        refused = cli(line)
        assert (refused.code, refused.raw) == (2, b"") and "damaged" in refused.err


@pytest.mark.parametrize(
    ("name", "forge"),
    [
        ("random.bin", flip_a_bit),
        ("certificate.json", lambda p: edit_json(p, lambda c: c.update(simulated=False))),
        ("certificate.json", lambda p: edit_json(p, lambda c: c.update(epsilon=1e-30))),
        ("certificate.json", lambda p: edit_json(p, lambda c: c["witness"].update(value=-0.3))),
        ("certificate.json", lambda p: edit_json(p, lambda c: c.pop("leakage"))),
    ],
)
def test_verify_recomputes_and_does_not_rely_on_the_hashes(folder, name, forge):
    forge(folder / name)
    RunFolder(folder).seal()
    (difference,) = qq.verify(folder)
    assert f"{name} does not follow" in difference


def test_verify_sees_bits_that_were_removed_from_the_list_too(folder):
    (folder / "random.bin").unlink()
    RunFolder(folder).seal()
    assert "random.bin" in qq.verify(folder)[0]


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


def test_arguments_of_the_wrong_kind_are_named(folder):
    result = qq.open_run(folder)
    assert qq.analyze(result).bits == result.bits
    for call in (
        lambda: qq.verify(result),
        lambda: qq.export(folder, "shots.csv"),
        lambda: qq.analyze(folder, extractor_seed=b"seed"),
    ):
        with pytest.raises(qq.InputError, match="must be"):
            call()


def test_a_folder_in_use_is_left_alone(folder):
    Path("notes").mkdir()
    Path("notes/mine.txt").write_text("keep")
    for out in (folder, "notes", "notes/mine.txt"):
        with pytest.raises(qq.InputError, match="already in use"):
            qq.run(out=out)
    assert qq.verify(folder) == [] and os.listdir("notes") == ["mine.txt"]  # noqa: PTH208
    with RunFolder("busy").locked(), pytest.raises(qq.InputError, match="another process"):
        qq.run(out="busy")
