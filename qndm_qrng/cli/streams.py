"""Standard streams that may be closed, broken or merged, and the file that may replace them."""

import io
import os
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from typing import BinaryIO, TextIO

from qndm_qrng._files import atomic_writer
from qndm_qrng.errors import InputError


class _Messages(io.TextIOBase):
    """Standard error. A message that cannot be written is dropped, and changes nothing else."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        if self._stream is not None:
            try:
                self._stream.write(text)
                self._stream.flush()
            except (OSError, ValueError):
                silence(self._stream)
        return len(text)

    def isatty(self) -> bool:
        return self._stream is not None and self._stream.isatty()

    def fileno(self) -> int:
        return super().fileno() if self._stream is None else self._stream.fileno()


class _Closed(io.TextIOBase):
    """Standard output with nobody to read it, which is what a closed pipe is too."""

    def write(self, text: str) -> int:
        return len(text)

    @property
    def buffer(self) -> BinaryIO:
        raise BrokenPipeError


def silence(stream: TextIO) -> None:
    """Python would complain again when it flushes a broken stream at exit."""
    with suppress(OSError, ValueError), open(os.devnull, "wb") as nowhere:  # noqa: PTH123
        os.dup2(nowhere.fileno(), stream.fileno())


@contextmanager
def forgiving() -> Iterator[None]:
    # Otherwise the next file to be opened takes a closed stream's number, and its messages.
    while (spare := os.open(os.devnull, os.O_RDWR)) <= 2:
        pass
    os.close(spare)
    with redirect_stderr(_Messages(sys.stderr)), redirect_stdout(sys.stdout or _Closed()):
        yield


def _merged() -> bool:
    try:
        out, err = (os.fstat(stream.fileno()) for stream in (sys.stdout, sys.stderr))
    except (OSError, ValueError):
        return False
    return bool(out.st_ino) and os.path.samestat(out, err) and not stat.S_ISCHR(out.st_mode)


@contextmanager
def data_output(path: Path | None, *, is_text: bool) -> Iterator[BinaryIO]:
    """A new private file that appears whole or not at all, or else standard output."""
    if path is not None:
        if os.path.lexists(path):
            raise InputError(f"{path} already exists; choose another with --out")
        with atomic_writer(path) as file:
            yield file
        return
    if not is_text and sys.stdout.isatty():
        raise InputError("raw bytes would garble this terminal; use --out, or another --format")
    if not is_text and _merged():
        raise InputError("messages would land among the bytes; use --out, or leave out 2>&1")
    yield sys.stdout.buffer
