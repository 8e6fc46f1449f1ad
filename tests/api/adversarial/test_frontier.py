"""`Frontier`: its shortfall, trials and plots, and saving, loading and joining it."""

import os
import shutil

import numpy as np
import pytest

from gym_bincover import Frontier, InputError, Scenario, evaluate, tradeoff

QUICK = {"n_items": 40, "suite": "validation"}


@pytest.fixture(scope="module")
def two_runs():
    return tradeoff({"mine": ["ss", "minimax"]}, "HostilePair10", robustness=0.6, **QUICK)


def test_shortfall_is_the_larger_gap_to_the_upper_bound(two_runs):
    assert two_runs.scores("ceiling").tolist() == [[0.76, 0.6]]
    gaps = [max(0.76 - first, 0.6 - second) for first, second in two_runs.scores("mine")]
    assert two_runs.shortfall("mine") == pytest.approx(gaps)
    assert two_runs.shortfall("quota:robustness=0.6").shape == (1,)
    assert "robustness was ignored" in str(tradeoff("dnf", "Hostile10", robustness=0.6, **QUICK))


def test_scores_are_the_minima_of_the_trials(two_runs):
    for run, scores in enumerate(two_runs.scores("mine")):
        trials = [trial for trial in two_runs.trials("mine") if trial["run"] == run]
        consistent_ratios = [trial["ratio"] for trial in trials if trial["prediction_error"] == 0]
        assert [min(consistent_ratios), min(trial["ratio"] for trial in trials)] == scores.tolist()
    assert trials[0].keys() == {"run", "input", "n_items", "prediction_error", "ratio"}


def test_saved_frontiers_load_and_join(two_runs, tmp_path):
    two_runs.save(tmp_path / "a")
    loaded = Frontier.load(tmp_path / "a")
    assert loaded.to_dict() == two_runs.to_dict()
    assert loaded.trials("mine") == two_runs.trials("mine")
    assert (tmp_path / "a" / "smoothness.png").exists()
    tradeoff({"mine": "dnf"}, "HostilePair10", robustness=0.6, **QUICK).save(tmp_path / "b")
    joined = Frontier.load(tmp_path / "a", tmp_path / "b")
    assert joined.scores("mine").tolist() == [
        *two_runs.scores("mine").tolist(),
        *two_runs.scores("dnf").tolist(),
    ]
    tradeoff({"mine": "dnf"}, "HostilePair10", **QUICK).save(tmp_path / "b")
    with pytest.raises(InputError, match=r"cannot be joined.*robustness"):
        Frontier.load(tmp_path / "a", tmp_path / "b")


def test_save_removes_the_earlier_result_and_keeps_other_files(two_runs, tmp_path):
    other = tradeoff({"other": "dnf"}, "Hostile10", **QUICK)
    other.save(tmp_path / "fresh")
    two_runs.save(tmp_path / "reused")
    (tmp_path / "reused" / "worst" / "1-notes.json").write_text("the user's")
    other.save(tmp_path / "reused")
    reused, fresh = ({p.name for p in (tmp_path / d).rglob("*")} for d in ("reused", "fresh"))
    assert reused == fresh | {"1-notes.json"}


def test_load_completes_a_save_that_was_killed(two_runs, tmp_path, monkeypatch):
    """A copy of the directory at some instant is what a kill at that instant leaves."""
    other = tradeoff({"other": "dnf"}, "Hostile10", **QUICK)
    two_runs.save(directory := tmp_path / "result")
    copies, replace = [], os.replace

    def replace_and_copy(source, target):
        replace(source, target)
        copies.append(shutil.copytree(directory, tmp_path / f"copy-{len(copies)}"))

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", replace_and_copy)
        other.save(directory)
    loaded = [Frontier.load(copy) for copy in copies]
    assert set(map(str, loaded)) == {str(two_runs), str(other)}
    for copy, frontier in zip(copies, loaded, strict=True):
        assert frontier.to_dict() in (two_runs.to_dict(), other.to_dict())
        assert (copy / "scores.txt").read_text() == f"{frontier}\n"


def test_run_in_several_directories_is_counted_once(two_runs, tmp_path):
    two_runs.save(original := tmp_path / "original")
    without_trials = shutil.copytree(original, tmp_path / "copy")
    (without_trials / "trials.csv").unlink()
    Frontier.load(original, original).save(joined := tmp_path / "joined")
    for duplicate in (original, without_trials, joined):
        loaded = Frontier.load(original, duplicate)
        assert loaded.scores("mine").tolist() == two_runs.scores("mine").tolist()
        assert "counted once" in str(loaded)


def test_equal_runs_are_kept_and_have_no_interval(tmp_path):
    frontier = tradeoff({"mine": ["ss", "ss"]}, "Hostile10", **QUICK)
    frontier.save(tmp_path)
    assert len(Frontier.load(tmp_path, tmp_path).scores("mine")) == 2
    (line,) = (line for line in str(frontier).splitlines() if line.startswith("mine "))
    assert line.split()[1] == f"{frontier.shortfall('mine')[0]:.3f}"
    assert not line.split()[2].startswith("(")
    assert "there is no interval" in str(frontier)


def test_labels_with_special_characters_load_again(tmp_path):
    labels = ["a\u2028b\u2029", "a\x85\x0c\x1c\r\nb", '="a",b', "\ud800\x00", ""]
    problem = {"sizes": [1, 9], "threshold": 10}
    frontier = tradeoff(dict.fromkeys(labels, "ss"), **problem, **QUICK)
    frontier.save(tmp_path)
    assert Frontier.load(tmp_path).to_dict() == frontier.to_dict()


def test_curve_joins_the_medians_of_its_labels(two_runs):
    labels = ["dnf", "mine", "hybrid"]
    (axes,) = two_runs.plot(curves={"Curve": labels}).axes
    lines = {line.get_label(): line.get_xydata().tolist() for line in axes.lines}
    assert lines["Curve"] == [
        np.median(two_runs.scores(label), axis=0).tolist() for label in labels
    ]
    assert "quota" in lines
    assert "dnf" not in lines
    assert "Curve, proven" not in lines  # `ss` has no guarantee


def test_curve_without_a_prediction():
    frontier = tradeoff("dnf", "Hostile10", **QUICK)
    (axes,) = frontier.plot(curves={"Curve": ["quota", "dnf"]}).axes
    (line,) = (line for line in axes.lines if line.get_label() == "Curve")
    assert list(line.get_xdata()) == [frontier.scores(label)[0, 1] for label in ("quota", "dnf")]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda frontier: frontier.plot(curves=["dnf"]), "curves must be a dict"),
        (lambda frontier: frontier.plot(curves={"A": "dnf"}), "list of labels"),
        (lambda frontier: frontier.plot(curves={"A": []}), "non-empty"),
        (lambda frontier: frontier.plot(curves={"A": ["dfn"]}), "Did you mean 'dnf'"),
        (lambda frontier: frontier.plot(3), "path must be a path"),
        (lambda frontier: frontier.save(None), "folder must be a path"),
        (lambda frontier: frontier.load(["a", "b"]), "must be a path"),
        (lambda frontier: frontier.load("a\0"), "must be a path"),
        (lambda frontier: frontier.load(), "at least one directory"),
    ],
)
def test_bad_argument_raises_input_error(call, message, two_runs):
    with pytest.raises(InputError, match=message):
        call(two_runs)


def test_title_names_overridden_sizes_and_threshold():
    frontier = tradeoff("dnf", "HostilePair10", sizes=range(10, 0, -1), threshold=20, **QUICK)
    data = frontier.to_dict()
    for part in ("changed to sizes 10, 9", "threshold 20", "0.5 of size 10, 0.5 of size 2"):
        assert part in data["title"]
    assert data["task"]["sizes"][0] == "10"
    assert data["task"]["threshold"] == "20"
    report = evaluate("dnf", "HostilePair10", sizes=range(10, 0, -1), episodes=1, seed=0)
    assert "0.5 of size 10, 0.5 of size 2" in " ".join(str(report).split())


def test_plot_omits_quota_guarantee_with_max_open_bins():
    for name, has_quota_line in (("Uniform10", True), ("Bounded10", False)):
        (axes,) = tradeoff("dnf", name, **QUICK).plot().axes
        assert ("quota, proven" in axes.get_legend_handles_labels()[1]) == has_quota_line


def test_directory_without_an_index_is_rejected(tmp_path):
    with pytest.raises(InputError, match=r"lacks scores\.json"):
        Frontier.load(tmp_path)


def test_scenario_object_scores_like_its_keyword_arguments():
    arguments = {"sizes": [1, 9], "threshold": 10, "prediction": [0.5, 0.5], "robustness": 0.4}
    scenario = Scenario("Mine", reward="target", **arguments)
    actual, expected = tradeoff("ss", scenario, **QUICK), tradeoff("ss", **arguments, **QUICK)
    assert actual.to_dict()["title"].startswith("Mine (sizes 1, 9, threshold 10), prediction")
    assert actual.to_dict()["task"] == expected.to_dict()["task"]
    assert actual.to_dict()["rows"] == expected.to_dict()["rows"]
