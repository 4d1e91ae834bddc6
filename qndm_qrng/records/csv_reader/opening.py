"""From a file to lines of text: compression, encoding, and the limits on size."""

import bz2
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, TextIO, cast

from qndm_qrng._files import detect_encoding
from qndm_qrng.errors import InputError

MAX_BYTES = 10**9
MAX_LINE = 65_536
_MAX_XZ_MEMORY = 2**27  # Twice what xz -9 needs.
_HEAD_BYTES = 4096
_BATCH_CHARACTERS = 2**17

_XZ = b"\xfd7zXZ\x00"
_BZIP2 = re.compile(rb"BZh[1-9](1AY&SY|\x17)")
_GZIP = b"\x1f\x8b"

_SAVE_AS_CSV = "save the shots as CSV, plain or compressed with gzip, bzip2 or xz"
_LOAD_IN_PYTHON = "save it as CSV, or load it in Python and use ShotRecord.from_arrays"
# What other files begin with.
_ARCHIVES = {
    rb"(?s).{257}ustar[\x00 ]": "a tar archive",
    rb"7z\xbc\xaf": "a 7z archive",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard",
}
_BINARY_FILES = {
    rb"PK\x03\x04": "a workbook, a zip archive or NumPy's .npz",
    rb"\xd0\xcf\x11\xe0": "a workbook",
    rb"\x93NUMPY": "NumPy's .npy",
    rb"MATLAB \d\.\d MAT-file": "MATLAB's .mat",
    rb"\x89HDF": "HDF5",
    rb"PAR1\x15": "Parquet",
    rb"\x80[\x02-\x05]": "a pickle",
}
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")


@contextmanager
def open_text(path: Path) -> Iterator[TextIO]:
    """The file as text, unpacked if need be. Its content says how, and its name does not."""
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"it is larger than the limit of {MAX_BYTES:,} bytes")
    with path.open("rb") as file:
        if not file.seekable():
            raise InputError("it is a pipe; save the shots to a file first")
        try:
            with _unpacked(file) as content:
                encoding = _encoding(_head(content))
                if content is not file:
                    _check_unpacked_size(content)
                with io.TextIOWrapper(content, encoding, errors="replace") as text:
                    yield text
        except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
            if isinstance(error, OSError) and error.errno is not None:
                raise  # The system failed. An unpacker's complaint has no number.
            raise InputError(f"it is compressed, and cannot be unpacked: {error}") from error


def _head(file: BinaryIO) -> bytes:
    head = file.read(_HEAD_BYTES)
    file.seek(0)
    return head


def _unpacked(file: BinaryIO) -> BinaryIO:
    head = _head(file)
    if head.startswith(_GZIP):
        return cast(BinaryIO, gzip.open(file))
    if _BZIP2.match(head):
        return cast(BinaryIO, bz2.open(file))
    if head.startswith(_XZ):
        # An xz file states how much memory it wants, and lzma.open would grant any amount.
        lzma.LZMADecompressor(memlimit=_MAX_XZ_MEMORY).decompress(head, max_length=1)
        return cast(BinaryIO, lzma.open(file))
    return file


def _encoding(head: bytes) -> str:
    """The encoding of a text file. Any other file is refused by name."""
    for start, kind in _ARCHIVES.items():
        if re.match(start, head):
            raise InputError(f"it is {kind}; {_SAVE_AS_CSV}")
    for start, kind in _BINARY_FILES.items():
        if re.match(start, head):
            raise InputError(f"it is a binary file ({kind}); {_LOAD_IN_PYTHON}")
    encoding = detect_encoding(head)
    text = head.decode(encoding, errors="replace")
    if len(_CONTROL_CHARACTER.findall(text)) > len(text) / 20:
        raise InputError(f"it is a binary file; {_LOAD_IN_PYTHON}")
    return encoding


def _check_unpacked_size(content: BinaryIO) -> None:
    """Unpack once and keep nothing, which is far quicker than decoding up to the limit."""
    size = 0
    while piece := content.read(2**20):
        size += len(piece)
        if size > MAX_BYTES:
            raise InputError(f"unpacked, it is larger than the limit of {MAX_BYTES:,} bytes")
    content.seek(0)


def read_lines(text: TextIO) -> Iterator[list[str]]:
    """The lines without their endings, in batches of a few thousand."""
    rows_read = 0
    while piece := text.read(_BATCH_CHARACTERS):
        piece += text.readline(MAX_LINE + 1)
        lines = piece.removesuffix("\n").split("\n")
        longest = max(lines, key=len)
        if len(longest) > MAX_LINE:
            row = rows_read + lines.index(longest) + 1
            raise InputError(f"row {row} is longer than the limit of {MAX_LINE:,} characters")
        rows_read += len(lines)
        yield lines
