"""Checks that a figure fits the page."""

import itertools
from contextlib import contextmanager

from matplotlib import rc_context
from matplotlib.figure import Figure

COLUMN = (3.4, 2.2)  # A journal's, in inches.
FONTS = {"font.size": 8, "font.family": "serif"}


@contextmanager
def column():
    with rc_context(FONTS):
        yield Figure(figsize=COLUMN, layout="constrained").add_subplot()


def legend_text(ax):
    legend = ax.get_legend()
    return " ".join(" ".join(t.get_text() for t in [legend.get_title(), *legend.texts]).split())


def _tick_labels(axis):
    low, high = axis.get_view_interval()
    return [tick.label1 for tick in axis.get_major_ticks() if low <= tick.get_loc() <= high]


def assert_fits(*panels):
    """Labels, legends and data lie within the figure and apart, and the data keep their room."""
    figure, parts = panels[0].figure, []
    figure.draw_without_rendering()
    for ax in panels:
        assert ax.get_xlabel() and ax.get_ylabel()
        parts += [ax.patch, ax.get_legend(), ax.xaxis.label, ax.yaxis.label]
        parts += _tick_labels(ax.xaxis) + _tick_labels(ax.yaxis)
    boxes = {part: part.get_window_extent() for part in parts}
    for part, box in boxes.items():
        assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max), part
    for one, other in itertools.combinations(parts, 2):
        assert not boxes[one].overlaps(boxes[other]), (one, other)
    assert sum(ax.get_position().size.prod() for ax in panels) > 1 / 3
