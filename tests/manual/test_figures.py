"""Figures and the HTML report."""

from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import qndm_qrng as qq

OF_A_RUN = [
    qq.plot_quasi_probability,
    qq.plot_beta_distribution,
    qq.plot_characteristic_function,
    qq.plot_beta_by_lambda,
]


@pytest.fixture
def ax():
    return Figure().add_subplot()


def assert_labelled(ax):
    ax.figure.draw_without_rendering()
    assert ax.get_xlabel() and ax.get_ylabel() and ax.get_legend()


@pytest.mark.parametrize("plot", [*OF_A_RUN, qq.plot_paths, qq.plot_bits_against_rounds])
@pytest.mark.parametrize("design", ["paper", "two-bit"])
def test_a_figure_of_a_design_takes_and_returns_axes(plot, design, ax):
    assert plot(design, ax) is ax
    assert_labelled(ax)


@pytest.mark.parametrize("plot", OF_A_RUN)
def test_simulated_points_have_error_bars_and_say_what_they_are(plot, default_run, ax):
    plot(default_run, ax)
    assert any(getattr(container, "has_yerr", False) for container in ax.containers)
    assert "pseudo-random" in " ".join([ax.get_xlabel(), *ax.get_legend_handles_labels()[1]])


def test_figure_2a_marks_the_negative_bins(default_run, ax):
    qq.plot_quasi_probability(default_run, ax)
    marked = [bar for bar in ax.patches if bar.get_hatch()]
    assert [bar.get_center()[0] for bar in marked] == pytest.approx([-1, 1])
    assert [bar.get_height() for bar in marked] == pytest.approx([-0.061521, -0.129732], abs=1e-6)
    measured = list(default_run.certificate["quasi_probability"].values())
    assert ax.lines[0].get_ydata().tolist() == measured


def test_the_expected_rate_is_what_a_run_gives(default_run, ax):
    rounds, rates = qq.plot_bits_against_rounds(ax=ax).lines[0].get_data()
    measured = default_run.certificate["output_bits"] / 300_000
    assert np.interp(300_000, rounds, rates) == pytest.approx(measured, abs=0.01)
    assert rates[0] == 0


def test_noise_lowers_each_curve(ax):
    qq.plot_negativity_against_noise(ax=ax, levels=(0, 0.1), seed=0)
    assert_labelled(ax)
    assert [np.diff(c.lines[0].get_ydata())[0] < -0.02 for c in ax.containers] == [True] * 3


def test_a_label_of_the_frontier_stays_text(ax):
    qq.plot_frontier({r"$\oops$": qq.family_frontier(points=3), "flat": [qq.predict("flat")]}, ax)
    assert_labelled(ax)
    assert ax.lines[1].get_ydata() == pytest.approx([1 / 6])


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in {"src", "href"}]

    def handle_data(self, data):
        self.text += data


@pytest.mark.report_figures
@pytest.mark.parametrize(("design", "verdict"), [("paper", "CERTIFIED"), ("classical", "NOT CERT")])
def test_the_report_is_whole_self_contained_and_keeps_users_text_as_text(design, verdict):
    name = '<script>alert("1")</script> & $\\oops$'
    named = replace(qq.load_design(design), name=name)
    result = qq.run(named, lambdas=9, shots=2000, seed=0, out="run")
    page = Page(Path("run/report.html").read_text("utf-8"))
    certificate = result.certificate
    parts = [*certificate["assumptions"], *certificate["reasons"], *certificate["health"]["passed"]]
    assert all(part in page.text for part in [*parts, "qiskit-aer"])
    assert len(page.links) == 4 and all(link.startswith("data:") for link in page.links)
    for shown in (page, Page(result._repr_html_())):
        assert "script" not in shown.tags
        assert all(part in shown.text for part in (name, verdict, "pseudo-random"))
