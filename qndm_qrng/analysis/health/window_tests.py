"""Health tests of a block's windows. Each returns, by window, whether it failed.

A round may depend on its context (see `windows`), since the fit has already taken that off the
bits. So a window fails only if a fault shows twice:

- in `Windows.residuals`, which shows that the contexts do not explain it;
- in a test that ignores the fit, most often on `Windows.centred`. Only for this one is the rate
  of false alarms proven: independent rounds fail it with probability ``exp(-alarm_nats)`` at most.

`bounds` explains ``alarm_nats``, and docs/health-tests.md, "Under hardware", each test.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from qndm_qrng._common import Bools, Floats, Floats32, Ints, Settings
from qndm_qrng.analysis.health import memory_drift, window_lags
from qndm_qrng.analysis.health.bounds import chance_energy
from qndm_qrng.analysis.health.order import Runs, unlikeliest_run_nats
from qndm_qrng.analysis.health.periodic import alternation_shows, excess_power
from qndm_qrng.analysis.health.prepared import BETA, D1, detector_values
from qndm_qrng.analysis.health.windows import Windows
from qndm_qrng.records.block import cross_table

_BURST_SHOTS = 512  # The stretch of NIST SP 800-90B's adaptive proportion test.
_DRIFT_SLICES = 8
# A qubit that is reset badly tends to repeat its last value, so a run is judged at the fitted
# chance of a repeat. That chance is capped here, so that a stuck detector still fails.
_HIGHEST_FITTED_CHANCE = 0.99


def find_faults(windows: Windows, ceilings: Floats, alarm_nats: float) -> dict[str, Bools]:
    """For each test, which windows fail it.

    ``alarm_nats`` is for one test of one window. ``ceilings`` is the highest chance of any one
    value on a working device, by ``[detector, setting]``. The keys are those of `table`.
    """
    count, shots = windows.settings.shape
    stuck = [_is_stuck(windows, window, ceilings, alarm_nats) for window in range(count)]
    bursts = partial(_means_differ, edges=_bursts(shots))
    return window_lags.find_dependence(windows, alarm_nats) | {
        "repetition_count": np.array(stuck),
        "adaptive_proportion": _fails_both_ways(windows, bursts, alarm_nats),
        "drift": drifts(windows, alarm_nats),
        "periodic_swing": _fails_both_ways(windows, _swings, alarm_nats),
    }


def could_fail(windows: Windows, ceilings: Floats, alarm_nats: float) -> dict[str, bool]:
    """For each test, whether some window has enough rounds to fail it.

    This judges the test that ignores the fit, so just above these sizes the fit may hide a fault.
    """
    _, channels, shots = windows.residuals.shape
    nats = alarm_nats + math.log(channels)
    # The copies of a shot share their setting, so one window stands for its period.
    periods = windows.settings[:: windows.copies]
    stuck_nats = -np.log(ceilings[D1, periods[:, 1:]]).sum(axis=1)  # A D1 that never changes.
    return window_lags.could_fail(windows, alarm_nats) | {
        "repetition_count": stuck_nats.max() > alarm_nats + math.log(_run_places(shots)),
        "adaptive_proportion": any(_step_shows(own, _bursts(shots), nats) for own in periods),
        "drift": any(_step_shows(own, _eighths(shots), nats) for own in periods),
        "periodic_swing": any(alternation_shows(np.bincount(own // 2), nats) for own in periods),
        "memory_drift": memory_drift.could_fail(windows, alarm_nats),
    }


def drifts(windows: Windows, alarm_nats: float) -> Bools:
    """By window: whether the mean of a channel differs between the window's eighths."""
    edges = _eighths(windows.settings.shape[1])
    return _fails_both_ways(windows, partial(_means_differ, edges=edges), alarm_nats)


def _bursts(shots: int) -> Ints:
    """The edges of equal slices of a window, each about as long as a burst."""
    slices = math.ceil(shots / _BURST_SHOTS)
    return np.arange(slices + 1) * shots // slices


def _eighths(shots: int) -> Ints:
    slices = min(_DRIFT_SLICES, shots)
    return np.arange(slices + 1) * shots // slices


def _fails_both_ways(
    windows: Windows, test: Callable[[Floats32, float], Bools], alarm_nats: float
) -> Bools:
    """By window: whether ``test`` fails on the residuals, and also on the centred channels."""
    channels = windows.residuals.shape[1]
    alarm_nats += math.log(channels)
    failed = test(windows.residuals, alarm_nats)
    if not failed.any():
        return failed
    return failed & test(windows.centred, alarm_nats)


def _means_differ(deviations: Floats32, alarm_nats: float, edges: Ints) -> Bools:
    """By window: whether a channel's means in equal slices differ by more than chance.

    ``deviations`` is by ``[window, channel, shot]``. A channel's energy is the sum over slices of
    ``(sum of the slice)^2 / its length``. That is the squared length of its projection on the
    series that are constant in each slice: one dimension a slice, as `chance_energy` counts them.
    """
    sums = np.add.reduceat(deviations, edges[:-1], axis=2)
    energy = (sums**2 / np.diff(edges)).sum(axis=2)
    return np.asarray(energy.max(axis=1) > chance_energy(len(edges) - 1, alarm_nats))


def _step_shows(settings: Settings, edges: Ints, alarm_nats: float) -> bool:
    """Whether a channel's means in the slices of one window could differ by more than chance.

    A channel is centred at each lambda. So if a slice has n of a lambda's N rounds, they add
    ``n (1 - n / N)`` to its sum at most. The energy of all slices is a quarter of the shots at
    most.
    """
    shots, lambdas = len(settings), int(settings.max()) // 2 + 1
    slices, sizes = len(edges) - 1, np.diff(edges)
    rounds = cross_table(np.arange(slices).repeat(sizes), settings // 2, (slices, lambdas))
    largest_sums = (rounds * (1 - rounds / rounds.sum(axis=0).clip(1))).sum(axis=1)
    energy = min((largest_sums**2 / sizes).sum(), shots / 4)
    return bool(energy > chance_energy(slices, alarm_nats))


def _swings(deviations: Floats32, alarm_nats: float) -> Bools:
    """By window, from ``[window, channel, shot]``: whether any frequency has too much power."""
    power_over_limit = excess_power(deviations, alarm_nats)  # [window, channel, frequency]
    return np.asarray(power_over_limit.max(axis=(1, 2)) > 1)


def _is_stuck(windows: Windows, window: int, ceilings: Floats, alarm_nats: float) -> bool:
    """Whether a detector keeps one value for too long in this window.

    A *run* here is a series of equal values. Its chance is at most the product, over the rounds
    after its first, of the ceiling of each round's setting. For beta the fitted chance takes the
    ceiling's place where it is higher. The window fails if a run's chance is below the alarm's.
    """
    outcomes = windows.outcomes[window]
    alarm_nats += math.log(_run_places(len(outcomes)))
    for detector in (BETA, D1):
        values = detector_values(outcomes, detector)
        # A ceiling of 1 gives 0 nats, which must not be divided by.
        most_nats_per_repeat = max(-math.log(ceilings[detector].min()), 1e-9)
        # No shorter run can fail. Most windows stop at this check.
        shortest = alarm_nats / most_nats_per_repeat
        if shortest >= len(values) or not Runs(values).reach(math.ceil(shortest)):
            continue
        chances = ceilings[detector, windows.settings[window]]
        if detector == BETA:
            fitted = np.exp2(-windows.surprisals[window])
            chances = np.maximum(chances, fitted.clip(max=_HIGHEST_FITTED_CHANCE))
        if unlikeliest_run_nats(values, -np.log(chances)) > alarm_nats:
            return True
    return False


def _run_places(shots: int) -> int:
    return 2 * shots  # Two detectors, at each shot.
