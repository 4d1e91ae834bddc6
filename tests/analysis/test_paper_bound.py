"""h-bar is given only where it is a bound on H_min."""

from dataclasses import replace

import numpy as np
import pytest

import qndm_qrng as qq


def run(design):
    return qq.run(design, lambdas=9, shots=4000, sampler="fast", seed=0)


def test_the_papers_design_has_it_below_h_min():
    result = run("paper")
    entropy = result.certificate["entropy"]
    assert entropy["paper_bound_per_round"] == pytest.approx(1.340607, abs=0.06)
    assert entropy["paper_bound_per_round"] < entropy["min_entropy_per_round"]
    assert f"h-bar {entropy['paper_bound_per_round']:.3f}" in str(result)


@pytest.mark.parametrize("design", ["flat", "peak"])
def test_it_is_left_out_where_it_bounds_nothing(design):
    result = qq.run(design, sampler="fast", seed=0)
    entropy, today = result.certificate["entropy"], str(result)
    assert entropy["paper_bound_per_round"] is None and entropy["paper_delta"] is None
    assert "h-bar" not in today and "H_min" in today

    # An older certificate holds the figure, but prints in the same way.
    seen = result.certificate["modulation"]["from_d1"]
    entropy |= {"paper_bound_per_round": -np.log2(1 / 3 + abs(seen)).item(), "paper_delta": 0.1}
    assert str(result) == today


def test_rounded_amplitudes_do_not_lift_the_exact_figure_above_h_min():
    flat = qq.load_design("flat")
    nudged = np.sqrt([5 / 9 + 2e-4, 1 / 6 - 2e-4 * 3 / 8, 5 / 18 - 2e-4 * 5 / 8])
    for design in (flat, replace(flat, initial_state=nudged)):
        found = qq.predict(design)
        assert found.paper_bound_per_round <= found.min_entropy_per_round
