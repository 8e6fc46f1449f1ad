"""`tradeoff` and `bincover tradeoff`."""

import csv
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from helpers import snapshot_directory
from models import make_untrained_model
from stable_baselines3 import DQN

from gym_bincover import (
    Batched,
    Frontier,
    InputError,
    Model,
    PolicyError,
    evaluate,
    tradeoff,
    worst_case,
)

PAIR = [0.5, 0, 0, 0, 0, 0, 0, 0, 0.5, 0]
QUICK = {"n_items": 20, "suite": "validation"}
QUICK_FLAGS = ["--n-items", 20, "--suite", "validation"]
SHORT = {"n_items": 40, "search_steps": 0}


@pytest.mark.slow
def test_known_policies_score_close_to_their_proven_ratios():
    plain, pair = tradeoff("minimax", "Hostile10"), tradeoff("dnf", "HostilePair10")
    for label, ratio in (
        ("dnf", 10 / 19),
        ("minimax", 3 / 5),
        ("quota", 25 / 36),
        ("ceiling", 25 / 36),
    ):
        assert plain.scores(label) == pytest.approx(np.full((1, 2), ratio), abs=0.01)
    for label in ("quota:robustness=0.5", "ceiling"):
        assert pair.scores(label)[0] == pytest.approx([0.8, 0.5], abs=0.01)


@pytest.mark.slow
def test_quota_is_close_to_upper_bound_on_twenty_sizes():
    assert tradeoff("dnf", "Hostile20", search_steps=0).shortfall("quota") <= 0.03


def test_worst_case_uses_prediction_of_adversarial_scenario():
    worst = worst_case("agent", "HostilePair10", n_items=100, search_steps=0)
    assert worst.ratio < 0.1
    assert worst.to_dict()["prediction"] == PAIR


def test_worst_case_of_stochastic_policy_is_its_mean():
    worst = worst_case(policy := make_stochastic_policy(np.random.random), "Hostile10", **SHORT)
    report = evaluate({"p": policy}, items=worst.items, prediction=None, episodes=400, seed=0)
    assert worst.ratio == pytest.approx(report.scores("p").item(), abs=0.015)


def test_suite_has_worst_input_of_dnf_on_larger_problem():
    problem = {"sizes": [37, 229, 71, 113], "threshold": 307}
    measured = tradeoff("dnf", search_steps=0, **problem).scores("dnf")[0, 1]
    assert measured == pytest.approx(worst_case("dnf", **problem).proven, abs=0.01)


@pytest.mark.slow
def test_quota_meets_its_guarantees_for_any_prediction():
    (measured,) = tradeoff("dnf", "HostileMix10", search_steps=0).scores("quota:robustness=0.5")
    assert measured == pytest.approx([0.8, 0.5], abs=0.01)


def make_flawed_policy(is_trigger):
    """Return Dual Next Fit, except that it opens new bins while `is_trigger(seen)` holds."""

    def select_actions(obs, masks):
        return np.where(is_trigger(obs["seen"]) & (obs["seen"].sum(axis=1) > 20), 0, 9)

    return Batched(select_actions)


def has_only_sizes(seen, *sizes):
    chosen = seen[:, np.array(sizes) - 1]
    return (chosen.sum(axis=1) == seen.sum(axis=1)) & (chosen > 0).all(axis=1)


@pytest.mark.parametrize(
    "is_trigger",
    [
        lambda seen: (
            has_only_sizes(seen, 1, 2, 3, 4) & (np.ptp(seen[:, :4], axis=1) <= 1)
        ),  # one cover, mixed
        lambda seen: (
            has_only_sizes(seen, 3, 7) & (seen[:, 6] > seen[:, 2] + 1)
        ),  # one cover, descending
        lambda seen: (
            has_only_sizes(seen, 4, 8) & (seen[:, 3] > seen[:, 7] + 1)
        ),  # one that overshoots
        lambda seen: has_only_sizes(seen, 6),
    ],
)
def test_search_finds_injected_flaw(is_trigger):
    assert (
        tradeoff(
            {"p": make_flawed_policy(is_trigger)}, "Hostile10", n_items=200, search_steps=100
        ).scores("p")[0, 1]
        < 0.42
    )


def make_stochastic_policy(draw):
    return Batched(lambda obs, masks: np.where(draw(len(masks)) < 0.1, 0, 9))


@pytest.mark.slow
def test_network_score_is_stable_across_seeds():
    model = make_untrained_model()
    policies = {"greedy": Model(model, deterministic=True), "sampled": model}
    first, other = (
        tradeoff(policies, "HostilePair10", seed=seed, n_items=200, suite="validation")
        for seed in (0, 1)
    )
    assert first.scores("greedy").tolist() == other.scores("greedy").tolist()
    assert 0 < np.abs(first.scores("sampled") - other.scores("sampled")).max() <= 0.02


def test_saved_frontier_has_table_plot_and_replayable_inputs(tmp_path):
    frontier = tradeoff({"=mine/..": ["ss", "random", "dnf"]}, "HostilePair10", **SHORT)
    assert frontier.scores("=mine/..").shape == (3, 2)
    pickle.loads(pickle.dumps(frontier)).save(tmp_path)
    data = json.loads((tmp_path / "scores.json").read_text())
    assert data["format"] == 4
    assert data["suite"]["version"] == 2
    assert (tmp_path / "scores.txt").read_text() == f"{frontier}\n"
    assert (tmp_path / "frontier.png").read_bytes().startswith(b"\x89PNG")
    assert (
        next(csv.DictReader((tmp_path / "scores.csv").read_text().splitlines()))["policy"]
        == "'=mine/.."
    )
    for kind in ("consistency", "robustness"):
        row = data["rows"][0]
        assert evaluate("ss", tmp_path / row[f"{kind}_case"]).scores("ss").item() == row[kind]


def test_unsupported_reference_and_inexact_prediction_become_notes():
    bounded = tradeoff("ss", "Bounded10", prediction="distribution", **SHORT).to_dict()
    assert [row["policy"] for row in bounded["rows"]] == ["ss", "dnf"]
    assert sum(note.startswith("There is no row for") for note in bounded["notes"]) == 3
    custom = tradeoff("dnf", sizes=["1/3", 0.45, 2], prediction=[0.3001, 0.6999, 0], **SHORT)
    assert "L1 error" in " ".join(custom.to_dict()["notes"])
    assert custom.plot().axes[0].get_xlabel().startswith("consistency")


@pytest.mark.parametrize(
    ("policies", "arguments", "message"),
    [
        ({"quota": "ss"}, {}, "reference row"),
        ("gc", {}, "'gc'.*needs a prediction"),
        ("dnf", {"prediction": "noisy:0.2"}, "resampled"),
        ("dnf", {"suite": 3}, "suite must be"),
        ("dnf", {"suite": 1}, "suite"),
        ("dnf", {"deterministic": "yes"}, "deterministic must be True or False"),
        ("dnf", {"workers": 0}, "workers"),
        ("dnf", {"workers": 1, "scheduler": "tcp://127.0.0.1:1"}, "not both"),
        ("dnf", {"n_items": 10**7}, "n_items must be at most 100,000"),
        ({"mine": lambda obs: 1 / 0}, QUICK, "'mine' failed: ZeroDivisionError"),
    ],
)
def test_invalid_argument_raises_input_error(policies, arguments, message):
    with pytest.raises(InputError, match=message):
        tradeoff(policies, "Hostile10", **arguments)


@pytest.mark.slow
def test_worst_case_without_search_equals_suite_score():
    scored = tradeoff("hybrid", "HostilePair10", **SHORT).scores("hybrid")[0, 1]
    assert worst_case("hybrid", "HostilePair10", **SHORT).ratio == scored
    exact, chosen = (
        worst_case("gc", prediction=prediction, search_steps=8, n_items=200)
        for prediction in ("exact", "any")
    )
    assert chosen.ratio < 0.01 < 0.8 < exact.ratio
    assert "prediction any" in str(chosen)


@pytest.mark.slow
def test_command_matches_api_for_model_file(bincover):
    (model := make_untrained_model()).save("ppo")
    name = "model:file=ppo.zip"
    result = bincover("tradeoff", "HostilePair10", "-p", name, *QUICK_FLAGS)
    assert result.out == f"{tradeoff(name, 'HostilePair10', **QUICK)}\n"
    direct = tradeoff({"m": Model(model, deterministic=False)}, "HostilePair10", **QUICK)
    assert f"{direct.scores('m')[0, 0]:.3f}" in result.out


def test_model_is_sampled_unless_deterministic_is_given():
    model = make_untrained_model()
    policies = {"bare": model, "sampled": Model(model, False), "greedy": Model(model, True)}
    default = tradeoff(policies, "HostilePair10", **QUICK)
    greedy = tradeoff({"bare": model}, "HostilePair10", deterministic=True, **QUICK)
    assert default.trials("bare") == default.trials("sampled")
    assert default.trials("bare") != default.trials("greedy")
    assert greedy.trials("bare") == default.trials("greedy")
    assert "bare: The model's actions were sampled" in str(default)
    assert "bare: The model's actions were greedy" in str(greedy)


def test_dqn_stays_greedy():
    frontier = tradeoff({"dqn": make_untrained_model(algorithm=DQN)}, "HostilePair10", **QUICK)
    row = frontier.to_dict()["rows"][0]
    assert row["action_selection"] == "greedy"
    assert not row["is_mean"]


def test_model_requires_an_explicit_problem(bincover):
    (model := make_untrained_model("Hostile10")).save("ppo")
    with pytest.raises(InputError, match="needs a scenario, sizes or items"):
        tradeoff(model)
    for command in ("tradeoff", "worst-case"):
        assert "needs a scenario" in bincover(command, "-p", "model:file=ppo.zip").err


def test_failing_run_keeps_the_other_rows():
    with pytest.raises(PolicyError, match=r"'mine' failed: ZeroDivisionError.*run 0") as raised:
        tradeoff({"mine": [lambda obs: 1 / 0, "minimax"], "ss": "ss"}, "Hostile10", **QUICK)
    expected = tradeoff({"mine": "minimax", "ss": "ss"}, "Hostile10", **QUICK)
    actual = pickle.loads(pickle.dumps(raised.value)).report
    assert actual.to_dict()["rows"] == expected.to_dict()["rows"]
    assert "FAILED" in str(actual)
    assert isinstance(raised.value.__cause__, ZeroDivisionError)


@pytest.mark.slow
def test_workers_give_the_serial_result_including_failures():
    policies = {
        "runs": ["random", "ss"],
        "failing": lambda obs: 1 / 0,
        "ppo": make_untrained_model(),
    }
    task = {"scenario": "HostilePair10", "n_items": 10, "suite": "validation", "search_steps": 3}
    results = []
    for workers in (None, 2):
        with pytest.raises(PolicyError, match="'failing' failed") as raised:
            tradeoff(policies, workers=workers, **task)
        results.append(raised.value.report)
    assert results[1].to_dict() == results[0].to_dict()


USER_POLICIES = """
from gym_bincover import Policy

class Failing(Policy):
    def act(self, obs):
        raise RuntimeError("no action")

class Overclaiming(Policy):
    competitive_ratio = 0.7

    def act(self, obs):
        return 0
"""


def test_command_prints_and_saves_the_other_rows_after_a_failure(bincover):
    Path("tradeoff_policies.py").write_text(USER_POLICIES)
    flags = ["Hostile10", "-p", "tradeoff_policies.Failing", "--out", "result", *QUICK_FLAGS]
    result = bincover("tradeoff", *flags, "-p", "ss")
    assert result.code == 1
    assert "\nss " in result.out
    assert "RuntimeError: no action" in result.err
    assert Frontier.load("result").scores("ss").shape == (1, 2)

    saved_files = snapshot_directory("result")
    assert bincover("tradeoff", *flags).code == 1
    assert snapshot_directory("result") == saved_files


def test_command_marks_a_refuted_claim(bincover):
    Path("tradeoff_policies.py").write_text(USER_POLICIES)
    result = bincover("tradeoff", "-p", "tradeoff_policies.Overclaiming", *QUICK_FLAGS)
    assert "none (claimed 0.700, REFUTED)" in result.out


def test_command_uses_a_new_directory_each_time(bincover):
    first = bincover("tradeoff", "Narrow", "-p", "ss", "--format", "json", *QUICK_FLAGS)
    assert first.json == tradeoff("ss", "Narrow", **QUICK).to_dict()
    first_files = snapshot_directory("tradeoff")
    assert bincover("tradeoff", "--suite", "3").code == 2
    second = bincover("tradeoff", "--sizes", "1,9", "--threshold", 10, *QUICK_FLAGS)
    assert "in tradeoff-2." in second.err
    assert snapshot_directory("tradeoff") == first_files
    assert sorted(path.name for path in Path().iterdir()) == ["tradeoff", "tradeoff-2"]


def test_command_does_not_overwrite_its_input(bincover):
    Path("scores.csv").write_text("weight\n3\n7\n")
    result = bincover("tradeoff", "scores.csv", "--threshold", 10, "--out", ".", *QUICK_FLAGS)
    assert "is an input of this command" in result.err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("policy", "consistency", "robustness"),
    [("gc", 0.995, 0), ("hybrid", 0.763, 0.3), ("hybrid:fallback=minimax", 0.794, 0.299)],
)
def test_search_matches_ratios_of_release_0_4(policy, consistency, robustness):
    for prediction, released_ratio in (("exact", consistency), ("any", robustness)):
        assert (
            worst_case(policy, prediction=prediction, n_items=1000).ratio <= released_ratio + 0.005
        )
