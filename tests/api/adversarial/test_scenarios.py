"""`tradeoff`, `worst_case`, `competitive_bounds` and `Adversary` on a user's `Scenario`."""

import copy
import functools
import json
import warnings
from fractions import Fraction

import gymnasium
import numpy as np
import pytest

from gym_bincover import (
    Adversary,
    Frontier,
    InputError,
    Policy,
    Scenario,
    competitive_bounds,
    evaluate,
    get_scenario,
    register_scenario,
    tradeoff,
    worst_case,
)

DISTRIBUTION = (0.3, 0.25, 0.2, 0.15, 0.1)
MINE = Scenario("Mine", sizes=[3, 5, 8, 11, 14], threshold=20, probabilities=DISTRIBUTION)
PROBLEM_TEXT = "sizes 3, 5, 8, 11, 14, threshold 20"
PAIR = Scenario("Pair", sizes=[1, 3], threshold=4)
QUICK = {"suite": "validation", "n_items": 20}


def reverse_frequencies(frequencies, rng):
    return frequencies[::-1]


RANDOM_PREDICTIONS = ["noisy:0.2", "sampled:50", reverse_frequencies]


class ForceNewBin(gymnasium.ActionWrapper):
    """Replaces the action by 0 for the size index `item`."""

    def __init__(self, env, item=0):
        super().__init__(env)
        self.item = item

    def action(self, action):
        return 0 if self.unwrapped.get_observation()["item"] == self.item else action


class NewBinForSmallest(Policy):
    """Dual Next Fit under `ForceNewBin`, written as a policy."""

    def act(self, obs):
        return 0 if obs["item"] == 0 else np.flatnonzero(obs["action_mask"])[-1]


WRAPPED = copy.replace(PAIR, name="Wrapped", wrappers=[ForceNewBin])


@pytest.fixture
def scenario_file(tmp_path):
    path = tmp_path / "Mine.toml"
    path.write_text(
        f"sizes = [3, 5, 8, 11, 14]\nthreshold = 20\nprobabilities = {list(DISTRIBUTION)}\n"
    )
    return path


@pytest.fixture(scope="module")
def wrapped_frontier():
    return tradeoff({"mine": "dnf"}, WRAPPED, **QUICK)


def get_notes(result):
    return " ".join(result.to_dict()["notes"])


def test_object_name_and_file_give_the_same_results(scenario_file):
    register_scenario(copy.replace(MINE, name="AdversarialMine"))
    expected = tradeoff("ss", sizes=MINE.sizes, threshold=20, scenario="BinCover", **QUICK)
    for scenario in (MINE, "AdversarialMine", scenario_file, str(scenario_file)):
        assert tradeoff("ss", scenario, **QUICK).trials("ss") == expected.trials("ss")
        assert worst_case("dnf", scenario).proven == Fraction(20, 33)
        assert competitive_bounds(scenario).to_dict()["sizes"] == ["3", "5", "8", "11", "14"]
        assert set(Adversary(scenario).ask(np.random.default_rng(0)).items) <= set(MINE.sizes)


@pytest.mark.parametrize("command", ["worst-case", "tradeoff", "bounds"])
def test_command_reads_a_scenario_file(bincover, scenario_file, tmp_path, command):
    options = {
        "worst-case": ["-p", "dnf"],
        "tradeoff": ["--suite", "validation", "--n-items", "20", "--out", tmp_path / "out"],
        "bounds": [],
    }
    assert f"Mine ({PROBLEM_TEXT})" in bincover(command, scenario_file, *options[command]).out


def test_tradeoff_command_prints_latex(bincover, tmp_path):
    options = ["--suite", "validation", "--n-items", "20", "--out", tmp_path]
    output = bincover("tradeoff", "Hostile10", *options, "--format", "latex").out
    assert output == Frontier.load(tmp_path).to_text("latex")


@pytest.mark.parametrize(
    ("scenario", "overrides", "expected"),
    [
        ("Uniform10", {}, "Uniform10, prediction none"),
        (get_scenario("Uniform10"), {}, "Uniform10, prediction none"),
        (MINE, {}, f"Mine ({PROBLEM_TEXT}), prediction none"),
        (MINE, {"threshold": 15}, "Mine changed to sizes 3, 5, 8, 11, 14, threshold 15, "),
        (copy.replace(MINE, name="Uniform10"), {}, f"Uniform10 changed to {PROBLEM_TEXT}, "),
        (copy.replace(MINE, max_open_bins=2), {}, f"Mine ({PROBLEM_TEXT}), at most 2 open bins, "),
        (Scenario("Wide", sizes=range(1, 14), threshold=14), {}, "Wide (13 sizes from 1 to 13, "),
    ],
)
def test_header_states_the_problem_unless_it_is_built_in(scenario, overrides, expected):
    assert str(worst_case("dnf", scenario, **overrides)).startswith(f"dnf on {expected}")


@pytest.mark.parametrize("prediction", RANDOM_PREDICTIONS)
def test_random_prediction_becomes_the_distribution(prediction):
    scenario = copy.replace(MINE, prediction=prediction)
    frontier = tradeoff("dnf", scenario, **QUICK)
    worst = worst_case("gc", scenario, n_items=20, search_steps=0)
    bounds = competitive_bounds(scenario, robustness=0.5)
    assert frontier.to_dict()["task"]["prediction"] == pytest.approx(DISTRIBUTION)
    assert worst.to_dict()["prediction"] == pytest.approx(DISTRIBUTION)
    assert bounds.to_dict()["prediction"]["3"] == "3/10"
    for result in (frontier, worst, bounds):
        assert "replaced by 'distribution'" in get_notes(result)
    with pytest.warns(UserWarning, match="replaced by 'distribution'"):
        adversary = Adversary(scenario)
    assert adversary.ask(np.random.default_rng(0)).prediction == pytest.approx(DISTRIBUTION)


def test_prediction_argument_overrides_a_random_prediction():
    worst = worst_case("dnf", copy.replace(MINE, prediction="noisy:0.2"), prediction=None)
    assert worst.to_dict()["prediction"] is None
    assert "replaced" not in get_notes(worst)


def test_random_prediction_without_a_distribution_is_rejected():
    scenario = copy.replace(PAIR, items=lambda rng: [1, 3], prediction="noisy:0.2")
    with pytest.raises(InputError, match=r"'noisy:0\.2' .* no known distribution"):
        tradeoff("dnf", scenario)


def test_exact_prediction_of_a_scenario_means_any():
    scenario = copy.replace(PAIR, prediction="exact")
    assert tradeoff("dnf", scenario, **QUICK).to_dict()["task"]["prediction"] == "any"
    assert "prediction any" in str(worst_case("gc", scenario, n_items=20, search_steps=0))


def test_scenario_with_a_curriculum_defines_the_problem():
    hard = MINE.to_adversarial()
    assert worst_case("dnf", copy.replace(hard, items=Adversary(hard))).proven == Fraction(20, 33)


def test_lookahead_is_rejected_or_reported():
    scenario = copy.replace(PAIR, lookahead=2)
    with pytest.raises(InputError, match="Pass lookahead=0"):
        worst_case("dnf", scenario)
    assert "ignore the scenario's rules: lookahead 2" in get_notes(competitive_bounds(scenario))
    assert Adversary(scenario).ask(np.random.default_rng(0)).items


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        *({"prediction": value} for value in (None, "exact", "distribution", *RANDOM_PREDICTIONS)),
        {"prediction": [0.123, 0.377, 0, 0, 0.5]},
        {"prediction": "distribution", "robustness": 0.4, "reward": "target"},
        {"prediction": "exact", "max_open_bins": 3, "lookahead": 2},
        {"prediction": "exact", "wrappers": [ForceNewBin]},
    ],
)
def test_adversarial_scenario_and_adversary_are_the_whole_setup(arguments):
    pytest.importorskip("stable_baselines3")
    from gym_bincover.agents import make_vec_env

    with warnings.catch_warnings(action="ignore"):
        hard = copy.replace(MINE, **arguments).to_adversarial()
    adversary = Adversary(hard, lengths=(5, 10))
    env = make_vec_env(hard, 4, seed=0, items=adversary)
    env.reset()
    for _ in range(51):  # above the maximum length, which is 5 × 10
        env.step(np.zeros(4, int))
    (worst,) = adversary.worst(1)
    assert worst.ratio < 1
    assert (worst.prediction is not None) == hard.has_prediction


def test_tradeoff_runs_policies_through_the_wrappers(wrapped_frontier):
    expected = tradeoff({"mine": NewBinForSmallest()}, PAIR, **QUICK)
    assert wrapped_frontier.trials("mine") == expected.trials("mine")
    assert wrapped_frontier.trials("dnf") == expected.trials("mine")
    assert wrapped_frontier.trials("dnf") != expected.trials("dnf")


def test_wrapped_frontier_claims_nothing(wrapped_frontier):
    data = wrapped_frontier.to_dict()
    assert data["ceiling"] is None
    assert {row["proven_robustness"] for row in data["rows"]} == {0}
    assert not any(row["refuted"] for row in data["rows"])
    assert "wrappers ForceNewBin" in data["title"]
    with pytest.raises(InputError, match="wrappers"):
        wrapped_frontier.shortfall("mine")


def test_frontiers_with_different_wrappers_are_not_joined(wrapped_frontier, tmp_path):
    wrapped_frontier.save(tmp_path / "wrapped")
    assert Frontier.load(tmp_path / "wrapped").to_dict() == wrapped_frontier.to_dict()
    for name, wrappers in {"none": [], "other": [functools.partial(ForceNewBin, item=1)]}.items():
        tradeoff("dnf", WRAPPED, wrappers=wrappers, **QUICK).save(tmp_path / name)
        with pytest.raises(InputError, match=r"cannot be joined.* their wrappers"):
            Frontier.load(tmp_path / name, tmp_path / "wrapped")


@pytest.mark.slow
def test_workers_run_a_registered_scenario_with_wrappers():
    scenario = copy.replace(
        PAIR,
        name="AdversarialWrapped",
        prediction=lambda frequencies, rng: frequencies,
        wrappers=[lambda env: gymnasium.wrappers.TimeLimit(env, 10)],
    )
    register_scenario(scenario)
    expected = tradeoff("ss", scenario, **QUICK)
    actual = tradeoff("ss", "AdversarialWrapped", workers=2, **QUICK)
    assert actual.to_dict() == expected.to_dict()


def test_worst_case_under_wrappers_proves_nothing():
    worst = worst_case("dnf", WRAPPED, n_items=20, search_steps=0)
    assert worst.ratio == 0  # on small items only, each opens a bin
    assert worst.proven is None
    assert not worst.refuted
    assert "no proof, because the scenario's wrappers" in get_notes(worst)


def test_saved_worst_case_names_its_wrappers(tmp_path):
    path = tmp_path / "worst.json"
    worst_case("dnf", WRAPPED, n_items=20, search_steps=0).save(path)
    assert json.loads(path.read_text())["wrappers"] == ["ForceNewBin"]
    with pytest.warns(UserWarning, match="ForceNewBin"):
        report = evaluate("dnf", path, wrappers=[ForceNewBin])
    assert report.scores("dnf").item() == 0


def test_competitive_bounds_rejects_wrappers():
    with pytest.raises(InputError, match=r"unwrapped problem only.*\(ForceNewBin\)"):
        competitive_bounds(WRAPPED)
