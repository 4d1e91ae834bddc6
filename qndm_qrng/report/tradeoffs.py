"""Figures that compare designs and trust models."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes

from qndm_qrng import _defaults
from qndm_qrng.analysis.defaults import resolve
from qndm_qrng.analysis.forecast import expected_bits
from qndm_qrng.analysis.trust import MODELS, model_named
from qndm_qrng.errors import InputError
from qndm_qrng.records.plan import Plan
from qndm_qrng.report import style
from qndm_qrng.theory.design import check_lambdas
from qndm_qrng.theory.named import DesignLike, load_design
from qndm_qrng.theory.prediction import Prediction


def plot_frontier(curves: Mapping[str, Sequence[Prediction]], ax: Axes | None = None) -> Axes:
    """Negativity against H_min, for labelled lists of predictions such as `frontier` returns.

    Args:
        curves: Each curve's label, and its list of `Prediction`.
        ax: The Matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: ``curves`` is not a mapping.

    Examples:
        >>> import qndm_qrng as qq
        >>> ax = qq.plot_frontier({name: [qq.predict(name)] for name in ("paper", "flat", "peak")})
        >>> [line.get_label() for line in ax.lines]
        ['paper', 'flat', 'peak']
    """
    ax = style.axes(ax)
    if not isinstance(curves, Mapping):
        raise InputError('curves must map labels to frontiers, as in {"any u": frontier()}')
    for index, (label, predictions) in enumerate(curves.items()):
        points = sorted((p.min_entropy_per_round, p.negativity) for p in predictions)
        colour, marker = style.series(index)
        if len(points) > 1:
            shape, size = f"{marker}-", 4
        else:
            shape, size = marker, 8
        entropies, negativities = np.reshape(points, (-1, 2)).T
        ax.plot(entropies, negativities, shape, color=colour, markersize=size, label=label)
    ax.set_ylim(bottom=0)
    return style.finish(ax, "$H_{min}$ (bits per round)", "negativity")


def plot_bits_against_rounds(
    design: DesignLike = _defaults.DESIGN,
    ax: Axes | None = None,
    *,
    lambdas: int | None = None,
    epsilon: float = _defaults.EPSILON,
) -> Axes:
    """The certified bits per round that an ideal device can expect, for each trust model.

    Args:
        design: A `Design`, its name or its file. Models that do not cover it get no curve.
        ax: The Matplotlib axes to draw on; by default those of a new figure.
        lambdas: L, the number of coupling strengths. By default each model has its own.
        epsilon: The total error of the output.

    Returns:
        The axes.

    Raises:
        InputError: The design is unknown, or a number is out of range.

    Examples:
        >>> import qndm_qrng as qq
        >>> ax = qq.plot_bits_against_rounds("two-bit", lambdas=13)
        >>> [line.get_label() for line in ax.lines]
        ['paper', 'iid', ...]
    """
    design, ax = load_design(design), style.axes(ax)
    check_lambdas(design, resolve(design, lambdas).lambdas)
    for index, trust in enumerate(MODELS):
        _, grid, options = resolve(design, lambdas, trust=trust, epsilon=epsilon)
        try:
            model = model_named(trust)(design, check_lambdas(design, grid), options)
        except InputError:  # The design is outside this model.
            continue
        shots = np.unique(np.geomspace(max(500 / grid, 1), 5e6 / grid, 33).astype(int)) * 2
        bits = [expected_bits(Plan(design, grid, k), model) for k in shots]
        colour, marker = style.series(index)
        rounds = shots * grid
        ax.semilogx(rounds, bits / rounds, f"{marker}-", color=colour, markersize=3, label=trust)
    return style.finish(
        ax, "rounds (one curve for each trust model)", "certified bits per round (expected)"
    )
