"""The default action selection of a model, and its serialization."""

import pickle

import pytest
from helpers import get_covered, get_results
from models import make_untrained_model
from sb3_contrib import QRDQN
from stable_baselines3 import DQN

from gym_bincover import Model, evaluate
from gym_bincover.baselines import Hybrid, Shield
from gym_bincover.packing import pickling
from gym_bincover.policies.adapters import as_builtin_policy
from gym_bincover.policies.model import enable_default_sampling, get_action_selection


def get_default_selection(policy):
    return get_action_selection(enable_default_sampling(as_builtin_policy(policy)))


def count_covered(policy):
    return get_covered(get_results(evaluate({"m": policy}, "HostilePair10", episodes=8))["m"])


@pytest.mark.parametrize(
    "wrap",
    [
        lambda model: model,
        lambda model: model.policy,
        Model,
        Shield,
        lambda model: Shield(Model(model), expert="dnf"),
        lambda model: Hybrid(fallback=Shield(model)),
    ],
)
def test_unspecified_model_samples_and_the_original_stays_greedy(wrap):
    policy = as_builtin_policy(wrap(make_untrained_model()))
    sampling = pickle.loads(pickle.dumps(enable_default_sampling(policy)))
    assert get_action_selection(sampling) == "sampled"
    assert get_action_selection(policy) == "greedy"


def test_default_sampling_equals_explicit_sampling():
    model = make_untrained_model()
    expected = count_covered(Model(model, deterministic=False))
    assert count_covered(enable_default_sampling(as_builtin_policy(model))) == expected
    assert count_covered(Model(model)) == count_covered(Model(model, True)) != expected


@pytest.mark.parametrize(
    ("option", "expected"),
    [("", "sampled"), (",deterministic=true", "greedy"), (",deterministic=false", "sampled")],
)
def test_file_option_overrides_the_default(option, expected, tmp_path):
    make_untrained_model().save(tmp_path / "model.zip")
    assert get_default_selection(f"model:file={tmp_path / 'model.zip'}{option}") == expected


@pytest.mark.parametrize("algorithm", [DQN, QRDQN])
def test_value_based_model_stays_greedy(algorithm):
    model = make_untrained_model(algorithm=algorithm)
    for policy in (model, model.policy, Model(model), Shield(model)):
        assert get_default_selection(policy) == "greedy"


def test_policy_without_a_model_has_no_action_selection():
    assert get_default_selection(Shield("dnf")) is None


@pytest.mark.parametrize("algorithm", [DQN, QRDQN])
def test_exploring_model_has_same_score_after_serialization(algorithm, monkeypatch):
    (model := make_untrained_model(algorithm=algorithm)).exploration_rate = 0.5
    exploring = Model(model, deterministic=False)
    monkeypatch.setattr(pickling, "_get_release", lambda: "another")
    copies = [exploring, pickle.loads(pickle.dumps(exploring))]
    copies.append(pickling.build_policy(pickling.build_recipe(copies[1], [])))
    assert list(map(count_covered, copies)) == [count_covered(exploring)] * 3
    assert count_covered(exploring) != count_covered(model)
