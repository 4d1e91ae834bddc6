"""One timeout and one way to back off, for every request that this package causes.

IBM's libraries open several connections, some with no timeout, and the one for logging in cannot
be reached from outside. All of them end in ``HTTPAdapter.send`` of ``requests``, so that method is
wrapped. It behaves as ever outside `guarded`, and in other threads.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from email.utils import parsedate_to_datetime
from functools import cache
from typing import Any
from urllib.parse import urlsplit

from qndm_qrng._common import log

TIMEOUT = (10.0, 60.0)  # Seconds to connect, and seconds of silence after that.
PAUSES = (1, 2, 4, 8, 16, 32, 60)
PATIENCE = 600.0  # No request is repeated later than this after its first try.
_REPEATS_WITHOUT_ANSWER = 2
_REPEATS_WHEN_ABSENT = 6

NO_ANSWER = -1
TOO_MANY_REQUESTS = 429
ABSENT = {204, 400, 404, 410}
_EMPTY_BODIES = {b"", b"{}", b"[]", b"null", b'""'}

# None outside `guarded`, and inside it that function's argument.
_doubts_absence: ContextVar[bool | None] = ContextVar("doubts_absence", default=None)


class GaveUp(BaseException):
    """A request failed for a cause that may pass.

    IBM's libraries would swallow an `Exception`, and then report a bad key or an unknown device.
    """

    def __init__(self, cause: str, status: int, retry_after: float) -> None:
        super().__init__(cause)
        self.status = status
        self.retry_after = retry_after


@contextmanager
def guarded(*, doubt_absence: bool = False) -> Iterator[None]:
    """Time out and back off. With ``doubt_absence``, "there is no such thing" is asked again."""
    _wrap_send()
    before = _doubts_absence.set(doubt_absence)
    try:
        yield
    finally:
        _doubts_absence.reset(before)


def is_empty(body: bytes) -> bool:
    return body.strip() in _EMPTY_BODIES


@cache
def _wrap_send() -> None:
    # Both come with the extra, which a simulation does not need.
    from requests.adapters import HTTPAdapter
    from urllib3.util import Retry

    original = HTTPAdapter.send

    def send(adapter: Any, request: Any, *arguments: Any, **options: Any) -> Any:
        if _doubts_absence.get() is None:
            return original(adapter, request, *arguments, **options)
        # The adapter's own retries would post a job twice. It may be the user's, so a twin with
        # the same connections stands in for it.
        twin = object.__new__(type(adapter))
        vars(twin).update(vars(adapter), max_retries=Retry(0, read=False))
        options["timeout"] = TIMEOUT

        def send_once() -> Any:
            response = original(twin, request, *arguments, **options)
            response.content  # noqa: B018 - the body can stall too
            return response

        creates_job = request.method == "POST" and urlsplit(request.url).path.endswith("/jobs")
        return _persist(send_once, creates_job)

    HTTPAdapter.send = send  # type: ignore[method-assign, assignment]


def _persist(send_once: Callable[[], Any], creates_job: bool) -> Any:
    """The first reply that settles a request, or `GaveUp`."""
    deadline = time.time() + PATIENCE
    repeats = 0
    while True:
        try:
            response = send_once()
        except OSError as error:  # Every error of `requests` is one.
            failure = GaveUp(f"IBM did not answer ({error})", NO_ANSWER, 0)
            allowed = _REPEATS_WITHOUT_ANSWER
        else:
            failure = _failure(response)
            if _is_busy(failure.status):
                allowed = len(PAUSES)
            elif _is_doubted(response) and repeats < _REPEATS_WHEN_ABSENT:
                allowed = _REPEATS_WHEN_ABSENT
            else:
                return response
        may_have_paid = creates_job and failure.status != TOO_MANY_REQUESTS
        if may_have_paid or repeats >= allowed:
            raise failure
        pause = max(PAUSES[repeats], failure.retry_after)
        if time.time() + pause > deadline:
            raise failure
        what = "IBM did not answer" if failure.status == NO_ANSWER else failure
        log.warning("%s; asking again in %d s", what, math.ceil(pause))
        time.sleep(pause)
        repeats += 1


def _is_busy(status: int) -> bool:
    return status in {408, TOO_MANY_REQUESTS} or status >= 500


def _is_doubted(response: Any) -> bool:
    status = response.status_code
    absent = status in ABSENT or (status == 200 and is_empty(response.content))
    return absent and bool(_doubts_absence.get())


def _failure(response: Any) -> GaveUp:
    status, wait = response.status_code, _retry_after(response.headers.get("Retry-After", ""))
    cause = "IBM is busy or down" if _is_busy(status) else "IBM sent nothing"
    cause += f" (HTTP {status})"
    if wait:
        cause += f", and asks for a pause of {math.ceil(wait)} s"
    return GaveUp(cause, status, wait)


def _retry_after(header: str) -> float:
    """In seconds, and a day at most. The header holds a number of them, or a date."""
    try:
        if header.strip().isdecimal():
            seconds = float(header)
        else:
            seconds = parsedate_to_datetime(header).timestamp() - time.time()
    except (ValueError, OverflowError):
        return 0.0
    return min(max(seconds, 0.0), 86_400.0)
