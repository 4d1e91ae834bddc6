"""Writing into users' own folders, where there are neighbours, other writers and no lock."""

import io
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from qndm_qrng._files import PARTIAL, creator, drafting, sync_file, sync_folder
from qndm_qrng.errors import InputError

# Leaves room for a suffix within the 255 bytes that a name may have.
_LONGEST_STEM = 50


class _Draft(io.BufferedWriter):
    """Knows its size at the last flush, where no piece of it is cut short."""

    flushed = 0

    def flush(self) -> None:
        super().flush()
        self.flushed = self.tell()


def refuse_folder_name(name: str, value: str | os.PathLike[str]) -> None:
    """``Path`` drops a final slash, which would turn the name of a folder into that of a file."""
    if os.path.basename(value) in {"", ".", ".."}:  # noqa: PTH119
        raise InputError(f"{name} must name a file, and '{value}' names a folder")


def refuse_existing(path: Path) -> None:
    if os.path.lexists(path):
        raise _exists(path)


def _exists(path: Path) -> InputError:
    return InputError(f"{path} already exists; choose another name")


def _beside(path: Path, suffix: str) -> Path:
    """A name that nobody else has or will choose."""
    return path.with_name(f"{path.name[:_LONGEST_STEM]}.{secrets.token_hex(6)}{suffix}")


def _name_if_free(draft: Path, path: Path) -> None:
    """Of several writers only one succeeds, where a rename would let each replace the last."""
    try:
        try:
            os.link(draft, path)
        except OSError:  # Some drives have no links. There an empty file claims the name.
            path.touch(exist_ok=False)
            try:
                draft.replace(path)
            except OSError:
                path.unlink()
                raise
    except FileExistsError as error:
        raise _exists(path) from error


def _keep(draft: Path, size: int, path: Path, error: Exception) -> None:
    kept = _beside(path, ".kept")
    with suppress(OSError):  # The first error is the one to report.
        os.truncate(draft, size)
        draft.rename(kept)
        error.add_note(f"{path} was not written, and what was drawn for it is kept in {kept}")


@contextmanager
def user_writer(
    path: Path, *, private: bool, replace: bool = False, keep_unfinished: bool = False
) -> Iterator[BinaryIO]:
    """A file that appears at ``path`` whole and synced, or not at all.

    Args:
        path: Where the file appears.
        private: Only its owner may read it.
        replace: Replace a file of that name, which is otherwise an error.
        keep_unfinished: After an error, keep what was flushed under a name of its own, which a
            note on the error gives. An interruption keeps nothing.
    """
    if not replace:
        refuse_existing(path)
    draft = _beside(path, PARTIAL)
    flushed = 0
    with drafting(draft):
        try:
            with _Draft(io.FileIO(draft, "xb", opener=creator(private=private))) as file:
                try:
                    yield file
                    sync_file(file)
                finally:
                    flushed = file.flushed  # Closing may add a part of the piece that failed.
            if replace:
                draft.replace(path)
            else:
                _name_if_free(draft, path)
        except Exception as error:
            if isinstance(error, OSError) and error.filename in (None, draft, str(draft)):
                error.filename = str(path)
            if keep_unfinished and flushed > 0:
                _keep(draft, flushed, path, error)
            raise
    sync_folder(path.parent)


def write_user_file(path: Path, data: bytes, *, replace: bool = False) -> None:
    """A file that holds no secret."""
    with user_writer(path, private=False, replace=replace) as file:
        file.write(data)
