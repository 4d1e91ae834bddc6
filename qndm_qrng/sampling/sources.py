"""Sources of shots: Aer shot by shot, Aer's exact probabilities, or any Qiskit sampler."""

import hashlib
import secrets
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2, StatevectorSampler
from qiskit.providers import BackendV2
from qiskit_aer.backends.aerbackend import AerBackend
from qiskit_aer.noise import NoiseModel

from qndm_qrng import _defaults
from qndm_qrng._common import Bytes, checked_seed, show, whole_number
from qndm_qrng.circuits.calibration import has_errors, summed_error
from qndm_qrng.errors import BackendError, InputError, QndmError
from qndm_qrng.records.block import Block
from qndm_qrng.records.origin import Origin
from qndm_qrng.sampling import backends, chip, own_sampler, user_noise
from qndm_qrng.sampling.noise import Simulation
from qndm_qrng.sampling.reading import decode
from qndm_qrng.sampling.simulators import aer_fast, aer_shots, each_alone
from qndm_qrng.theory.design import Design

SamplerLike: TypeAlias = str | BaseSamplerV2
# Like `simulators.Draw`, with one array for each call to the sampler, in the order of the calls.
DrawCalls = Callable[[int, np.random.SeedSequence], list[Bytes]]


@dataclass(frozen=True)
class Sampling:
    """How a user wants shots to be made. The fields are arguments of `run`."""

    backend: backends.BackendLike = _defaults.BACKEND
    sampler: SamplerLike = _defaults.SAMPLER
    noise: NoiseModel | None = None
    seed: int | None = None
    schedule: str = _defaults.SCHEDULE
    max_shots: int | None = None

    def simulation_seed(self) -> int:
        """The user's seed, or a fresh one at each call."""
        if (seed := checked_seed(self.seed)) is None:
            return secrets.randbits(128)
        if not isinstance(self.sampler, str):
            raise InputError(
                "seed repeats the built-in simulations; it cannot seed your own sampler"
            )
        return seed

    def refuse_simulation(self) -> None:
        if self.max_shots is not None:
            raise InputError("max_shots applies only to a sampler of your own")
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
    draw: DrawCalls
    noise_fingerprint: str | None = None
    summed_error: float | None = None

    @property
    def copies(self) -> int:
        return self.origin.copy_count

    def block(self, shots: int, seed: int, index: int) -> Block:
        """Block ``index`` of the run with this seed, with ``shots`` rounds for each lambda."""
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
        return self._in_order_taken(self._calls(-(-shots // (2 * self.copies)), sequence), shots)

    def _in_order_taken(self, calls: list[Bytes], shots: int) -> Block:
        """Call after call. Within one, only IBM's devices do not finish each setting in turn."""
        if self.origin.sorted_by_setting:
            return Block.from_grid(np.concatenate(calls, axis=1), shots)
        on_ibm = self.origin.simulated is False
        parts, missing = [], shots
        for grid in calls:
            # With an odd number of rounds, the last call has one too many.
            rounds = min(grid.size // self.lambdas, missing)
            part = Block.from_grid(grid, rounds)
            parts.append(part.interleaved(self.copies) if on_ibm else part)
            missing -= rounds
        return Block.joined(parts)

    def _calls(self, shots: int, seed: np.random.SeedSequence) -> list[Bytes]:
        try:
            return [decode(self.design, codes) for codes in self.draw(shots, seed)]
        except (QndmError, MemoryError):
            raise
        except Exception as error:  # A sampler may raise anything.
            raise BackendError(f"sampling on {self.origin.backend} failed: {error}") from error

    def _in_random_order(self, shots: int, seed: np.random.SeedSequence) -> Block:
        """A simulator has no memory, so each shot may take the next outcome of its setting."""
        choosing, measuring = seed.spawn(2)
        settings = np.random.default_rng(choosing).integers(
            2 * self.lambdas, size=shots, dtype="u2"
        )
        (grid,) = self._calls(int(np.bincount(settings).max()), measuring)
        order = np.argsort(settings, kind="stable")
        turns = np.empty(shots, dtype=np.intp)
        turns[order] = np.arange(shots) - np.searchsorted(settings[order], settings[order])
        return Block(settings.repeat(self.copies), grid[settings, turns].ravel())


def open_source(
    design: Design, lambdas: int, sampling: Sampling, request: chip.CircuitRequest | None = None
) -> Source:
    if sampling.noise is not None and not isinstance(sampling.noise, NoiseModel):
        raise InputError(f"noise must be an Aer NoiseModel, not {show(sampling.noise)}")
    make = _own if isinstance(sampling.sampler, BaseSamplerV2) else _built_in
    return make(design, lambdas, sampling, request or chip.CircuitRequest())


def _compile(
    design: Design, device: BackendV2 | None, noise: NoiseModel | None, request: chip.CircuitRequest
) -> chip.Compiled:
    """For a simulator that takes any gate anywhere, the noise model chooses the gates."""
    if request.compiled is not None:
        if device is not None:
            for circuit in request.compiled.circuits:
                chip.check_fit(circuit, device)
        return request.compiled
    compiled = chip.compile_copies(design, device, request)
    if device is None and noise is not None:
        noisy = user_noise.compile_for_noise(design, noise, request.guarded)
        compiled = replace(compiled, circuits=[noisy] * len(compiled.circuits))
    return compiled


def _built_in(
    design: Design, lambdas: int, sampling: Sampling, request: chip.CircuitRequest
) -> Source:
    sampler, device = sampling.sampler, backends.find_backend(sampling.backend)
    if sampler not in _defaults.SAMPLERS:
        raise InputError(f"sampler must be shots, fast or a BaseSamplerV2, not {show(sampler)}")
    if sampling.max_shots is not None:
        raise InputError("max_shots applies only to a sampler of your own")
    if device is not None and not backends.is_simulator(device):
        raise InputError(
            f"{device.name} is no simulator known here; pass its provider's sampler too, or "
            "sampler=BackendSamplerV2(backend=backend)"
        )
    carried, is_aer = user_noise.carried_by(device), isinstance(device, AerBackend | None)
    if device is not None and sampling.noise is not None and (carried is not None or not is_aer):
        raise InputError(f"{device.name} brings its own noise; a noise model goes with aer")
    noise = sampling.noise or carried
    if is_aer and not chip.links_of(device):
        device = None
    calibrated = device is not None and not is_aer and noise is None and has_errors(device.target)
    if device is not None and carried and user_noise.is_just_the_calibration(carried, device):
        noise, calibrated = None, True
    compiled = _compile(design, device, noise, request)
    circuit, summed = compiled.whole, None
    if device is not None and calibrated:
        simulations, kind = [Simulation.on_device(c, device) for c in compiled.circuits], "device"
        summed = round(summed_error(circuit, device.target), 6)
    else:
        kind = "custom" if noise is not None and user_noise.reaches(noise, circuit) else "none"
        # Off a chip, copies take the simulator's qubits in turn. Without noise they are alike.
        width = 0 if compiled.links else compiled.circuits[0].num_qubits
        distinct = compiled.circuits[: None if noise else 1]
        simulations = [Simulation.of(c, noise, index * width) for index, c in enumerate(distinct)]
    origin = Origin(True, "aer" if device is None else device.name, sampler, kind)
    origin = replace(compiled.describe(origin), random_schedule=sampling.schedule == "random")
    draws = [(aer_shots if sampler == "shots" else aer_fast)(s, lambdas) for s in simulations]
    draw_copies = each_alone(draws * (len(compiled.circuits) // len(draws)))

    def draw(shots: int, seed: np.random.SeedSequence) -> list[Bytes]:
        return [draw_copies(shots, seed)]

    return Source(
        design, lambdas, circuit, origin, draw, noise and user_noise.fingerprint(noise), summed
    )


def _own(design: Design, lambdas: int, sampling: Sampling, request: chip.CircuitRequest) -> Source:
    sampler, named = sampling.sampler, backends.find_backend(sampling.backend)
    if sampling.noise is not None:
        raise InputError("noise cannot be added to your own sampler; give it to the sampler")
    refuse_random_schedule(sampling.schedule, "your own sampler")
    setup = own_sampler.inspect(sampler, named)
    compiled = _compile(design, setup.device, setup.noise, request)
    circuit, kind = compiled.whole, None
    if setup.noise is not None:
        kind = "custom" if user_noise.reaches(setup.noise, circuit) else "none"
    elif isinstance(sampler, StatevectorSampler) or isinstance(setup.backend, AerBackend):
        kind = "none"
    elif setup.backend is not None and backends.is_simulator(setup.backend):
        kind = "device" if has_errors(setup.backend.target) else "none"
    name = getattr(setup.backend or named, "name", None)
    origin = compiled.describe(Origin(setup.simulated, name, type(sampler).__name__, kind))
    most = sampling.max_shots
    most = most if most is None else whole_number("max_shots", most, 1, 10**10)
    # A failure on IBM's service may have been paid for.
    call = own_sampler.Caller(sampler, most, may_retry=setup.simulated is not False)

    def draw(shots: int, _: np.random.SeedSequence) -> list[Bytes]:
        return call(circuit, lambdas, shots, len(compiled.circuits))

    return Source(design, lambdas, circuit, origin, draw)
