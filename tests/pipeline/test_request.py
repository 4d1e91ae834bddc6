"""The checks on what a user asks of a run."""

import pytest

import qndm_qrng as qq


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
