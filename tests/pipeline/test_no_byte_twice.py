"""An analysis of shots that were drawn on gives none of their bytes again."""

from contextlib import suppress
from pathlib import Path

import pytest
from support.crashes import fail_at_sync

import qndm_qrng as qq


def assert_used_up(run):
    with pytest.raises(qq.ExhaustedError):
        qq.QuantumRandom.from_run(run).randbytes(1)


@pytest.mark.parametrize("number", range(16))
def test_an_analysis_stopped_at_any_moment(folder, monkeypatch, number):
    qq.QuantumRandom.from_run(folder).randbytes(16)
    fail_at_sync(monkeypatch, number, KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        qq.analyze(folder, out="again")
    if Path("again/shots/000000.npz").exists():
        folder.rename("moved")
        qq.resume("again")
    else:
        with suppress(qq.InputError):
            qq.resume("again")
        qq.analyze(folder, out="again")
    assert_used_up("again")


def test_bytes_drawn_between_the_stop_and_the_resumption(folder, monkeypatch):
    fail_at_sync(monkeypatch, 7, KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        qq.analyze(folder, out="again")
    qq.QuantumRandom.from_run(folder).randbytes(16)
    assert_used_up(qq.resume("again"))


@pytest.mark.parametrize("out", [None, "again"])
def test_the_mark_passes_between_folders_and_memory(folder, out):
    in_memory = qq.analyze(folder)
    assert qq.QuantumRandom.from_run(in_memory).randbytes(1)
    assert_used_up(qq.analyze(in_memory, out=out))
    qq.QuantumRandom.from_run(folder).randbytes(1)
    assert_used_up(qq.analyze(qq.analyze(folder), out=out and "third"))
