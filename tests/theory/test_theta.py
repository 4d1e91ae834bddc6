"""The paper's rotation, at any angle."""

import math

import numpy as np
import pytest
from scipy.linalg import expm

import qndm_qrng as qq
from qndm_qrng.theory.family import rotation_angle

RAISING = np.diag([math.sqrt(2), math.sqrt(2)], -1)
JX = (RAISING + RAISING.T) / 2


@pytest.mark.parametrize("theta", [0, 0.3, -1.2, math.pi / 2, 3, 7.5])
def test_theta_sets_the_rotation_and_leaves_the_state(theta):
    design = qq.paper_family(0.75, 1.2, theta=theta)
    np.testing.assert_allclose(design.unitaries[0], expm(1j * theta * JX), atol=1e-12)
    np.testing.assert_array_equal(design.initial_state, qq.paper_family(0.75, 1.2).initial_state)
    assert rotation_angle(design.unitaries[0]) == pytest.approx(math.remainder(theta, math.tau))


def test_other_unitaries_have_no_angle():
    jy = (RAISING - RAISING.T) / 2j
    for unitary in (
        expm(0.4j * jy),
        expm(0.4j * JX + 1e-6j * jy),
        *qq.load_design("flat").unitaries,
    ):
        assert rotation_angle(unitary) is None


@pytest.mark.parametrize("theta", [math.nan, math.inf, "pi", 1j])
def test_theta_must_be_a_real_number(theta):
    with pytest.raises(qq.InputError, match="theta"):
        qq.paper_family(theta=theta)
