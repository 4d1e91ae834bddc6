"""Health tests of a block's windows. Each returns, by window, whether it failed.

They must spare the memory and crosstalk that the contexts pay for. So a window fails only if the
fault shows twice: in `Windows.residuals`, which the contexts do not explain, and in a test that
independent rounds fail with probability ``exp(-alarm_nats)`` at most. docs/health-tests.md,
"Under hardware", derives the second.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from qndm_qrng._common import Bools, Floats, Floats32
from qndm_qrng.analysis.health import window_lags
from qndm_qrng.analysis.health.bounds import chance_energy
from qndm_qrng.analysis.health.order import has_run, unlikeliest_run_nats
from qndm_qrng.analysis.health.periodic import excess_power
from qndm_qrng.analysis.health.prepared import BETA, D1, detector_values
from qndm_qrng.analysis.health.windows import Windows

_BURST_SHOTS = 512
_DRIFT_SLICES = 8
# A qubit that is reset badly tends to repeat its last value, so a run is judged at the fitted
# chance of a repeat. That chance is capped here, so that a stuck detector still fails.
_HIGHEST_FITTED_CHANCE = 0.99


def find_faults(windows: Windows, ceilings: Floats, alarm_nats: float) -> dict[str, Bools]:
    """For each test, which windows fail it.

    ``alarm_nats`` is for one test of one window. ``ceilings`` is the highest chance of any one
    value on a working device, by ``[detector, setting]``.
    """
    count, _, shots = windows.residuals.shape
    stuck = [_is_stuck(windows, window, ceilings, alarm_nats) for window in range(count)]
    bursts = partial(_means_differ, slices=math.ceil(shots / _BURST_SHOTS))
    # Crosstalk is looked for twice, at short lags and at long ones.
    short, long = window_lags.find_dependence(windows, alarm_nats + math.log(2))
    return {
        "repetition_count": np.array(stuck),
        "adaptive_proportion": _fails_both_ways(windows, bursts, alarm_nats),
        "serial_dependence": short.on_own_copy,
        "drift": drifts(windows, alarm_nats),
        "shifted_copy": long.on_own_copy,
        "periodic_swing": _fails_both_ways(windows, _swings, alarm_nats),
        "crosstalk": short.on_other_copy | long.on_other_copy,
    }


def drifts(windows: Windows, alarm_nats: float) -> Bools:
    """By window: whether the mean of a channel differs between the window's eighths."""
    slices = min(_DRIFT_SLICES, windows.residuals.shape[2])
    return _fails_both_ways(windows, partial(_means_differ, slices=slices), alarm_nats)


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


def _means_differ(deviations: Floats32, alarm_nats: float, slices: int) -> Bools:
    """By window: whether a channel's means in equal slices differ by more than chance.

    ``deviations`` is by ``[window, channel, shot]``. A channel's energy is the sum over slices of
    ``(sum of the slice)^2 / its length``. It has one dimension for each slice.
    """
    edges = np.arange(slices + 1) * deviations.shape[2] // slices
    sums = np.add.reduceat(deviations, edges[:-1], axis=2)
    energy = (sums**2 / np.diff(edges)).sum(axis=2)
    return np.asarray(energy.max(axis=1) > chance_energy(slices, alarm_nats))


def _swings(deviations: Floats32, alarm_nats: float) -> Bools:
    """By window, from ``[window, channel, shot]``: whether any frequency has too much power."""
    return np.asarray(excess_power(deviations, alarm_nats).max(axis=(1, 2)) > 1)


def _is_stuck(windows: Windows, window: int, ceilings: Floats, alarm_nats: float) -> bool:
    """Whether a detector keeps one value for too long in this window.

    A run's chance is at most the product, over its repeats, of the ceiling of each round's
    setting. For beta the fitted chance takes the ceiling's place where it is higher.
    """
    outcomes = windows.outcomes[window]
    alarm_nats += math.log(2 * len(outcomes))  # Two detectors, at each shot.
    for detector in (BETA, D1):
        values = detector_values(outcomes, detector)
        # No shorter run can fail, even at the lowest ceiling. Most windows stop at this check.
        shortest = alarm_nats / max(-math.log(ceilings[detector].min()), 1e-9)
        if shortest >= len(values) or not has_run(values, math.ceil(shortest)):
            continue
        chances = ceilings[detector, windows.settings[window]]
        if detector == BETA:
            fitted = np.exp2(-windows.surprisals[window])
            chances = np.maximum(chances, fitted.clip(max=_HIGHEST_FITTED_CHANCE))
        if unlikeliest_run_nats(values, -np.log(chances)) > alarm_nats:
            return True
    return False
