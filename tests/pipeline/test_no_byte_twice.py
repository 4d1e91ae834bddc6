"""No run, analysis or generator gives a byte twice, or the bytes of another run."""

import itertools
import shutil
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
    assert_used_up(folder)
    assert_used_up(qq.analyze(qq.analyze(folder), out=out and "third"))


@pytest.mark.parametrize("outs", list(itertools.product([None, "kept"], repeat=3)))
def test_a_draw_is_seen_through_any_chain_of_analyses(folder, outs):
    chain = [qq.open_run(folder)]
    for number, out in enumerate(outs[:-1]):
        chain.append(qq.analyze(chain[-1], out=out and f"link{number}"))
    qq.QuantumRandom.from_run(folder).randbytes(1)
    assert_used_up(qq.analyze(chain[-1], out=outs[-1]))


@pytest.mark.parametrize("out", [None, "middle"])
def test_a_draw_from_memory_is_seen_two_analyses_later(folder, out):
    first = qq.analyze(qq.read_shots(folder))
    second = qq.analyze(first, out=out)
    qq.QuantumRandom.from_run(first).randbytes(1)
    assert_used_up(qq.analyze(second, out="last"))


def test_a_chain_survives_the_loss_of_a_link(folder):
    qq.analyze(folder, out="second")
    qq.analyze("second", out="third")
    shutil.rmtree("second")
    assert qq.QuantumRandom.from_run(qq.analyze("third")).randbytes(1)
    assert_used_up(folder)
    assert_used_up(qq.analyze("third", out="fourth"))


def other_run(out):
    return qq.run("flat", lambdas=9, shots=2000, sampler="fast", seed=1, out=out)


def test_a_result_keeps_its_folder_after_chdir(folder, monkeypatch):
    result, generator = qq.open_run(folder), qq.QuantumRandom.from_run(folder)
    bits, betas = result.bits, result.record.string()
    assert result.folder == Path("run")
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    other_run("run")
    assert result.bits == qq.analyze(result).bits == qq.open_run(result.folder).bits == bits
    assert (result.record.string() == betas).all()
    assert generator.randbytes(8) == bits[:8]


@pytest.mark.parametrize("replaced", [True, False])
def test_a_folder_that_is_replaced_or_deleted_gives_nothing(folder, replaced):
    result, generator = qq.open_run(folder), qq.QuantumRandom.from_run(folder)
    shutil.rmtree(folder)
    if replaced:
        other_run(folder)
    uses = [
        lambda: result.bits,
        lambda: generator.randbytes(1),
        lambda: qq.analyze(result),
        lambda: qq.QuantumRandom.from_run(result),
        result.record.string,
    ]
    for use in uses:
        with pytest.raises(qq.InputError, match="no longer holds this run"):
            use()
    assert folder.exists() == replaced and not (folder / "used.json").exists()


def test_a_generator_notices_a_restored_backup(folder):
    generator = qq.QuantumRandom.from_run(folder)
    generator.randbytes(16)
    (folder / "used.json").unlink()
    with pytest.raises(qq.InputError, match="forgotten bytes"):
        generator.randbytes(16)


def test_a_generator_notices_bits_that_change_under_it(folder):
    generator = qq.QuantumRandom.from_run(folder)
    Path("zeros").write_bytes(bytes(generator.bytes_left))
    Path("zeros").replace(folder / "random.bin")
    with pytest.raises(qq.InputError, match="hash has changed"):
        generator.randbytes(16)
