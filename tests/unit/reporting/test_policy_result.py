"""Confidence intervals over training runs and scenarios."""

import numpy as np
import pytest

from gym_bincover import evaluate
from gym_bincover.reporting import statistics
from gym_bincover.reporting.episode_result import EpisodeResult, ResultKey
from gym_bincover.reporting.policy_result import PolicyResult, pool_runs


@pytest.mark.parametrize(("by_run", "by_episode"), [(20, 1), (1, 20), (10, 10)])
def test_interval_has_nominal_coverage_whichever_variance_dominates(by_run, by_episode):
    rng, hits = np.random.default_rng(0), 0
    for _ in range(400):
        bins = 500 + rng.normal(0, by_run, (3, 1)) + rng.normal(0, by_episode, 10)
        runs = [PolicyResult(ResultKey("s", "none", "p", run), 10, is_run=True) for run in range(3)]
        for run, row in zip(runs, np.rint(bins + rng.normal(0, 3, (3, 10))), strict=True):
            for seed, covered in enumerate(row.astype(int).tolist()):
                run.add_episodes([EpisodeResult(seed, 2000, covered, 1000, 1000)])
        low, high = pool_runs(runs)[0].interval
        hits += low <= 0.5 <= high
    assert 0.93 <= hits / 400 < 1


def test_difference_over_all_scenarios_is_paired_by_seed():
    report = evaluate(["ss", "dnf"], ["Uniform10", "Skewed10"], episodes=6, n_items=80)
    ratios = [[e["ratio"] for e in result["episodes"]] for result in report.to_dict()["results"]]
    gaps = np.mean(ratios[::2], axis=0) - np.mean(ratios[1::2], axis=0)
    margin = statistics.compute_half_width(gaps.tolist())
    expected = (gaps.mean(), gaps.mean() - margin, gaps.mean() + margin)
    assert report.difference("ss", "dnf", scenario="all") == pytest.approx(expected)
