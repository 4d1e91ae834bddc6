"""Drawing that does not depend on the user's Matplotlib backend or settings, nor change them."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_lock = threading.RLock()  # Matplotlib's settings belong to the whole process.


@contextmanager
def default_style() -> Iterator[None]:
    with _lock:
        # Importing Matplotlib fails if this names a backend that is not installed.
        chosen = None if "matplotlib" in sys.modules else os.environ.pop("MPLBACKEND", None)
        try:
            import matplotlib.style
        finally:
            if chosen is not None:
                os.environ["MPLBACKEND"] = chosen
        if chosen:
            with suppress(ValueError):
                matplotlib.rcParams["backend"] = chosen
        with matplotlib.style.context("default"):
            yield
