"""Lines that protect the seed, the stored bits and the errors of a stream."""

import io
import math
import os
import shutil
from pathlib import Path

import pytest
from support.oracles import honest_rounds, judge

import qndm_qrng as qq
from qndm_qrng.analysis.health.monitor import HealthMonitor

ROUNDS = honest_rounds(0, shots=1000)
SMALL = {"lambdas": 9, "sampler": "fast"}


def small_run(out=None, **options):
    return judge(ROUNDS, epsilon=0.01, out=out, **options)


def draw(run, size):
    return qq.QuantumRandom.from_run(run).randbytes(size)


def left(run):
    return qq.QuantumRandom.from_run(run).bytes_left


# The extractor seed


@pytest.fixture
def from_the_system(monkeypatch):
    """All that os.urandom has returned."""
    urandom, given = os.urandom, []

    def recorded(size):
        given.append(urandom(size))
        return given[-1]

    monkeypatch.setattr(os, "urandom", recorded)
    return given


def test_an_analysis_takes_its_seed_from_the_system(from_the_system):
    first, second = small_run("first"), small_run("second")
    assert Path("first/extractor-seed.bin").read_bytes() in from_the_system
    assert first.bits != second.bits
    assert small_run(extractor_seed="first/extractor-seed.bin").bits == first.bits


def test_a_run_takes_its_seed_from_the_system(from_the_system):
    qq.run(**SMALL, shots=100, out="run")
    assert Path("run/extractor-seed.bin").read_bytes() in from_the_system


def test_a_stream_takes_its_seed_from_the_system(monkeypatch):
    """A seed of zeros hashes all shots to zeros."""
    monkeypatch.setattr(os, "urandom", bytes)
    assert qq.QuantumRandom(**SMALL).randbytes(64) == bytes(64)


# The hash of random.bin


def change_one_bit(folder):
    path = Path(folder, "random.bin")
    data = bytearray(path.read_bytes())
    data[-1] ^= 1
    path.write_bytes(data)


READERS = {
    "bits": lambda result: result.bits,
    "bits of an opened run": lambda result: qq.open_run("run").bits,
    "a draw from the result": lambda result: draw(result, 1),
    "a draw from the folder": lambda result: draw("run", 1),
    "export of bits": lambda result: qq.export("run", io.BytesIO(), "bits"),
    "export for dieharder": lambda result: qq.export("run", io.BytesIO(), "dieharder"),
    "resume": lambda result: qq.resume("run"),
}


@pytest.mark.parametrize("reader", READERS)
def test_changed_bits_are_refused(reader):
    result = small_run("run")
    change_one_bit("run")
    with pytest.raises(qq.InputError, match=r"random\.bin is damaged: its SHA-256"):
        READERS[reader](result)
    assert not Path("run/used.json").exists()


@pytest.mark.parametrize("later", [0, 10**9], ids=["another file", "another time"])
def test_bits_that_change_between_two_draws_are_refused(later):
    generator = qq.QuantumRandom.from_run(small_run("run"))
    generator.randbytes(1)
    path = Path("run/random.bin")
    written = path.stat().st_mtime_ns
    if not later:
        Path(shutil.copy(path, "copy")).replace(path)
    change_one_bit("run")
    os.utime(path, ns=(written, written + later))
    with pytest.raises(qq.InputError, match="its SHA-256"):
        generator.randbytes(8)


def test_generate_writes_no_changed_bits(cli):
    small_run("run")
    change_one_bit("run")
    done = cli("generate --from run --bytes 8")
    assert done.code != 0
    assert done.raw == b""
    assert "random.bin is damaged" in done.err


def test_verify_finds_changed_bits_by_their_hash_and_from_the_shots():
    small_run("run")
    change_one_bit("run")
    by_hash, from_shots = qq.verify("run")
    assert "random.bin is damaged: its SHA-256" in by_hash
    assert "random.bin does not follow from the shots" in from_shots


# The errors of a stream


@pytest.mark.parametrize("trust", ["paper", "hardware"])
def test_the_shares_of_a_stream_shrink_so_that_they_add_up(monkeypatch, trust):
    """Run k has 1 / (k (k + 1)) of epsilon, and as much of the chance of a false alarm."""
    alarm_nats, false_alarms = HealthMonitor.alarm_nats, {}

    def recorded(monitor, index):
        found = alarm_nats(monitor, index)
        sharing = len(monitor.tests) - 1  # Two of the tests halve one share.
        false_alarms[index] = sharing * math.exp(-found)
        return found

    monkeypatch.setattr(HealthMonitor, "alarm_nats", recorded)
    generator = qq.QuantumRandom(**SMALL, trust=trust, epsilon=1e-3, seed=0)
    while len(generator.certificates) < 3:
        generator.randbytes(2000)
    shares = [1 / 2, 1 / 6, 1 / 12]
    # By now the stream has begun to judge later runs too.
    first_three = [false_alarms[index] for index in range(3)]
    assert first_three == pytest.approx([1e-6 * each for each in shares], rel=1e-9, abs=0)
    for certificate, share in zip(generator.certificates, shares, strict=True):
        assert certificate["epsilon"] == pytest.approx(1e-3 * share, rel=1e-9, abs=0)
        assert sum(certificate["epsilon_budget"].values()) == pytest.approx(
            1e-3 * share, rel=1e-9, abs=0
        )
        cost = -2 * math.log2(1e-3 * share / 2)
        assert certificate["output_bits"] == (certificate["entropy"]["bits"] - cost) // 8 * 8


# The record of what was drawn


@pytest.mark.parametrize("out", [None, "run"])
def test_a_run_gives_each_byte_once_and_in_order(out):
    result = small_run(out)
    bits = result.bits
    assert left(result) == len(bits)
    assert draw(result, 1) == bits[:1]
    assert draw(result, 10) == bits[1:11]
    assert left(result) == len(bits) - 11
    with pytest.raises(qq.ExhaustedError):
        draw(result, len(bits) - 10)
    assert draw(result, len(bits) - 11) == bits[11:]
    assert left(result) == 0
    with pytest.raises(qq.ExhaustedError):
        draw(result, 1)


@pytest.mark.parametrize("out", [None, "run"])
def test_a_generator_reserves_no_more_than_the_run_has(out):
    result = small_run(out)
    generator = qq.QuantumRandom.from_run(result)
    most = len(result.bits) - 5
    assert generator.randbytes(most) + generator.randbytes(1) == result.bits[: most + 1]
    assert (generator.bytes_left, left(result)) == (4, 0)


@pytest.mark.parametrize("again", [None, "again"])
@pytest.mark.parametrize("out", [None, "run"])
def test_one_byte_drawn_uses_up_every_later_analysis(out, again):
    result = small_run(out)
    draw(result, 1)
    assert left(qq.analyze(result, epsilon=0.01, out=again)) == 0


@pytest.mark.parametrize("out", [None, "run"])
def test_an_analysis_of_an_untouched_run_has_all_its_bytes(out):
    again = qq.analyze(small_run(out), epsilon=0.01, out="again")
    assert left(again) == len(again.bits)


@pytest.mark.parametrize("used", [-1, 10**9])
def test_an_impossible_count_of_used_bytes_is_refused(used):
    draw(small_run("run"), 1)
    Path("run/used.json").write_text(f'{{"bytes": {used}}}')
    with pytest.raises(qq.InputError, match=r"used\.json is damaged"):
        draw("run", 1)


def test_a_count_that_falls_back_by_one_byte_is_refused():
    generator = qq.QuantumRandom.from_run(small_run("run"))
    generator.randbytes(10)
    generator.randbytes(10)
    Path("run/used.json").write_text('{"bytes": 19}')
    with pytest.raises(qq.InputError, match="forgotten bytes"):
        generator.randbytes(1)


def test_another_process_may_not_draw_from_memory(monkeypatch):
    generator, other = qq.QuantumRandom.from_run(small_run()), os.getpid() + 1
    monkeypatch.setattr(os, "getpid", lambda: other)
    with pytest.raises(qq.InputError, match="another process"):
        generator.randbytes(1)
