"""What a paper takes from a result: the problem, returns, proven ratios, LaTeX and figures."""

import copy
import inspect
import math
import re
import runpy
import shutil
import statistics
import subprocess
import sys
from fractions import Fraction

import gymnasium
import pytest
from helpers import ROOT, SAMPLES, get_results
from hypothesis import given
from hypothesis import strategies as st

from gym_bincover import (
    Frontier,
    InputError,
    Report,
    Scenario,
    evaluate,
    scorecard,
    tradeoff,
    worst_case,
)

MINE = Scenario("Mine", sizes=[3, 5, 8, 11, 14], threshold=20, n_items=100)
LABELS = ["[a]_b & 50% #1", r"*\input{x} $y^2$ ~", '<ε> | "é" -- 中\n`q']
T_QUANTILE_4 = 2.7764451  # of Student's distribution with 4 degrees of freedom, at 97.5 %


class HoldingCost(gymnasium.Wrapper):
    def step(self, action):
        obs, reward, *rest = self.env.step(action)
        return obs, reward - 0.01 * self.unwrapped.get_observation()["open_bins"].sum(), *rest


@pytest.fixture(scope="module")
def costly_report():
    return evaluate(["dnf", "gc"], copy.replace(MINE, wrappers=[HoldingCost]), episodes=5)


def get_returns(report, label):
    return [episode["return"] for episode in get_results(report)[label]["episodes"]]


def test_difference_in_return_is_a_paired_t_interval(costly_report):
    pairs = zip(get_returns(costly_report, "gc"), get_returns(costly_report, "dnf"), strict=True)
    differences = [first - second for first, second in pairs]
    mean = statistics.mean(differences)
    half_width = T_QUANTILE_4 * statistics.stdev(differences) / math.sqrt(5)
    assert mean < -1  # outside the range of a difference in ratio
    assert costly_report.difference("gc", "dnf", metric="return") == pytest.approx(
        (mean, mean - half_width, mean + half_width)
    )


def test_table_under_wrappers_has_the_return_and_no_guarantee(costly_report):
    mean = statistics.mean(get_returns(costly_report, "gc"))
    assert costly_report.scores("gc", metric="return").tolist() == [[pytest.approx(mean)]]
    assert f"{mean:.4f}" in str(costly_report)
    assert f"$-${-mean:.4f}" in costly_report.to_text("latex")
    assert "wrappers HoldingCost" in str(costly_report)
    assert "proven floor" not in str(costly_report)
    assert get_results(costly_report)["dnf"]["guarantees"] == []


def test_return_without_wrappers_follows_from_the_reward():
    report = evaluate("dnf", MINE, episodes=3)
    assert report.scores("dnf", metric="return") == report.scores("dnf")
    report = evaluate("dnf", MINE, episodes=3, reward="count")
    assert report.scores("dnf", metric="return") == report.to_frame()["covered"].mean()
    with pytest.raises(InputError, match="metric='return' is not available on Mine"):
        evaluate("dnf", MINE, episodes=3, reward="shaped").scores("dnf", metric="return")
    with pytest.raises(InputError, match="Did you mean 'return'"):
        report.scores("dnf", metric="returns")


@pytest.mark.parametrize(
    ("scenario", "overrides", "expected"),
    [
        ("Uniform10", {}, None),
        ("Skewed10", {}, None),
        ("Uniform10", {"threshold": 12}, "Sizes 1 to 10; threshold 12"),
        (MINE, {}, "Sizes 3, 5, 8, 11, 14; threshold 20"),
        (Scenario("Uniform10", sizes=["1/3", 0.5]), {}, "Sizes 1/3, 0.5; threshold 1"),
        ("Uniform10", {"probabilities": [0.5, 0.5, *[0] * 8]}, "probabilities 0.5, 0.5, 0,"),
    ],
)
def test_header_states_the_problem_unless_it_is_built_in(scenario, overrides, expected):
    line = str(evaluate("dnf", scenario, episodes=2, **overrides)).splitlines()[1]
    assert expected in line if expected else line == ""


def test_dual_next_fit_has_one_proven_ratio():
    """A covered bin holds at most 19 + 14, so the ratio is 20/33, and the open bin loses 19/33."""
    assert worst_case("dnf", MINE).proven == Fraction(20, 33)
    frontier = tradeoff("dnf", MINE, suite="validation")
    assert frontier.to_dict()["rows"][0]["proven_robustness"] == 20 / 33
    assert "0.606 - 0.58" in str(frontier)
    assert "0.606 × OPT − 0.58 for dnf" in evaluate("dnf", MINE, episodes=2).to_text("markdown")


@pytest.mark.parametrize("policy", ["hybrid", "quota", "harmonic", "shield:policy=ss"])
def test_each_call_names_the_same_guarantee(policy):
    scenario = copy.replace(MINE, prediction="distribution", n_items=None)
    row = tradeoff(policy, scenario, suite="validation").to_dict()["rows"][0]
    digits = f"{row['proven_robustness']:.9f}"[:5]
    assert f"{digits} × OPT" in evaluate(policy, scenario, episodes=2).to_text("markdown")
    worst = worst_case(policy, scenario, prediction="distribution", search_steps=0, n_items=60)
    assert f"({digits}" in str(worst)


def test_latex_has_one_table_with_every_interval():
    report = evaluate(["dnf", "gc"], [MINE, copy.replace(MINE, name="Low", threshold=15)])
    text = report.to_text("latex")
    assert text.count(r"\begin{tabular}") == 1
    for result in report.to_dict()["results"]:
        low, high = result["ratio_ci"]
        assert f"{result['policy']} & {result['ratio']:.4f} & [{low:.4f}, {high:.4f}]" in text


def test_latex_of_a_frontier_has_the_interval_of_its_runs():
    frontier = tradeoff({"mine": ["dnf", "ss", "harmonic"]}, MINE, suite="validation")
    intervals = re.findall(r"\(\S+ to \S+\)", str(frontier))
    assert len(intervals) == 2
    for interval in intervals:
        assert interval.replace("-", "$-$") in frontier.to_text("latex")


@given(st.text(min_size=1, max_size=12))
def test_latex_has_no_active_character_from_a_label(label):
    def count_syntax(name):
        text = evaluate({name: "dnf"}, MINE, episodes=1).to_text("latex")
        row = next(line for line in text.split("\n") if re.search(r"& \d\.\d{4} &", line))
        unescaped = re.sub(r"\\.", "", row)
        return [unescaped.count(character) for character in "&%#_^~"]

    assert count_syntax(f"a{label}b") == count_syntax("plain")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles_with_special_characters(tmp_path):
    scenario = copy.replace(MINE, name=LABELS[1], n_items=30)
    policies = dict.fromkeys(LABELS, "ss")
    tables = [
        evaluate(policies, scenario, episodes=2).to_text("latex", guarantees=True),
        scorecard(policies, scenario, episodes=2).to_text("latex"),
        tradeoff(policies, scenario, suite="validation").to_text("latex"),
    ]
    preamble = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "paper.tex").write_text("\n\n".join([preamble, *tables, r"\end{document}"]))
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
    process = subprocess.run(command, cwd=tmp_path, capture_output=True, check=False)
    assert process.returncode == 0, process.stdout


@pytest.mark.parametrize("name", ["Mine", "A long name\n" * 30])
def test_plot_titles_are_one_line_and_fit(name):
    scenario = copy.replace(MINE, name=name, max_open_bins=3, shield=0.5)
    results = [
        evaluate("dnf", [scenario, "Uniform10"], lookahead=2, episodes=2),
        evaluate("dnf", scenario, prediction=["exact", "noisy:0.3"], episodes=2),
        tradeoff("dnf", scenario, suite="validation"),
    ]
    for figure in (result.plot() for result in results):
        figure.draw_without_rendering()
        for axes in figure.axes:
            assert "\n" not in axes.get_title("left")
            (title,) = (child for child in axes.get_children() if is_title(child, axes))
            assert title.get_window_extent().x1 <= figure.bbox.x1


def is_title(artist, axes):
    return hasattr(artist, "get_text") and artist.get_text() == axes.get_title("left")


def test_plot_signatures_can_be_inspected():
    for method in (Report.plot, Frontier.plot):
        assert inspect.signature(method).return_annotation.__name__ == "Figure"


def test_frontier_rejects_an_unknown_format():
    with pytest.raises(InputError, match="Did you mean 'latex'"):
        Frontier.load(SAMPLES / "frontier-3").to_text("tex")


@pytest.mark.slow
def test_paper_workflow_writes_a_table_and_a_figure(tmp_path, monkeypatch):
    script = ROOT / "examples" / "paper_workflow.py"
    assert len(script.read_text().splitlines()) < 60
    monkeypatch.setattr(sys, "argv", ["", "1000", str(tmp_path)])

    def tradeoff_on_small_suite(*arguments, **options):
        return tradeoff(*arguments, **options, suite="validation")

    monkeypatch.setattr("gym_bincover.tradeoff", tradeoff_on_small_suite, raising=False)
    runpy.run_path(str(script), run_name="__main__")
    report = Report.load(tmp_path / "report.json")
    assert report.difference("adaptive 1.0", "dnf")[1] > 0
    assert (tmp_path / "table.tex").read_text() == report.to_text("latex")
    assert (tmp_path / "tradeoff.pdf").read_bytes().startswith(b"%PDF")
