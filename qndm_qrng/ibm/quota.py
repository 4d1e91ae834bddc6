"""Whether the instance that pays has enough left for a run."""

import math

from qndm_qrng._common import Json, log
from qndm_qrng.errors import BackendError
from qndm_qrng.ibm.cost import Estimate

# IBM fixes no rate for a resource unit. This is the one in its documentation's example.
_SECONDS_PER_UNIT = 60.0


def check_quota(usage: Json, price: Estimate, *, force: bool) -> None:
    """Refuse a run that IBM would accept, and then leave queued or stop half-way.

    ``usage`` is IBM's report, in seconds, resource units or both. ``force`` passes a refusal that
    rests only on the assumed rate of a unit.
    """
    seconds = 0.0 if usage.get("usage_limit_reached") else _left(usage, "limit", "seconds")
    units = _left(usage, "limit", "ru")
    left = min(seconds, units * _SECONDS_PER_UNIT)
    in_words = f"{seconds:g} s are left"
    if left < seconds:
        in_words = f"{units:g} resource units are left, or {left:g} s at a minute each,"

    rests_on_rate = units > 0 and seconds >= price.seconds
    if left < price.seconds and not (force and rests_on_rate):
        way_out = "; if your units buy more, insist with --force" if rests_on_rate else ""
        raise BackendError(
            f"the QPU quota is used up or too small: {in_words} and about "
            f"{math.ceil(price.seconds)} s are needed, so nothing was sent{way_out}"
        )
    if left < price.cautious:
        log.warning(
            "the quota may run out: %s and the cautious figure is %d s; a job that IBM stops is "
            "billed, and gives no shots",
            in_words,
            math.ceil(price.cautious),
        )

    allocated = min(
        _left(usage, "allocation", "seconds"), _left(usage, "allocation", "ru") * _SECONDS_PER_UNIT
    )
    if allocated < price.seconds:
        log.warning(
            "this passes the instance's allocation, which has about %g s left and is no hard limit",
            allocated,
        )


def _left(usage: Json, bound: str, unit: str) -> float:
    """What remains of the ``limit`` or the ``allocation``. Infinite if there is none."""
    total = usage.get(f"usage_{bound}_{unit}")
    if total is None:
        return math.inf
    return float(max(total - (usage.get(f"usage_consumed_{unit}") or 0), 0))
