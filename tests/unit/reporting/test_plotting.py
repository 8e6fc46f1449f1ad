"""The layout of `Report.plot`, and its display in a notebook."""

import itertools

import pytest

from gym_bincover import evaluate


def find_overlaps(figure):
    """Return the pairs of texts that overlap, and the texts that reach into another panel."""
    figure.draw_without_rendering()
    boxes = []
    for axes in (panel for panel in figure.axes if panel.get_visible()):
        low, high = sorted(axes.get_xlim())
        ticks = [tick for tick in axes.get_xticklabels() if low <= tick.get_position()[0] <= high]
        texts = [*axes.texts, *ticks, axes._left_title, axes.xaxis.label, axes.yaxis.label]
        boxes += [(axes, t.get_text(), t.get_window_extent()) for t in texts if t.get_text()]
    pairs = itertools.combinations(boxes, 2)
    overlaps = [(one[1], other[1]) for one, other in pairs if one[2].overlaps(other[2])]
    for axes, text, box in boxes:
        others = [panel.bbox for panel in figure.axes if panel is not axes and panel.get_visible()]
        if box.count_overlaps(others) or figure.bbox.count_contains(box.corners()) < 4:
            overlaps.append(text)
    return overlaps


@pytest.mark.parametrize("prediction", [[[0.1] * 10], ["exact", "noisy:1"]])
@pytest.mark.parametrize("long_labels", [False, True])
def test_labels_in_a_grid_do_not_overlap(prediction, long_labels, tmp_path):
    files = [tmp_path / f"WEIGHTS OF THE MORNING SHIFT ON LINE NUMBER {n}.txt" for n in range(7)]
    for number, path in enumerate(files):
        path.write_text("\n".join(map(str, [*range(1, 11)] * 20 + [3] * number)))
    policies = {name * (30 if long_labels else 1): name for name in ("dnf", "gc", "ss", "hybrid")}
    report = evaluate(policies, files, threshold=10, prediction=prediction, lookahead=5)
    assert find_overlaps(report.plot()) == []


def test_plot_has_a_notebook_representation(tmp_path):
    report = evaluate("dnf", episodes=2, n_items=50)
    for figure in (report.plot(), report.plot(tmp_path / "plot.pdf")):
        assert figure._repr_png_().startswith(b"\x89PNG")
    assert [path.name for path in tmp_path.iterdir()] == ["plot.pdf"]
