"""Other people's settings, streams, paths and processes."""

import errno
import os
import pickle
import stat
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest

import qndm_qrng as qq
from qndm_qrng.analysis.certifier import Certifier
from qndm_qrng.cli.commands import COMMANDS
from qndm_qrng.report import pictures

RUN = "run --lambdas 9 --shots 2000 --seed 1"
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX")


def test_the_report_needs_no_working_matplotlib_backend_and_leaves_the_choice_alone():
    code = "import os, matplotlib.pyplot as plt; print(os.environ['MPLBACKEND'], plt.get_backend())"
    run = "import qndm_qrng as qq; qq.run(lambdas=9, shots=2000, out=qq.__name__ + '{}'); "
    for backend, printed in (("not_installed", "not_installed agg"), ("pdf", "pdf pdf")):
        env = os.environ | {"MPLBACKEND": backend, "DISPLAY": "", "WAYLAND_DISPLAY": ""}
        command = [sys.executable, "-c", run.format(backend) + code]
        assert subprocess.check_output(command, env=env, text=True).strip() == printed
        assert "<img" in Path(f"qndm_qrng{backend}/report.html").read_text("utf-8")


@pytest.mark.report_figures
def test_the_report_ignores_the_user_s_settings_and_keeps_them(cli):
    with matplotlib.rc_context({"text.usetex": True, "font.size": 40, "svg.fonttype": "none"}):
        before = dict(matplotlib.rcParams)
        done = cli(f"{RUN} --out run")
        assert dict(matplotlib.rcParams) == before
    assert (done.code, done.err) == (0, "") and "<img" in Path("run/report.html").read_text("utf-8")


@pytest.mark.report_figures
def test_a_figure_that_fails_costs_no_bits(cli, monkeypatch):
    monkeypatch.setattr(pictures, "Figure", None)
    done = cli(f"{RUN} --out run")
    assert done.code == 0 and "no figures" in done.err and qq.verify("run") == []


def test_an_unexpected_error_has_an_exit_code_of_its_own(cli, monkeypatch):
    monkeypatch.setitem(COMMANDS, "theory", lambda options: 1 / 0)
    done = cli("theory --json")
    assert done.code == done.json["exit_code"] == 4 and "Traceback" in done.err


def shell(line):
    return subprocess.run(f"'{sys.executable}' -m qndm_qrng {line}", shell=True).returncode


@posix
def test_closed_streams_change_neither_the_verdict_nor_the_bytes(folder):
    assert shell("verify run >&- 2>&-") == 0
    assert shell("generate --from run --stream >&-") == 0 and not Path("run/used.json").exists()
    assert shell("generate --from run --bytes 8 >merged 2>&1") == 2
    assert shell("generate --from run --stream 2>&- >key") == 1
    assert Path("key").read_bytes() == qq.open_run(folder).bits


def test_a_broken_standard_error_changes_no_exit_code(spawn, folder):
    processes = [spawn("analyze run --json"), spawn("verify absent")]
    for process in processes:
        process.stderr.close()
    assert [process.wait(60) for process in processes] == [0, 2]


def test_out_writes_a_private_file_whole_or_not_at_all(cli, folder):
    bits = qq.open_run(folder).bits
    assert cli("generate --from run --bytes 16 --out key")[:2] == (0, b"")
    assert Path("key").read_bytes() == bits[:16]
    assert os.name != "posix" or stat.S_IMODE(Path("key").stat().st_mode) == 0o600
    for line, cause in (
        ("--from run --bytes 16 --out key", "already exists"),
        ("--from run --bytes 16 --out absent/key", "absent"),
        ("--design classical --bytes 16 --out failed", "witness"),
        ("--stream --out endless", "needs an end"),
    ):
        assert cause in cli(f"generate {line}").err
    assert {path.name for path in Path().iterdir()} == {"run", "key"}
    assert cli("generate --from run --stream --out rest").code == 1
    assert Path("rest").read_bytes() == bits[16:]
    assert cli("export run --format bits --out all").code == 0 and Path("all").read_bytes() == bits


def test_a_tilde_works_in_every_path(cli, monkeypatch):
    home = Path("home").resolve()
    home.mkdir()
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(home))
    (home / "seed").write_bytes(os.urandom(20_000))
    qq.save_design("paper", "~/mine.json")
    for line in (
        f"{RUN} --design ~/mine.json --extractor-seed ~/seed --out ~/run",
        "verify ~/run",
        "resume ~/run",
        "export ~/run --out ~/shots.csv",
        "export ~/run --format bits --out ~/bits",
        "analyze ~/shots.csv --out ~/second",
        "analyze ~/run --out ~/third",
        "generate --from ~/run --bytes 1 --out ~/key --certificates ~/log",
        "circuits --design flat --backend aer --out ~/circuits",
    ):
        assert cli(line).code == 0, line
    assert "already exists" in cli("design --out ~/mine.json").err
    assert [path.name for path in Path().iterdir()] == ["home"]
    assert qq.run(lambdas=9, shots=2000, out="./~/literal").bits and Path("./~/literal").is_dir()


@posix
@pytest.mark.filterwarnings("ignore:flock not supported")
@pytest.mark.parametrize("code", [errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.ENOLCK])
@pytest.mark.parametrize("call", ["os.fsync", "os.fchmod", "fcntl.flock"])
def test_a_share_that_lacks_a_call(cli, monkeypatch, call, code):
    def lacking(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(call, lacking)
    assert cli(f"{RUN} --sampler fast --out run").code == 0
    assert len(cli("generate --from run --bytes 4").raw) == 4


def test_a_file_error_names_its_path(cli, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    assert f"No space left on device: {Path('run/circuit.qasm')}" in cli(f"{RUN} --out run").err


def test_every_error_survives_pickling(folder, ibm):
    (folder / "certificate.json").write_text("{}")
    ibm.before["usage"], errors = lambda: 403, []
    for call in (lambda: qq.open_run(folder), lambda: qq.submit(backend="ibm_manila")):
        with pytest.raises(qq.QndmError) as caught:
            call()
        errors.append(caught.value)
    errors += [getattr(qq, name)("text") for name in qq.__all__ if name.endswith("Error")]
    for error in errors:
        error.add_note("note")
        copy = pickle.loads(pickle.dumps(error))
        assert (type(copy), str(copy), vars(copy)) == (type(error), str(error), vars(error))


def interrupt_after(monkeypatch, block_count, spoil=None):
    """Ctrl-C arrives as this many blocks have been judged. Block ``spoil`` is given no chance."""
    certify, judged = Certifier.certify, []

    def interrupted(certifier, blocks, count, share):
        judged.append(share)
        if len(judged) == block_count + 1:
            raise KeyboardInterrupt
        if len(judged) == spoil:
            blocks = [type(block)(block.settings, block.outcomes & 1) for block in blocks]
        return certify(certifier, blocks, count, share)

    monkeypatch.setattr(Certifier, "certify", interrupted)
    return judged


@pytest.mark.parametrize("blocks", [0, 1, 4])
def test_after_ctrl_c_a_generator_goes_on_with_fresh_blocks(monkeypatch, blocks):
    shares, rng = interrupt_after(monkeypatch, blocks), qq.QuantumRandom(sampler="fast", seed=0)
    with pytest.raises(KeyboardInterrupt):
        rng.randbytes(10**6)
    data = rng.randbytes(400_000)
    assert len({data[start : start + 8] for start in range(len(data) - 7)}) == len(data) - 7
    assert len(set(shares)) == len(shares) and sum(shares) < 1


def test_ctrl_c_does_not_hide_a_block_that_failed_ahead_of_its_turn(monkeypatch):
    interrupt_after(monkeypatch, 4, spoil=4)
    rng = qq.QuantumRandom(sampler="fast", seed=0)
    with pytest.raises(KeyboardInterrupt):
        rng.randbytes(10**6)
    for _ in range(2):
        with pytest.raises(qq.NotCertifiedError):
            rng.randbytes(10**6)
