"""The chip, with each copy's line and negativity."""

from collections.abc import Sequence

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from qndm_qrng._common import Floats
from qndm_qrng.records.certificate import Certificate
from qndm_qrng.records.origin import Link, hops
from qndm_qrng.report import style
from qndm_qrng.report.plotted import SIMULATED

# In inches. A phone shows this width at about its true size, so the chip grows downwards.
_WIDTH = 3.8
_LEGEND_HEIGHT = 0.4
_COPIES_IN_A_ROW = 4


def _positions(links: Sequence[Link]) -> Floats:
    """Points about as far apart as the qubits are in links, since targets give no coordinates."""
    distances = hops(links)
    distances = distances.clip(max=1 + distances[np.isfinite(distances)].max())
    # Classical scaling gives a first guess, from the two largest eigenvalues.
    centring = np.eye(len(distances)) - 1 / len(distances)
    values, vectors = np.linalg.eigh(-centring @ distances**2 @ centring / 2)
    points = vectors[:, :-3:-1] * np.sqrt(values[:-3:-1].clip(1e-3))
    # Stress majorisation, which evens out the lengths of the links.
    weights = np.where(distances > 0, 1 / distances.clip(1) ** 2, 0)
    solve = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights)
    for _ in range(40):
        gaps = points[:, None] - points
        pulls = weights * distances / np.linalg.norm(gaps, axis=2).clip(1e-9)
        points = solve @ (pulls[..., None] * gaps).sum(axis=1)
    return np.asarray(points)


def _upright(points: Floats) -> Floats:
    """The points by ``[qubit, axis]``, turned so that they are as narrow as can be."""
    turned = (points @ [1, 1j]) * np.exp(1j * np.radians(np.arange(180)))[:, None]
    narrowest = turned[np.ptp(turned.real, axis=1).argmin()]
    return np.column_stack([narrowest.real, narrowest.imag])


def _fit_figure(figure: Figure, points: Floats) -> None:
    """Give the figure the shape of these points, with a margin for the labels."""
    ax, margin = figure.axes[0], 1.1
    low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    width, height = high - low
    inches = _WIDTH * min(height / width, 2)
    figure.set_size_inches(_WIDTH, inches + _LEGEND_HEIGHT)
    ax.set_position((0, 0, 1, inches / (inches + _LEGEND_HEIGHT)))


def chip_figure(certificate: Certificate, links: Sequence[Link]) -> Figure:
    """Without ``links`` the chip is unknown, and the copies are drawn in rows."""
    copies, figure = certificate.copies, Figure()
    ax = figure.add_subplot()
    if links:
        points = _upright(_positions(links))
        lines = [points[list(copy.qubits or ())] for copy in copies]
        ax.add_collection(LineCollection(list(points[np.array(links)]), colors="#cccccc", zorder=1))
        ax.scatter(points[:, 0], points[:, 1], s=10, color="#aaaaaa", zorder=2)
    else:
        places = [divmod(index, _COPIES_IN_A_ROW) for index in range(len(copies))]
        steps = np.column_stack([np.arange(5.0), np.zeros(5)])
        lines = [np.add(steps, (6 * column, -2 * row)) for row, column in places]
        points = np.concatenate(lines)
    for copy, line in zip(copies, lines, strict=True):
        colour, dashes = (style.BLUE, "-") if copy.passed else (style.RED, ":")
        ax.plot(*line.T, f"o{dashes}", color=colour, linewidth=3, markersize=5, zorder=3)
        box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": colour}
        middle = line[len(line) // 2]
        ax.annotate(f"{-copy.witness:z.2f}", middle, ha="center", va="center", size=10, bbox=box)
    ax.plot([], [], "o-", color=style.BLUE, label="passed its witness")
    ax.plot([], [], "o:", color=style.RED, label="failed, and earns nothing")
    style.finish(ax, "", "", SIMULATED if certificate.simulated else "")
    ax.set_axis_off()
    _fit_figure(figure, points)
    return figure
