"""The shot record and its blocks."""

import io
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.oracles import honest_rounds
from support.strategies import seeds

import qndm_qrng as qq
from qndm_qrng.records.block import MAX_BLOCK_ROUNDS, Block
from qndm_qrng.records.plan import Plan

PAPER = qq.load_design("paper")


def test_the_strings_are_beta_at_each_lambda_in_the_order_taken():
    rounds = honest_rounds(0, shots=40, interleaved=True)
    record = qq.ShotRecord.from_arrays("paper", **rounds)
    strings = [rounds["beta"][rounds["lambda_index"] == index] for index in range(9)]
    np.testing.assert_equal([record.string(index) for index in range(9)], strings)
    np.testing.assert_equal(record.string(), np.concatenate(strings))


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [("beta", 1, r"beta\[3\] is 1"), ("d1", 2, r"d1\[3\]"), ("lambda_index", -1, "lambda_index")],
)
def test_a_bad_entry_is_named(name, value, cause):
    rounds = honest_rounds(0, shots=4)
    rounds[name][3] = value
    with pytest.raises(qq.InputError, match=cause):
        qq.ShotRecord.from_arrays("paper", **rounds)


@given(st.integers(9, 1024), st.integers(2, 500_000))
def test_blocks_add_up_to_the_run(lambdas, shots):
    plan = Plan(PAPER, lambdas, shots)
    sizes = [plan.block_shots(index) for index in range(plan.block_count)]
    assert sum(sizes) == shots and min(sizes) >= 2
    assert lambdas * max(sizes) == plan.largest_block <= MAX_BLOCK_ROUNDS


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
