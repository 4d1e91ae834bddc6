"""Which noise a run has, among a user's model, a backend's and a calibration, and its name."""

from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2, StatevectorSampler
from qiskit.providers import BackendV2
from qiskit_aer.backends.aerbackend import AerBackend
from qiskit_aer.noise import NoiseModel

from qndm_qrng.circuits.calibration import has_errors
from qndm_qrng.sampling import backends, chip, own_sampler, user_noise
from qndm_qrng.sampling.noise import Simulation


def choose_noise(
    backend: BackendV2 | None, given: NoiseModel | None
) -> tuple[BackendV2 | None, NoiseModel | None, bool]:
    """The device to compile for, the noise model, and whether a calibration gives the noise.

    The device is None for an Aer simulator in which all qubits are connected.
    """
    carried = user_noise.carried_by(backend)
    noise = given or carried
    if backend is None or (isinstance(backend, AerBackend) and not chip.links_of(backend)):
        return None, noise, False
    if carried and user_noise.is_just_the_calibration(carried, backend):
        return backend, None, True
    if noise is not None or isinstance(backend, AerBackend):
        return backend, noise, False
    return backend, None, has_errors(backend.target)


def noise_kind(noise: NoiseModel | None, circuit: QuantumCircuit) -> str:
    """What a certificate calls a user's noise model."""
    return "custom" if noise is not None and user_noise.reaches(noise, circuit) else "none"


def simulations(compiled: chip.Compiled, noise: NoiseModel | None) -> list[Simulation]:
    """One for each copy. Without noise the copies are alike, and one serves them all."""
    if noise is None:
        return [Simulation.of(compiled.circuits[0])]
    # Off a chip, copies take the simulator's qubits in turn.
    width = 0 if compiled.links else compiled.circuits[0].num_qubits
    return [
        Simulation.of(circuit, noise, shift=index * width)
        for index, circuit in enumerate(compiled.circuits)
    ]


def own_noise_kind(
    sampler: BaseSamplerV2, setup: own_sampler.Setup, circuit: QuantumCircuit
) -> str | None:
    """What a certificate calls the noise of a user's sampler. None if it is unknown."""
    if setup.noise is not None:
        return noise_kind(setup.noise, circuit)
    if isinstance(sampler, StatevectorSampler) or isinstance(setup.backend, AerBackend):
        return "none"
    if backends.is_simulator(setup.backend):
        return "device" if has_errors(setup.backend.target) else "none"
    return None
