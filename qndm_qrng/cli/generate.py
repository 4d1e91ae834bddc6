"""The command ``generate``: certified bytes or integers, as a stream."""

import base64
import itertools
import json
import math
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress

import numpy as np

import qndm_qrng as qq
from qndm_qrng._common import Json, whole_number
from qndm_qrng._files import naming
from qndm_qrng.cli.options import path_of, refuse, with_design
from qndm_qrng.cli.streams import data_output
from qndm_qrng.errors import ExhaustedError, InputError

# A multiple of 3, so that pieces of base64 join without padding.
_CHUNK = 3 * 2**12

_ENCODERS: dict[str, Callable[[bytes], bytes]] = {
    "raw": bytes,
    "hex": lambda data: data.hex().encode(),
    "base64": base64.b64encode,
    "bits": lambda data: (np.unpackbits(np.frombuffer(data, np.uint8)) + ord("0")).tobytes(),
}
_SAMPLING = (
    "--design --psi --phase --lambdas --backend --sampler --seed --trust --epsilon --eta "
    "--extractor-seed --copies --schedule"
)


def generate(options: Json) -> int:
    integers = "integers" in options or ("stream" in options and "max" in options)
    if integers:
        refuse(options, "--format", "bytes")
        if "max" not in options:
            raise InputError("--integers needs --max, the greatest value")
        low, high = options.pop("min", 0), options.pop("max")
        if low > high:
            raise InputError(f"--min {low} is above --max {high}")
    else:
        refuse(options, "--min --max", "--integers, or --stream with --max")
    path = path_of(options, "out")
    form = options.pop("format", "hex" if path is None and sys.stdout.isatty() else "raw")
    count = None
    if not options.pop("stream", False):
        unit = "integers" if integers else "bytes"
        count = whole_number(f"--{unit}", options.pop(unit), 0, 10**18)
    if path is not None and count is None and "path" not in options:
        raise InputError("--out needs an end; give --bytes or --integers in place of --stream")
    with data_output(path, is_text=integers or form != "raw") as out:
        pieces = _pieces(_open(options), count, (low, high) if integers else None, form)
        # A run that is drawn to its end still leaves its file.
        with suppress(*[ExhaustedError] * (count is None)):
            for piece in pieces:
                out.write(piece)
                out.flush()
    if count is None:
        raise ExhaustedError("the run is used up")
    return 0


def _pieces(
    generator: "qq.QuantumRandom", count: int | None, ends: tuple[int, int] | None, form: str
) -> Iterator[bytes]:
    """``count`` bytes, or integers between ``ends``. None is as many as there are."""
    integers, (low, high) = ends is not None, ends or (0, 0)
    step, left = _CHUNK, generator.bytes_left
    if left is not None:
        # A run's bits may have been paid for: refuse before any are spent, and ask for few at once.
        needed = math.ceil((count or 0) * (_bytes_per_integer(high - low) if integers else 1))
        if needed > left:
            about = "about " * integers
            raise ExhaustedError(
                f"{about}{needed:,} bytes are needed, and the run has {left:,} left"
            )
        step = 64 if integers else step
    total = left if count is None and not integers else count
    sizes: Iterable[int] = itertools.repeat(step)
    if total is not None:
        sizes = (min(step, total - done) for done in range(0, total, step))
    for size in sizes:
        yield (
            _lines(generator, low, high, size)
            if integers
            else _ENCODERS[form](generator.randbytes(size))
        )
    if not integers and form != "raw":
        yield b"\n"


def _bytes_per_integer(span: int) -> float:
    """On average, with the draws that are rejected."""
    return math.ceil(span.bit_length() / 8) * (1 << span.bit_length()) / (span + 1)


def _open(options: Json) -> "qq.QuantumRandom":
    target = path_of(options, "certificates")

    def record(certificate: Json) -> None:
        if target is not None:
            with naming(target), target.open("a") as file:
                file.write(json.dumps(certificate) + "\n")

    if "path" not in options:
        return qq.QuantumRandom(**with_design(options), on_certificate=record)
    refuse(options, _SAMPLING, "new shots, not to --from")
    generator = qq.QuantumRandom.from_run(options["path"])
    record(generator.certificates[0])
    return generator


def _lines(generator: "qq.QuantumRandom", low: int, high: int, count: int) -> bytes:
    if low >= -(2**63) and high < 2**63:
        values = generator.integers(low, high + 1, count).tolist()
    else:
        values = [generator.randint(low, high) for _ in range(count)]
    return "".join(f"{value}\n" for value in values).encode()
