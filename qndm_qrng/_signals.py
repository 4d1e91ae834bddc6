"""Leaving no unfinished file when another program ends this one."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

from qndm_qrng._files import remove_drafts

_ENDINGS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


@contextmanager
def tidy_endings(last_words: Callable[[], None] = lambda: None) -> Iterator[None]:
    """A signal that is handled or ignored already, as under nohup, is left alone."""
    owner = os.getpid()

    def tidy_and_end(number: int, frame: FrameType | None) -> None:
        """End at once and by the same signal, which is what its sender waits for."""
        try:
            if os.getpid() == owner:  # A forked child inherits the handler, but not the files.
                remove_drafts()
                last_words()
        finally:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)
            os._exit(128 + number)  # The first process of a container is spared its own signals.

    taken = []
    if threading.current_thread() is threading.main_thread():
        taken = [number for number in _ENDINGS if signal.getsignal(number) == signal.SIG_DFL]
    for number in taken:
        signal.signal(number, tidy_and_end)
    try:
        yield
    finally:
        for number in taken:
            if signal.getsignal(number) is tidy_and_end:  # A driver may have set its own since.
                signal.signal(number, signal.SIG_DFL)
