"""The figure of the paths of S."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from qndm_qrng import _defaults
from qndm_qrng._common import Floats
from qndm_qrng.report import style
from qndm_qrng.report.plotted import Plottable, plotted
from qndm_qrng.theory.design import Design
from qndm_qrng.theory.evolution import steps

_NEVER = 1e-12


def stretch_chances(design: Design) -> Floats:
    """The chance that a path ends with this beta and takes this stretch between two couplings.

    It is indexed ``[beta, step, level before, level after]``. Taken one by one, paths form a
    Markov chain. So this is the chance of reaching the stretch, times that of taking it, times
    that of going on to beta. No path is listed, and the cost is linear in the couplings.
    """
    moves = np.array([(abs(step) ** 2).sum(axis=0).T for step in steps(design)])  # [step, from, to]
    # With a phase for each A that is added, a Fourier transform sorts the paths by beta.
    turns = np.exp(2j * np.pi * np.arange(design.M) / design.M)[:, None]
    phases = turns ** np.array(design.A)  # [frequency, level]
    before, after = [phases * design.density_matrix.diagonal().real], [phases]
    for early, late in zip(moves[:-1], moves[:0:-1], strict=True):
        before.append(phases * (before[-1] @ early))
        after.insert(0, phases * (after[0] @ late.T))
    picks = turns ** -np.array(design.beta_values) / design.M  # [frequency, beta]
    return np.asarray(np.einsum("fb,sfi,sij,sfj->bsij", picks, before, moves, after).real)


def plot_paths(design: Plottable = _defaults.DESIGN, ax: Axes | None = None) -> Axes:
    """The paths of S from coupling to coupling, coloured by beta and as wide as they are likely.

    Paths of one colour that end on one level can interfere. Where they share a stretch, their
    probabilities are added. Each level is labelled with its eigenvalues a and A.

    Args:
        design: A `Design`, its name or its file. Or a `Result`, for the paths of its design:
            no run measures them.
        ax: The Matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: The design is unknown.

    Examples:
        >>> import qndm_qrng as qq
        >>> qq.plot_paths("two-bit").get_ylabel()
        'level of S (a, A)'
    """
    design, ax = plotted(design).design, style.axes(ax)
    times, levels = np.arange(1, design.couplings + 1), np.array(design.level_names)
    shifts = np.zeros(len(design.beta_values))
    if design.couplings > 2:  # Colours then share stretches, and would hide each other.
        shifts = min(0.05, 0.4 / len(shifts)) * (np.arange(len(shifts)) - (len(shifts) - 1) / 2)
    for index, chances in enumerate(stretch_chances(design)):
        colour, dashes = style.series(index)[0], style.dashes(index)
        label = f"\u03b2 = {style.signed(design.beta_values[index])}"
        ax.plot([], [], dashes, color=colour, label=label)
        taken, heights = chances > _NEVER, levels + shifts[index]
        lines = [
            [(times[step], heights[start]), (times[step + 1], heights[end])]
            for step, start, end in np.argwhere(taken)
        ]
        widths = 0.8 + 16 * chances[taken]
        ax.add_collection(
            LineCollection(lines, colors=colour, linestyles=dashes, linewidths=widths)
        )
    x, y = np.meshgrid(times, levels)
    ax.scatter(x, y, s=270 / len(levels), color="black", zorder=3)
    ax.set_xticks(times)
    rows = zip(levels, design.a, design.A, strict=True)
    ax.set_yticks(levels, [style.signed(f"|{level}\u27e9 ({a}, {A})") for level, a, A in rows])
    ax.margins(0.1)
    return style.finish(ax, "coupling", "level of S (a, A)")
