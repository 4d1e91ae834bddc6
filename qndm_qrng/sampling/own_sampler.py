"""A user's own sampler: what it runs on, and calling it within its limit on shots."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BackendSamplerV2, BaseSamplerV2, StatevectorSampler
from qiskit.providers import BackendV2
from qiskit_aer.backends.aerbackend import AerBackend
from qiskit_aer.noise import NoiseModel
from qiskit_aer.primitives import SamplerV2 as AerSampler

from qndm_qrng._common import Bytes, log
from qndm_qrng.circuits.calibration import has_errors
from qndm_qrng.errors import BackendError, InputError, QndmError
from qndm_qrng.sampling import backends, capacity, shot_order, user_noise
from qndm_qrng.sampling.chip import links_of
from qndm_qrng.sampling.reading import sample


@dataclass(frozen=True)
class Setup:
    """What is known of the place where a sampler makes its shots.

    Attributes:
        backend: Its own backend, if it has one.
        device: What to compile for. None takes any gate anywhere.
        simulated: None if unknown.
        noise: The Aer noise model that it applies, if any.
    """

    backend: Any
    device: Any
    simulated: bool | None
    noise: NoiseModel | None


def inspect(sampler: BaseSamplerV2, named: BackendV2 | None) -> Setup:
    """The sampler decides where shots are made, whatever backend is ``named`` beside it."""
    _check_options(sampler)
    used = _backend_of(sampler)
    noise = _noise_applied(sampler, used)
    if named is not None and _ignores_noise_of(named, sampler, used, noise):
        log.warning("the noise of %s has no effect: the sampler does not run on it", named.name)
    backend = used if isinstance(used, BackendV2) else None
    takes_any_gate = isinstance(sampler, AerSampler) and not links_of(backend)
    device = named or (None if takes_any_gate else backend)
    return Setup(backend, device, _is_simulated(sampler, used, named), noise)


def warn_if_unprotected(sampler: BaseSamplerV2, setup: Setup) -> None:
    """Of any sampler that pays IBM, and of IBM's own on a fake, which is the rehearsal for that."""
    # IBM's client has several unrelated sampler classes, and need not be installed.
    modules = (kind.__module__ for kind in type(sampler).__mro__)
    is_ibms = any(module.startswith("qiskit_ibm_runtime.") for module in modules)
    if is_ibms or backends.is_remote(setup.backend):
        log.warning(
            "your own IBM Sampler is unprotected: on a real device there is no estimate, cap or "
            "quota check, a lost reply can be paid for twice, and a job is lost if this process "
            "stops. Use submit and collect, or pass only the backend"
        )


def _option(sampler: BaseSamplerV2, *path: str) -> Any:
    """The option at this path of attributes, or None. Each kind of sampler has its own."""
    found: Any = sampler
    for name in ("options", *path):
        found = getattr(found, name, None)
    return found


def _check_options(sampler: BaseSamplerV2) -> None:
    if _option(sampler, "twirling", "enable_measure"):
        raise InputError(shot_order.TWIRLING_REFUSAL)
    if _option(sampler, "simulator", "layer_noise_model"):
        log.warning("layer_noise_model has no effect: the circuit has no boxed layers")


def _backend_of(sampler: BaseSamplerV2) -> Any:
    if isinstance(sampler, AerSampler):
        return sampler._backend  # noqa: SLF001 - from_backend keeps it nowhere else
    backend = getattr(sampler, "backend", None)
    return backend() if callable(backend) else backend


def _is_simulated(sampler: BaseSamplerV2, used: Any, named: BackendV2 | None) -> bool | None:
    if isinstance(sampler, StatevectorSampler) or backends.is_simulator(used):
        return True
    if backends.is_remote(used):
        return backends.is_made_up(used)
    if backends.is_simulator(named):
        return True
    return None


def _noise_applied(sampler: BaseSamplerV2, used: Any) -> NoiseModel | None:
    """The noise model that the shots will see. Any other gets a warning."""
    per_run = (_option(sampler, "run_options") or {}).get("noise_model")
    noise = per_run or user_noise.carried_by(used)
    if noise and not isinstance(sampler, BackendSamplerV2) and not isinstance(used, AerBackend):
        log.warning("this sampler may ignore its backend's noise model; BackendSamplerV2 does not")
        noise = None
    given = (_option(sampler, "backend_options") or {}).get("noise_model")
    if given is not None and given is not noise:
        log.warning("the noise model in backend_options has no effect: Aer runs with another")
    return noise


def _ignores_noise_of(
    named: BackendV2, sampler: BaseSamplerV2, used: Any, applied: NoiseModel | None
) -> bool:
    """Whether ``named`` is a noisy simulator, while the sampler is known to run elsewhere."""
    place_is_known = used is not None or isinstance(sampler, StatevectorSampler)
    if named is used or not place_is_known or not backends.is_simulator(named):
        return False
    if carried := user_noise.carried_by(named):
        return carried is not applied
    same_chip = named.name in getattr(used, "name", "")
    return has_errors(named.target) and not same_chip


class CappedSampler:
    """Takes any number of shots, in calls of ``max_shots`` at most.

    If no cap is given and ``may_retry``, it finds one by halving each call that is refused.
    """

    def __init__(self, sampler: BaseSamplerV2, max_shots: int | None, *, may_retry: bool) -> None:
        if isinstance(sampler, StatevectorSampler) and isinstance(sampler.seed, numbers.Integral):
            # With an integer it would give every setting the same random numbers.
            sampler = StatevectorSampler(seed=np.random.default_rng(int(sampler.seed)))
        self._sampler, self._max_shots = sampler, max_shots
        self._may_retry = may_retry and max_shots is None

    def sample(self, circuit: QuantumCircuit, lambdas: int, shots: int, copies: int) -> list[Bytes]:
        """The outcomes of each call, by ``[setting, shot, copy]``."""
        calls = []
        while shots:
            size = min(shots, self._max_shots or shots)
            try:
                calls.append(sample(self._sampler, circuit, lambdas, size, copies))
            except QndmError:
                raise
            except MemoryError as error:
                if copies == 1:
                    raise
                raise BackendError(
                    f"your sampler ran out of memory with {copies} copies. {capacity.ADVICE}"
                ) from error
            except Exception as error:  # A sampler may raise anything.
                # Samplers declare no cap and share no exception for one, so only the words tell.
                if "shot" not in str(error).lower():
                    raise
                if not self._may_retry or size < 2 * shot_order.FEWEST_SHOTS:
                    raise BackendError(
                        f"sampling failed: {error}; if the sampler caps its shots, pass max_shots"
                    ) from error
                self._max_shots = size // 2
                log.warning(
                    "the sampler refused %d shots, so it gets %d a call", size, self._max_shots
                )
            else:
                shot_order.require_order(calls[-1])
                shots -= size
        return calls
