"""The figures of a design, of a run, and of the trade-offs."""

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


def test_the_fringe_marks_what_generates_and_what_tests(spot_check_run):
    ax = qq.plot_beta_by_lambda(spot_check_run, Figure().add_subplot())
    marks = {patch.get_label(): patch.get_center()[0] for patch in ax.patches}
    assert (marks["generates"], marks["tests"]) == pytest.approx((np.pi / 4, 0))
    centres = sorted(patch.get_center()[0] for patch in ax.patches)
    assert centres == pytest.approx(np.arange(8) * np.pi / 4)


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
