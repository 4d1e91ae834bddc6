"""A third frequency is refused just past its limit, and not within it."""

import math

import numpy as np
import pytest
from support.counts import FALSE_REFUSAL, LAMBDAS, STRENGTHS, counts_of, model_of


@pytest.mark.parametrize("share", [1, 1 / 6])
@pytest.mark.parametrize(("reach", "refused"), [(0.995, False), (1.005, True)])
def test_a_third_frequency_is_refused_from_the_bound_on_its_energy_on(share, reach, refused):
    level, rounds = -math.log(FALSE_REFUSAL * share), 10**8
    energy = (LAMBDAS + 2 * math.sqrt(LAMBDAS * level) + 2 * level) / 4
    swing = reach * math.sqrt(2 * energy / (rounds * LAMBDAS))
    event = (
        0.5 - 0.3 * np.cos(STRENGTHS) + 0.1 * np.sin(2 * STRENGTHS) + swing * np.cos(3 * STRENGTHS)
    )
    chances = np.column_stack([1 - event, event, 0 * event, 0 * event])
    reason = model_of("semi-device-independent", "peak").refusal(counts_of(chances, rounds), share)
    assert ("at frequencies" in reason) if refused else (reason is None)


def test_uneven_rounds_do_not_look_like_a_third_frequency():
    event = 0.5 - 0.3 * np.cos(STRENGTHS)
    chances = np.column_stack([1 - event, event, 0 * event, 0 * event])
    counts = counts_of(chances, 10**6 * np.arange(1, LAMBDAS + 1)[:, None])
    assert model_of("semi-device-independent", "peak").refusal(counts, 1) is None
