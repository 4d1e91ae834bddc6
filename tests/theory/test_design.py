"""Designs as objects."""

from dataclasses import FrozenInstanceError

import numpy as np
import pytest

import qndm_qrng as qq

EYE = np.eye(3).tolist()


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"initial_state": [1, 1, 0]}, "not normalised"),
        ({"initial_state": [1, 0]}, "2 levels of S"),
        ({"initial_state": [np.nan, 0, 0]}, "finite"),
        ({"initial_state": np.diag([1.5, -0.5, 0])}, "not a density matrix"),
        ({"unitaries": [np.ones((3, 3))]}, "not unitary"),
        ({"unitaries": EYE}, "list of matrices"),
        ({"unitaries": []}, "2 to 12 couplings"),
        ({"unitaries": [EYE] * 12}, "2 to 12 couplings"),
        ({"M": 4}, "collide modulo M = 4"),
        ({"M": 17}, "between 2 and 16"),
        ({"a": (0, 0.5, 1)}, "whole number"),
        ({"A": (0, 1, 17)}, "between -16 and 16"),
        ({"A": (0, 1)}, "3 eigenvalues"),
        ({"witness_bins": [5]}, "between -4 and 4"),
        ({"name": "two\nlines"}, "printable"),
    ],
)
def test_a_bad_design_is_refused_with_its_cause(fields, cause):
    with pytest.raises(qq.InputError, match=cause):
        qq.Design(**{"initial_state": [1, 0, 0], "unitaries": [EYE]} | fields)


def test_typed_numbers_are_normalised_with_a_notice(caplog):
    paper = qq.load_design("paper")
    typed = qq.Design([0.76, 0.46, 0.46j], [paper.unitaries[0].round(2)])
    assert np.linalg.norm(typed.initial_state) == pytest.approx(1, abs=1e-14)
    np.testing.assert_allclose(typed.unitaries[0] @ typed.unitaries[0].conj().T, EYE, atol=1e-14)
    assert "normalised initial_state" in caplog.text and "nearest unitary" in caplog.text


def test_a_design_cannot_be_changed():
    state = np.array([1, 0, 0], dtype=complex)
    design = qq.Design(state, [EYE])
    state[0] = 0
    assert design.initial_state[0] == 1
    with pytest.raises(FrozenInstanceError):
        design.M = 5
    with pytest.raises(ValueError, match="read-only"):
        design.unitaries[0][0, 0] = 2
