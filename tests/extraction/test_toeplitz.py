"""The Toeplitz hash, against its explicit matrix."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.oracles import toeplitz_matrix
from support.strategies import seeds

import qndm_qrng as qq
from qndm_qrng._convolution import Transform
from qndm_qrng.extraction import toeplitz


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


def test_a_seed_too_short_for_a_toeplitz_matrix_is_refused():
    """Its first and last bits would overlap, and two diagonals would then be equal."""
    hasher = toeplitz.ToeplitzHasher(np.ones(9, dtype=np.uint8))
    assert len(hasher(np.ones(6, dtype=np.uint8), 4)) == 4
    with pytest.raises(qq.InputError, match="needs a seed of 10 bits"):
        hasher(np.ones(6, dtype=np.uint8), 5)


@pytest.mark.parametrize("arguments", [([1, 2], [0, 1], 1), ([1, 0], [0], 1), ([1], [0, 1], 2)])
def test_bad_arguments_of_the_hash_are_refused(arguments):
    with pytest.raises(qq.InputError):
        qq.toeplitz_hash(*arguments)
