"""What a figure is of: a design, and perhaps a run of it."""

from typing import NamedTuple, Protocol, runtime_checkable

from qndm_qrng._common import Json
from qndm_qrng.records.certificate import Certificate
from qndm_qrng.records.schema import from_json
from qndm_qrng.theory.design import Design, usual_lambdas
from qndm_qrng.theory.design_file import design_from_json
from qndm_qrng.theory.named import DesignLike, load_design
from qndm_qrng.theory.prediction import Prediction, predict

SIMULATED = "simulated (pseudo-random)"


@runtime_checkable
class _HasCertificate(Protocol):
    certificate: Json


Plottable = _HasCertificate | Json | Certificate | Prediction | DesignLike


class Plotted(NamedTuple):
    exact: Prediction
    measured: Certificate | None

    @property
    def design(self) -> Design:
        return self.exact.design

    @property
    def label(self) -> str:
        """What the run's values are."""
        return SIMULATED if self.measured is not None and self.measured.simulated else "measured"

    def note(self, marks: str) -> str:
        """A line for the legend that says what these marks are, if there is a run to draw."""
        return "" if self.measured is None else f"{marks}: {self.label}"


def plotted(source: Plottable) -> Plotted:
    if isinstance(source, _HasCertificate):
        source = source.certificate
    if isinstance(source, dict):
        source = from_json(Certificate, source)
    if isinstance(source, Certificate):
        return Plotted(predict(design_from_json(source.design), source.lambdas), source)
    if isinstance(source, Prediction):
        return Plotted(source, None)
    design = load_design(source)
    return Plotted(predict(design, usual_lambdas(design)), None)
