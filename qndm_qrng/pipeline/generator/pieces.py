"""Bytes and integers in pieces, for a consumer that writes each one before it asks for the next.

A piece is all that one read gave, so nothing that was drawn is held back when a supply ends or
fails. A ``count`` of None asks for all that there is, and ends in `ExhaustedError` for a run.
Requests are checked at the call, before the first piece is drawn.
"""

from collections.abc import Iterator

from qndm_qrng.errors import InputError
from qndm_qrng.extraction import numbers
from qndm_qrng.pipeline.generator.pool import Pool

# A reader that leaves takes a piece with it, so pieces are small.
_PIECE_BYTES = 2**13


def byte_pieces(pool: Pool, count: int | None) -> Iterator[bytes]:
    if count is not None:
        pool.require(count, "for this request")
    return _bytes(pool, count)


def integer_pieces(pool: Pool, count: int | None, low: int, high: int) -> Iterator[list[int]]:
    """Unbiased integers of any width, with both ends included."""
    bound = high - low + 1
    if count is not None:
        pool.require(numbers.bytes_to_be_sure(bound, count), "to be sure of these integers")
    elif bound == 1 and pool.left() is not None:
        raise InputError(
            "a range of one value spends no bits, so this stream would never use up the run; "
            "widen the range, or say how many integers"
        )
    return _integers(pool, count, low, bound)


def _bytes(pool: Pool, count: int | None) -> Iterator[bytes]:
    given = 0
    while count is None or given < count:
        most = _PIECE_BYTES if count is None else min(_PIECE_BYTES, count - given)
        piece = pool.read_words(most, 1)
        given += len(piece)
        yield piece


def _integers(pool: Pool, count: int | None, low: int, bound: int) -> Iterator[list[int]]:
    width = numbers.word_bytes(bound)
    full_piece = max(_PIECE_BYTES // max(width, 1), 1)
    given = 0
    while count is None or given < count:
        most = full_piece if count is None else min(full_piece, count - given)
        if bound == 1:
            piece = [low] * most
        else:
            offsets = numbers.words_below(pool.read_words(most, width), bound)
            piece = [low + offset for offset in offsets]
        given += len(piece)
        yield piece
