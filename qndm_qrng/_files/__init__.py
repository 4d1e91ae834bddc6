"""Reading users' text files, and writing files so that a crash leaves none half-written."""

import codecs
import errno
import functools
import json
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from qndm_qrng.errors import InputError

PARTIAL = ".partial"
# How network and virtual-machine shares say that they lack a call.
UNSUPPORTED = {errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOLCK}

# Files that this process is writing, under names that are not yet their own.
_drafts: set[Path] = set()

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def detect_encoding(head: bytes) -> str:
    """The encoding of a file that starts with ``head``.

    Every legacy code page is read as Windows-1252. They agree on ASCII, which holds all
    that the formats here give a meaning to.
    """
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    if head.count(0) > len(head) // 4:
        # In UTF-16 every ASCII character has a zero byte, which comes second if little-endian.
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def read_limited(path: Path, limit: int, what: str) -> bytes:
    """The bytes of a file, refused unread beyond ``limit``."""
    try:
        with path.open("rb") as file:
            # Python sets aside all that is asked for. A pipe has no size.
            size = os.fstat(file.fileno()).st_size
            expected = min(size, limit) if size > 0 else limit
            data = file.read(expected + 1)
    except OSError as error:
        raise InputError(f"cannot read {what} {path}: {error.strerror}") from error
    if len(data) > limit:
        raise InputError(f"{what} {path} is larger than the limit of {limit:,} bytes")
    return data


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Give the path to errors that have none, as those of reading and writing do not."""
    try:
        yield
    except OSError as error:
        if error.errno is not None and error.filename is None:
            error.filename = str(path)
        raise


@contextmanager
def _if_supported(*also: int) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in {*UNSUPPORTED, *also}:
            raise


def remove_drafts() -> None:
    """For a process that is about to end without unwinding."""
    for draft in list(_drafts):
        with suppress(OSError):
            draft.unlink()


@contextmanager
def drafting(draft: Path) -> Iterator[None]:
    """Remove ``draft`` at the end, unless it has been renamed by then."""
    _drafts.add(draft)
    try:
        yield
    finally:
        with suppress(FileNotFoundError, NotADirectoryError):
            draft.unlink()
        _drafts.discard(draft)


def creator(*, private: bool) -> Callable[[str, int], int]:
    """An ``opener`` for a new file."""
    return functools.partial(os.open, mode=0o600 if private else 0o666)


def sync_file(file: BinaryIO) -> None:
    file.flush()
    with _if_supported():
        os.fsync(file.fileno())


def sync_folder(path: Path) -> None:
    """A new name survives a power cut only once its folder is synced."""
    if os.name != "posix":
        return
    with naming(path), _if_supported(errno.EACCES, errno.EPERM, errno.EBADF):
        folder = os.open(path, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


@contextmanager
def atomic_writer(path: Path, *, private: bool = True) -> Iterator[BinaryIO]:
    """A file of a run folder that appears at ``path`` whole and synced, or not at all.

    The draft's name is fixed, so that the next writer clears away one that a crash left. That is
    safe only under the folder's lock. Anywhere else, use `user_files`.
    """
    partial = path.with_name(path.name + PARTIAL)
    partial.unlink(missing_ok=True)
    with drafting(partial):
        with naming(path), open(partial, "xb", opener=creator(private=private)) as file:
            yield file
            sync_file(file)
        partial.replace(path)
    sync_folder(path.parent)


def write_atomic(path: Path, data: bytes, *, private: bool = True) -> None:
    with atomic_writer(path, private=private) as file:
        file.write(data)


def write_json(path: Path, value: object, *, private: bool = True) -> None:
    text = json.dumps(value, indent=1, allow_nan=False) + "\n"
    write_atomic(path, text.encode(), private=private)
