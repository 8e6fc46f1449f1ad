"""Evaluating a user's heuristic through `Priority`."""

from pathlib import Path

import numpy as np
import pytest
from helpers import get_covered, get_results
from hypothesis import given
from hypothesis import strategies as st
from strategies import instances

from gym_bincover import evaluate
from gym_bincover.baselines import Priority

FULLEST = "def priority(item, gaps):\n    return -gaps\n"


@given(instances(), st.none() | st.integers(1, 4), st.integers(0, 99))
def test_priority_matches_a_reference_implementation(instance, max_open_bins, salt):
    def score(item, gap):
        return [-np.inf, 0, 1, 1][hash((salt, item, gap)) % 4]

    def priority(item, gaps):
        observed.append((item, gaps.tolist()))
        scores = [score(item, gap) for gap in gaps]
        gaps[:] = 0
        return scores

    (problem, items), observed, expected, gaps, count = instance, [], [], [], 0
    for item in items:
        options = sorted(gaps) + [problem.threshold] * (len(gaps) != max_open_bins)
        expected.append((item / 4, [gap / 4 for gap in options]))
        gap = max(options, key=lambda gap: score(item / 4, gap / 4))
        gaps = options[: len(gaps)]
        gap < problem.threshold and gaps.remove(gap)
        gaps += [gap - item] * (gap > item)
        count += gap <= item
    quarters = {"sizes": np.divide(problem.sizes, 4), "items": np.divide(items, 4).tolist()}
    report = evaluate(
        Priority(priority), threshold=problem.threshold / 4, max_open_bins=max_open_bins, **quarters
    )
    assert observed == expected * 2
    assert get_covered(get_results(report)["Priority"]) == [count]


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("return gaps * float('nan')", "NaN for the gap 10"),
        ("return 1.0", "in the shape (1,)"),
        ("return [None] * len(gaps)", "a number for each gap"),
        ("return 1 / 0", "ZeroDivisionError"),
        ("return (", "SyntaxError"),
        ("pass\ndel priority", "must define a function"),
        ("pass\nraise SystemExit", "cannot run mine.py"),
    ],
)
def test_invalid_heuristic_error_names_the_cause(body, message, bincover):
    Path("mine.py").write_text(f"def priority(item, gaps):\n    {body}\n")
    completed = bincover("evaluate", "-p", "priority:file=mine.py", "--episodes", 1)
    assert completed.code > 0
    assert message in completed.err
    assert "cannot read nowhere.py" in bincover("evaluate", "-p", "priority:file=nowhere.py").err


@pytest.mark.parametrize("change", [("-gaps", "+gaps"), ("SIGN = 1", "SIGN = -1")])
def test_sweep_detects_a_changed_heuristic_file(change, bincover):
    source = "SIGN = 1\n" + FULLEST.replace("-gaps", "-gaps * SIGN")
    arguments = [
        "evaluate",
        "-p",
        "priority:file=mine.py",
        "--episodes",
        2,
        "--n-items",
        30,
        "--out",
        "o",
    ]
    Path("mine.py").write_text("\ufeff" + source, newline="\r\n")
    assert bincover(*arguments) == bincover(*arguments)
    Path("mine.py").write_text(source.replace(*change))
    assert "has other weights, code or options" in bincover(*arguments).err
