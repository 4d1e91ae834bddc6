"""Figures of one design or run: measured values with error bars, over the exact ones."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from qndm_qrng._common import Floats, divide_up
from qndm_qrng.records.certificate import Certificate
from qndm_qrng.report import style
from qndm_qrng.report.plotted import Plottable, Plotted, plotted
from qndm_qrng.schedules import spot_check
from qndm_qrng.theory.design import Design

_BETA = "\u03b2"
_MOST_TICKS = 9  # What a journal's column has room for.


def _variances(frequencies: Floats, certificate: Certificate) -> Floats:
    """``p (1 - p) / n`` for frequencies by ``[..., lambda]``, with n the rounds at each lambda."""
    rounds = np.sum(certificate.counts, axis=(1, 2, 3)).clip(1)
    return np.asarray(frequencies * (1 - frequencies) / rounds)


def _curve_strengths(design: Design) -> Floats:
    """Lambdas from 0 to 2 pi, close enough to follow the design's fastest wave."""
    fastest = max(abs(design.deltas[0]), abs(design.deltas[-1]))
    return np.linspace(0, 2 * np.pi, max(360, 8 * fastest) + 1)


def _between_the_grid(values: Floats, strengths: Floats) -> Floats:
    """Carry ``values[lambda, ...]`` from the grid to other lambdas, through their Fourier series.

    That is exact for P(beta | lambda), whose frequencies are all below L / 2.
    """
    frequencies = np.fft.fftfreq(len(values), 1 / len(values))
    waves = np.exp(1j * np.outer(strengths, frequencies))
    return np.asarray((waves @ np.fft.fft(values, axis=0, norm="forward")).real)


def _points(
    ax: Axes, x: ArrayLike, y: ArrayLike, error: ArrayLike, label: str, index: int | None = None
) -> None:
    colour, marker = ("black", "o") if index is None else style.series(index)
    ax.errorbar(x, y, error, fmt=marker, color=colour, markersize=3.5, capsize=2, label=label)


def _against_lambda(ax: Axes, data: Plotted, ylabel: str) -> Axes:
    ax.set_xticks(np.arange(5) * np.pi / 2, ["0", "\u03c0/2", "\u03c0", "3\u03c0/2", "2\u03c0"])
    return style.finish(ax, "coupling strength \u03bb", ylabel, data.note("points"))


def plot_quasi_probability(source: Plottable, ax: Axes | None = None) -> Axes:
    """The quasi-probability P_ND, with its negative bins marked: the paper's Figure 2a.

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
    data, ax = plotted(source), style.axes(ax)
    deltas = np.array(data.design.deltas)
    values = np.array(list(data.exact.quasi_probability.values()))
    negative = values < -1e-9
    ax.bar(deltas[~negative], values[~negative], color=style.SKY, label="exact")
    if negative.any():
        ax.bar(deltas[negative], values[negative], color=style.ORANGE, hatch="//", label="negative")
    if data.measured is not None:
        errors = list(data.measured.quasi_probability_error.values())
        _points(ax, deltas, list(data.measured.quasi_probability.values()), errors, data.label)
    ax.axhline(0, color="black", linewidth=0.6)
    ax.xaxis.set_major_locator(MaxNLocator(_MOST_TICKS + 1, integer=True, steps=[1, 2, 5, 10]))
    return style.finish(ax, "\u0394, read from D1", "$P_{ND}(\\Delta)$")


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
        >>> figure, (left, right) = plt.subplots(1, 2, figsize=(7, 3), layout="constrained")
        >>> left = qq.plot_beta_distribution("paper", left)
        >>> right = qq.plot_beta_distribution("peak", right)
    """
    data, ax = plotted(source), style.axes(ax)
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
    # Counted from the end, so that leakage keeps its label.
    ticks = range(len(names) - 1, -1, -divide_up(len(names), _MOST_TICKS))[::-1]
    ax.set_xticks(ticks, [style.signed(names[tick]) for tick in ticks])
    return style.finish(ax, f"{_BETA}, read from D2", f"P({_BETA}), mean over \u03bb")


def plot_characteristic_function(source: Plottable, ax: Axes | None = None) -> Axes:
    """Re G and Im G against lambda, in radians. The lines are exact.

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
    data, ax = plotted(source), style.axes(ax)
    strengths, weights = _curve_strengths(data.design), data.exact.quasi_probability
    curve = np.exp(1j * np.outer(strengths, list(weights))) @ list(weights.values())
    for index, (part, values) in enumerate((("re", curve.real), ("im", curve.imag))):
        label = f"{part.title()} G (basis {'XY'[index]})"
        ax.plot(strengths, values, style.dashes(index), color=style.series(index)[0], label=label)
        if data.measured:
            g = data.measured.characteristic_function
            means, errors = getattr(g, part), getattr(g, f"{part}_error")
            _points(ax, data.exact.coupling_strengths, means, errors, "", index)
    return _against_lambda(ax, data, "G(\u03bb)")


def plot_beta_by_lambda(source: Plottable, ax: Axes | None = None) -> Axes:
    """P(beta | lambda) against lambda, in radians. The lines are exact.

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
    data, ax = plotted(source), style.axes(ax)
    strengths = _curve_strengths(data.design)
    curves = _between_the_grid(data.exact.beta_by_lambda, strengths)
    for index, beta in enumerate(data.design.beta_values):
        dashes, label = style.dashes(index), f"{_BETA} = {style.signed(beta)}"
        ax.plot(strengths, curves[:, index], dashes, color=style.series(index)[0], label=label)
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
