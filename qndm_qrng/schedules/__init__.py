"""The table of schedules. Each module here defines one `base.Schedule`, named ``SCHEDULE``.

They are imported on first use, so that ``--help`` can list them without NumPy.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from qndm_qrng.errors import InputError

if TYPE_CHECKING:
    from qndm_qrng.schedules.base import Schedule

SCHEDULES = {
    "fixed": "fixed",
    "random": "uniform",
    "spot-check": "spot_check",
}


def schedule_named(name: object) -> "Schedule":
    if not isinstance(name, str) or name not in SCHEDULES:
        raise InputError(f"schedule must be one of {', '.join(SCHEDULES)}, not {name!r:.60}")
    schedule: Schedule = import_module(f"{__name__}.{SCHEDULES[name]}").SCHEDULE
    return schedule
