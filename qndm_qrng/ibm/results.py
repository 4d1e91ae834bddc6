"""From a finished job to blocks of shots, in the order in which IBM took them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qndm_qrng._common import Bytes, log
from qndm_qrng.records.block import Block, Settings


@dataclass(frozen=True)
class Chunk:
    """So many settings that IBM ran together, between two times in ISO 8601."""

    start: str
    stop: str
    settings: int


def read_chunks(result: Any) -> list[Chunk]:
    """In the order reported. There are none if IBM did not say."""
    spans = getattr(result.metadata.get("executor"), "chunk_timing", None) or []
    return [
        Chunk(span.start.isoformat(), span.stop.isoformat(), sum(p.size for p in span.parts))
        for span in spans
    ]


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
        edges = np.cumsum([chunk.settings for chunk in chunks[:-1]], dtype=int)
        groups = np.split(all_settings, edges)
        by_start = sorted(range(len(chunks)), key=lambda index: chunks[index].start)
        return [groups[index] for index in by_start]
    if any(chunk.settings != settings for chunk in chunks):
        log.warning("IBM's chunks do not add up to the job, so it is taken as one chunk")
    return [all_settings]


def by_setting(grid: Bytes, sizes: Sequence[int]) -> Iterator[Block]:
    """The same shots, with each block sorted by setting."""
    lambdas = len(grid) // 2
    parts = np.split(grid, np.cumsum(sizes[:-1], dtype=int) // len(grid), axis=1)
    return (Block.from_grid(part, part.size // lambdas) for part in parts)
