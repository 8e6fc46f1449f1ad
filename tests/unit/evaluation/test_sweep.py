"""Which episodes a sweep runs, and its check of each score."""

from pathlib import Path

import gymnasium
import numpy as np
import pytest

from gym_bincover import Batched, evaluate, worst_case
from gym_bincover.adversarial import trials
from gym_bincover.core.formulas import ImpossibleScoreError
from gym_bincover.envs import rewards
from gym_bincover.evaluation import sweep

POLICIES = ["gc", "random", "hybrid:fallback=random"]
SWEEP = {"scenario": ["Uniform10", "Tradeoff10"], "prediction": ["exact", "noisy:0.5"]}


@pytest.mark.slow
def test_only_missing_episodes_are_run(bincover, monkeypatch):
    expected = evaluate(POLICIES, **SWEEP, episodes=60).to_dict()
    block_sizes, run_block = [], sweep.run_block

    def record_block(job, block, **callbacks):
        block_sizes.append(block.size)
        return run_block(job, block, **callbacks)

    def count_episodes_per_task(policies, n_episodes):
        block_sizes.clear()
        first, second = (
            evaluate(policies, **SWEEP, episodes=n_episodes, out="out").to_dict() for _ in range(2)
        )
        assert first == second
        return sum(block_sizes) // 4

    monkeypatch.setattr(sweep, "run_block", record_block)
    assert count_episodes_per_task(POLICIES[:2], 30) == 60
    assert count_episodes_per_task(POLICIES[:2], 60) == 60
    assert count_episodes_per_task(POLICIES, 60) == 60
    assert count_episodes_per_task(POLICIES[1:], 10) == 0
    block_path = min(Path("out/blocks").glob("*.json"))
    block_path.write_bytes(block_path.read_bytes()[:-20])
    assert "damaged" in bincover("report", "out").err
    assert 0 < count_episodes_per_task(POLICIES, 60) <= 25
    assert bincover("report", "out", "--format", "json").json == expected


def select_fullest_bin(observations, masks):
    return np.full(len(masks), 9)


def run_environment_episode():
    env = gymnasium.make("gym_bincover/BinCover-v0", items=[10, 10])
    env.reset()
    return [env.step(0), env.step(0)]


@pytest.mark.parametrize(
    ("module", "call"),
    [
        (sweep, lambda: evaluate("dnf", episodes=1)),
        (sweep, lambda: evaluate(Batched(select_fullest_bin), "Uniform10", episodes=2, n_items=20)),
        (trials, lambda: worst_case("ss", n_items=50, search_steps=0)),
        (rewards, run_environment_episode),
    ],
)
def test_score_above_the_bound_on_opt_is_an_error(module, call, monkeypatch):
    monkeypatch.setattr(
        module, "compute_optimum_bounds", lambda _, counts: np.ones((2, len(counts)), int)
    )
    with pytest.raises(ImpossibleScoreError, match="at most"):
        call()
