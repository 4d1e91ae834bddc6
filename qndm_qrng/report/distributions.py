"""Figures of one design or run: measured values with error bars, over the exact ones."""

from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from qndm_qrng import _defaults
from qndm_qrng._common import Floats, Json
from qndm_qrng.records.certificate import Certificate
from qndm_qrng.records.schema import from_json
from qndm_qrng.report import style
from qndm_qrng.schedules import spot_check
from qndm_qrng.theory.design import usual_lambdas
from qndm_qrng.theory.design_file import design_from_json
from qndm_qrng.theory.evolution import beta_probabilities
from qndm_qrng.theory.named import DesignLike, load_design
from qndm_qrng.theory.paths import path_sum
from qndm_qrng.theory.prediction import Prediction, predict

_LAMBDA = "coupling strength \u03bb (radians)"
_BETA = "\u03b2"
_DASHES = ("-", "--", "-.", ":")
_CURVE = np.linspace(0, 2 * np.pi, 361)


@runtime_checkable
class _HasCertificate(Protocol):
    certificate: Json


Plottable = _HasCertificate | Json | Certificate | Prediction | DesignLike


class _Plotted(NamedTuple):
    exact: Prediction
    measured: Certificate | None

    @property
    def label(self) -> str:
        if self.measured is not None and self.measured.simulated:
            return "simulated (pseudo-random)"
        return "measured"


def _plotted(source: Plottable) -> _Plotted:
    certificate = source.certificate if isinstance(source, _HasCertificate) else source
    if isinstance(certificate, dict):
        certificate = from_json(Certificate, certificate)
    if isinstance(certificate, Certificate):
        design = design_from_json(certificate.design)
        return _Plotted(predict(design, certificate.lambdas), certificate)
    if isinstance(certificate, Prediction):
        return _Plotted(certificate, None)
    design = load_design(certificate)
    return _Plotted(predict(design, usual_lambdas(design)), None)


def _variances(frequencies: Floats, certificate: Certificate) -> Floats:
    """``p (1 - p) / n`` for frequencies by ``[..., lambda]``, with n the rounds at each lambda."""
    rounds = np.sum(certificate.counts, axis=(1, 2, 3)).clip(1)
    return np.asarray(frequencies * (1 - frequencies) / rounds)


def _points(
    ax: Axes, x: ArrayLike, y: ArrayLike, error: ArrayLike, label: str, index: int | None = None
) -> None:
    colour, marker = ("black", "o") if index is None else style.series(index)
    ax.errorbar(x, y, error, fmt=marker, color=colour, markersize=3.5, capsize=2, label=label)


def _against_lambda(ax: Axes, data: _Plotted, ylabel: str) -> Axes:
    ax.set_xticks(np.arange(5) * np.pi / 2, ["0", "\u03c0/2", "\u03c0", "3\u03c0/2", "2\u03c0"])
    key = f"\nlines exact, points {data.label}" if data.measured else ""
    return style.finish(ax, _LAMBDA + key, ylabel, columns=5)


def plot_quasi_probability(source: Plottable, ax: Axes | None = None) -> Axes:
    """P_ND with its negative bins marked: the paper's Figure 2a.

    Args:
        source: A `Result` or its certificate, which is drawn over the exact values with error
            bars of one standard error. For exact values alone, a `Prediction` or a design.
        ax: The Matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: The source is none of these.

    Examples:
        >>> import qndm_qrng as qq
        >>> ax = qq.plot_quasi_probability(qq.run(lambdas=9, shots=2000, seed=1))
        >>> ax.figure.savefig("quasi-probability.png")
    """
    data, ax = _plotted(source), style.axes(ax)
    deltas = np.array(data.exact.design.deltas)
    values = np.array(list(data.exact.quasi_probability.values()))
    negative = values < -1e-9
    ax.bar(deltas[~negative], values[~negative], color=style.SKY, label="exact")
    if negative.any():
        ax.bar(deltas[negative], values[negative], color=style.ORANGE, hatch="//", label="negative")
    if data.measured is not None:
        errors = list(data.measured.quasi_probability_error.values())
        _points(ax, deltas, list(data.measured.quasi_probability.values()), errors, data.label)
    ax.axhline(0, color="black", linewidth=0.6)
    ax.set_xticks(deltas[:: 1 + len(deltas) // 18])
    return style.finish(ax, "\u0394, read from D1", "quasi-probability $P_{ND}(\\Delta)$")


def plot_beta_distribution(source: Plottable, ax: Axes | None = None) -> Axes:
    """P(beta) averaged over lambda: the paper's Figure 2b.

    Args:
        source: A `Result` or its certificate, which is drawn over the exact values with error
            bars of one standard error. For exact values alone, a `Prediction` or a design.
        ax: The Matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: The source is none of these.

    Examples:
        >>> import qndm_qrng as qq
        >>> import matplotlib.pyplot as plt
        >>> figure, (left, right) = plt.subplots(1, 2, sharey=True)
        >>> left = qq.plot_beta_distribution("paper", left)
        >>> right = qq.plot_beta_distribution("peak", right)
    """
    data, ax = _plotted(source), style.axes(ax)
    exact = data.exact.beta_distribution
    names = [str(beta) for beta in exact]
    ax.bar(range(len(names)), list(exact.values()), color=style.SKY, label="exact")
    if data.measured is not None:
        if data.measured.leakage:
            names.append("leak")
        frequencies = np.array([data.measured.beta_by_lambda[name] for name in names])
        variances = _variances(frequencies, data.measured).sum(axis=1)
        errors = np.sqrt(variances) / data.measured.lambdas
        _points(ax, range(len(names)), frequencies.mean(axis=1), errors, data.label)
    ax.set_xticks(range(len(names)), names)
    return style.finish(ax, f"{_BETA}, read from D2", f"P({_BETA}), averaged over \u03bb")


def plot_characteristic_function(source: Plottable, ax: Axes | None = None) -> Axes:
    """Re G and Im G against lambda.

    Args:
        source: A `Result` or its certificate, which is drawn over the exact values with error
            bars of one standard error. For exact values alone, a `Prediction` or a design.
        ax: The Matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: The source is none of these.

    Examples:
        >>> import qndm_qrng as qq
        >>> ax = qq.plot_characteristic_function("paper")
        >>> [line.get_label() for line in ax.lines]
        ['Re G (basis X)', 'Im G (basis Y)']
    """
    data, ax = _plotted(source), style.axes(ax)
    curve = data.exact.characteristic_function(_CURVE)
    for index, (part, values) in enumerate((("re", curve.real), ("im", curve.imag))):
        label = f"{part.title()} G (basis {'XY'[index]})"
        ax.plot(_CURVE, values, _DASHES[index], color=style.series(index)[0], label=label)
        if data.measured:
            g = data.measured.characteristic_function
            means, errors = getattr(g, part), getattr(g, f"{part}_error")
            _points(ax, data.exact.coupling_strengths, means, errors, "", index)
    return _against_lambda(ax, data, "G(\u03bb)")


def plot_beta_by_lambda(source: Plottable, ax: Axes | None = None) -> Axes:
    """P(beta | lambda) against lambda.

    For a run under the schedule spot-check, the lambdas that generate and test are marked.

    Args:
        source: A `Result` or its certificate, which is drawn over the exact values with error
            bars of one standard error. For exact values alone, a `Prediction` or a design.
        ax: The Matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: The source is none of these.

    Examples:
        >>> import qndm_qrng as qq
        >>> ax = qq.plot_beta_by_lambda("fringe")
        >>> len(ax.lines)  # One for each value of beta.
        3
    """
    data, ax = _plotted(source), style.axes(ax)
    curves = beta_probabilities(data.exact.design, _CURVE)
    for index, beta in enumerate(data.exact.design.beta_values):
        dashes, label = _DASHES[index % len(_DASHES)], f"{_BETA} = {beta}"
        ax.plot(_CURVE, curves[:, index], dashes, color=style.series(index)[0], label=label)
        if data.measured is not None:
            frequencies = np.array(data.measured.beta_by_lambda[str(beta)])
            errors = np.sqrt(_variances(frequencies, data.measured))
            _points(ax, data.exact.coupling_strengths, frequencies, errors, "", index)
    if data.measured is not None and data.measured.schedule == spot_check.SCHEDULE.name:
        _mark_spot_checks(ax, data.exact.coupling_strengths)
    low, high = ax.get_ylim()
    # A flat design would otherwise be magnified until rounding showed.
    ax.set_ylim(min(low, curves.min() - 0.05), max(high, curves.max() + 0.05))
    return _against_lambda(ax, data, f"P({_BETA} | \u03bb)")


def _mark_spot_checks(ax: Axes, strengths: Floats) -> None:
    """Shade the lambdas that generate and those that test, faintly where they are seldom drawn."""
    classes = spot_check.round_classes(len(strengths))
    chances = spot_check.lambda_chances(len(strengths))
    marks = (
        ("generates", classes.generating, style.SKY, ""),
        ("tests", classes.near_end | classes.far_end, style.GREY, "///"),
    )
    for label, members, colour, hatch in marks:
        for number, index in enumerate(np.flatnonzero(members)):
            ax.axvspan(
                strengths[index] - 0.08,
                strengths[index] + 0.08,
                color=colour,
                alpha=0.45 if chances[index] > chances.min() else 0.12,
                hatch=hatch,
                linewidth=0,
                zorder=0,
                label=label if number == 0 else "",
            )


def plot_paths(design: DesignLike = _defaults.DESIGN, ax: Axes | None = None) -> Axes:
    """The paths of S, coloured by beta and as wide as they are likely.

    Paths of one colour that end on one level can interfere.

    Args:
        design: A `Design`, its name or its file.
        ax: The Matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: The design is unknown, or has more than six couplings.

    Examples:
        >>> import qndm_qrng as qq
        >>> qq.plot_paths("two-bit").get_ylabel()
        'level of S'
    """
    design = load_design(design)
    paths, ax = path_sum(design), style.axes(ax)
    times = np.arange(1, design.couplings + 1)
    chances = paths.amplitudes.diagonal().real
    for index, beta in enumerate(design.beta_values):
        colour = style.series(index)[0]
        dashes = _DASHES[index % len(_DASHES)]
        shift = 0.0
        if design.couplings > 2:  # Paths then share stretches, and would hide each other.
            shift = 0.05 * (index - (len(design.beta_values) - 1) / 2)
        ax.plot([], [], dashes, color=colour, linewidth=2, label=f"{_BETA} = {beta}")
        for path in np.flatnonzero((paths.beta == beta) & (chances > 1e-12)):
            width = 0.8 + 16 * chances[path]
            ax.plot(times, paths.levels[path] + shift, dashes, color=colour, linewidth=width)
    ax.scatter(times.repeat(3), np.tile([-1, 0, 1], len(times)), s=90, color="black", zorder=3)
    ax.set_xticks(times)
    levels = zip((-1, 0, 1), design.a, design.A, strict=True)
    ax.set_yticks([-1, 0, 1], [f"|{level}\u27e9\na = {a}, A = {A}" for level, a, A in levels])
    ax.margins(0.1)
    label = "coupling (u acts between each two)\nthe width of a line shows its path's probability"
    return style.finish(ax, label, "level of S", columns=5)
