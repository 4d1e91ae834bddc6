"""What a user asks of a run, checked once and then passed on whole."""

from dataclasses import dataclass, field

from qndm_qrng import _defaults
from qndm_qrng._common import StrPath, log, one_of, whole_number
from qndm_qrng.analysis.forecast import check_enough_shots, least_shots
from qndm_qrng.analysis.trust import MODELS, model_named
from qndm_qrng.analysis.trust.assumptions import own_seed_caution
from qndm_qrng.analysis.trust.base import TrustModel
from qndm_qrng.errors import InputError
from qndm_qrng.records.manifest import Manifest, Options
from qndm_qrng.records.origin import Origin
from qndm_qrng.records.plan import Plan
from qndm_qrng.theory.design import Design, check_lambdas
from qndm_qrng.theory.design_file import design_to_json
from qndm_qrng.theory.spot_check import check_grid


def checked_copies(copies: object) -> int | str:
    if isinstance(copies, str):
        return one_of("copies, unless it is a number,", copies, ["max"])
    return whole_number("copies", copies, 1, _defaults.MAX_COPIES)


def chosen_trust(trust: str, copies: object) -> str:
    """The user's trust model. If they named none, the default depends on the copies."""
    if isinstance(trust, _defaults.Default) and checked_copies(copies) != 1:
        return _defaults.TRUST_FOR_COPIES
    return trust


def model_for(design: Design, lambdas: int, options: Options, copies: int | str = 1) -> TrustModel:
    model_class = model_named(options.trust)
    if copies != 1 and options.schedule == "spot-check":
        raise InputError(
            "the schedule spot-check covers one copy only, since copies that share a lambda can "
            "together tell a test from a generating round; use one copy, or the trust model "
            "hardware with another schedule"
        )
    if copies != 1 and not model_class.tests_windows:
        covering = " or ".join(name for name in MODELS if model_named(name).tests_windows)
        raise InputError(
            f"the trust model {options.trust} covers one copy only; several need {covering}"
        )
    model = model_class(design, lambdas, options)
    if options.schedule == "spot-check":
        check_grid(lambdas)
    return model


def admit(model: TrustModel, origin: Origin, extractor_seed: StrPath | None) -> None:
    """Say what the model has against these shots, before any are taken or judged."""
    model.check_origin(origin)
    if extractor_seed is not None and (caution := own_seed_caution(model)):
        log.warning("%s", caution)
    for caution in model.cautions(origin):
        log.warning("%s", caution)


def describe_run(model: TrustModel, block_count: int, origin: Origin) -> Manifest:
    return Manifest(
        design=design_to_json(model.design),
        lambdas=model.lambdas,
        batches=block_count,
        origin=origin,
        analysis=model.options,
    )


def chosen_shots(shots: int, design: Design, lambdas: int, options: Options) -> int:
    """The user's K. If they gave none, it is raised to what the schedule needs."""
    if not isinstance(shots, _defaults.DefaultNumber):
        return shots
    model = model_for(design, check_lambdas(design, lambdas), options)
    return max(int(shots), 2 * least_shots(model))


@dataclass(frozen=True)
class Request:
    """The arguments that `run` and `submit` share. ``plan`` is for one copy."""

    plan: Plan
    options: Options
    copies: int | str
    extractor_seed: StrPath | None
    out: StrPath | None
    model: TrustModel = field(init=False)

    def __post_init__(self) -> None:
        copies = checked_copies(self.copies)
        model = model_for(self.plan.design, self.plan.lambdas, self.options, copies)
        check_enough_shots(model, self.plan.shots)
        # The class is frozen, so the checked values are stored past its guard.
        object.__setattr__(self, "copies", copies)
        object.__setattr__(self, "model", model)
