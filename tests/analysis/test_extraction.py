import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.oracles import honest_rounds, judge, toeplitz_matrix
from support.strategies import seeds

import qndm_qrng as qq
from qndm_qrng._convolution import Transform
from qndm_qrng.extraction import numbers, toeplitz


@given(st.integers(1, 1500), st.floats(0, 1), seeds)
def test_the_fft_equals_the_explicit_matrix(inputs, fraction, seed):
    rng, outputs = np.random.default_rng(seed), max(int(fraction * inputs), 1)
    bits, key = rng.integers(2, size=inputs), rng.integers(2, size=inputs + outputs - 1)
    expected = toeplitz_matrix(key, outputs, inputs) @ bits % 2
    np.testing.assert_array_equal(qq.toeplitz_hash(bits, key, outputs), expected)


@pytest.mark.parametrize("density", [0.5, 1])
def test_the_largest_block_rounds_far_inside_the_margin(density, monkeypatch):
    """All ones give the largest sums, and so the largest rounding errors."""
    monkeypatch.setattr(toeplitz, "ROUNDING_MARGIN", 1e-7)
    rng, inputs, outputs = np.random.default_rng(0), 1_500_001, 1_200_000
    bits, key = (rng.random(size) < density for size in (inputs, inputs + outputs - 1))
    found = qq.toeplitz_hash(bits, key, outputs)
    for row in (0, 1, 654_321, outputs - 1):
        assert found[row] == (key[(row - np.arange(inputs)) % len(key)] & bits).sum() % 2


@pytest.mark.parametrize("error", [0.01, -0.01, np.nan])
def test_a_transform_that_rounds_badly_releases_nothing(monkeypatch, error):
    inverse = Transform.inverse
    monkeypatch.setattr(Transform, "inverse", lambda *a: inverse(*a) + error)
    with pytest.raises(qq.BackendError, match="rounded"):
        qq.toeplitz_hash([1, 0, 1], [1, 1, 0, 1], 2)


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


def test_a_seed_too_short_for_a_toeplitz_matrix_is_refused():
    """Its first and last bits would overlap, and two diagonals would then be equal."""
    hasher = toeplitz.ToeplitzHasher(np.ones(9, dtype=np.uint8))
    assert len(hasher(np.ones(6, dtype=np.uint8), 4)) == 4
    with pytest.raises(qq.InputError, match="needs a seed of 10 bits"):
        hasher(np.ones(6, dtype=np.uint8), 5)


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


@pytest.mark.parametrize("arguments", [([1, 2], [0, 1], 1), ([1, 0], [0], 1), ([1], [0, 1], 2)])
def test_bad_arguments_of_the_hash_are_refused(arguments):
    with pytest.raises(qq.InputError):
        qq.toeplitz_hash(*arguments)


@pytest.mark.parametrize("bound", [1, 2, 3, 6, 129, 256])
def test_integers_are_exactly_unbiased(bound):
    """Fed every byte once, each value must come out equally often."""
    supply = iter(range(256))
    each = 256 >> (bound - 1).bit_length()
    found = numbers.integers_below(
        lambda size: bytes(next(supply) for _ in range(size)), bound, each * bound
    )
    assert np.bincount(found.astype(int)).tolist() == [each] * bound


def test_floats_reach_both_ends_of_their_range():
    assert numbers.unit_floats(bytes, 1)[0] == 0
    assert numbers.unit_floats(lambda size: b"\xff" * size, 1)[0] == 1 - 2**-53
