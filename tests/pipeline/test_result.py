"""A result's measured values, as numbers."""

import pytest

import qndm_qrng as qq


def test_a_result_has_the_prediction_s_numbers_as_measured(default_run):
    exact, measured = qq.predict("paper"), default_run.quasi_probability
    assert list(measured) == list(exact.quasi_probability)
    assert measured == pytest.approx(exact.quasi_probability, abs=0.01)
    assert measured != pytest.approx(exact.quasi_probability, abs=1e-4)
    assert type(default_run.negativity) is float
    assert default_run.negativity == pytest.approx(-measured[-1] - measured[1])


def test_the_negativity_is_the_verdict_s_even_below_zero():
    control = qq.run("classical", lambdas=9, shots=200, sampler="fast", seed=6)
    assert control.negativity < 0
    assert f"negativity ({control.negativity:.4f} +/-" in str(control)
