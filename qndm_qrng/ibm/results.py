"""From a finished job to blocks of shots, in the order in which IBM took them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np

from qndm_qrng._common import Bytes, Settings, log
from qndm_qrng.records.block import Block
from qndm_qrng.sampling import backends

Range = tuple[int, int, int]


@dataclass(frozen=True)
class Chunk:
    """So many settings that IBM ran together, between two times in ISO 8601.

    ``ranges`` says which, each by start, stop and step. It is empty if IBM did not say.
    """

    start: str
    stop: str
    settings: int
    ranges: tuple[Range, ...] = ()


def read_reply(reply: str) -> tuple[Any, list[Chunk]]:
    """The sampler's result in a raw reply, and its chunks in the order reported, if any.

    IBM's decoders raise errors of many kinds.
    """
    result: Any = reply
    for decoder in backends.ibm_module(".decoders.defaults").DEFAULT_DECODERS["executor"]:
        if decoder.is_applicable(result):
            result = decoder.decode(result)
    spans = getattr(result.metadata.get("executor"), "chunk_timing", None) or []
    # The decoders drop the ranges.
    raw_spans = msgspec.json.decode(reply)["metadata"]["chunk_timing"] if spans else []
    chunks = []
    for span, raw in zip(spans, raw_spans, strict=True):
        ranges = [part["element_range"] for part in raw["parts"] if part.get("element_range")]
        chunks.append(
            Chunk(
                span.start.isoformat(),
                span.stop.isoformat(),
                sum(part.size for part in span.parts),
                msgspec.convert(ranges, tuple[Range, ...]),
            )
        )
    return result[0], chunks


def in_order(grid: Bytes, chunks: Sequence[Chunk], sizes: Sequence[int]) -> Iterator[Block]:
    """Blocks of so many rounds, from outcomes by ``[setting, shot, copy]``.

    Within a chunk IBM runs the first shot of each setting, then the second, and so on.
    """
    settings, shots, copies = grid.shape
    groups = _settings_by_chunk(settings, chunks)
    order = np.concatenate([np.tile(group.repeat(copies), shots) for group in groups])
    outcomes = np.concatenate([grid[group].swapaxes(0, 1).ravel() for group in groups])
    edges = np.cumsum(sizes[:-1], dtype=int)
    return map(Block, np.split(order, edges), np.split(outcomes, edges))


def _settings_by_chunk(settings: int, chunks: Sequence[Chunk]) -> list[Settings]:
    """The settings that ran together, earliest group first."""
    all_settings = np.arange(settings, dtype=np.uint16)
    if sum(chunk.settings for chunk in chunks) == settings:
        if any(chunk.ranges for chunk in chunks):
            groups = [_in_ranges(all_settings, chunk.ranges) for chunk in chunks]
        else:
            edges = np.cumsum([chunk.settings for chunk in chunks[:-1]], dtype=int)
            groups = np.split(all_settings, edges)
        # Ranges that overlap would store some shots twice.
        if np.array_equal(np.sort(np.concatenate(groups)), all_settings):
            by_start = sorted(range(len(chunks)), key=lambda index: chunks[index].start)
            return [groups[index] for index in by_start]
    if any(chunk.settings != settings for chunk in chunks):
        log.warning("IBM's chunks do not add up to the job, so it is taken as one chunk")
    return [all_settings]


def _in_ranges(settings: Settings, ranges: Sequence[Range]) -> Settings:
    return np.concatenate([settings[:0], *(settings[slice(*each)] for each in ranges)])


def by_setting(grid: Bytes, sizes: Sequence[int]) -> Iterator[Block]:
    """The same shots, with each block sorted by setting."""
    lambdas = len(grid) // 2
    parts = np.split(grid, np.cumsum(sizes[:-1], dtype=int) // len(grid), axis=1)
    return (Block.from_grid(part, part.size // lambdas) for part in parts)
