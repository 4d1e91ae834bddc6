"""The chip, with each copy's line and negativity."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from qndm_qrng._common import Floats
from qndm_qrng.records.certificate import Certificate
from qndm_qrng.records.origin import Link, hops
from qndm_qrng.report import style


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


def draw_chip(certificate: Certificate, links: Sequence[Link], ax: Axes) -> None:
    """Without ``links`` the chip is unknown, and the copies are drawn in rows."""
    copies = certificate.copies
    if links:
        points = _positions(links)
        lines = [points[list(copy.qubits or ())] for copy in copies]
        ax.add_collection(LineCollection(list(points[np.array(links)]), colors="#cccccc", zorder=1))
        ax.scatter(points[:, 0], points[:, 1], s=10, color="#aaaaaa", zorder=2)
    else:
        corners = [(6 * (index % 5), -2 * (index // 5)) for index in range(len(copies))]
        lines = [np.array([(x + step, y) for step in range(5)], dtype=float) for x, y in corners]
    for copy, line in zip(copies, lines, strict=True):
        colour, dashes = (style.BLUE, "-") if copy.passed else (style.RED, ":")
        ax.plot(*line.T, f"o{dashes}", color=colour, linewidth=3, markersize=5, zorder=3)
        box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": colour}
        ax.annotate(f"{-copy.witness:z.2f}", line[2], ha="center", va="center", size=9, bbox=box)
    ax.plot([], [], "o-", color=style.BLUE, label="passed its witness")
    ax.plot([], [], "o:", color=style.RED, label="failed, and earns nothing")
    ax.set_aspect("equal", "datalim")
    style.finish(ax, "", "")
    ax.set_axis_off()
