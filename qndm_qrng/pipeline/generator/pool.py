"""A supply's bytes, cut to size."""

import os
import threading
import weakref

from qndm_qrng.errors import ExhaustedError
from qndm_qrng.pipeline.generator.stream import LiveSupply
from qndm_qrng.pipeline.ledger import RunSupply

Supply = LiveSupply | RunSupply

_MOST_RESERVED = 4096


class Pool:
    """Hands out each byte of a supply once, to any number of threads."""

    def __init__(self, supply: Supply) -> None:
        self.supply = supply
        self.forget()
        _pools.add(self)

    def forget(self) -> None:
        self._lock = threading.Lock()
        self._buffer = bytearray()
        self._handed_out = 0

    def left(self) -> int | None:
        stock = self.supply.left()
        return None if stock is None else stock + len(self._buffer)

    def require(self, size: int, purpose: str) -> None:
        """Refuse, before any byte is spent, a request that a finished run could not complete."""
        if size <= len(self._buffer):
            return
        left = self.left()
        if left is not None and size > left:
            if isinstance(self.supply, RunSupply):
                self.supply.require_unclaimed()
            raise ExhaustedError(
                f"{size:,} bytes are needed {purpose}, and the run has {left:,} left"
            )

    def read(self, size: int) -> bytes:
        """Exactly ``size`` bytes. If the supply fails, what it gave stays for the next read."""
        with self._lock:
            while len(self._buffer) < size:
                missing = size - len(self._buffer)
                # What is reserved of a run but not used is lost, so reserving starts small.
                wanted = max(missing, min(self._handed_out, _MOST_RESERVED))
                self._buffer += self.supply.take(missing, wanted)
            return self._cut(size)

    def read_words(self, most: int, width: int) -> bytes:
        """From one to ``most`` words of ``width`` bytes: those at hand, with nothing reserved."""
        with self._lock:
            while len(self._buffer) < width:
                held = len(self._buffer)
                left = self.left()
                words = most if left is None else max(1, min(most, left // width))
                self._buffer += self.supply.take(width - held, words * width - held)
            return self._cut(min(most, len(self._buffer) // width) * width)

    def _cut(self, size: int) -> bytes:
        data = bytes(self._buffer[:size])
        del self._buffer[:size]
        self._handed_out += size
        return data


_pools: "weakref.WeakSet[Pool]" = weakref.WeakSet()


def _forget_in_child() -> None:
    """The parent keeps the bytes that were buffered when it forked."""
    for pool in _pools:
        pool.forget()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_in_child)
