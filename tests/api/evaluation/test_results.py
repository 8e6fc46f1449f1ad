"""What a result records: its `config`, and the note on a policy that imitates `first-move`."""

import copy

import gymnasium
import numpy as np
import pytest
from helpers import get_results
from stable_baselines3 import PPO

from gym_bincover import Batched, InputError, Policy, Report, Scenario, evaluate
from gym_bincover.baselines import Shield

MINE = Scenario("Mine", sizes=[8, 0.5, "1/3"], threshold=20, probabilities=[0.5, 0.3, 0.2])


def get_configs(report):
    return [result["config"] for result in report.to_dict()["results"]]


def test_config_has_the_problem_the_source_and_the_rules():
    (config,) = get_configs(
        evaluate("dnf", MINE, episodes=2, n_items=9, max_open_bins=3, order="ascending")
    )
    assert config["sizes"] == [8, 0.5, "1/3"]
    assert config["probabilities"] == [0.5, 0.3, 0.2]
    assert config["threshold"] == 20
    assert config["source"] == "Sorted(Independent)"
    assert config["n_items"] == 9
    assert config["rules"]["max_open_bins"] == 3


@pytest.mark.parametrize(
    ("scenario", "overrides", "expected"),
    [
        ("Uniform10", {}, True),
        ("Uniform10", {"threshold": 11}, False),
        (Scenario("Uniform10", sizes=[2, 3], threshold=10), {}, False),
        (MINE, {}, False),
    ],
)
def test_config_marks_an_unchanged_builtin_problem(scenario, overrides, expected):
    (config,) = get_configs(evaluate("dnf", scenario, episodes=2, n_items=9, **overrides))
    assert config["is_builtin"] is expected


def test_own_scenarios_share_a_sweep_directory(tmp_path):
    scenarios = [MINE, copy.replace(MINE, name="Low", threshold=9, view="moves"), "Uniform10"]
    report = evaluate("dnf", scenarios, episodes=2, n_items=9, out=tmp_path)
    assert [config["threshold"] for config in get_configs(report)] == [20, 9, 10]
    assert get_configs(Report.load(tmp_path)) == get_configs(report)


def test_function_needs_one_view_for_all_scenarios():
    with pytest.raises(InputError, match="'f', the scenarios must have the same view"):
        evaluate({"f": lambda obs: 0}, ["Uniform10", "Uniform10Moves"])


def make_row_policy(period):
    """Return a network that takes row 1 once in `period` steps, and otherwise row 0."""
    steps = iter(range(1, 10**6))
    return Batched(
        lambda _, masks: np.full(len(masks), int(next(steps) % period == 0)), view="moves"
    )


def has_row_note(policy, **arguments):
    report = evaluate({"p": policy}, "Uniform10", **{"n_items": 200, "episodes": 2} | arguments)
    return any("first-move" in note for note in get_results(report)["p"]["notes"])


@pytest.mark.parametrize(
    "arguments", [{}, {"episodes": 1}, {"wrappers": [gymnasium.Wrapper]}], ids=str
)
@pytest.mark.parametrize("shield", [lambda policy: policy, Shield])
@pytest.mark.parametrize(("period", "expected"), [(10**6, True), (200, True), (10, False)])
def test_report_notes_a_network_that_takes_row_0(period, expected, shield, arguments):
    assert has_row_note(shield(make_row_policy(period)), **arguments) == expected


def test_report_notes_a_model_that_takes_row_0():
    model = PPO("MlpPolicy", gymnasium.make("gym_bincover/Uniform10Moves-v0"), device="cpu")
    model.policy.action_net.bias.data[0] = 100
    assert has_row_note(model)


def test_report_notes_a_function_that_takes_row_0():
    assert has_row_note(lambda obs: 0, view="moves")


@pytest.mark.parametrize("policy", ["first-move", Batched(lambda _, masks: masks.argmax(axis=1))])
def test_row_note_needs_a_user_policy_on_the_moves_view(policy):
    assert not has_row_note(policy)


class Recorder(Policy):
    """Keeps each observation, with a copy from before it overwrites every array."""

    def reset(self, problem, obs, rng=None):
        self.copies, self.stored = [], []
        obs["prediction"].fill(7)

    def act(self, obs):
        self.copies.append(copy.deepcopy(obs))
        self.stored.append(obs)
        for key in obs.keys() - {"item"}:
            obs[key].fill(len(self.stored) % 100)
        return int(obs["item"])


@pytest.mark.parametrize(
    "arguments", [{}, {"shield": 0.5, "lookahead": 2, "max_open_bins": 3, "horizon_known": False}]
)
def test_policy_may_keep_and_modify_its_observations(arguments):
    arguments = arguments | {"n_items": 2100, "prediction": "noisy:0.2"}  # more than one chunk
    policy = Recorder()
    evaluate(policy, "Uniform10", episodes=1, seed=3, **arguments)
    env = gymnasium.make("gym_bincover/Uniform10-v0", **arguments)
    expected, _ = env.reset(seed=3)
    assert len(policy.copies) == 2100
    for step, (actual, stored) in enumerate(zip(policy.copies, policy.stored, strict=True), 1):
        assert list(actual) == list(expected)
        assert gymnasium.utils.env_checker.data_equivalence(actual, expected, exact=True)
        assert all((stored[key] == step % 100).all() for key in stored.keys() - {"item"})
        expected, *_ = env.step(int(expected["item"]))


def test_deep_copy_of_batched_has_its_own_network():
    class Network:
        row = 0

        def __call__(self, observations, masks):
            return np.full(len(masks), self.row)

    original = Batched(Network())
    snapshot = copy.deepcopy(original)
    original.choose.row = 1
    assert snapshot.choose.row == 0
