"""What all figures share: Okabe and Ito's colour-blind-safe palette, and labelled axes."""

from matplotlib.axes import Axes

BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
GREY = "#777777"
_COLOURS = (BLUE, ORANGE, GREEN, PURPLE, RED, SKY, "#000000")
_MARKERS = "osD^vP"


def series(index: int) -> tuple[str, str]:
    """A colour and a marker, so that colour is never the only cue."""
    return _COLOURS[index % len(_COLOURS)], _MARKERS[index % len(_MARKERS)]


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # Only here: it starts a graphical backend.

    return pyplot.subplots(figsize=(6.4, 3.8), layout="constrained")[1]


def finish(ax: Axes, xlabel: str, ylabel: str, columns: int = 3) -> Axes:
    """Label the axes, and put the legend above them, where it covers no data."""
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    if ax.get_legend_handles_labels()[0]:
        legend = ax.legend(
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=columns,
            frameon=False,
            fontsize="small",
            borderaxespad=0.2,
            columnspacing=1.2,
        )
        for text in legend.get_texts():
            text.set_parse_math(False)  # Labels may be users' text.
    return ax
