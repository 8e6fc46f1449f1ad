import itertools

import pytest
from helpers import get_results
from seer import Seer

from gym_bincover import evaluate
from gym_bincover.baselines import (
    GroupCovering,
)
from gym_bincover.scenarios import build_task


def get_guarantees(report, policy):
    return {line["name"]: line for line in get_results(report)[policy]["guarantees"]}


@pytest.mark.parametrize(
    ("scenario", "name"), [("LowerBound10", "online ceiling"), ("Tradeoff10", "trade-off ceiling")]
)
def test_report_checks_upper_bounds(scenario, name):
    task = build_task(scenario, n_items=120)
    seer = Seer(scenario, 120, [task.sample_episode(seed).items.variant for seed in range(60)])
    report = evaluate(
        {"gc": "gc", "mix": "hybrid:trust=3/4,fallback=random", "seer": seer},
        scenario,
        n_items=120,
        episodes=60,
        seed=0,
    )
    assert [get_guarantees(report, policy)[name]["status"] for policy in get_results(report)] == [
        "holds",
        "holds",
        "violated",
    ]


@pytest.mark.slow
def test_clairvoyant_policy_violates_online_upper_bound():
    task = build_task(n_items=16, prediction="exact")
    futures = (task.sample_episode(seed).prediction for seed in itertools.count())

    class Clairvoyant(GroupCovering):
        def make_actor(self, context):
            return super().make_actor(context._replace(obs={"prediction": next(futures)}))

    report = evaluate(
        {"seer": Clairvoyant(profile_size=16), "best": "online-optimal"},
        n_items=16,
        episodes=3000,
        prediction="distribution",
        seed=0,
    )
    assert get_guarantees(report, "seer")["best online expectation"]["status"] == "violated"
