"""An endless supply of bytes, sampled and certified as they are needed."""

import itertools
import json
import os
import zlib
from collections.abc import Callable, Iterator

from qndm_qrng import _defaults
from qndm_qrng._common import Json, StrPath, log
from qndm_qrng._parallel import map_ahead
from qndm_qrng.analysis.budgets import split_epsilon
from qndm_qrng.analysis.certifier import Certifier, Verdict
from qndm_qrng.analysis.forecast import ideal_rate
from qndm_qrng.analysis.health.monitor import share_of
from qndm_qrng.analysis.trust.base import TrustModel
from qndm_qrng.analysis.witness import shots_needed
from qndm_qrng.errors import BackendError, InputError, NotCertifiedError
from qndm_qrng.extraction.extractor import Extractor, make_seed
from qndm_qrng.pipeline.ledger import IN_ANOTHER_PROCESS
from qndm_qrng.records.block import BLOCK_ROUNDS, Block
from qndm_qrng.records.certificate import Certificate
from qndm_qrng.records.plan import Plan
from qndm_qrng.records.schema import to_json
from qndm_qrng.sampling.sources import Source
from qndm_qrng.theory.design import Design
from qndm_qrng.theory.evolution import expected_witness

# Planning: a device that keeps half its negativity should fail a stream once in 1e9.
_KEPT_NEGATIVITY = 0.5
_MISS = 1e-9
# Enough for the health tests to have power.
_LEAST_SHOTS = 250
_MOST_ROUNDS = 30_000_000


class StreamSeeds:
    """The extractor for each run of a stream.

    The output is linear in the seed, so a source that remembers its beta and hears the output
    can solve for the seed. If the source is distrusted, each run therefore gets a seed of its own.
    A user's ``file`` is used for every run.
    """

    def __init__(
        self,
        design: Design,
        block_rounds: int,
        file: StrPath | None,
        simulation_seed: int | None,
        *,
        fresh_for_each_run: bool,
    ) -> None:
        self._design, self._block_rounds = design, block_rounds
        self._simulation_seed = simulation_seed
        self._shared: Extractor | None = None
        if file is not None or not fresh_for_each_run:
            self._shared = Extractor(design, make_seed(design, block_rounds, file, simulation_seed))

    def extractor_for(self, index: int) -> Extractor:
        if self._shared is not None:
            return self._shared
        seed = make_seed(self._design, self._block_rounds, None, self._simulation_seed, index)
        return Extractor(self._design, seed)


class LiveSupply:
    """An endless series of certified blocks. Block k gets ``1 / (k (k + 1))`` of epsilon."""

    def __init__(
        self,
        source: Source,
        certifier: Certifier,
        simulation_seed: int,
        seeds: StreamSeeds,
        on_certificate: Callable[[Json], object] | None,
    ) -> None:
        self._source, self._certifier = source, certifier
        self._simulation_seed = simulation_seed
        self._seeds = seeds
        self._first_rounds = _rounds_that_pay(certifier.model, source.copies)
        self._kept: list[bytes] = []
        self._on_certificate = on_certificate or self._keep
        self._owner = os.getpid()
        if (rounds := self._plan(0).shots * source.lambdas) > 10 * BLOCK_ROUNDS:
            log.warning("the negativity is small, so each block takes %s rounds", f"{rounds:,}")
        self._indices = itertools.count()
        self._blocks: Iterator[tuple[Certificate, bytes]] | None = None
        self._refused: Certificate | None = None
        self._failure: BaseException | None = None

    def _keep(self, certificate: Json) -> None:
        self._kept.append(zlib.compress(json.dumps(certificate).encode(), 1))

    def certificates(self) -> list[Json]:
        return [json.loads(zlib.decompress(packed)) for packed in self._kept]

    def left(self) -> None:
        return None

    def _plan(self, index: int) -> Plan:
        """Small at first, so that a few bytes come quickly, and then doubling to a full block."""
        design, lambdas = self._source.design, self._source.lambdas
        copies = self._source.copies
        shots = min(self._first_rounds << min(index, 8), BLOCK_ROUNDS) // lambdas // 2 * 2
        if (value := expected_witness(design) * _KEPT_NEGATIVITY) < 0:
            share = share_of(index)
            threshold = split_epsilon(self._certifier.model, share).witness / copies
            shots = max(
                shots, copies * shots_needed(design, lambdas, value, threshold, _MISS * share)
            )
        if index == 0 and shots * lambdas > _MOST_ROUNDS:
            raise InputError(
                f"the negativity of {design.name} is too small for a stream: a block would "
                f"need more than {_MOST_ROUNDS:,} rounds; use run"
            )
        return Plan(design, lambdas, max(shots, _LEAST_SHOTS), copies)

    def _judge(self, index: int) -> tuple[int, list[Block], Verdict]:
        plan = self._plan(index)
        blocks = [
            self._source.block(plan.block_shots(part), self._simulation_seed, index << 16 | part)
            for part in range(plan.block_count)
        ]
        verdict = self._certifier.certify(blocks, len(blocks), share_of(index))
        if not verdict.certificate.certified:
            self._refused = self._refused or verdict.certificate
        return index, blocks, verdict

    def _extract(self, judged: tuple[int, list[Block], Verdict]) -> tuple[Certificate, bytes]:
        index, blocks, (certificate, lengths) = judged
        return certificate, b"".join(map(self._seeds.extractor_for(index), blocks, lengths))

    def _all_blocks(self) -> Iterator[tuple[Certificate, bytes]]:
        """Work ahead only for a consumer that proved hungry, and never with a user's sampler."""
        indices = self._indices
        built_in = self._source.origin.sampler in _defaults.SAMPLERS
        on_demand = itertools.islice(indices, 2 if built_in else None)
        if self._refused:  # It was judged ahead of its turn, just before an interruption.
            yield self._refused, b""
        yield from map(self._extract, map(self._judge, on_demand))
        yield from map_ahead(self._extract, map(self._judge, indices), 2)

    def take(self, least: int, wanted: int) -> bytes:
        if os.getpid() != self._owner:
            raise InputError(IN_ANOTHER_PROCESS)
        if self._failure is not None:
            # Trying until a block passes would spend the witness's epsilon again and again.
            kind = (
                NotCertifiedError if isinstance(self._failure, NotCertifiedError) else BackendError
            )
            raise kind(f"this generator has stopped: {self._failure!s:.500}")
        try:
            self._blocks = self._blocks or self._all_blocks()
            certificate, bits = next(self._blocks)
            self._on_certificate(to_json(certificate))
            certificate.require_certified()
        except KeyboardInterrupt:
            # Blocks under way are dropped. Their numbers, and shares of epsilon, stay spent.
            self._blocks = None
            raise
        except BaseException as error:
            self._failure = error
            raise
        return bits


def _rounds_that_pay(model: TrustModel, copies: int) -> int:
    """The size of a stream's first run: one that should earn half the rate of a full block."""

    def rate(rounds: int) -> float:
        shots = max(rounds // model.lambdas, _LEAST_SHOTS)
        return ideal_rate(Plan(model.design, model.lambdas, shots, copies), model, share_of(0))

    rounds, full_rate = model.least_stream_rounds, rate(BLOCK_ROUNDS)
    while rounds < BLOCK_ROUNDS and rate(rounds) < full_rate / 2:
        rounds *= 2
    return rounds
