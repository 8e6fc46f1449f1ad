"""Several training runs under one label."""

import csv
import io

import numpy as np
import pytest
from scipy import stats

from gym_bincover import InputError, PolicyError, evaluate, scorecard

RUNS = ["ss", "index", "harmonic"]
SMALL = {"n_items": 80, "episodes": 6, "prediction": None}


def get_ratios(policy, scenario):
    (result,) = evaluate(policy, scenario, **SMALL).to_dict()["results"]
    return [episode["ratio"] for episode in result["episodes"]]


def compute_half_width(values):
    return stats.sem(values) * stats.t.ppf(0.975, len(values) - 1)


def test_table_pools_the_runs_and_data_lists_each(tmp_path):
    report = evaluate({"mine": RUNS, "dnf": "dnf"}, ["Narrow", "Uniform10"], **SMALL)
    ratios = np.array([[get_ratios(run, name) for name in ("Narrow", "Uniform10")] for run in RUNS])
    assert report.scores("mine") == pytest.approx(ratios.mean(axis=2))
    assert report.scores("dnf").shape == (1, 2)
    actual = [(result["policy"], result.get("run")) for result in report.to_dict()["results"]]
    assert actual == [("mine", 0), ("mine", 1), ("mine", 2), ("dnf", None)] * 2
    rows = list(csv.DictReader(io.StringIO(report.to_text("csv"))))
    assert [row["run"] for row in rows[:24:6]] == ["0", "1", "2", ""]

    narrow = ratios[:, 0]
    margin = np.hypot(
        compute_half_width(narrow.mean(axis=0)), compute_half_width(narrow.mean(axis=1))
    )
    first, _ = [line.split() for line in str(report).splitlines() if line.startswith("mine ")]
    expected = [narrow.mean(), narrow.mean() - margin, min(narrow.mean() + margin, 1)]
    assert [float(first[i]) for i in (1, 2, 4)] == pytest.approx(expected, abs=1e-4)
    assert "6 episodes" in str(report).splitlines()[0]

    gaps = narrow.mean(axis=0) - get_ratios("dnf", "Narrow")
    margin = np.hypot(compute_half_width(gaps), compute_half_width(narrow.mean(axis=1)))
    expected = [gaps.mean(), gaps.mean() - margin, gaps.mean() + margin]
    assert report.difference("mine", "dnf", "Narrow") == pytest.approx(expected, abs=1e-4)
    report.plot(tmp_path / "runs.png")


def test_more_runs_extend_a_sweep_directory(bincover):
    evaluate({"mine": RUNS[0]}, out="out", **SMALL)
    evaluate({"mine": RUNS[:2]}, out="out", **SMALL)
    extended = evaluate({"mine": RUNS}, out="out", **SMALL)
    assert extended.to_dict() == evaluate({"mine": RUNS}, **SMALL).to_dict()
    assert bincover("report", "out", "--format", "json").json == extended.to_dict()
    assert bincover("report", "out").out == extended.to_text()
    with pytest.raises(InputError, match=r"'mine \(run 1\)' has other"):
        evaluate({"mine": ["ss", "dnf"]}, out="out", **SMALL)


def test_failed_run_leaves_its_label_without_a_mean():
    with pytest.raises(PolicyError, match=r"'mine \(run 1\)' failed") as raised:
        evaluate({"mine": ["ss", lambda obs: 1 / 0], "dnf": "dnf"}, **SMALL)
    report = raised.value.report
    assert not any(line.startswith("mine") for line in str(report).splitlines())
    assert [result["run"] for result in report.to_dict()["failures"]] == [1]
    with pytest.raises(InputError, match=r"'mine' has no score on .*: it failed"):
        report.scores("mine")


def test_guarantee_of_a_label_is_the_minimum_over_its_runs():
    lines = str(evaluate({"both": ["dnf", "ss"], "dnf": ["dnf", "dnf"]}, episodes=2)).splitlines()
    assert [line.split()[-1] for line in lines[4:6]] == ["none", "0.525"]


def test_scores_selects_a_prediction_or_a_track():
    report = evaluate(
        {"mine": ["gc", "dnf"]}, n_items=80, episodes=2, prediction=["exact", "noisy:1"]
    )
    assert report.scores("mine", "exact")[0] > report.scores("mine", "noisy:1")[0]
    with pytest.raises(InputError, match="name one prediction"):
        report.scores("mine")
    report = scorecard({"mine": ["ss", "random"]}, n_items=40, episodes=2)
    assert f"short      {report.scores('mine', track='short').mean():.4f}" in str(report)
    with pytest.raises(InputError, match="name one track"):
        report.scores("mine")


def test_empty_run_list_and_duplicate_run_name_are_rejected():
    with pytest.raises(InputError, match="must contain at least one policy"):
        evaluate({"mine": []})
    with pytest.raises(InputError, match="given twice"):
        evaluate({"a": ["ss", "dnf"], "a (run 1)": "dnf"})


def test_difference_of_two_exact_results_is_exact():
    report = evaluate(["ss", "dnf"], items=[1, 9, 5, 8, 2, 5, 10] * 9)
    difference = (report.scores("ss") - report.scores("dnf")).item()
    assert report.difference("ss", "dnf") == (difference, difference, difference) != (0, 0, 0)


def test_table_shows_the_lowest_and_the_highest_run():
    report = evaluate({"mine": ["ss", "dnf", "random"]}, episodes=3, n_items=50)
    runs = report.scores("mine")
    assert f"{runs.min():.4f} to {runs.max():.4f}" in str(report)
