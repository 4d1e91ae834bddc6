"""Drawing that does not depend on the user's Matplotlib backend or settings, nor change them."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_lock = threading.RLock()  # Matplotlib's settings belong to the whole process.


@contextmanager
def default_style(*, pyplot: bool = False) -> Iterator[None]:
    """Matplotlib's default settings. Pass ``pyplot`` if the drawing gets its figure from pyplot."""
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
        if pyplot:
            # The first figure starts the backend, and a notebook's backend then changes settings
            # to show plots. Inside the style's context, those changes would be undone on leaving.
            import matplotlib.pyplot

            matplotlib.pyplot.close(matplotlib.pyplot.figure())
        with matplotlib.style.context("default"):
            yield
