"""What a user asks of a run, checked once and then passed on whole."""

from qndm_qrng import _defaults
from qndm_qrng._common import StrPath, log, one_of, whole_number
from qndm_qrng.analysis.defaults import Choices
from qndm_qrng.analysis.forecast import check_enough_shots, least_shots
from qndm_qrng.analysis.trust import MODELS, model_named
from qndm_qrng.analysis.trust.base import TrustModel
from qndm_qrng.errors import InputError
from qndm_qrng.records.manifest import Manifest, Options
from qndm_qrng.records.origin import Origin
from qndm_qrng.records.plan import Plan
from qndm_qrng.schedules import schedule_named
from qndm_qrng.theory.design import Design, check_lambdas
from qndm_qrng.theory.design_file import design_to_json


def checked_copies(copies: object) -> int | str:
    if isinstance(copies, str):
        return one_of("copies, unless it is a number,", copies, ["max"])
    return whole_number("copies", copies, 1, _defaults.MAX_COPIES)


def model_for(design: Design, lambdas: int, options: Options, copies: int | str = 1) -> TrustModel:
    model_class, lambdas = model_named(options.trust), check_lambdas(design, lambdas)
    schedule_named(options.schedule).check(lambdas, copies)
    if copies != 1 and not model_class.tests_windows:
        covering = " or ".join(name for name in MODELS if model_named(name).tests_windows)
        raise InputError(
            f"the trust model {options.trust} covers one copy only; several need {covering}"
        )
    return model_class(design, lambdas, options)


def check_covers(model: TrustModel, origin: Origin) -> None:
    """Refuse shots that were taken in a way that the model does not allow."""
    origin.check_schedule(model.options.schedule)
    if origin.interrupted and model.distrusts_source:
        raise InputError(
            f"this run was interrupted, and the trust model {model.options.trust} cannot allow for "
            "that: a device that is not trusted could choose when to stop. Take new shots"
        )
    model.check_origin(origin)


def admit(model: TrustModel, origin: Origin, extractor_seed: StrPath | None) -> None:
    """Say what the model has against these shots, before any are taken or judged."""
    check_covers(model, origin)
    if extractor_seed is not None and model.distrusts_source:
        log.warning(
            "%s distrusts the source, and a source that knows the extractor seed can fix output "
            "bits. Published output reveals the seed to a device that remembers its beta: keep the "
            "file, and all output made with it, from the source until the last round that uses "
            "this seed",
            model.options.trust,
        )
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


class Request:
    """The arguments that `run` and `submit` share. ``plan`` is for one copy."""

    def __init__(
        self,
        choices: Choices,
        shots: int | None,
        copies: int | str,
        extractor_seed: StrPath | None,
        out: StrPath | None,
    ) -> None:
        self.copies, self.extractor_seed, self.out = checked_copies(copies), extractor_seed, out
        self.model = model_for(*choices, self.copies)
        if shots is None:
            shots = max(_defaults.SHOTS, 2 * least_shots(self.model))
        self.plan = Plan(choices.design, choices.lambdas, shots)
        check_enough_shots(self.model, self.plan.shots)
