"""Designs, predictions and path sums show their own numbers in a notebook."""

from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest

import qndm_qrng as qq


def shown(thing):
    return ElementTree.fromstring(thing._repr_html_())


def tables(thing):
    """The texts of the cells, by table and row, without the headings."""
    return [
        [[cell.text.replace("\u2212", "-") for cell in row] for row in table.iterfind(".//td/..")]
        for table in shown(thing).iter("table")
    ]


def assert_shows(texts, values):
    numbers = [[complex(text.replace("i", "j")) for text in row] for row in texts]
    np.testing.assert_allclose(numbers, np.reshape(values, np.shape(numbers)), atol=1e-4)


@pytest.mark.parametrize("source", ["paper", "classical", "two-bit", qq.paper_family(phase=-2)])
def test_a_design_shows_its_eigenvalues_its_state_and_each_unitary(source):
    design = qq.load_design(source)
    levels, *matrices = tables(design)
    assert_shows(levels, np.transpose([(-1, 0, 1), design.a, design.A]))
    for texts, values in zip(matrices, [design.initial_state, *design.unitaries], strict=True):
        assert_shows(texts, values)
    assert ("\u03c1 =" in design._repr_html_()) == (design.initial_state.ndim == 2)


@pytest.mark.parametrize("name", ["paper", "two-bit"])
def test_a_prediction_shows_its_distributions_and_figures(name):
    exact = qq.predict(name)
    by_delta, by_beta, figures = tables(exact)
    parts = (exact.quasi_probability, exact.classical_part, exact.quantum_part)
    assert_shows(by_delta, [[delta, *(p[delta] for p in parts)] for delta in exact.design.deltas])
    average = exact.beta_distribution
    assert_shows(by_beta, np.transpose([[*average], exact.beta_by_lambda[0], [*average.values()]]))
    assert dict(figures)["negativity"] == f"{exact.negativity:.4f}"
    assert dict(figures)["H_min, bits per round"] == f"{exact.min_entropy_per_round:.4f}"
    assert ("h-bar, bits per round" in dict(figures)) == (name == "paper")


def test_a_path_sum_shows_its_paths_and_both_matrices():
    paths = qq.path_sum("paper")
    listed, decoherence, amplitudes = tables(paths)
    assert listed[0] == ["1", "-1 \u2192 -1", "-2", "-2", "0.3333"] and len(listed) == 9
    assert_shows(decoherence, paths.d1_decoherence)
    assert_shows(amplitudes, paths.amplitudes)


def test_a_long_path_sum_says_that_it_is_cut_short():
    paths = qq.path_sum(qq.Design([1, 0, 0], [np.eye(3)] * 3, A=(0, 1, 1), M=5))
    (listed,) = tables(paths)
    assert len(listed) == 27 and "81 paths, of which the first 27" in paths._repr_html_()


def test_a_name_stays_text():
    name = r"<i>mine</i> & $x^2$ \(y\)"
    design = replace(qq.load_design("paper"), name=name)
    for thing in (design, qq.predict(design)):
        title = shown(thing).find("p")
        assert name in "".join(title.itertext()) and title.find(".//i") is None
        assert not any("$x" in piece or r"\(" in piece for piece in title.itertext())
