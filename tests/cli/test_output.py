"""What `generate` spends, and the files that commands write."""

import base64
import errno
import json
import os
import signal
import stat
import time
from pathlib import Path

import pytest

import qndm_qrng as qq
from qndm_qrng._files import user_files
from qndm_qrng.analysis.certifier import Certifier
from qndm_qrng.pipeline.ledger import RunSupply

FAST = "generate --sampler fast --seed 1"
SEARCH = "design --min-entropy 1.4 --starts 3 --seed 5"
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX")


def left():
    return qq.QuantumRandom.from_run("run").bytes_left


def files():
    return {path.name for path in Path().iterdir() if path.is_file()}


def accepted(data, low, high):
    """Rejection sampling, one word at a time."""
    bits = (high - low).bit_length()
    size = (bits + 7) // 8
    starts = range(0, len(data) - size + 1, size)
    words = [int.from_bytes(data[k : k + size], "little") % 2**bits for k in starts]
    return [low + word for word in words if low + word <= high]


def numbers_in(path):
    return [int(line) for line in Path(path).read_text().splitlines()]


def kept_by(done):
    (kept,) = Path().glob("*.kept")
    assert kept.name in done.err and not list(Path().glob("*.partial"))
    assert os.name != "posix" or stat.S_IMODE(kept.stat().st_mode) == 0o600
    return kept


def before_each_take(monkeypatch, action):
    take = RunSupply.take

    def hooked(supply, least, wanted):
        action(lambda size: take(supply, size, size))
        return take(supply, least, wanted)

    monkeypatch.setattr(RunSupply, "take", hooked)


@pytest.mark.parametrize(("low", "width"), [(0, 8), (-(2**63), 8), (2**70, 1), (0, 16), (-5, 9)])
def test_integers_cost_what_their_width_needs(cli, folder, low, width):
    bits, high = qq.open_run(folder).bits, low + 256**width - 1
    count = len(bits) // width - 3
    assert cli(f"generate --from run --integers {count} --min {low} --max {high} --out x").code == 0
    assert numbers_in("x") == accepted(bits, low, high)[:count]
    assert left() == len(bits) - count * width


def test_no_byte_is_reserved_beyond_the_last_integer(cli, folder):
    bits = qq.open_run(folder).bits
    assert cli("generate --from run --integers 1000 --min 1 --max 6 --out dice").code == 0
    spent = bits[: len(bits) - left()]
    assert numbers_in("dice") == accepted(spent, 1, 6) != accepted(spent[:-1], 1, 6)


def test_integers_that_a_run_gives_only_on_average_spend_nothing(cli, folder):
    before = left()
    done = cli(f"generate --from run --integers {before * 6 // 8} --min 1 --max 6 --out dice")
    assert (done.code, left(), files()) == (1, before, set())


@pytest.mark.parametrize("high", [5, 70_000, 3 * 2**70])
def test_a_stream_of_integers_ends_with_the_last_that_the_run_holds(cli, folder, high):
    bits = qq.open_run(folder).bits
    assert cli(f"generate --from run --stream --max {high} --out all").code == 1
    assert numbers_in("all") == accepted(bits, 0, high)
    assert left() == len(bits) % ((high.bit_length() + 7) // 8)


def test_a_run_that_runs_out_under_a_request_keeps_what_was_drawn(cli, folder, monkeypatch):
    bits, thefts = qq.open_run(folder).bits, [0, left() - 1100]
    before_each_take(monkeypatch, lambda take: thefts and take(thefts.pop(0)))
    done = cli("generate --from run --integers 1000 --max 128 --out x")
    assert done.code == 1 and "x" not in files()
    assert numbers_in(kept_by(done)) == accepted(bits[:1000] + bits[-100:], 0, 128)


@pytest.mark.parametrize("form", ["raw", "base64"])
def test_the_blocks_before_a_failed_one_are_kept_to_their_last_byte(cli, monkeypatch, form):
    healthy = qq.QuantumRandom(sampler="fast", seed=1)
    first = healthy.randbytes(1)
    first += healthy.randbytes(healthy.certificates[0]["output_bits"] // 8 - 1)
    certify, calls = Certifier.certify, []

    def spoiled(certifier, blocks, *more):
        if calls:
            blocks = [type(block)(block.settings, block.outcomes & 1) for block in blocks]
        calls.append(more)
        return certify(certifier, blocks, *more)

    monkeypatch.setattr(Certifier, "certify", spoiled)
    done = cli(f"{FAST} --bytes 1e6 --format {form} --out key")
    assert done.code == 1 and "key" not in files()
    expected = first if form == "raw" else base64.b64encode(first) + b"\n"
    assert kept_by(done).read_bytes() == expected


@pytest.mark.parametrize("links", [True, False])
def test_the_loser_of_two_writers_fails_and_keeps_its_bytes(cli, folder, monkeypatch, links):
    def unsupported(*_):
        raise OSError(errno.EPERM, "no links here")

    if not links:
        monkeypatch.setattr(os, "link", unsupported)
    before_each_take(monkeypatch, lambda _: user_files.write_user_file(Path("key"), b"winner"))
    done = cli("generate --from run --bytes 16 --out key")
    assert done.code == 2 and "already exists" in done.err
    assert Path("key").read_bytes() == b"winner"
    assert kept_by(done).read_bytes() == qq.open_run(folder).bits[:16]


def test_a_piece_that_a_full_disk_cut_short_is_not_kept():
    with (
        pytest.raises(OSError, match="full: 'dice'"),
        user_files.user_writer(Path("dice"), private=True, keep_unfinished=True) as file,
    ):
        file.write(b"12\n")
        file.flush()
        file.write(b"3")
        raise OSError(errno.ENOSPC, "full")
    assert [Path(name).read_bytes() for name in files()] == [b"12\n"]


@pytest.mark.parametrize("line", ["generate --from run --bytes 16", "export run", SEARCH])
def test_out_is_a_file_or_standard_output_and_spares_its_neighbours(cli, folder, line):
    Path("x.partial").write_text("mine")
    before, refused = left(), cli(f"{line} --out keys/")
    assert (refused.code, left()) == (2, before) and "names a folder" in refused.err
    printed = cli(f"{line} --out -")
    assert printed.code == cli(f"{line} --out x").code == 0
    assert len(printed.raw) == Path("x").stat().st_size > 0
    assert files() == {"x", "x.partial"} and Path("x.partial").read_text() == "mine"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("generate --from run --stream --min 5 --max 5 --out x", "never use up"),
        ("generate --from run --bytes 1 --out x --certificates ./x", "same file"),
        ("generate --from run --bytes 1 --certificates -", "among the data"),
        ("generate --from run --bytes 1 --out x --certificates logs/", "names a folder"),
        ("generate --from run --bytes 1 --out run/run.json/x", "x\n"),
        ("design --couplings 12 --a -16 0 16", "too large"),
        ("design --couplings 12 --a -16 0 16 --frontier", "too large"),
        ("design --out - --json", "nothing else"),
        ("circuits --out -", "standard output"),
    ],
)
def test_refused_before_any_work(cli, folder, line, cause):
    before, done = left(), cli(line)
    assert (done.code, left(), files()) == (2, before, set()) and cause in done.err


def test_certificates_can_be_printed(cli, folder):
    done = cli("generate --from run --bytes 4 --out key --certificates -")
    assert done.json == qq.open_run(folder).certificate and files() == {"key"}


@posix
@pytest.mark.parametrize("target", ["/dev/stdout", "-"])
def test_a_closed_pipe_behind_the_certificates_is_an_error(spawn, folder, target):
    before = left()
    process = spawn(f"generate --from run --bytes 4 --out key --certificates {target}")
    process.stdout.close()
    assert (process.wait(60), left(), files()) == (2, before, set())


@posix
def test_sigterm_leaves_nothing_behind(spawn):
    process = spawn(f"{FAST} --bytes 1e10 --out key")
    while process.poll() is None and not any(Path(name).stat().st_size for name in files()):
        time.sleep(0.02)
    process.terminate()
    assert (process.wait(60), files()) == (-signal.SIGTERM, set())


def test_a_design_with_one_lambda_has_a_table(cli):
    identity = [[1, 0, 0], [0, 1, 0], [0, 0, 1]]
    design = {"initial_state": [1, 0, 0], "unitaries": [identity], "a": [1, 1, 1]}
    Path("d.json").write_text(json.dumps(design))
    found = cli("theory --design d.json --lambdas 1 --json").json
    assert found["negativity"] == found["limiting_rates"]["semi-device-independent"] == 0


def test_circuits_passes_on_the_trust_model(cli, monkeypatch):
    calls = []
    monkeypatch.setattr(qq, "write_circuits", lambda out, **more: calls.append(more) or [])
    assert cli("circuits --backend aer --trust semi-device-independent").code == 0
    assert calls == [{"backend": "aer", "trust": "semi-device-independent"}]
