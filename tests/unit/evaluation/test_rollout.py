import gymnasium
import pytest
from every_policy import EVERY_POLICY, get_case_id
from helpers import get_covered, get_results, run_episode

from gym_bincover import evaluate
from gym_bincover.evaluation import rollout
from gym_bincover.policies.adapters import as_policy
from gym_bincover.sources import base


@pytest.mark.parametrize("name", EVERY_POLICY, ids=get_case_id)
@pytest.mark.parametrize("scenario", ["Falkenauer", "Tradeoff10"])
def test_episode_i_matches_the_environment_with_seed_plus_i(name, scenario):
    arguments = {"n_items": 60, "prediction": "noisy:0.3"}
    env = gymnasium.make(f"gym_bincover/{scenario}-v0", **arguments)
    for i, episode in enumerate(
        get_results(evaluate(name, scenario, episodes=3, seed=5, **arguments))[name]["episodes"]
    ):
        info = run_episode(env, as_policy(name), 5 + i)[1]
        assert episode["seed"] == 5 + i
        assert {key: episode[key] for key in info} == info


@pytest.mark.slow
def test_streamed_episode_matches_the_environment(monkeypatch):
    monkeypatch.setattr(rollout, "_LONG_CHUNK_SIZE", 700)  # so that the second thread is used
    n_items = base.CHUNK_SIZE + 5
    env = gymnasium.make("gym_bincover/Drift10-v0", n_items=n_items, prediction="exact")
    policy = "hybrid:profile_size=500"
    report = evaluate(policy, "Drift10", n_items=n_items, episodes=1, seed=0)
    assert get_covered(get_results(report)[policy]) == [
        run_episode(env, as_policy(policy))[1]["covered"]
    ]
