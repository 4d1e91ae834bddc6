"""A progress bar on standard error that only long jobs show."""

import sys
from collections.abc import Iterable, Iterator
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")


def track(items: Iterable[T], total: int, label: str, unit: str, *, shown: bool) -> Iterator[T]:
    if not shown or sys.stderr is None:
        return iter(items)
    # A log file keeps every redraw, so it gets few of them.
    delay, interval = (1.0, 0.2) if sys.stderr.isatty() else (5.0, 5.0)
    return iter(
        tqdm(items, label, total, unit=unit, delay=delay, mininterval=interval, maxinterval=60)
    )
