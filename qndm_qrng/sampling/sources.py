"""Sources of shots: Aer shot by shot, Aer's exact probabilities, or any Qiskit sampler."""

import hashlib
import math
import secrets
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit_aer.backends.aerbackend import AerBackend
from qiskit_aer.noise import NoiseModel

from qndm_qrng import _defaults
from qndm_qrng._common import Bytes, Ints, checked_seed, show, whole_number
from qndm_qrng.circuits.calibration import summed_error
from qndm_qrng.circuits.protocol import empty_circuit
from qndm_qrng.errors import BackendError, InputError, QndmError
from qndm_qrng.records.block import Block
from qndm_qrng.records.origin import Origin
from qndm_qrng.sampling import backends, capacity, chip, noise_choice, own_sampler, user_noise
from qndm_qrng.sampling.apparatus import Apparatus, RoundFunction
from qndm_qrng.sampling.noise import Simulation, check_fits_memory
from qndm_qrng.sampling.reading import decode
from qndm_qrng.sampling.shot_order import as_taken
from qndm_qrng.sampling.simulators import aer_fast, aer_shots, each_alone
from qndm_qrng.schedules import schedule_named
from qndm_qrng.schedules.base import DrawnSchedule, Schedule
from qndm_qrng.theory.design import Design

SamplerLike: TypeAlias = str | BaseSamplerV2
# Like a `Sample`, with one array for each call to the sampler, in the order of the calls.
DrawCalls = Callable[[int, np.random.SeedSequence, Ints], list[Bytes]]


@dataclass(frozen=True)
class Sampling:
    """How a user wants shots to be made. The fields are arguments of `run`."""

    backend: backends.BackendLike = _defaults.BACKEND
    sampler: SamplerLike = _defaults.SAMPLER
    noise: NoiseModel | None = None
    seed: int | None = None
    schedule: str = _defaults.SCHEDULE
    max_shots: int | None = None
    apparatus: RoundFunction | None = None
    batch: int | None = None

    def __post_init__(self) -> None:
        if self.batch is not None and self.apparatus is None:
            raise InputError("batch applies only to an apparatus")

    def simulation_seed(self) -> int:
        """The user's seed, or a fresh one at each call."""
        if (seed := checked_seed(self.seed)) is None:
            return secrets.randbits(128)
        if not isinstance(self.sampler, str):
            raise InputError(
                "seed repeats the built-in simulations; it cannot seed your own sampler"
            )
        return seed

    def open_apparatus(self, design: Design, lambdas: int, copies: int | str) -> Apparatus:
        given = {
            "backend": not backends.names_aer(self.backend),
            "sampler": self.sampler != _defaults.SAMPLER,
            "noise": self.noise is not None,
            "seed": self.seed is not None,
            "copies": copies != 1,
            "max_shots": self.max_shots is not None,
        }
        if names := [name for name, is_given in given.items() if is_given]:
            raise InputError(
                f"{' and '.join(names)} cannot go with apparatus, which performs the rounds "
                "in place of any backend, at settings that no seed repeats"
            )
        return Apparatus(self.apparatus, design, lambdas, schedule_named(self.schedule), self.batch)

    def refuse_simulation(self) -> None:
        if self.max_shots is not None:
            raise InputError("max_shots applies only to a sampler of your own")
        if self.sampler != _defaults.SAMPLER or self.noise is not None or self.seed is not None:
            raise InputError("a seed, a noise model and the sampler fast apply only to simulations")


def refuse_random_schedule(schedule: str, who: str) -> None:
    if schedule_named(schedule).is_drawn:
        raise InputError(
            f"{who} gets all the settings before the first shot and runs each many times, so "
            f"the device could know them; a {schedule} schedule needs a built-in simulator, "
            "apparatus= in Python, or a CSV file from an apparatus that draws each round's "
            "setting. For a device that you trust, use the trust model hardware and the fixed "
            "schedule"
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
    def schedule(self) -> Schedule:
        return schedule_named(self.origin.drawn_schedule or "fixed")

    def block(self, shots: int, seed: int, index: int) -> Block:
        """Block ``index`` of the run with this seed, with ``shots`` rounds for each lambda."""
        copies, block_seed = self.origin.copy_count, self._block_seed(shots, seed, index)
        if isinstance(self.schedule, DrawnSchedule):
            settings, outcomes = self.schedule.simulate(
                self.lambdas, shots * self.lambdas // copies, block_seed, self._one_call
            )
            return Block(settings.repeat(copies), outcomes.ravel())
        shots_per_setting = math.ceil(shots / (2 * copies))
        calls = self._calls(shots_per_setting, block_seed, np.arange(2 * self.lambdas))
        return self._in_order_taken(calls, shots)

    def _block_seed(self, shots: int, seed: int, index: int) -> np.random.SeedSequence:
        """Runs that share a seed but differ in anything else must not share random numbers.

        So the seed is keyed with a description of the block. Seeded bits depend on its spelling.
        """
        design, origin = self.design, self.origin
        # A closed design has no entries for channels. Adding 0 turns -0.0 into 0.0.
        arrays = (design.initial_state, *design.unitaries, *(design.channels or ()))
        matrices = [None if m is None else (m.round(9) + 0).tolist() for m in arrays]
        device = [origin.backend, origin.sampler, self.noise_fingerprint]
        if origin.copy_count > 1 or self.schedule.is_drawn:
            device.append(repr([origin.copy_count, self.schedule.is_drawn]))
        if origin.drawn_schedule not in {None, "random"}:
            device.append(origin.drawn_schedule)
        label = repr([index, shots, self.lambdas, matrices, design.a, design.A, design.M, device])
        return np.random.SeedSequence(seed, spawn_key=list(hashlib.sha256(label.encode()).digest()))

    def _in_order_taken(self, calls: list[Bytes], shots: int) -> Block:
        """Call after call, each in the order that its sampler is taken to have."""
        if self.origin.sorted_by_setting:
            return Block.from_grid(np.concatenate(calls, axis=1), shots)
        on_ibm = self.origin.simulated is False
        parts, missing = [], shots
        for grid in calls:
            # With an odd number of rounds, the last call has one too many.
            rounds = min(grid.size // self.lambdas, missing)
            parts.append(as_taken(grid, rounds, on_ibm=on_ibm))
            missing -= rounds
        return Block.joined(parts)

    def _one_call(self, shots: int, seed: np.random.SeedSequence, settings: Ints) -> Bytes:
        (grid,) = self._calls(shots, seed, settings)
        return grid

    def _calls(self, shots: int, seed: np.random.SeedSequence, settings: Ints) -> list[Bytes]:
        try:
            return [decode(self.design, codes) for codes in self.draw(shots, seed, settings)]
        except (QndmError, MemoryError):
            raise
        except Exception as error:  # A sampler may raise anything.
            raise BackendError(f"sampling on {self.origin.backend} failed: {error}") from error


def open_source(
    design: Design, lambdas: int, sampling: Sampling, request: chip.CircuitRequest | None = None
) -> Source:
    if sampling.noise is not None and not isinstance(sampling.noise, NoiseModel):
        raise InputError(f"noise must be an Aer NoiseModel, not {show(sampling.noise)}")
    request = request or chip.CircuitRequest()
    if isinstance(sampling.sampler, BaseSamplerV2):
        return _open_own_sampler(design, lambdas, sampling, request)
    return _open_simulator(design, lambdas, sampling, request)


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
        compiled = replace(compiled, circuits=[noisy for _ in compiled.circuits])
    return compiled


def _open_simulator(
    design: Design, lambdas: int, sampling: Sampling, request: chip.CircuitRequest
) -> Source:
    backend = backends.find_backend(sampling.backend)
    _check_simulator(sampling, backend)
    device, noise, calibrated = noise_choice.choose_noise(backend, sampling.noise)
    check_fits_memory(empty_circuit(design).num_qubits, noisy=calibrated or noise is not None)
    compiled = _compile(design, device, noise, request)
    circuit = compiled.whole

    if device is not None and calibrated:
        noise_kind, error = "device", round(summed_error(circuit, device.target), 6)
        simulations = [Simulation.on_device(each, device) for each in compiled.circuits]
    else:
        noise_kind, error = noise_choice.noise_kind(noise, circuit), None
        simulations = noise_choice.simulations(compiled, noise)

    name = "aer" if device is None else device.name
    drawn = sampling.schedule if schedule_named(sampling.schedule).is_drawn else None
    origin = Origin(True, name, sampling.sampler, noise_kind, drawn_schedule=drawn)
    origin = compiled.describe(origin)
    draw = _draw_from(simulations, sampling.sampler, lambdas, origin.copy_count)
    fingerprint = None if noise is None else user_noise.fingerprint(noise)
    return Source(design, lambdas, circuit, origin, draw, fingerprint, error)


def _check_simulator(sampling: Sampling, backend: BackendV2 | None) -> None:
    if sampling.sampler not in _defaults.SAMPLERS:
        raise InputError(
            f"sampler must be shots, fast or a BaseSamplerV2, not {show(sampling.sampler)}"
        )
    if sampling.max_shots is not None:
        raise InputError("max_shots applies only to a sampler of your own")
    if backend is None:
        return
    if not backends.is_simulator(backend):
        raise InputError(
            f"{backend.name} is no simulator known here; pass its provider's sampler too, or "
            "sampler=BackendSamplerV2(backend=backend)"
        )
    is_plain_aer = isinstance(backend, AerBackend) and user_noise.carried_by(backend) is None
    if sampling.noise is not None and not is_plain_aer:
        raise InputError(f"{backend.name} brings its own noise; a noise model goes with aer")


def _draw_from(simulations: list[Simulation], sampler: str, lambdas: int, copies: int) -> DrawCalls:
    make_draw = aer_shots if sampler == "shots" else aer_fast
    draws = [make_draw(simulation, lambdas) for simulation in simulations]
    if len(draws) == 1:
        draws = [draws[0] for _ in range(copies)]
    draw_copies = each_alone(draws)

    def draw(shots: int, seed: np.random.SeedSequence, settings: Ints) -> list[Bytes]:
        return [draw_copies(shots, seed, settings)]

    return draw


def _open_own_sampler(
    design: Design, lambdas: int, sampling: Sampling, request: chip.CircuitRequest
) -> Source:
    refuse_random_schedule(sampling.schedule, "your own sampler")
    sampler, named = sampling.sampler, backends.find_backend(sampling.backend)
    if sampling.noise is not None:
        raise InputError("noise cannot be added to your own sampler; give it to the sampler")
    setup = own_sampler.inspect(sampler, named)
    if request.compiled is None:  # Otherwise the run has opened this sampler once already.
        own_sampler.warn_if_unprotected(sampler, setup)
    compiled = _compile(design, setup.device, setup.noise, request)
    circuit = compiled.whole

    name = getattr(setup.backend or named, "name", None)
    noise_kind = noise_choice.own_noise_kind(sampler, setup, circuit)
    origin = compiled.describe(Origin(setup.simulated, name, type(sampler).__name__, noise_kind))
    capacity.check_copies_fit(sampler, setup.backend, circuit, origin.copy_count)
    max_shots = sampling.max_shots
    if max_shots is not None:
        max_shots = whole_number("max_shots", max_shots, 1, 10**10)
    # A failure on IBM's service may have been paid for.
    capped = own_sampler.CappedSampler(sampler, max_shots, may_retry=setup.simulated is not False)

    def draw(shots: int, _seed: np.random.SeedSequence, _settings: Ints) -> list[Bytes]:
        # The schedule is fixed, so all the settings are asked for.
        return capped.sample(circuit, lambdas, shots, origin.copy_count)

    return Source(design, lambdas, circuit, origin, draw)
