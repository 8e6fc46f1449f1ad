"""The defaults of `evaluate` and `scorecard` leak nothing, and a resumed sweep keeps its own."""

import json
import math
from fractions import Fraction
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from helpers import get_covered, get_results
from hypothesis import given
from hypothesis import strategies as st

from gym_bincover import Batched, InputError, PolicyError, evaluate, scorecard, sources
from gym_bincover.baselines import Priority

DEFAULT_SEED = 10**12
WEIGHTS = [3, 7, 4, 6, 5, 9, 2, 8, 5, 1, 7, 4, 6]


class ObservationRecorder:
    def __init__(self):
        self.first_observations = []
        self.item_indices = []

    def reset(self, problem, obs, rng=None):
        self.first_observations.append(obs)

    def act(self, obs):
        self.item_indices.append(int(obs["item"]))
        return 0


def record_first_observation(*arguments, **keywords):
    recorder = ObservationRecorder()
    evaluate(recorder, *arguments, episodes=1, **keywords)
    return recorder.first_observations[0]


def get_seeds(report):
    return [episode["seed"] for episode in report.to_dict()["results"][0]["episodes"]]


@pytest.fixture
def log_path(tmp_path):
    path = tmp_path / "log.csv"
    path.write_text("weight\n" + "\n".join(map(str, WEIGHTS)))
    return path


@pytest.fixture
def counts_path(tmp_path):
    path = tmp_path / "counts.json"
    path.write_text(json.dumps({"sizes": [1, 4, 6, 9], "counts": [10] * 4, "threshold": 10}))
    return path


def test_default_seed_selects_the_environments_episode():
    recorder = ObservationRecorder()
    evaluate(recorder, "Uniform10", n_items=20, episodes=1)
    env = gymnasium.make("gym_bincover/Uniform10-v0", n_items=20)
    observations = [env.reset(seed=DEFAULT_SEED)[0], *(env.step(0)[0] for _ in range(19))]
    assert recorder.item_indices == [int(obs["item"]) for obs in observations]


def test_scorecard_uses_the_default_seed():
    assert get_seeds(scorecard("dnf", n_items=10, episodes=1)) == [DEFAULT_SEED]


def test_command_uses_the_default_seed(bincover):
    report = bincover("evaluate", "-p", "dnf", "--episodes", 1, "--format", "json").json
    assert get_results(report)["dnf"]["episodes"][0]["seed"] == DEFAULT_SEED


@given(st.integers(11, 200), st.sampled_from(["given", "shuffled", "ascending"]))
def test_default_prediction_is_independent_of_an_unknown_horizon(n_items, order):
    obs = record_first_observation("Uniform10", n_items=n_items, horizon_known=False, order=order)
    assert obs["prediction"] == pytest.approx([0.1] * 10)


def test_default_prediction_is_exact_with_a_known_horizon():
    prediction = record_first_observation("Uniform10", n_items=37)["prediction"]
    denominators = (Fraction(value).limit_denominator(1000).denominator for value in prediction)
    assert math.lcm(*denominators) == 37


@pytest.mark.parametrize("scenario", ["Uniform10", "LowerBound10"])
@pytest.mark.parametrize("order", ["given", "shuffled", "descending"])
@pytest.mark.parametrize("items", [WEIGHTS, sources.Sorted(sources.Shuffled(WEIGHTS))])
def test_fixed_items_with_an_unknown_horizon_have_no_prediction(scenario, order, items):
    obs = record_first_observation(scenario, items=items, horizon_known=False, order=order)
    assert "prediction" not in obs


def test_source_of_unknown_mean_has_no_prediction():
    obs = record_first_observation(items=lambda rng: WEIGHTS, horizon_known=False)
    assert "prediction" not in obs


def test_scenario_keeps_its_own_prediction():
    obs = record_first_observation("Tradeoff10", n_items=20)
    assert obs["prediction"].tolist() == [0.5, *[0] * 7, 0.5, 0]


@pytest.mark.parametrize("key", ["prediction", "remaining"])
def test_log_hides_the_future_by_default(log_path, key):
    assert key not in record_first_observation(log_path, threshold=10)


def test_log_shows_the_future_on_request(log_path):
    obs = record_first_observation(log_path, threshold=10, prediction="exact", horizon_known=True)
    assert obs["remaining"].tolist() == [len(WEIGHTS)]
    assert obs["prediction"] * len(WEIGHTS) == pytest.approx(np.bincount(WEIGHTS)[1:])


@pytest.mark.parametrize("key", ["prediction", "remaining"])
def test_benchmark_file_keeps_its_defaults(tmp_path, key):
    path = tmp_path / "instance.txt"
    path.write_text("3\n10\n4\n6\n5\n")
    assert key in record_first_observation(path)


@pytest.mark.parametrize("policy", ["gc", lambda obs: int(obs["prediction"].argmax())])
def test_policy_that_needs_a_prediction_gets_an_error_that_names_it(log_path, policy):
    with pytest.raises(InputError, match="prediction='exact'"):
        evaluate(policy, log_path, threshold=10)


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ([], ["dnf", "popc"]),
        (["--prediction", "exact", "--show-length"], ["dnf", "gc", "hybrid", "popc"]),
    ],
)
def test_default_policies_on_a_log(bincover, log_path, flags, expected):
    completed = bincover("evaluate", log_path, "--threshold", 10, "--format", "json", *flags)
    assert list(get_results(completed.json)) == expected


def test_show_length_conflicts_with_hide_length(bincover):
    assert "not both" in bincover("evaluate", "--show-length", "--hide-length").err


@pytest.mark.parametrize(
    ("horizon", "expected"), [({}, "none"), ({"horizon_known": True}, "distribution")]
)
def test_capped_track_predicts_a_log_only_with_a_known_horizon(log_path, horizon, expected):
    actual = scorecard("dnf", log_path, threshold=10, **horizon).to_dict()["results"]
    assert {result["prediction"] for result in actual if result["track"] == "capped"} == {expected}


def test_file_of_counts_is_shuffled(counts_path):
    expected = evaluate("dnf", counts_path, order="shuffled", episodes=100)
    assert evaluate("dnf", counts_path).to_dict() == expected.to_dict()


def test_file_of_counts_keeps_its_order_on_request(counts_path):
    recorder = ObservationRecorder()
    evaluate(recorder, counts_path, order="given")
    assert recorder.item_indices[:40] == np.repeat(range(4), 10).tolist()


@pytest.mark.parametrize(
    "arguments",
    [
        {"items": WEIGHTS},
        {"items": WEIGHTS, "order": "ascending"},
        {"items": WEIGHTS, "prediction": "noisy:0.2"},
        {"items": lambda rng: WEIGHTS},
    ],
)
def test_copies_of_one_episode_give_no_interval(arguments):
    report = evaluate(["dnf", "harmonic"], episodes=10, **arguments)
    assert get_results(report)["dnf"]["ratio_ci"] == [0, 1]
    assert report.difference("dnf", "harmonic")[1:] == (-1, 1)
    assert "no interval" in " ".join(str(report).split())


def test_copies_of_one_episode_give_several_runs_no_interval():
    report = evaluate({"mine": ["dnf", "dnf"]}, items=WEIGHTS, episodes=10)
    assert report.difference("mine", "mine")[1:] == (-1, 1)


def choose_new_bin(observations, masks):
    return np.zeros(len(masks), dtype=int)


@pytest.mark.parametrize("function", [evaluate, scorecard])
def test_batched_policy_needs_a_problem(function):
    with pytest.raises(InputError, match="needs a scenario, sizes or items"):
        function({"mine": Batched(choose_new_bin)}, n_items=10)


@pytest.mark.parametrize("command", ["evaluate", "scorecard"])
def test_batched_policy_needs_a_problem_on_the_command_line(bincover, command):
    Path("batched_policy.py").write_text(
        "from gym_bincover import Batched\n"
        "class Mine(Batched):\n"
        "    def __init__(self): super().__init__(lambda obs, masks: masks.argmax(axis=1))\n"
    )
    assert "needs a scenario" in bincover(command, "-p", "batched_policy.Mine").err


def raise_error(obs):
    raise RuntimeError("broken")


def test_failing_policy_keeps_the_other_scores_of_a_scorecard():
    with pytest.raises(PolicyError) as raised:
        scorecard([raise_error, "ss"], n_items=20, episodes=2)
    actual = raised.value.report.to_dict()["results"]
    expected = scorecard("ss", n_items=20, episodes=2).to_dict()["results"]
    assert actual == expected
    assert "failed" in str(raised.value.report)


def test_failing_policy_keeps_the_others_in_a_rendering(bincover):
    Path("broken_policy.py").write_text("def act(obs): raise RuntimeError('broken')")
    completed = bincover(
        "render", "Narrow", "-p", "broken_policy.act", "-p", "dnf", "--out", "a.png"
    )
    assert completed.code == 1
    assert "dnf" in completed.out
    assert Path("a.png").exists()


@pytest.mark.parametrize(
    "arguments",
    [
        {"seed": 0},
        {"order": "descending"},
        {"horizon_known": False},
        {"horizon_known": False, "prediction": "exact"},
        {"prediction": None},
        {"prediction": ["exact", "noisy:0.5"]},
        {"prediction": [0.5, *[0] * 7, 0.5, 0]},
    ],
)
@pytest.mark.parametrize("scenario", ["Uniform10", "Tradeoff10"])
def test_resumed_sweep_keeps_its_stored_arguments(tmp_path, scenario, arguments):
    evaluate("ss", scenario, n_items=20, episodes=2, out=tmp_path, **arguments)
    resumed = evaluate("ss", scenario, n_items=20, episodes=4, out=tmp_path)
    expected = evaluate("ss", scenario, n_items=20, episodes=4, **arguments)
    assert resumed.to_dict() == expected.to_dict()


def test_resumed_sweep_on_a_log_keeps_its_prediction_and_horizon(bincover, log_path):
    command = ["evaluate", log_path, "--threshold", 10, "--format", "json", "--out", "out"]
    first = bincover(*command, "--seed", 0, "--prediction", "exact", "--show-length").json
    assert bincover(*command).json == first


def test_resumed_sweep_on_counts_keeps_its_order(tmp_path, counts_path):
    first = evaluate("dnf", counts_path, order="given", out=tmp_path / "out")
    resumed = evaluate("dnf", counts_path, out=tmp_path / "out")
    assert get_covered(get_results(resumed)["dnf"]) == get_covered(get_results(first)["dnf"])


def test_resumed_scorecard_keeps_its_seed_and_horizon(tmp_path, log_path):
    arguments = {"threshold": 10, "out": tmp_path / "out"}
    first = scorecard("ss", log_path, seed=5, horizon_known=True, **arguments)
    assert scorecard("ss", log_path, **arguments).to_dict() == first.to_dict()


def test_resumed_sweep_asks_for_a_prediction_function(tmp_path):
    def predict(frequencies, rng):
        return frequencies

    evaluate("dnf", n_items=10, episodes=1, prediction=predict, out=tmp_path)
    with pytest.raises(InputError, match=r"'predict'.*Pass it again as prediction"):
        evaluate("dnf", n_items=10, episodes=2, out=tmp_path)


@pytest.mark.parametrize("function", [evaluate, scorecard])
def test_output_directory_must_be_a_path(function):
    with pytest.raises(InputError, match="out must be the path of a directory, not 3"):
        function("dnf", out=3)


def test_plot_path_must_be_a_path():
    with pytest.raises(InputError, match="path must be a path, not 3"):
        evaluate("dnf", episodes=1, n_items=5).plot(3)


def test_heuristic_file_must_be_a_path():
    with pytest.raises(InputError, match="file must be the path of a Python file, not 3"):
        Priority(file=3)
