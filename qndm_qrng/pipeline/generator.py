"""Certified bits behind the interface of ``random.Random``, with NumPy arrays too."""

import math
import os
import random
import threading
import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING, NoReturn, Self

import numpy as np

from qndm_qrng import _defaults
from qndm_qrng._common import Floats, Ints, Json, StrPath, log, whole_number
from qndm_qrng.analysis.certifier import Certifier
from qndm_qrng.errors import InputError
from qndm_qrng.extraction import numbers
from qndm_qrng.pipeline.ledger import RunSupply
from qndm_qrng.pipeline.request import admit, checked_copies, chosen_trust, model_for
from qndm_qrng.pipeline.result import Result, open_run
from qndm_qrng.pipeline.stream import LiveSupply, StreamSeeds
from qndm_qrng.records.batch import BATCH_ROUNDS
from qndm_qrng.records.manifest import Options
from qndm_qrng.records.origin import Origin
from qndm_qrng.sampling.backends import BackendLike
from qndm_qrng.sampling.chip import Wish
from qndm_qrng.sampling.sources import SamplerLike, Sampling, open_source
from qndm_qrng.theory.design import check_lambdas
from qndm_qrng.theory.named import DesignLike, load_design

if TYPE_CHECKING:
    from qiskit_aer.noise import NoiseModel

Supply = LiveSupply | RunSupply
Shape = int | tuple[int, ...]

MAX_REQUEST = 2**33
_MOST_RESERVED = 4096


class _Pool:
    """A supply's bytes, cut to size under a lock."""

    def __init__(self, supply: Supply) -> None:
        self.supply = supply
        self.forget()
        _pools.add(self)

    def forget(self) -> None:
        self._lock, self._buffer, self._given = threading.Lock(), bytearray(), 0

    def left(self) -> int | None:
        stock = self.supply.left()
        return None if stock is None else stock + len(self._buffer)

    def read(self, size: int) -> bytes:
        with self._lock:
            while (missing := size - len(self._buffer)) > 0:
                # What is reserved of a run but not used is lost, so reserving starts small.
                wanted = max(missing, min(self._given, _MOST_RESERVED))
                self._buffer += self.supply.take(missing, wanted)
            data = bytes(self._buffer[:size])
            del self._buffer[:size]
            self._given += size
            return data


_pools: "weakref.WeakSet[_Pool]" = weakref.WeakSet()


def _forget_in_child() -> None:
    """The parent keeps the bytes that were buffered when it forked."""
    for pool in _pools:
        pool.forget()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_in_child)


class QuantumRandom(random.Random):
    """A ``random.Random`` that draws certified bits, and never the same bit twice.

    It samples and certifies blocks as they are needed, with ``epsilon`` covering all that it
    will ever give. A block that fails raises `NotCertifiedError` and stops it for good. After
    Ctrl-C it goes on with fresh blocks. Threads and copies share one stream. It has no state to
    seed, save or pickle.

    The arguments are those of `run`, and ``on_certificate``: a function that receives each
    block's certificate, in place of `certificates` keeping it.
    """

    def __init__(
        self,
        design: DesignLike = _defaults.DESIGN,
        *,
        lambdas: int = _defaults.LAMBDAS,
        backend: BackendLike = _defaults.BACKEND,
        sampler: SamplerLike = _defaults.SAMPLER,
        noise: "NoiseModel | None" = None,
        trust: str = _defaults.TRUST,
        epsilon: float = _defaults.EPSILON,
        eta: float = 0.0,
        seed: int | None = None,
        extractor_seed: StrPath | None = None,
        on_certificate: Callable[[Json], object] | None = None,
        copies: int | str = 1,
        schedule: str = _defaults.SCHEDULE,
        max_shots: int | None = None,
    ) -> None:
        design = load_design(design)
        lambdas = check_lambdas(design, lambdas)
        copies = checked_copies(copies)
        options = Options(chosen_trust(trust, copies), epsilon, eta, schedule)
        model = model_for(design, lambdas, options, copies)
        wish = Wish(copies, guarded=model.guards_coupling)
        sampling = Sampling(backend, sampler, noise, seed, schedule, max_shots)
        source, stream = open_source(design, lambdas, sampling, wish), sampling.stream()
        largest = BATCH_ROUNDS + 3 * lambdas * source.copies
        seeds = StreamSeeds(
            design,
            largest,
            extractor_seed,
            None if seed is None else stream,
            fresh_for_each_run=model.distrusts_source,
        )
        admit(model, source.origin, extractor_seed)
        supply = LiveSupply(source, Certifier(model, source.origin), stream, seeds, on_certificate)
        self._attach(supply, source.origin.simulated)

    @classmethod
    def from_run(cls, run: Result | StrPath) -> Self:
        """Draw from a finished run or its folder, and raise `ExhaustedError` when it is used up.

        A folder records what was drawn, so no other process or later day gets it again.
        """
        result = run if isinstance(run, Result) else open_run(run)
        generator = cls.__new__(cls)
        generator._attach(RunSupply(result), result.certificate["simulated"])  # noqa: SLF001
        return generator

    def _attach(self, supply: Supply, simulated: bool | None) -> None:
        self._pool, self._simulated = _Pool(supply), simulated
        if notice := Origin(simulated).notice:
            log.warning("%s", notice)

    @property
    def simulated(self) -> bool | None:
        """True if the output is pseudo-random, and None if the origin of the shots is unknown."""
        return self._simulated

    @property
    def certificates(self) -> list[Json]:
        """The certificate of each block drawn on so far, a failed one included."""
        return self._pool.supply.certificates()

    @property
    def bytes_left(self) -> int | None:
        """What a finished run can still give. None for a live sampler."""
        return self._pool.left()

    def randbytes(self, n: int) -> bytes:
        """``n`` bytes."""
        return self._pool.read(whole_number("the number of bytes", n, 0, MAX_REQUEST))

    def getrandbits(self, k: int, /) -> int:
        size = -(-whole_number("the number of bits", k, 0, MAX_REQUEST) // 8)
        return int.from_bytes(self._pool.read(size)) >> (8 * size - int(k))

    def random(self) -> float:
        return (int.from_bytes(self._pool.read(7)) >> 3) * 2.0**-53

    def integers(self, low: int, high: int, size: Shape) -> Ints:
        """An array of unbiased integers from ``low`` up to, but not including, ``high``."""
        low = whole_number("low", low, -(2**63), 2**63 - 1)
        high = whole_number("high", high, low + 1, 2**63)
        shape = _shape(size)
        offsets = numbers.integers_below(self._pool.read, high - low, math.prod(shape))
        return (offsets + np.uint64(low % 2**64)).astype(np.int64).reshape(shape)

    def floats(self, size: Shape) -> Floats:
        """An array of floats, uniform in [0, 1)."""
        shape = _shape(size)
        return numbers.unit_floats(self._pool.read, math.prod(shape)).reshape(shape)

    def gauss(self, mu: float = 0.0, sigma: float = 1.0) -> float:
        # The inherited method saves a value for the next call, which a fork would repeat.
        return self.normalvariate(mu, sigma)

    def _no_state(self, *args: object, **kwargs: object) -> NoReturn:
        raise NotImplementedError(
            "QuantumRandom has no state to seed, save or pickle: that would repeat its bits"
        )

    seed = getstate = setstate = __reduce__ = _no_state

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __repr__(self) -> str:
        origin = {True: "simulated, pseudo-random", None: "origin unknown", False: "hardware"}
        return f"<QuantumRandom: {origin[self._simulated]}>"


def _shape(size: Shape) -> tuple[int, ...]:
    axes = size if isinstance(size, tuple | list) else (size,)
    shape = tuple(whole_number("size", axis, 0, MAX_REQUEST) for axis in axes)
    if math.prod(shape) > MAX_REQUEST // 8:
        raise InputError(f"an array holds at most {MAX_REQUEST // 8:,} numbers")
    return shape
