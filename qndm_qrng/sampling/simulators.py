"""The built-in samplers: Aer shot by shot, or NumPy on Aer's exact probabilities.

Their outcomes are ``2 code + d1``, as measured.
"""

import numpy as np
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel

from qndm_qrng._common import Bytes, Floats, Ints, log
from qndm_qrng.circuits.protocol import setting_values
from qndm_qrng.errors import BackendError
from qndm_qrng.sampling.aer_sampler import QuickSampler
from qndm_qrng.sampling.noise import Simulation
from qndm_qrng.sampling.reading import read_result
from qndm_qrng.sampling.user_noise import at_measurement
from qndm_qrng.schedules.base import Sample


def each_alone(draws: list[Sample]) -> Sample:
    """No simulator holds a whole chip, so each copy is sampled with a seed of its own."""
    if len(draws) == 1:
        return draws[0]
    log.warning("each of the %d copies is simulated alone, which leaves out crosstalk", len(draws))

    def draw(shots: int, seed: np.random.SeedSequence, settings: Ints) -> Bytes:
        seeded = zip(draws, seed.spawn(len(draws)), strict=True)
        by_copy = [draw_one(shots, own_seed, settings) for draw_one, own_seed in seeded]
        return np.concatenate(by_copy, axis=2)

    return draw


def aer_shots(simulation: Simulation, lambdas: int) -> Sample:
    circuit = simulation.gates.copy()
    circuit.measure(simulation.measured, circuit.clbits)

    def draw(shots: int, seed: np.random.SeedSequence, settings: Ints) -> Bytes:
        # A sampler repeats itself on every call, and unseeded it starts from only 32 bits.
        fresh = int(seed.generate_state(1, np.uint64)[0]) >> 2
        sampler = QuickSampler(seed=fresh, options={"backend_options": simulation.options})
        pub = (circuit, setting_values(circuit, lambdas)[settings])
        return read_result(sampler.run([pub], shots=shots).result()[0], len(settings) // 2, shots)

    return draw


def exact_probabilities(simulation: Simulation, lambdas: int) -> Floats:
    """The chance of each ``2 code + d1``, by ``[setting, outcome]``, with all the noise.

    Aer gives the chances p before readout. With R the Kronecker product of the measured qubits'
    readout matrices, each by ``[true, read]``, the result is ``p @ R``.
    """
    circuit, noise = simulation.gates.copy(), simulation.noise or NoiseModel()
    confusion: Floats = np.eye(1)
    for qubit in simulation.measured:
        before, readout = at_measurement(noise, qubit)
        if before:
            circuit.append(before.to_quantumchannel().to_instruction(), [qubit])
        confusion = np.kron(readout.probabilities if readout else np.eye(2), confusion)
    circuit.save_probabilities(simulation.measured)
    binds = dict(zip(circuit.parameters, setting_values(circuit, lambdas).T, strict=True))
    job = AerSimulator(**simulation.options).run(circuit, parameter_binds=[binds], shots=1)
    result = job.result()
    if not result.success:
        raise BackendError(f"Aer failed: {result.status}")
    ideal = np.array([result.data(setting)["probabilities"] for setting in range(2 * lambdas)])
    return np.asarray(ideal.clip(0) @ confusion)


def aer_fast(simulation: Simulation, lambdas: int) -> Sample:
    """Draws by inverting each setting's cumulative distribution F.

    With u uniform on 0..2^32 - 1, the outcome is the number of edges ``round(2^32 F(k))`` that
    are at most u. The last edge, 2^32, is left out. ``edges`` is by ``[k, setting, 1]``.
    """
    cumulative = exact_probabilities(simulation, lambdas).cumsum(axis=1)
    # On a grid of 2^-32, an outcome that is impossible up to rounding never occurs.
    edges = np.rint(cumulative[:, :-1] / cumulative[:, -1:] * 2**32).T[..., None]
    # An edge can be 2^32, which 32 bits do not hold. So u >= edge is tested as u > edge - 1. An
    # edge at 0 wraps round to one that no u passes, and is counted beforehand.
    just_below = ((edges - 1) % 2**32).astype(np.uint32)
    edges_at_zero = (edges == 0).sum(axis=0, dtype=np.uint8)

    def draw(shots: int, seed: np.random.SeedSequence, settings: Ints) -> Bytes:
        uniform = np.random.default_rng(seed).integers(
            2**32, size=(len(settings), shots), dtype=np.uint32
        )
        codes: Bytes = edges_at_zero[settings].repeat(shots, axis=1)
        for below in just_below[:, settings]:
            codes += (uniform > below).view(np.uint8)
        return codes[..., None]

    return draw
