"""examples/paper_figures.py, on short inputs."""

import runpy

import pytest
from helpers import ROOT


@pytest.fixture(scope="module")
def example():
    return runpy.run_path(str(ROOT / "examples" / "paper_figures.py"))


def get_lines(figure):
    return {line.get_label(): line.get_xydata() for line in figure.axes[0].lines}


def test_error_plot_shows_that_a_wrong_prediction_harms_group_covering(example, tmp_path):
    figure = example["draw_error_plot"](tmp_path / "error.png", ["gc"], episodes=3, n_items=200)
    ratios = get_lines(figure)["gc"][:, 1]
    assert ratios[0] > 0.95
    assert ratios.min() < 0.8
    assert (tmp_path / "error.png").read_bytes().startswith(b"\x89PNG")


def test_frontier_plot_shows_the_guarantees_of_hybrid(example, tmp_path):
    path = tmp_path / "frontier.png"
    figure = example["draw_frontier_plot"](path, ["gc"], suite="validation", n_items=30)
    lines = get_lines(figure)
    # At the trust λ, the paper proves the robustness (1 - λ)/2.
    assert lines["Hybrid, by trust, proven"][:, 1].tolist() == [0.5, 0.375, 0.25, 0.125, 0]
    assert len(lines["Hybrid with the minimax fallback"]) == 5
    assert path.read_bytes().startswith(b"\x89PNG")
