"""The extractor seed comes from the system, and is fresh and secret for a distrusted source."""

import os
import shutil
import stat
from pathlib import Path

import pytest
from support.crashes import fail_at_sync
from support.small_runs import small_run

import qndm_qrng as qq
from qndm_qrng.extraction import extractor

DISTRUSTING = {"trust": "source-independent"}
STORED = Path(__file__).parents[1] / "stored_runs"
SMALL = {"lambdas": 9, "sampler": "fast"}


@pytest.fixture
def seeds_used(monkeypatch):
    """The seed of each hash that is set up from now on."""
    seeds, hasher = [], extractor.ToeplitzHasher

    def recording(seed_bits):
        seeds.append(seed_bits.tobytes())
        return hasher(seed_bits)

    monkeypatch.setattr(extractor, "ToeplitzHasher", recording)
    return seeds


def draw_two_runs(**options):
    generator = qq.QuantumRandom(lambdas=9, sampler="fast", **options)
    drawn = b""
    while len(generator.certificates) < 2:
        drawn += generator.randbytes(1000)
    return drawn


def seed_of(folder):
    return Path(folder, "extractor-seed.bin").read_bytes()


@pytest.mark.parametrize("seed", [None, 1])
@pytest.mark.parametrize(("trust", "seeds"), [("paper", 1), ("source-independent", 2)])
def test_each_run_of_a_stream_has_its_own_seed_if_the_source_is_distrusted(
    seeds_used, seed, trust, seeds
):
    draw_two_runs(trust=trust, seed=seed)
    assert len(set(seeds_used)) == seeds


def test_a_seeded_stream_still_repeats():
    assert draw_two_runs(seed=1, **DISTRUSTING) == draw_two_runs(seed=1, **DISTRUSTING)


def test_a_users_seed_is_used_with_a_warning_that_names_the_cause(folder, caplog):
    Path("seed.bin").write_bytes(seed_of(folder))
    qq.analyze(folder, extractor_seed="seed.bin", **DISTRUSTING)
    assert "Published output reveals the seed" in caplog.text


@pytest.mark.parametrize("seed", [None, 1])
def test_a_seed_that_may_be_public_is_not_inherited(seed, caplog):
    qq.run(lambdas=9, shots=2000, sampler="fast", seed=seed, out="public")
    first = qq.analyze("public", out="secret", **DISTRUSTING)
    assert seed_of("secret") != seed_of("public") and "allowed to be public" in caplog.text
    assert (qq.analyze("public", **DISTRUSTING).bits == first.bits) == (seed is not None)
    assert qq.analyze("secret").bits == first.bits


def test_an_analysis_with_a_new_seed_is_continued_after_a_stop(monkeypatch):
    qq.run(lambdas=9, shots=2000, sampler="fast", out="public")
    fail_at_sync(monkeypatch, 4, KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        qq.analyze("public", out="secret", **DISTRUSTING)
    begun_with = seed_of("secret")
    assert qq.analyze("public", out="secret", **DISTRUSTING).certified
    assert seed_of("secret") == begun_with


@pytest.mark.skipif(os.name != "posix", reason="file modes")
def test_only_its_owner_can_read_the_seed_of_a_live_run():
    before = os.umask(0)  # A strict mask would hide a file that is created open to all.
    try:
        qq.run(apparatus=lambda lam, basis: (0, 0), lambdas=9, shots=200, out="live")
    finally:
        os.umask(before)
    assert stat.S_IMODE(Path("live/extractor-seed.bin").stat().st_mode) == 0o600


@pytest.mark.parametrize(("name", "warns"), [("v1-interleaved", True), ("v2-drawn", False)])
def test_the_public_seed_of_an_old_release_brings_a_warning(name, warns, caplog):
    qq.analyze(shutil.copytree(STORED / name, "old"))
    assert ("allowed its extractor seed to be public" in caplog.text) == warns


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
