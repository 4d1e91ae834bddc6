"""What a user asks of a run, checked once and then passed on whole."""

from dataclasses import dataclass

from qndm_qrng._common import StrPath, log
from qndm_qrng.analysis.trust import model_named
from qndm_qrng.analysis.trust.base import TrustModel
from qndm_qrng.records.manifest import Manifest, Options
from qndm_qrng.records.origin import Origin
from qndm_qrng.records.plan import Plan
from qndm_qrng.theory.design import Design
from qndm_qrng.theory.design_file import design_to_json


def model_for(design: Design, lambdas: int, options: Options) -> TrustModel:
    return model_named(options.trust)(design, lambdas, options)


def admit(model: TrustModel, origin: Origin, extractor_seed: StrPath | None) -> None:
    """Say what the model has against these shots, before any are taken or judged."""
    for caution in model.cautions(origin, own_seed=extractor_seed is not None):
        log.warning("%s", caution)


def describe_run(model: TrustModel, batches: int, origin: Origin) -> Manifest:
    return Manifest(
        design=design_to_json(model.design),
        lambdas=model.lambdas,
        batches=batches,
        origin=origin,
        analysis=model.options,
    )


@dataclass(frozen=True)
class Request:
    """The arguments that `run` and `submit` share."""

    plan: Plan
    model: TrustModel
    extractor_seed: StrPath | None
    out: StrPath | None

    @classmethod
    def of(
        cls, plan: Plan, options: Options, extractor_seed: StrPath | None, out: StrPath | None
    ) -> "Request":
        return cls(plan, model_for(plan.design, plan.lambdas, options), extractor_seed, out)
