"""What `report.plot` draws, read from the figure's lines."""

import pytest
from matplotlib.figure import Figure

from gym_bincover import evaluate


@pytest.fixture
def get_axes(monkeypatch, tmp_path):
    def draw(report):
        figures = []
        monkeypatch.setattr(Figure, "savefig", lambda self, *_, **__: figures.append(self))
        report.plot(tmp_path / "plot.png")
        return figures[0].axes

    return draw


def test_several_errors_make_one_curve_for_each_policy(get_axes):
    predictions = ["noisy:1", "exact", "noisy:0.5"]
    report = evaluate(["dnf", "gc"], "Uniform10", prediction=predictions, episodes=3)
    (axes,) = get_axes(report)
    assert [line.get_label() for line in axes.lines] == ["dnf", "gc"]
    for line in axes.lines:
        policy_results = [
            result for result in report.to_dict()["results"] if result["policy"] == line.get_label()
        ]
        expected = sorted(
            (result["prediction_error"], result["ratio"]) for result in policy_results
        )
        assert [tuple(point) for point in line.get_xydata()] == expected


def test_low_guarantee_does_not_widen_the_axis(get_axes):
    (axes,) = get_axes(evaluate(["dnf", "hybrid"], "Uniform10", episodes=3))
    assert axes.get_xlim()[0] > 0.6
    assert "0.240" in [text.get_text().strip() for text in axes.texts]


def test_result_without_prediction_is_a_horizontal_line(get_axes):
    report = evaluate("ss", "Uniform10", prediction=[None, "exact", "noisy:1"], episodes=2)
    (axes,) = get_axes(report)
    assert list(axes.lines[0].get_ydata()) == [report.scores("ss", "none")[0, 0]] * 2
