"""Tests of the order of one block's rounds. Each returns what it found, or None.

The null hypothesis is that rounds are independent, and identically distributed within a
setting. Each test raises a false alarm with probability at most ``exp(-level)``, by an
inequality that holds at any size. docs/health-tests.md derives them.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import rel_entr

from qndm_qrng._common import Bytes, Floats, Ints
from qndm_qrng.records.block import Block

_CHANNELS = ("beta", "D1")
_WINDOWS = (512, 1024)  # SP 800-90B's sizes for non-binary and binary sources.
_LAGS = (1, 2, 3)
_DRIFT_PARTS = 8


@dataclass(frozen=True)
class PreparedBlock:
    """A block, prepared once for all the tests.

    Attributes:
        taken: The rounds in the order taken.
        grouped: The rounds one setting after another.
        counts: Rounds by ``[setting, symbol, d1]``.
        ceilings: By ``[channel, setting]``, the most that a working device gives any outcome.
    """

    taken: Block
    grouped: Block
    counts: Ints
    ceilings: Floats

    @property
    def orders(self) -> list[Block]:
        return [self.taken] if self.taken is self.grouped else [self.taken, self.grouped]

    @property
    def edges(self) -> Ints:
        return np.append(0, self.counts.sum(axis=(1, 2)).cumsum())

    def top_frequencies(self, channel: int) -> Floats:
        counts = self.counts.sum(axis=2 - channel)
        return np.asarray(counts.max(axis=1) / counts.sum(axis=1).clip(1))

    def by_setting(self, channel: int) -> Iterator[tuple[int, Bytes, float]]:
        """Each setting's values, and their top frequency, up to that of a working device."""
        values, edges = _channel(self.grouped, channel), self.edges
        chances = np.minimum(self.top_frequencies(channel), self.ceilings[channel])
        for setting, chance in enumerate(chances.tolist()):
            if 0 < chance < 1:
                yield setting, values[edges[setting] : edges[setting + 1]], chance


def _channel(block: Block, channel: int) -> Bytes:
    return np.asarray(block.outcomes & 1 if channel else block.outcomes >> 1, np.uint8)


def _place(setting: int) -> str:
    return f"at l = {setting // 2}, basis {'XY'[setting % 2]}"


def too_many(hits: int, trials: int, chance: float, level: float) -> bool:
    """Whether Chernoff's bound makes this many hits less likely than ``exp(-level)``."""
    share = hits / trials
    divergence = rel_entr(share, chance) + rel_entr(1 - share, 1 - chance)
    return bool(share > chance and trials * divergence > level)


def _surprise(excess: Floats, variance: Floats) -> Floats:
    """Bernstein's bound on a sum of hypergeometric counts, as minus the log of one tail."""
    return np.asarray(excess**2 / (2 * variance + 2 * abs(excess) / 3 + 1e-300))


def _with_pooled_row(excess: Floats, variance: Floats) -> Floats:
    """The surprise by setting, and in a last row for all together, which sees a shared fault."""
    return _surprise(*(np.vstack([x, x.sum(axis=0, keepdims=True)]) for x in (excess, variance)))


def _hypergeometric(marked: Floats, drawn: Floats, total: Floats) -> tuple[Floats, Floats]:
    mean = marked * drawn / total.clip(1)
    return mean, mean * (total - marked) * (total - drawn) / (total * (total - 1)).clip(1)


def repetition_count(prepared: PreparedBlock, level: float) -> str | None:
    """SP 800-90B, 4.4.1: one value many times in a row."""
    # Two channels, two orders, and two bounds on the chance, at each position.
    level += math.log(8 * len(prepared.taken))
    for channel, name in enumerate(_CHANNELS):
        for setting, values, chance in prepared.by_setting(channel):
            cutoff = 1 + math.ceil(level / -math.log(chance))
            if cutoff <= len(values) and has_run(values, cutoff):
                return f"{name} kept one value for {cutoff} rounds or more {_place(setting)}"
        if len(prepared.orders) > 1 and _unlikeliest_run(prepared, channel) > level:
            return f"{name} kept one value for too long across settings"
    return None


def has_run(values: Bytes, length: int) -> bool:
    return b"\x01" * (length - 1) in (values[1:] == values[:-1]).tobytes()


def _unlikeliest_run(prepared: PreparedBlock, channel: int) -> float:
    """Minus the log of a bound on its chance, with each round weighed by its own setting."""
    values = _channel(prepared.taken, channel)
    repeats = np.append(False, values[1:] == values[:-1])
    starts = np.flatnonzero(~repeats)
    weights = -np.log(
        np.clip([prepared.top_frequencies(channel), prepared.ceilings[channel]], 1e-9, 1)
    )
    return float(
        np.add.reduceat(weights[:, prepared.taken.settings] * repeats, starts, axis=1).max()
    )


def adaptive_proportion(prepared: PreparedBlock, level: float) -> str | None:
    """SP 800-90B, 4.4.2: the first value of a window too often within it."""
    level += math.log(4 * max(len(prepared.taken) / min(_WINDOWS), 1))
    for channel, (name, size) in enumerate(zip(_CHANNELS, _WINDOWS, strict=True)):
        for setting, values, chance in prepared.by_setting(channel):
            windows = values[: len(values) // size * size].reshape(-1, size)
            most = int((windows == windows[:, :1]).sum(axis=1, dtype=np.uint16).max(initial=1))
            if too_many(most - 1, size - 1, chance, level):
                return f"{name} took one value in {most} of {size} rounds {_place(setting)}"
    return None


def serial_dependence(prepared: PreparedBlock, level: float) -> str | None:
    """An outcome that depends on one shortly before it, in either detector.

    The pairs of rounds at one lag split into two sets in which no round occurs twice. Given a
    set's earlier rounds, each cell of a setting's table of pairs is hypergeometric.
    """
    settings, symbols, _ = prepared.counts.shape
    cells = 2 * symbols
    level += math.log(2 * len(prepared.orders) * len(_LAGS))
    # Columns that pick out each symbol, then each value of D1.
    pick = np.hstack([np.eye(symbols).repeat(2, axis=0), np.tile(np.eye(2), (symbols, 1))])
    for block in prepared.orders:
        later = block.settings.astype(np.int32) * (2 * cells**2) + block.outcomes
        earlier = block.outcomes.astype(np.int32) * cells
        for lag in (lag for lag in _LAGS if lag < len(block)):
            keys = later[lag:] + earlier[:-lag]
            keys += _pair_sets(len(keys), lag, cells**2)
            pairs = np.bincount(keys, minlength=settings * 2 * cells**2)
            pairs = pairs.reshape(settings, 2, cells, cells).astype(float)
            mean, variance = _hypergeometric(
                pick.T @ pairs.sum(axis=3, keepdims=True),
                pairs.sum(axis=2, keepdims=True) @ pick,
                pairs.sum(axis=(2, 3), keepdims=True),
            )
            surprise = _with_pooled_row(pick.T @ pairs @ pick - mean, variance)
            if surprise.max() > level + math.log(surprise.size):
                setting, _, first, second = np.unravel_index(surprise.argmax(), surprise.shape)
                cause, effect = (_CHANNELS[int(column >= symbols)] for column in (first, second))
                place = "" if setting == settings else f" {_place(int(setting))}"
                return f"{effect} depends on {cause} of {lag} round{'s' * (lag > 1)} before{place}"
    return None


@lru_cache(maxsize=2 * len(_LAGS))
def _pair_sets(pairs: int, lag: int, offset: int) -> Ints:
    return (np.arange(pairs) // lag % 2 * offset).astype(np.int16)


def drift(prepared: PreparedBlock, level: float) -> str | None:
    """An outcome that is commoner in one stretch of a setting than in the rest of it."""
    settings, symbols, _ = prepared.counts.shape
    edges = prepared.edges
    sizes = np.diff(np.outer(np.diff(edges), np.arange(_DRIFT_PARTS + 1)) // _DRIFT_PARTS)
    keys = (np.arange(sizes.size) * 2 * symbols).repeat(sizes.ravel()) + prepared.grouped.outcomes
    joint = np.bincount(keys, minlength=sizes.size * 2 * symbols).reshape(*sizes.shape, symbols, 2)
    parts = np.concatenate([joint.sum(axis=3), joint.sum(axis=2)], axis=2).astype(float)
    starts, stops = np.triu_indices(_DRIFT_PARTS)
    places = np.arange(_DRIFT_PARTS)
    stretches = ((starts[:, None] <= places) & (places <= stops[:, None])).astype(float)
    mean, variance = _hypergeometric(
        parts.sum(axis=1, keepdims=True),
        (sizes @ stretches.T)[..., None],
        sizes.sum(axis=1)[:, None, None].astype(float),
    )
    excess = stretches @ parts - mean
    surprise = _with_pooled_row(excess, variance)
    if surprise.max() <= level + math.log(2 * surprise.size):
        return None
    setting, _, column = np.unravel_index(surprise.argmax(), surprise.shape)
    place = "within the settings" if setting == settings else _place(int(setting))
    return f"the frequencies of {_CHANNELS[int(column >= symbols)]} change over time {place}"
