"""The internals of `tradeoff`: row jobs, stochastic policies and the upper bound."""

import pickle
from collections import Counter

import numpy as np
import pytest

from gym_bincover import Batched, Policy, Problem, evaluate, optimum, tradeoff
from gym_bincover.adversarial import suites
from gym_bincover.adversarial.tradeoff import RowJob, TradeoffBenchmark, run_jobs
from gym_bincover.evaluation.executors import SerialExecutor
from gym_bincover.policies.adapters import as_builtin_policy
from gym_bincover.sources.adversarial_input import AdversarialInput, Phase

PROBLEM = Problem(range(1, 11), 10)
SHORT = {"n_items": 40, "search_steps": 0}


def make_stochastic_policy(draw):
    return Batched(lambda obs, masks: np.where(draw(len(masks)) < 0.1, 0, 9))


@pytest.mark.parametrize("draw", [np.random.random, np.random.default_rng(5).random])
def test_stochastic_policy_is_scored_by_its_mean(draw):
    frontier = tradeoff({"p": make_stochastic_policy(draw)}, "Hostile10", **SHORT)
    row, worst = frontier.to_dict()["rows"][0], frontier._rows[0].worst_inputs[1]["items"]
    report = evaluate(
        {"p": make_stochastic_policy(draw)}, items=worst, prediction=None, episodes=400, seed=0
    )
    assert row["is_mean"]
    assert row["robustness"] == pytest.approx(report.scores("p").item(), abs=0.015)


def test_row_job_gives_the_same_row_after_pickling():
    """Suite 2 shares phases among its predictions, and the search shares the fixed prediction."""
    overrides = {"sizes": [1, 3], "threshold": 4, "n_items": 4}
    benchmark = TradeoffBenchmark(
        "BinCover", overrides, prediction="any", seed=0, suite=2, search_steps=2
    )
    policy = as_builtin_policy("ss")
    job = RowJob("ss", 0, policy, benchmark.task, benchmark.plan, 0, is_reference=False)
    expected, actual = run_jobs([job, pickle.loads(pickle.dumps(job))], SerialExecutor())
    assert actual == expected


class MemorizingPolicy(Policy):
    """Follows an optimal covering of the shortest of `inputs` that matches the items so far."""

    def __init__(self, inputs):
        self.inputs = sorted(inputs, key=len)

    def reset(self, problem, obs, rng=None):
        self.candidates, self.n_placed, self.planned_input = self.inputs, 0, None

    def act(self, obs):
        size, step = int(obs["item"]) + 1, self.n_placed
        self.n_placed += 1
        if self.candidates[1:]:
            self.candidates = [x for x in self.candidates if x[step : step + 1] == [size]]
        if self.candidates[0] is not self.planned_input:
            self.planned_input = self.candidates[0]
            patterns = optimum(PROBLEM, PROBLEM.count(self.planned_input[step:])).patterns
            self.bins = [
                [0, Counter(dict(enumerate(counts, 1)))] for counts, n in patterns for _ in range(n)
            ]
        for planned_bin in self.bins:
            level, missing = planned_bin
            if missing[size]:
                planned_bin[0] += size
                missing[size] -= 1
                if level + size >= 10:
                    self.bins.remove(planned_bin)
                return level
        return 0


@pytest.mark.slow
def test_memorizing_the_suite_does_not_exceed_upper_bound():
    policy = MemorizingPolicy([entry.items for entry in suites.build_suite(PROBLEM, None, 100)])
    frontier = tradeoff({"planned": policy}, "Hostile10", search_steps=0, n_items=100)
    assert np.median([trial["ratio"] for trial in frontier.trials("planned")]) > 0.9
    assert frontier.scores("planned").max() <= 25 / 36 + 0.01


@pytest.mark.slow
def test_score_above_upper_bound_gets_a_warning(monkeypatch):
    only_whole_items = [AdversarialInput(PROBLEM, (Phase.from_motif([9], 100),))]
    monkeypatch.setattr(suites, "build_suite", lambda *_: only_whole_items)
    frontier = tradeoff("ss", "Hostile10", suite="validation")  # without the upper bound's inputs
    assert "WARNING: ss is above the ceiling" in str(frontier)
