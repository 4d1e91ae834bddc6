"""Sources of shots: Aer shot by shot, Aer's exact probabilities, or any Qiskit sampler."""

import hashlib
import secrets
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2, SamplerPubResult, StatevectorSampler
from qiskit.providers import BackendV2
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_aer.primitives import SamplerV2 as AerSampler

from qndm_qrng import _defaults
from qndm_qrng._common import Bytes, Floats, checked_seed, log, one_of, show
from qndm_qrng.circuits.packing import register_names
from qndm_qrng.circuits.protocol import setting_values
from qndm_qrng.errors import BackendError, InputError, QndmError
from qndm_qrng.records.batch import Batch, symbol_of_code
from qndm_qrng.records.origin import Origin
from qndm_qrng.sampling import backends, chip
from qndm_qrng.sampling.aer_sampler import QuickSampler
from qndm_qrng.sampling.noise import Simulation, compile_for_noise, fingerprint
from qndm_qrng.theory.design import Design

SamplerLike: TypeAlias = str | BaseSamplerV2
# From shots per setting and a seed, to ``2 code + d1`` by ``[setting, shot, copy]``.
_Draw = Callable[[int, np.random.SeedSequence], Bytes]


@dataclass(frozen=True)
class Sampling:
    """How a user wants shots to be made. The fields are arguments of `run`."""

    backend: backends.BackendLike = _defaults.BACKEND
    sampler: SamplerLike = _defaults.SAMPLER
    noise: NoiseModel | None = None
    seed: int | None = None
    schedule: str = _defaults.SCHEDULE

    def stream(self) -> int:
        """The seed of the simulation: the user's, or a fresh one."""
        if (seed := checked_seed(self.seed)) is None:
            return secrets.randbits(128)
        if not isinstance(self.sampler, str):
            raise InputError(
                "seed repeats the built-in simulations; it cannot seed your own sampler"
            )
        return seed

    def refuse_simulation(self) -> None:
        if self.sampler != _defaults.SAMPLER or self.noise is not None or self.seed is not None:
            raise InputError("a seed, a noise model and the sampler fast apply only to simulations")


def refuse_random_schedule(schedule: str, who: str) -> None:
    if schedule == "random":
        raise InputError(
            f"{who} gets all the settings before the first shot and runs each many times, so "
            "the device could know them; a random schedule needs a built-in simulator, or a "
            "CSV file from an apparatus that draws each round's setting"
        )


@dataclass(frozen=True)
class Source:
    """A compiled circuit, and a way to sample all its settings."""

    design: Design
    lambdas: int
    circuit: QuantumCircuit
    origin: Origin
    draw: _Draw
    noise_fingerprint: str | None = None

    @property
    def copies(self) -> int:
        return len(self.origin.layout)

    def batch(self, shots: int, seed: int, index: int) -> Batch:
        """Batch ``index`` of the run with this seed, with ``shots`` rounds for each lambda."""
        # Runs that differ in anything but the seed must not share a random stream either.
        design = self.design
        matrices = [(m.round(9) + 0).tolist() for m in (design.initial_state, *design.unitaries)]
        device = [self.origin.backend, self.origin.sampler, self.noise_fingerprint]
        extras = [self.copies, self.origin.random_schedule]
        device += [] if extras == [1, False] else [repr(extras)]
        label = repr([index, shots, self.lambdas, matrices, design.a, design.A, design.M, device])
        sequence = np.random.SeedSequence(
            seed, spawn_key=list(hashlib.sha256(label.encode()).digest())
        )
        if self.origin.random_schedule:
            return self._in_random_order(shots * self.lambdas // self.copies, sequence)
        batch = Batch.from_grid(self._outcomes(-(-shots // (2 * self.copies)), sequence), shots)
        on_ibm = self.origin.simulated is False and not self.origin.sorted_by_setting
        return batch.interleaved(self.copies) if on_ibm else batch

    def _outcomes(self, shots: int, seed: np.random.SeedSequence) -> Bytes:
        try:
            return decode(self.design, self.draw(shots, seed))
        except (QndmError, MemoryError):
            raise
        except Exception as error:  # A sampler may raise anything.
            raise BackendError(f"sampling on {self.origin.backend} failed: {error}") from error

    def _in_random_order(self, shots: int, seed: np.random.SeedSequence) -> Batch:
        """A simulator has no memory, so each shot may take the next outcome of its setting."""
        choosing, measuring = seed.spawn(2)
        settings = np.random.default_rng(choosing).integers(
            2 * self.lambdas, size=shots, dtype="u2"
        )
        grid = self._outcomes(int(np.bincount(settings).max()), measuring)
        order = np.argsort(settings, kind="stable")
        turns = np.empty(shots, dtype=np.intp)
        turns[order] = np.arange(shots) - np.searchsorted(settings[order], settings[order])
        return Batch(settings.repeat(self.copies), grid[settings, turns].ravel())


def decode(design: Design, codes: Bytes) -> Bytes:
    """From ``2 code + d1``, as measured, to ``2 symbol + d1``."""
    table = (2 * symbol_of_code(design)[:, None] + np.arange(2, dtype=np.uint8)).tobytes()
    return np.frombuffer(codes.tobytes().translate(table.ljust(256)), np.uint8).reshape(codes.shape)


def read_result(result: SamplerPubResult, lambdas: int, shots: int, copies: int = 1) -> Bytes:
    """``2 code + d1`` by ``[setting, shot, copy]``. Registers are read by name, not by position."""
    codes = []
    for d1_name, beta_name in register_names(copies):
        d1, beta = result.data[d1_name].array, result.data[beta_name].array
        if not d1.shape == beta.shape == (2 * lambdas, shots, 1):
            raise BackendError(
                f"the sampler returned shots in the shape {beta.shape[:-1]}, "
                f"not {(2 * lambdas, shots)}"
            )
        codes.append(2 * (beta & 2 ** result.data[beta_name].num_bits - 1) + (d1 & 1))
    return np.concatenate(codes, axis=2)


def open_source(
    design: Design, lambdas: int, sampling: Sampling, wish: chip.Wish | None = None
) -> Source:
    sampler, noise, wish = sampling.sampler, sampling.noise, wish or chip.Wish()
    if noise is not None and not isinstance(noise, NoiseModel):
        raise InputError(f"noise must be an Aer NoiseModel, not {show(noise)}")
    device = backends.find_backend(sampling.backend)
    if isinstance(sampler, BaseSamplerV2):
        if noise is not None:
            raise InputError("noise cannot be added to your own sampler; give it to the sampler")
        refuse_random_schedule(sampling.schedule, "your own sampler")
        return _own_source(design, lambdas, device, sampler, wish)
    sampler = one_of("sampler", sampler, _defaults.SAMPLERS)
    if isinstance(device, AerSimulator) and device.coupling_map is None:
        noise, device = noise or device.options.noise_model, None
    if device is None:
        compiled = chip.compile_copies(design, None, wish)
        if noise:
            noisy = compile_for_noise(design, noise, wish.guarded)
            compiled = replace(compiled, circuits=[noisy] * len(compiled.circuits))
        simulations = [Simulation.of(compiled.circuits[0], noise)]
        kind = "custom" if noise else "none"
    elif noise is not None:
        raise InputError(f"{device.name} brings its own noise; a noise model goes with aer")
    elif not backends.is_simulator(device):
        raise InputError(f"{device.name} is no simulator; pass its BaseSamplerV2 as sampler")
    else:
        compiled = chip.compile_copies(design, device, wish)
        simulations, kind = [Simulation.on_device(c, device) for c in compiled.circuits], "device"
    origin = compiled.describe(
        Origin(True, "aer" if device is None else device.name, sampler, kind)
    )
    origin = replace(origin, random_schedule=sampling.schedule == "random")
    draws = [(_aer_shots if sampler == "shots" else _aer_fast)(s, lambdas) for s in simulations]
    draw = _each_alone(draws * (len(compiled.circuits) // len(draws)))
    return Source(
        design, lambdas, compiled.whole, origin, draw, fingerprint(noise) if noise else None
    )


def _each_alone(draws: list[_Draw]) -> _Draw:
    """No simulator holds a whole chip, so each copy is sampled with a random stream of its own."""
    if len(draws) == 1:
        return draws[0]
    log.warning("each of the %d copies is simulated alone, which leaves out crosstalk", len(draws))

    def draw(shots: int, seed: np.random.SeedSequence) -> Bytes:
        streams = zip(draws, seed.spawn(len(draws)), strict=True)
        return np.concatenate([own(shots, stream) for own, stream in streams], axis=2)

    return draw


def _sample(
    sampler: BaseSamplerV2, circuit: QuantumCircuit, lambdas: int, shots: int, copies: int = 1
) -> Bytes:
    pub = (circuit, setting_values(circuit, lambdas))
    return read_result(sampler.run([pub], shots=shots).result()[0], lambdas, shots, copies)


def _aer_shots(simulation: Simulation, lambdas: int) -> _Draw:
    circuit = simulation.gates.copy()
    circuit.measure(simulation.measured, circuit.clbits)

    def draw(shots: int, seed: np.random.SeedSequence) -> Bytes:
        # A sampler repeats itself on every call, and unseeded it starts from only 32 bits.
        fresh = int(seed.generate_state(1, np.uint64)[0]) >> 2
        sampler = QuickSampler(seed=fresh, options={"backend_options": simulation.options})
        return _sample(sampler, circuit, lambdas, shots)

    return draw


def exact_probabilities(simulation: Simulation, lambdas: int) -> Floats:
    """The chance of each ``2 code + d1``, by setting, with all the noise that shots would see."""
    circuit, noise = simulation.gates.copy(), simulation.noise or NoiseModel()
    confusion: Floats = np.eye(1)
    for qubit in simulation.measured:
        # Aer has no public way to ask what it would apply at a measurement.
        local = noise._local_quantum_errors.get("measure", {}).get((qubit,))
        if before := local or noise._default_quantum_errors.get("measure"):
            circuit.append(before.to_quantumchannel().to_instruction(), [qubit])
        readout = noise._local_readout_errors.get((qubit,), noise._default_readout_error)
        confusion = np.kron(readout.probabilities if readout else np.eye(2), confusion)
    circuit.save_probabilities(simulation.measured)
    binds = dict(zip(circuit.parameters, setting_values(circuit, lambdas).T, strict=True))
    job = AerSimulator(**simulation.options).run(circuit, parameter_binds=[binds], shots=1)
    result = job.result()
    if not result.success:
        raise BackendError(f"Aer failed: {result.status}")
    ideal = np.array([result.data(setting)["probabilities"] for setting in range(2 * lambdas)])
    return np.asarray(ideal.clip(0) @ confusion)


def _aer_fast(simulation: Simulation, lambdas: int) -> _Draw:
    cumulative = exact_probabilities(simulation, lambdas).cumsum(axis=1)
    # On a grid of 2^-32, an outcome that is impossible up to rounding never occurs.
    edges = np.rint(cumulative[:, :-1] / cumulative[:, -1:] * 2**32).T[..., None]
    lasts, reachable = (edges - 1).clip(0).astype(np.uint32), edges > 0

    def draw(shots: int, seed: np.random.SeedSequence) -> Bytes:
        uniform = np.random.default_rng(seed).integers(
            2**32, size=(2 * lambdas, shots), dtype=np.uint32
        )
        codes = np.zeros(uniform.shape, dtype=np.uint8)
        for last, passable in zip(lasts, reachable, strict=True):
            codes += ((uniform > last) | ~passable).view(np.uint8)
        return codes[..., None]

    return draw


def _own_source(
    design: Design,
    lambdas: int,
    device: backends.BackendLike | None,
    sampler: BaseSamplerV2,
    wish: chip.Wish,
) -> Source:
    # The sampler decides where shots are made, whatever backend it was passed with.
    used = getattr(sampler, "backend", None)
    used = used() if callable(used) else used
    device = device or (used if isinstance(used, BackendV2) else None)
    simulated = None
    if isinstance(sampler, AerSampler | StatevectorSampler) or backends.is_simulator(used):
        simulated = True
    elif backends.is_remote(used):
        simulated = backends.is_made_up(used)
    elif backends.is_simulator(device):
        simulated = True
    if getattr(getattr(getattr(sampler, "options", None), "twirling", None), "enable_measure", 0):
        raise InputError(
            "measurement twirling mixes pseudo-random flips into the bits; turn it off"
        )
    if isinstance(sampler, StatevectorSampler) and isinstance(sampler.seed, int):
        # With an integer it would give every setting the same random stream.
        sampler = StatevectorSampler(seed=np.random.default_rng(sampler.seed))
    compiled = chip.compile_copies(design, device, wish)
    name, circuit = getattr(used or device, "name", None), compiled.whole
    origin = compiled.describe(Origin(simulated, name, type(sampler).__name__))

    def draw(shots: int, _: np.random.SeedSequence) -> Bytes:
        return _sample(sampler, circuit, lambdas, shots, len(compiled.circuits))

    return Source(design, lambdas, circuit, origin, draw)
