"""Samplers, noise and backends."""

import numpy as np
import pytest
from qiskit.primitives import BackendSamplerV2, BaseSamplerV2
from qiskit.providers import QubitProperties
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error, pauli_error
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime import Sampler
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from scipy.stats import chi2_contingency, chisquare
from support.oracles import evolve, random_design

import qndm_qrng as qq
from qndm_qrng.sampling.noise import Simulation
from qndm_qrng.sampling.simulators import exact_probabilities


def counts(**options):
    return np.array(qq.run(**{"lambdas": 9, "shots": 20_000} | options).certificate["counts"])


def p_of_same_source(first, second):
    table = np.array([first.ravel(), second.ravel()])
    return chi2_contingency(table[:, table.sum(axis=0) > 10]).pvalue


def uneven_noise():
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(0.02, 2), "cx")
    model.add_quantum_error(pauli_error([("X", 0.1), ("I", 0.9)]), "measure", [3])
    model.add_readout_error(ReadoutError([[0.98, 0.02], [0.2, 0.8]]), [0])
    model.add_readout_error(ReadoutError([[0.9, 0.1], [0.0, 1.0]]), [4])
    return model


@pytest.mark.parametrize("sampler", ["shots", "fast"])
@pytest.mark.parametrize(
    "design", [qq.load_design("paper"), random_design(2, 3, a=(0, 1, 1), A=(0, 1, 2), M=7)]
)
def test_ideal_counts_follow_the_evolution(sampler, design):
    seen = counts(design=design, sampler=sampler, seed=1)
    codes = np.array(design.beta_values) % design.M
    expected = 10_000 * np.array([evolve(design, 2 * np.pi * k / 9)[:, codes] for k in range(9)])
    assert not seen[:, :, -1].any()
    likely = expected > 5
    observed = seen[:, :, :-1][likely]
    assert chisquare(observed, expected[likely], ddof=17, sum_check=False).pvalue > 1e-4


@pytest.mark.parametrize(
    "options",
    [
        {"noise": qq.simple_noise(0.02, 0.01, 0.05)},
        {"noise": uneven_noise()},
        {"backend": "fake_manila"},
    ],
    ids=["simple", "uneven", "fake"],
)
def test_fast_agrees_with_shots_under_noise(options):
    shots, fast = (counts(sampler=s, seed=n, **options) for n, s in enumerate(("shots", "fast")))
    assert p_of_same_source(shots, fast) > 1e-4
    assert p_of_same_source(counts(sampler="fast", seed=3), fast) < 1e-50


def test_the_cut_down_noise_is_that_of_the_whole_device():
    """Idle noise, which Aer leaves out of an unscheduled circuit, is made negligible."""
    backend = GenericBackendV2(8, coupling_map=[[k, k + 1] for k in range(7)], seed=5)
    backend.target.qubit_properties = [QubitProperties(1e3, 1e3, 5e9)] * 8
    circuit = qq.compile_circuit("paper", backend)
    whole = Simulation.of(circuit, NoiseModel.from_backend(backend))
    cut = Simulation.on_device(circuit, backend)
    assert (cut.gates.num_qubits, whole.gates.num_qubits) == (5, 5)
    found, ideal = exact_probabilities(cut, 9), exact_probabilities(Simulation.of(circuit), 9)
    np.testing.assert_allclose(found, exact_probabilities(whole, 9), atol=1e-6)
    assert abs(found - ideal).max() > 1e-3


def test_fake_fez_keeps_its_negativity_and_reports_its_leakage():
    certificate = qq.run(backend="fake_fez", seed=1).certificate
    witness = certificate["witness"]
    assert certificate["certified"] and certificate["simulated"]
    assert 0.88 < witness["value"] / witness["ideal_value"] < 1
    assert 0.005 < certificate["leakage"] < 0.03
    assert certificate["rounds"] == np.sum(certificate["counts"]) == 300_000


@pytest.mark.parametrize(
    "name", ["fake_brisbane", "fake_miami", "fake_fractional", "fake_lima", "fake_cairo"]
)
def test_each_kind_of_fake_runs(name):
    certificate = qq.run(backend=name, lambdas=9, shots=4000, seed=1).certificate
    assert certificate["backend"] == name and certificate["noise"] == "device"
    assert all(certificate["health"]["passed"].values())


def test_a_readout_error_shrinks_g_by_its_known_factor():
    noisy = qq.run(noise=qq.simple_noise(readout=0.1), sampler="fast", seed=1).certificate
    assert noisy["witness"]["value"] == pytest.approx(0.8 * -qq.predict().negativity, abs=0.012)


def test_enough_noise_ends_the_certificate():
    assert not qq.run(noise=qq.simple_noise(depolarising=0.4), sampler="fast", seed=1).certified


def test_noise_that_would_have_no_effect_is_pointed_out(caplog):
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(0.1, 2), "swap")
    qq.run(noise=model, lambdas=9, shots=10)
    assert "noise on swap has no effect" in caplog.text


@pytest.mark.parametrize(
    "make",
    [
        lambda: {"sampler": SamplerV2(seed=1)},
        lambda: {"sampler": BackendSamplerV2(backend=AerSimulator(seed_simulator=1))},
        lambda: {"sampler": SamplerV2(seed=1), "backend": FakeManilaV2()},
        lambda: {"backend": AerSimulator(), "seed": 1},
        lambda: {"backend": AerSimulator.from_backend(FakeManilaV2()), "seed": 1},
    ],
)
def test_samplers_and_backends_of_your_own(make):
    result = qq.run(lambdas=9, shots=4000, **make())
    assert result.certified and result.certificate["simulated"] is True


class Wrapped(BaseSamplerV2):
    def __init__(self, missing=0):
        self.missing = missing

    def run(self, pubs, *, shots=None):
        return SamplerV2(seed=1).run(pubs, shots=shots - self.missing)


def test_an_unknown_sampler_is_not_taken_for_hardware():
    certificate = qq.run(lambdas=9, shots=2000, sampler=Wrapped()).certificate
    assert (certificate["simulated"], certificate["sampler"]) == (None, "Wrapped")
    assert "pseudo-random" in certificate["notice"]


@pytest.mark.parametrize(("missing", "cause"), [(1, "shape"), (10**6, "failed")])
def test_a_sampler_that_fails_gives_a_backend_error(missing, cause):
    with pytest.raises(qq.BackendError, match=cause):
        qq.run(lambdas=9, shots=2000, sampler=Wrapped(missing))


def test_a_sampler_that_repeats_on_every_call_is_caught():
    assert not qq.run(lambdas=10, shots=60_000, sampler=Wrapped()).certified


def test_measurement_twirling_is_refused():
    sampler = Sampler(mode=FakeManilaV2(), options={"twirling": {"enable_measure": True}})
    with pytest.raises(qq.InputError, match="twirling"):
        qq.run(sampler=sampler)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"noise": 0.1}, "NoiseModel"),
        ({"noise": NoiseModel(), "backend": "fake_manila"}, "its own noise"),
        ({"noise": NoiseModel(), "sampler": Wrapped()}, "your own sampler"),
        ({"seed": 1, "sampler": Wrapped()}, "your own sampler"),
        ({"backend": "fake_fezz"}, "did you mean fake_fez"),
        ({"backend": "fake_armonk"}, "needs 5"),
    ],
)
def test_options_that_do_not_fit_are_refused(options, cause):
    with pytest.raises(qq.InputError, match=cause):
        qq.run(**options)
