"""What stands in for the arguments that a user leaves out, since they depend on each other."""

from typing import NamedTuple

from qndm_qrng import _defaults
from qndm_qrng._common import divide_up
from qndm_qrng.analysis.trust import model_named
from qndm_qrng.records.manifest import Options
from qndm_qrng.schedules import schedule_named
from qndm_qrng.theory.design import Design
from qndm_qrng.theory.named import DesignLike, load_design


class Choices(NamedTuple):
    design: Design
    lambdas: int
    options: Options


def resolve(
    design: DesignLike | None = None,
    lambdas: int | None = None,
    *,
    trust: str | None = None,
    epsilon: float = _defaults.EPSILON,
    eta: float = 0.0,
    schedule: str | None = None,
    copies: int | str = 1,
    live: bool = False,
) -> Choices:
    """The copies choose the trust model, that the design and the schedule, and those two L.

    ``live`` says that the package drives an apparatus.
    """
    if trust is None:
        trust = _defaults.TRUST if copies == 1 else _defaults.TRUST_FOR_COPIES
    model = model_named(trust)
    if design is None:
        design = model.default_design
    if schedule is None:
        schedule = (live and model.default_live_schedule) or model.default_schedule
    design = load_design(design)
    if lambdas is None:
        order = schedule_named(schedule)
        needed = order.lambdas_step * divide_up(design.least_lambdas, order.lambdas_step)
        lambdas = max(order.default_lambdas, needed)
    return Choices(design, lambdas, Options(trust, epsilon, eta, schedule))
