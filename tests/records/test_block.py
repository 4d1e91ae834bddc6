"""Storing a block."""

import io
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.strategies import seeds

import qndm_qrng as qq
from qndm_qrng.records.block import Block

PAPER = qq.load_design("paper")


@given(seeds, st.integers(1, 300), st.booleans())
def test_a_block_survives_being_stored(seed, rounds, grouped):
    rng = np.random.default_rng(seed)
    settings = rng.integers(18, size=rounds, dtype=np.uint16)
    block = Block(
        np.sort(settings) if grouped else settings, rng.integers(8, size=rounds, dtype="B")
    )
    np.testing.assert_equal(vars(Block.from_bytes(block.to_bytes(), PAPER, 9)), vars(block))


def test_a_pickle_in_a_block_is_never_loaded(monkeypatch):
    file = io.BytesIO()
    np.savez(file, **dict.fromkeys(("settings", "lengths", "planes"), np.array([{}])))
    monkeypatch.setattr(pickle, "load", pytest.fail)
    with pytest.raises(ValueError, match="cannot be unpacked"):
        Block.from_bytes(file.getvalue(), PAPER, 9)
