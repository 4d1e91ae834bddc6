"""The report's figures, as HTML."""

import base64
import io
from collections.abc import Callable, Iterable, Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qndm_qrng.records.certificate import Certificate
from qndm_qrng.records.origin import Link
from qndm_qrng.report import distributions
from qndm_qrng.report.chip import chip_figure

_WIDTH, _HEIGHT = 5.4, 3.1  # In inches, without the legend.
_AXES = (0.15, 0.16, 0.82, 0.8)
_FIGURES = (
    (
        distributions.plot_quasi_probability,
        "The quasi-probability from D1. Only interference can make a bin negative.",
    ),
    (distributions.plot_beta_distribution, "The outcomes of D2, from which the bits are drawn."),
    (
        distributions.plot_characteristic_function,
        "What D1 reads at each coupling strength. Its Fourier transform is the quasi-probability. "
        "The lines are exact.",
    ),
)
_BY_LAMBDA = "The outcomes of D2 at each coupling strength. The lines are exact."
_FRINGE = (
    f"The fringe. {_BY_LAMBDA} Nearly all rounds generate bits at \u03c0/4, and a few test the "
    "ends, at 0 and \u03c0/2. The faint marks are seldom drawn, but count in the same way."
)


def _picture(figure: Figure, caption: str, kind: str = "") -> str:
    image = io.BytesIO()
    figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
    picture = f'<img alt="{caption}" src="{source}">'
    return f'<figure class="{kind}">{picture}<figcaption>{caption}</figcaption></figure>'


def _figure(plot: Callable[[Certificate, Axes], Axes], certificate: Certificate) -> Figure:
    """Fixed margins, and room for the legend on top. A layout engine would draw it all twice."""
    figure = Figure(figsize=(_WIDTH, _HEIGHT))
    left, bottom, width, height = _AXES
    ax = plot(certificate, figure.add_axes(_AXES))
    if legend := ax.get_legend():
        growth = 1 + legend.get_window_extent().height / figure.bbox.height
        figure.set_figheight(_HEIGHT * growth)
        ax.set_position((left, bottom / growth, width, height / growth))
    return figure


def pictures(certificate: Certificate, links: Sequence[Link]) -> Iterable[str]:
    by_lambda = _FRINGE if certificate.schedule == "spot-check" else _BY_LAMBDA
    for plot, caption in (*_FIGURES, (distributions.plot_beta_by_lambda, by_lambda)):
        yield _picture(_figure(plot, certificate), caption)
    if len(certificate.copies) > 1:
        figure = chip_figure(certificate, links)
        yield _picture(figure, "The chip, with the negativity of each copy.", "chip")
