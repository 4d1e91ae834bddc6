"""A live apparatus: when settings and seeds are drawn, and that a stopped run stays stopped."""

import itertools
import math
import os
import random
import shutil
import threading
from collections import Counter
from fractions import Fraction
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import qndm_qrng as qq
from qndm_qrng.pipeline import conclude
from qndm_qrng.pipeline.generator import stream
from qndm_qrng.records import plan
from qndm_qrng.sampling import apparatus
from qndm_qrng.schedules import base, schedule_named

SMALL = {"lambdas": 9, "shots": 2000}
FOR_GOOD = "ends for good"


class Device:
    """An honest device. ``faults`` maps a round's number, from 1, to what it does instead."""

    def __init__(self, design="paper", faults=None):
        exact, self.faults, self.log = qq.predict(design), faults or {}, []
        self.rng = random.Random(1)
        self.outcomes = [(d1, beta) for beta in qq.load_design(design).beta_values for d1 in (0, 1)]
        self.edges = cache(
            lambda lam, basis: (
                exact.joint_distribution([lam])[0, "XY".index(basis)].cumsum().tolist()
            )
        )

    def __call__(self, lam, basis):
        (answer,) = self.rng.choices(self.outcomes, cum_weights=self.edges(lam, basis))
        self.log.append((lam, basis, *answer))
        fault = self.faults.get(len(self.log))
        return answer if fault is None else fault()


def raising(error):
    def fault(*_):
        raise error

    return fault


@pytest.fixture(autouse=True)
def system(monkeypatch):
    """The system's randomness, seeded. Returns the size of each request so far."""
    rng, sizes = random.Random(2), []

    def urandom(size):
        sizes.append(size)
        return rng.randbytes(size)

    monkeypatch.setattr(os, "urandom", urandom)
    return sizes


def seeds_drawn(system):
    return sum(size >= 4096 for size in system)


@pytest.fixture
def two_blocks(monkeypatch):
    monkeypatch.setattr(plan, "BLOCK_ROUNDS", 9000)


@pytest.mark.parametrize(
    ("design", "trust", "schedule", "lambdas", "shots"),
    [
        ("paper", "paper", "fixed", 9, 2001),
        ("paper", "hardware", "random", 9, 2000),
        ("peak", "source-independent", "fixed", 9, 2000),
        ("peak", "semi-device-independent", "random", 9, 2000),
        ("fringe", "quantum-adversary", "spot-check", 16, 5000),
    ],
)
def test_a_run_stores_what_the_device_was_asked_and_answered(
    design, trust, schedule, lambdas, shots
):
    device = Device(design)
    options = {"trust": trust, "schedule": schedule, "lambdas": lambdas, "shots": shots}
    result = qq.run(design, apparatus=device, out="run", **options)
    lam, basis, d1, beta = map(np.array, zip(*device.log, strict=True))
    stored = qq.read_shots("run").to_arrays()
    assert len(lam) == lambdas * shots
    assert np.allclose(2 * np.pi * stored["lambda_index"] / lambdas, lam)
    assert (stored["basis"] == (basis == "Y")).all()
    assert (stored["d1"] == d1).all() and (stored["beta"] == beta).all()
    assert result.certificate["notice"].startswith("Origin unknown")
    assert result.certificate["schedule_drawn"] is (None if schedule == "fixed" else True)
    assert qq.verify("run") == [] and qq.analyze("run").bits == result.bits


@pytest.mark.parametrize("schedule", ["random", "spot-check"])
def test_a_setting_is_drawn_only_when_its_round_is_due(schedule, system):
    drawn = []

    def device(lam, basis):
        drawn.append(sum(system))
        return 0, 0

    apparatus.Apparatus(device, qq.load_design("fringe"), 24, schedule_named(schedule)).block(10)
    assert drawn == list(range(4, 4 * 241, 4))


def settings_from(numbers, schedule, lambdas, shots, monkeypatch):
    """The block's settings, if the system gives these numbers."""
    numbers = iter(numbers)
    monkeypatch.setattr(base, "os", SimpleNamespace(urandom=lambda n: next(numbers).to_bytes(n)))
    return np.array(list(schedule_named(schedule).live_settings(lambdas, shots)))


@pytest.mark.parametrize("lambdas", [16, 24, 40])
def test_spot_checks_have_exactly_their_chances_and_alternate_the_basis(lambdas, monkeypatch):
    settings = settings_from(itertools.count(), "spot-check", lambdas, 256, monkeypatch)
    rate = Fraction(1, 32)
    extra = {lambdas // 8: 1 - rate, 0: 3 * rate / 8, lambdas // 4: 3 * rate / 8}
    counts = Counter((settings // 2).tolist())
    for index in range(lambdas):
        assert Fraction(counts[index], len(settings)) == rate / 4 / lambdas + extra.get(index, 0)
    assert (settings % 2 == np.arange(len(settings)) % 2).all()


def test_numbers_that_would_favour_some_settings_are_drawn_again(monkeypatch):
    uneven = range(2**32 - 2**32 % 18, 2**32)
    settings = settings_from([*uneven, *range(18)], "random", 9, 2, monkeypatch)
    assert settings.tolist() == list(range(18))


@pytest.mark.parametrize("out", [None, "run"])
def test_the_seed_is_drawn_after_the_last_round(out, system, two_blocks):
    def last_round():
        assert seeds_drawn(system) == 0 and threading.current_thread() is threading.main_thread()
        if out:
            assert Path("run/shots/000000.npz").exists()
            assert not Path("run/extractor-seed.bin").exists()
        return 0, 0

    assert qq.run(apparatus=Device(faults={18_000: last_round}), out=out, **SMALL).certified
    assert seeds_drawn(system) == 1


def test_a_users_seed_is_checked_first_and_keeps_its_warning(caplog):
    device, options = Device("peak"), {"trust": "source-independent", "extractor_seed": "seed"}
    with pytest.raises(qq.InputError, match="cannot read the extractor seed"):
        qq.run("peak", apparatus=device, **options, **SMALL)
    assert not device.log
    seed = random.Random(3).randbytes(20_000)
    Path("seed").write_bytes(seed)
    qq.run("peak", apparatus=device, out="run", **options, **SMALL)
    assert seed.startswith(Path("run/extractor-seed.bin").read_bytes())
    assert "distrusts the source" in caplog.text


def test_the_values_of_a_laboratory_are_accepted():
    answers = [(True, np.int8(-2)), [np.False_, 2], np.array([1, 0]), (np.uint8(0), None)]
    faults = {at: lambda answer=answer: answer for at, answer in enumerate(answers, 1)}
    stored = qq.run(apparatus=Device(faults=faults), lambdas=9, shots=20).record.to_arrays()
    assert stored["d1"][:4].tolist() == [1, 0, 1, 0]
    assert stored["beta"][:4].tolist() == [-2, 2, 0, qq.ShotRecord.LEAK]


@pytest.mark.parametrize(
    "answer",
    [
        None,
        (0,),
        (0, 0, 0),
        (2, 0),
        (None, 0),
        (0, 1),
        (0, False),
        (0, "0"),
        (0, math.nan),
        (0, [0]),
        {0, 2},
        np.zeros((2, 2)),
        np.array(0),
    ],
    ids=repr,
)
def test_an_illegal_value_ends_the_run(answer):
    device = Device(faults={3: lambda: answer})
    with pytest.raises(qq.BackendError, match=r"in round 3 the apparatus returned .* -2, 0, 2"):
        qq.run(apparatus=device, **SMALL)
    assert len(device.log) == 3


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def assert_stopped_for_good(folder):
    before, device = contents(folder), Device()
    assert Path(folder, "shots/000000.npz") in before and Path(folder, "random.bin") not in before
    for attempt in (
        lambda: qq.resume(folder),
        lambda: qq.run(apparatus=device, out=folder, **SMALL),
        lambda: qq.run(out=folder, **SMALL),
        lambda: qq.analyze(folder),
        lambda: qq.QuantumRandom.from_run(folder),
    ):
        with pytest.raises(qq.InputError, match=FOR_GOOD):
            attempt()
    assert contents(folder) == before and not device.log


@pytest.mark.parametrize(
    ("fault", "error", "cause"),
    [
        (raising(OSError("laser off")), qq.BackendError, "round 9,500 .* OSError: laser off"),
        (raising(StopIteration()), qq.BackendError, "StopIteration"),
        (raising(KeyboardInterrupt()), KeyboardInterrupt, FOR_GOOD),
        (lambda: (0, 7), qq.BackendError, r"returned \(0, 7\)"),
    ],
)
def test_a_failed_round_ends_the_run_for_good(fault, error, cause, two_blocks):
    with pytest.raises(error, match=cause):
        qq.run(apparatus=Device(faults={9500: fault}), out="run", **SMALL)
    assert_stopped_for_good("run")


def test_a_kill_ends_the_run_for_good(two_blocks):
    def as_a_kill_leaves_it():
        shutil.copytree("run", "killed")
        return 0, 0

    qq.run(apparatus=Device(faults={9500: as_a_kill_leaves_it}), out="run", **SMALL)
    assert_stopped_for_good("killed")


def test_a_run_that_has_its_last_round_and_its_seed_can_be_finished(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(conclude, "judge", raising(KeyboardInterrupt()))
        with pytest.raises(KeyboardInterrupt, match="qndm-qrng resume"):
            qq.run(apparatus=Device(), out="run", **SMALL)
    assert qq.resume("run").certified and qq.verify("run") == []


@pytest.mark.parametrize("start", [qq.run, qq.QuantumRandom])
@pytest.mark.parametrize(
    ("name", "value"),
    {
        "backend": "fake_fez",
        "sampler": "fast",
        "noise": qq.simple_noise(0.01),
        "seed": 0,
        "copies": 2,
        "max_shots": 100,
    }.items(),
)
def test_arguments_for_a_backend_are_refused_by_name(start, name, value):
    with pytest.raises(qq.InputError, match=f"^{name} cannot go with apparatus"):
        start(apparatus=raising(AssertionError()), **{name: value})


def test_an_apparatus_must_be_a_function_and_a_huge_run_needs_a_folder():
    with pytest.raises(qq.InputError, match="apparatus must be a function"):
        qq.run(apparatus="laser", out="run")
    assert not Path("run").exists()
    with pytest.raises(qq.InputError, match="needs out"):
        qq.run(apparatus=raising(AssertionError()), shots=10**8)


def test_a_stream_never_works_ahead_and_draws_a_seed_after_each_run(system, monkeypatch):
    monkeypatch.setattr(stream, "BLOCK_ROUNDS", 9000)
    honest, seen = Device("peak"), Counter()

    def device(lam, basis):
        seen[seeds_drawn(system), threading.get_ident()] += 1
        return honest(lam, basis)

    rng = qq.QuantumRandom("peak", lambdas=9, apparatus=device)
    assert not seen and rng.simulated is None
    rng.randbytes(1)
    for _ in range(2):  # A simulator would work ahead from its third run.
        rng.randbytes(rng.certificates[-1]["output_bits"] // 8)
    rounds = [certificate["rounds"] for certificate in rng.certificates]
    assert seen == {(run, threading.get_ident()): rounds[run] for run in range(3)}
    assert seeds_drawn(system) == 3


@pytest.mark.parametrize(
    ("error", "first"), [(OSError(), qq.BackendError), (KeyboardInterrupt(), KeyboardInterrupt)]
)
def test_a_stream_stays_stopped(error, first):
    device = Device(faults={5: raising(error)})
    rng = qq.QuantumRandom(apparatus=device)
    with pytest.raises(first):
        rng.random()
    with pytest.raises(qq.BackendError, match=f"has stopped: .*{type(error).__name__}"):
        rng.random()
    assert len(device.log) == 5
