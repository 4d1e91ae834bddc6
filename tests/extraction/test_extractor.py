"""From a run's shots to its bits, and the seed that this takes."""

import numpy as np
import pytest
from support.oracles import honest_rounds, judge

import qndm_qrng as qq


def test_a_run_s_bits_are_the_documented_hash_of_its_shots(tmp_path):
    key = np.random.default_rng(0).bytes(10_000)
    (tmp_path / "seed").write_bytes(key)
    rounds = honest_rounds(0, shots=400)
    found = np.unpackbits(
        np.frombuffer(judge(rounds, epsilon=0.01, extractor_seed="seed").bits, "B")
    )
    symbols = (rounds["beta"] + 2) // 2
    planes = np.concatenate([symbols % 2, symbols // 2])
    seed_bits = np.unpackbits(np.frombuffer(key[:4096], "B"))
    for row in range(0, len(found), 37):
        assert found[row] == seed_bits[(row - np.arange(len(planes))) % len(seed_bits)] @ planes % 2


@pytest.mark.parametrize("leaks", [False, True])
def test_every_bit_of_every_symbol_is_hashed(tmp_path, leaks):
    """In the design two-bit, leakage is a fifth symbol and needs a third bit."""
    key = np.random.default_rng(0).bytes(40_000)
    (tmp_path / "seed").write_bytes(key)
    rounds = honest_rounds(0, "two-bit", lambdas=13, shots=1000)
    symbols = rounds["beta"].copy()
    if leaks:
        rounds["beta"][7], symbols[7] = qq.ShotRecord.LEAK, 4
    result = judge(rounds, "two-bit", epsilon=0.01, extractor_seed="seed")
    found = np.unpackbits(np.frombuffer(result.bits, "B"))
    planes = np.concatenate([symbols % 2, symbols // 2 % 2, symbols // 4])
    seed_bits = np.unpackbits(np.frombuffer(key[: 2 * len(planes) // 8], "B"))
    for row in range(0, len(found), 401):
        assert found[row] == seed_bits[(row - np.arange(len(planes))) % len(seed_bits)] @ planes % 2


@pytest.mark.parametrize(("excess", "refused"), [(5, False), (6, True)])
def test_a_seed_file_is_refused_from_a_chi_squared_of_500_on(tmp_path, excess, refused):
    """Each byte is expected 16 times, so chi-squared is 16 times the square of the excess."""
    counts = 16 + excess * np.tile([1, -1], 128)
    (tmp_path / "seed").write_bytes(np.arange(256, dtype=np.uint8).repeat(counts).tobytes())
    options = {"epsilon": 0.01, "extractor_seed": "seed"}
    if refused:
        with pytest.raises(qq.InputError, match="not uniform"):
            judge(honest_rounds(0, shots=400), **options)
    else:
        assert judge(honest_rounds(0, shots=400), **options).certified


def test_a_seed_file_that_lacks_the_highest_bytes_is_refused(tmp_path):
    (tmp_path / "seed").write_bytes(bytes(range(224)) * 20)
    with pytest.raises(qq.InputError, match="not uniform"):
        judge(honest_rounds(0, shots=400), extractor_seed="seed")


@pytest.mark.parametrize(
    ("seed", "cause"),
    [
        (b"x" * 100, "are needed"),
        (bytes(10**5), "not uniform"),
        (b"0123abcd" * 10**4, "not uniform"),
    ],
    ids=["short", "zeros", "text"],
)
def test_a_bad_seed_file_is_refused(tmp_path, seed, cause):
    (tmp_path / "seed").write_bytes(seed)
    with pytest.raises(qq.InputError, match=cause):
        qq.run(lambdas=9, shots=2000, extractor_seed="seed")
