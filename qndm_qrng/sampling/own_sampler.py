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
from qndm_qrng.sampling import backends, user_noise
from qndm_qrng.sampling.chip import links_of
from qndm_qrng.sampling.reading import sample

_FEWEST_SHOTS = 64  # In a call. With fewer, honest shots can come out sorted.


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
    options = getattr(sampler, "options", None)
    if getattr(getattr(options, "twirling", None), "enable_measure", False):
        raise InputError(
            "measurement twirling mixes pseudo-random flips into the bits; turn it off"
        )
    if getattr(getattr(options, "simulator", None), "layer_noise_model", None):
        log.warning("layer_noise_model has no effect: the circuit has no boxed layers")
    used = getattr(sampler, "backend", None)
    used = used() if callable(used) else used
    if isinstance(sampler, AerSampler):
        used = sampler._backend  # noqa: SLF001 - from_backend keeps it nowhere else
    simulated = None
    if isinstance(sampler, StatevectorSampler) or backends.is_simulator(used):
        simulated = True
    elif backends.is_remote(used):
        simulated = backends.is_made_up(used)
    elif backends.is_simulator(named):
        simulated = True
    per_run = (getattr(options, "run_options", None) or {}).get("noise_model")
    noise = per_run or user_noise.carried_by(used)
    if noise and not isinstance(sampler, BackendSamplerV2) and not isinstance(used, AerBackend):
        log.warning("this sampler may ignore its backend's noise model; BackendSamplerV2 does not")
        noise = None
    given = (getattr(options, "backend_options", None) or {}).get("noise_model")
    if given is not None and given is not noise:
        log.warning("the noise model in backend_options has no effect: Aer runs with another")
    elsewhere = used is not None or isinstance(sampler, StatevectorSampler)
    if named is not None and named is not used and elsewhere and backends.is_simulator(named):
        same_chip = named.name in getattr(used, "name", "")
        carried = user_noise.carried_by(named)
        if carried is not noise if carried else has_errors(named.target) and not same_chip:
            log.warning("the noise of %s has no effect: the sampler does not run on it", named.name)
    used = used if isinstance(used, BackendV2) else None
    free = isinstance(sampler, AerSampler) and not links_of(used)
    return Setup(used, named or (None if free else used), simulated, noise)


class Caller:
    """Takes any number of shots, in calls of ``most`` at most. It lowers that when told to."""

    def __init__(self, sampler: BaseSamplerV2, most: int | None, *, may_retry: bool) -> None:
        if isinstance(sampler, StatevectorSampler) and isinstance(sampler.seed, numbers.Integral):
            # With an integer it would give every setting the same random stream.
            sampler = StatevectorSampler(seed=np.random.default_rng(int(sampler.seed)))
        self._sampler, self._most, self._may_retry = sampler, most, may_retry and most is None

    def __call__(
        self, circuit: QuantumCircuit, lambdas: int, shots: int, copies: int
    ) -> list[Bytes]:
        """The outcomes of each call, by ``[setting, shot, copy]``."""
        calls = []
        while shots:
            size = min(shots, self._most or shots)
            try:
                calls.append(sample(self._sampler, circuit, lambdas, size, copies))
            except (QndmError, MemoryError):
                raise
            except Exception as error:  # A sampler may raise anything.
                if "shot" not in str(error).lower():
                    raise
                if not self._may_retry or size < 2 * _FEWEST_SHOTS:
                    raise BackendError(
                        f"sampling failed: {error}; if the sampler caps its shots, pass max_shots"
                    ) from error
                self._most = size // 2
                log.warning("the sampler refused %d shots, so it gets %d a call", size, self._most)
            else:
                _require_order(calls[-1])
                shots -= size
        return calls


def _require_order(codes: Bytes) -> None:
    """Shots made up from counts have all equal outcomes side by side, or are all zero."""
    shots = codes[..., 0]
    changes = (shots[:, 1:] != shots[:, :-1]).sum(axis=1)
    if shots.shape[1] >= _FEWEST_SHOTS and all(
        change < len(np.unique(row)) for change, row in zip(changes, shots, strict=True)
    ):
        raise BackendError(
            "the sampler gave no per-shot data, only zeros or sorted counts. Bits come from the "
            "order of the shots, so use a backend that supports memory=True"
        )
