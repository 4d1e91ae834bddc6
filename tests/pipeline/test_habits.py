"""What users of Qiskit and of the standard library type out of habit."""

import numpy as np
import pytest

import qndm_qrng as qq

SMALL = {"lambdas": 9, "shots": 2000, "sampler": "fast", "seed": 0}


def test_depolarizing_is_depolarising():
    model = qq.simple_noise(depolarizing=0.1, readout=0.2)
    assert model == qq.simple_noise(depolarising=0.1, readout=0.2)
    assert model != qq.simple_noise(readout=0.2)
    with pytest.raises(qq.InputError, match="depolarizing must"):
        qq.simple_noise(depolarizing=2)


@pytest.mark.parametrize("chance", [0.0, 0.1])
def test_both_spellings_are_an_error(chance):
    with pytest.raises(qq.InputError, match="give one"):
        qq.simple_noise(chance, depolarizing=0.1)


def test_aer_simulator_is_aer(cli):
    ours, qiskits = qq.run(**SMALL), qq.run(backend="aer_simulator", **SMALL)
    assert (qiskits.certificate, qiskits.bits) == (ours.certificate, ours.bits)
    done = cli("run --backend aer_simulator --lambdas 9 --shots 2000 --sampler fast --json")
    assert done.code == 0 and '"backend": "aer"' in done.out


@pytest.mark.parametrize("seed", [42, np.int64(42), 4.2])
def test_a_seed_in_place_of_the_design_points_to_the_keyword(seed):
    with pytest.raises(qq.InputError, match=r"QuantumRandom\(seed=42\)"):
        qq.QuantumRandom(seed)
