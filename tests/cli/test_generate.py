import base64
import json
import sys
from pathlib import Path

import pytest

import qndm_qrng as qq

FAST = "generate --sampler fast --seed 1"
DECODERS = {
    "raw": bytes,
    "hex": lambda text: bytes.fromhex(text.decode()),
    "base64": lambda text: base64.b64decode(text.strip(), validate=True),
    "bits": lambda text: bytes(int(text[k : k + 8], 2) for k in range(0, len(text) - 1, 8)),
}


@pytest.mark.parametrize("size", [0, 32, 40_001])
@pytest.mark.parametrize("form", DECODERS)
def test_exactly_the_bytes_asked_for(cli, form, size):
    done = cli(f"{FAST} --bytes {size} --format {form}")
    assert DECODERS[form](done.raw) == qq.QuantumRandom(sampler="fast", seed=1).randbytes(size)
    assert done.code == 0 and "pseudo-random" in done.err


@pytest.mark.parametrize(
    "options",
    [
        "",
        "--trust source-independent",
        "--backend fake_manila",
        "--epsilon 1e-90",
        "--lambdas 1024",
    ],
)
def test_a_small_request_is_still_certified(cli, options):
    done = cli(f"generate --bytes 32 --seed 1 --certificates log.jsonl {options}")
    assert (done.code, len(done.raw)) == (0, 32)
    assert json.loads(Path("log.jsonl").read_text())["certified"]


@pytest.mark.parametrize(("low", "high"), [(1, 6), (-2, 2), (2**70, 2**70 + 3)])
def test_integers_include_both_ends(cli, low, high):
    values = list(map(int, cli(f"{FAST} --integers 500 --min {low} --max {high}").out.split()))
    assert len(values) == 500 and set(values) == set(range(low, high + 1))


def test_a_terminal_gets_no_raw_bytes(cli, monkeypatch, folder):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert len(bytes.fromhex(cli(f"{FAST} --bytes 4").out)) == 4
    for line in (f"{FAST} --bytes 4 --format raw", "export run --format bits"):
        assert cli(line)[:2] == (2, b"")


def test_a_failed_block_gives_nothing_and_exit_1(cli):
    done = cli(f"{FAST} --stream --design classical")
    assert (done.code, done.raw) == (1, b"") and "witness" in done.err


def test_an_endless_stream_stops_quietly_on_a_closed_pipe(spawn):
    process = spawn(f"{FAST} --stream")
    assert len(process.stdout.read(500_000)) == 500_000
    process.stdout.close()
    assert process.wait(60) == 0
    (notice,) = process.stderr.read().splitlines()
    assert b"pseudo-random" in notice


def test_integers_from_a_run_flow_until_it_is_used_up(cli, folder):
    bits, done = qq.open_run(folder).bits, cli("generate --from run --stream --max 255")
    assert done.code == 1
    assert bytes(map(int, done.out.split())) == bits


def test_a_finished_run_is_drawn_on_once(cli, folder):
    bits = qq.open_run(folder).bits
    assert cli("generate --from run --bytes 10").raw == bits[:10]
    assert "already drawn" in cli("export run --format bits").err
    assert cli("analyze run --trust iid --out again").code == 0
    assert cli("generate --from again --bytes 10")[:2] == (1, b"")
    assert cli(f"generate --from run --bytes {len(bits)}")[:2] == (1, b"")
    assert cli(f"generate --from run --integers {len(bits) - 10} --max 200")[:2] == (1, b"")
    rest = cli("generate --from run --stream")
    assert (rest.code, rest.raw) == (1, bits[10:]) and "used up" in rest.err
