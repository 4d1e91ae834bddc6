"""Which tests had enough rounds to fail. A test that could not have failed has not passed.

Each answer gives a test the plainest fault that it looks for, and asks whether that would cross
its threshold. Only the settings are read, never an outcome, so publishing the answer costs no
entropy. See docs/health-tests.md, "Too few rounds".
"""

import math

import numpy as np

from qndm_qrng._common import Floats, Ints
from qndm_qrng.analysis.health import order, periodic, window_tests
from qndm_qrng.analysis.health.bounds import bernstein_nats, chance_energy, hypergeometric_moments
from qndm_qrng.analysis.health.prepared import D1, PreparedBlock
from qndm_qrng.analysis.health.windows import Windows
from qndm_qrng.records.block import Settings


def could_fail_block(prepared: PreparedBlock, alarm_nats: float) -> set[str]:
    """The tests of a whole block that could fail, apart from ``repeated_stretch``."""
    rounds, orders = prepared.rounds_by_setting, len(prepared.orders)
    settings, symbols, _ = prepared.counts.shape
    values = symbols + 2  # Those of beta, and those of D1.
    # The places in which each of these two tests looks, with both tails.
    pair_places = 2 * orders * len(order.LAGS) * (settings + 1) * 2 * values**2
    stretches = math.comb(order.DRIFT_SLICES + 1, 2)
    drift_places = 2 * (settings + 1) * stretches * values
    could_fail = {
        "repetition_count": _stuck_run_shows(prepared, alarm_nats),
        "adaptive_proportion": _stuck_stretch_shows(prepared, alarm_nats),
        "serial_dependence": _split_nats(rounds // 2) > alarm_nats + math.log(pair_places),
        "drift": _split_nats(rounds) > alarm_nats + math.log(drift_places),
        "shifted_copy": _echo_shows(rounds, alarm_nats + math.log(2 * orders * rounds.sum())),
        "periodic_swing": _swing_shows(rounds, alarm_nats + math.log(_channels(symbols))),
    }
    return {test for test, could in could_fail.items() if could}


def could_fail_windows(windows: Windows, ceilings: Floats, alarm_nats: float) -> set[str]:
    """The same for a block's windows. ``alarm_nats`` is for one test of one window.

    A window fails only if a fault shows twice. This judges the test that ignores the fit, so just
    above these sizes the fit may still hide a fault.
    """
    _, channels, shots = windows.residuals.shape
    channel_nats = alarm_nats + math.log(channels)
    # The copies of a shot share their setting, so one window stands for its period.
    periods = windows.settings[:: windows.copies]
    bursts = math.ceil(shots / window_tests.BURST_SHOTS)
    eighths = min(window_tests.DRIFT_SLICES, shots)
    # A perfect echo gives 1/2 a nat for each pair, and within one copy half the pairs make a set.
    lag_nats = alarm_nats + math.log(8 * windows.copies * channels)
    coins_per_round = periodic.symbol_width(windows.counts.shape[2])
    could_fail = {
        "repetition_count": any(
            -np.log(ceilings[D1, settings[1:]]).sum() > alarm_nats + math.log(2 * shots)
            for settings in periods
        ),
        "adaptive_proportion": any(_step_shows(own, bursts, channel_nats) for own in periods),
        "serial_dependence": shots / 4 > lag_nats + math.log(5 * channels),
        "drift": any(_step_shows(own, eighths, channel_nats) for own in periods),
        "shifted_copy": shots / 4 > lag_nats + math.log(shots),
        "periodic_swing": any(_swing_shows(np.bincount(own // 2), channel_nats) for own in periods),
        # A lone copy lacks no rounds: it passes, since it has no other copy to depend on.
        "crosstalk": windows.copies == 1 or shots / 2 > lag_nats + math.log(5 * channels),
        # A toss adds 1/2 to the score at most.
        "memory_drift": coins_per_round * shots / 2 > alarm_nats + math.log(5),
    }
    return {test for test, could in could_fail.items() if could}


def _channels(symbols: int) -> int:
    return (1 << periodic.symbol_width(symbols)) - 1


def _stuck_run_shows(prepared: PreparedBlock, alarm_nats: float) -> bool:
    """Whether a detector that never changes would fail ``repetition_count``."""
    rounds, nats = prepared.rounds_by_setting, -np.log(prepared.ceilings)  # [detector, setting]
    if prepared.is_interleaved:  # A run may then cross settings. Its first round is no evidence.
        unlikeliest = (nats @ rounds - nats[:, prepared.taken.settings[0]]).max()
    else:
        unlikeliest = (nats * (rounds - 1)).max()
    return bool(unlikeliest > alarm_nats + math.log(8 * rounds.sum()))


def _stuck_stretch_shows(prepared: PreparedBlock, alarm_nats: float) -> bool:
    """Whether some setting fills a stretch of ``adaptive_proportion``, and could fail in it."""
    rounds = prepared.rounds_by_setting
    alarm_nats += math.log(4 * max(rounds.sum() / min(order.PROPORTION_ROUNDS.values()), 1))
    for detector, size in order.PROPORTION_ROUNDS.items():
        nats = -np.log(prepared.ceilings[detector, rounds >= size]) * (size - 1)
        if (nats > alarm_nats).any():
            return True
    return False


def _split_nats(items: Ints) -> float:
    """`bernstein_nats` if, of each setting's items, one half is drawn and just that is marked."""
    half = (items // 2).astype(float)
    mean, variance = hypergeometric_moments(marked=half, drawn=half, total=items.astype(float))
    return float(bernstein_nats((half - mean).sum(), variance.sum()))


def _echo_shows(rounds: Ints, alarm_nats: float) -> bool:
    """Whether outcomes that alternate would fail ``shifted_copy``, at a lag of 2."""
    products = (rounds.sum() - 1) // 2 - 1
    # A setting that ends inside a step makes that step 0, and with it two products.
    broken_steps = np.count_nonzero(rounds[rounds > 0].cumsum()[:-1] % 2)
    correlation = products - 2 * broken_steps - 1
    return bool(correlation > 0 and correlation**2 > 2 * products * alarm_nats)


def _swing_shows(rounds: Ints, alarm_nats: float) -> bool:
    """Whether a channel that alternates would fail ``periodic_swing``.

    ``rounds`` is by the groups in which the channel is centred. Over n rounds of one segment, the
    highest frequency has the power ``(n / 2)^2 / segment``. If n fills little of the segment, the
    next frequency has nearly twice that.
    """
    swinging = (rounds // 2 * 2).sum()
    size = periodic.SEGMENT
    whole_segments, rest = divmod(int(swinging), size)
    at_highest = (whole_segments * size**2 + rest**2) / 4 / size
    at_next = (math.sin(math.pi * rest / size) / math.sin(math.pi / size)) ** 2 / 2 / size
    limit = chance_energy(2 * math.ceil(rounds.sum() / size), alarm_nats + math.log(size // 2))
    return bool(max(at_highest, at_next) > limit)


def _step_shows(settings: Settings, slices: int, alarm_nats: float) -> bool:
    """Whether a channel's means in the slices of one window could differ by more than chance.

    A channel is centred at each lambda. So if a slice has n of a lambda's N rounds, they add
    ``n (1 - n / N)`` to its sum at most. The energy of all slices is a quarter of the shots at
    most.
    """
    shots, lambdas = len(settings), int(settings.max()) // 2 + 1
    sizes = np.diff(np.arange(slices + 1) * shots // slices)
    cells = np.arange(slices).repeat(sizes) * lambdas + settings // 2
    rounds = np.bincount(cells, minlength=slices * lambdas).reshape(slices, lambdas)
    largest_sums = (rounds * (1 - rounds / rounds.sum(axis=0).clip(1))).sum(axis=1)
    energy = min((largest_sums**2 / sizes).sum(), shots / 4)
    return bool(energy > chance_energy(slices, alarm_nats))
