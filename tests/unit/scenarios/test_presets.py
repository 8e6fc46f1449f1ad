import copy
import dataclasses

import numpy as np
import pytest
from scipy import stats

from gym_bincover import InputError, Problem, Scenario, evaluate, get_scenario, sources
from gym_bincover.scenarios import ENV_ARGUMENTS, build_task, get_unit, resolve_scenario
from gym_bincover.scenarios.presets import MOVES_SCENARIOS, SCENARIOS, UNSEEN_SCENARIOS

CUSTOM = Scenario("Custom", sizes=range(1, 9), threshold=8)


def test_weibull_is_rounded_and_clipped():
    edges = stats.weibull_min(3, scale=45).cdf(np.arange(1.5, 100))
    expected = np.diff([0, *edges, 1])
    np.testing.assert_allclose(get_scenario("Weibull").probabilities, expected, atol=1e-15)


@pytest.mark.parametrize("name", SCENARIOS | UNSEEN_SCENARIOS | MOVES_SCENARIOS)
def test_builtin_scenario_passes_validation(name):
    assert copy.replace(get_scenario(name)) == get_scenario(name)


def test_env_arguments_are_the_fields_of_scenario():
    field_names = [field.name for field in dataclasses.fields(Scenario)]
    assert field_names == ["name", *ENV_ARGUMENTS]


@pytest.mark.parametrize(
    ("scenario", "overrides", "expected"),
    [
        ("BinCover", {"sizes": [0.25, 0.5]}, Problem([0.25, 0.5], 1)),
        ("BinCover", {"sizes": None, "threshold": 12}, Problem(range(1, 11), 12)),
        ("Narrow", {"sizes": [20, 30]}, Problem([20, 30], 100)),
        ("Narrow", {"items": sources.LowerBound(k=4)}, Problem(range(1, 5), 4)),
        ("Skewed10", {"items": [1, 9]}, Problem(range(1, 11), 10)),
        (CUSTOM, {"sizes": [2, 3]}, Problem([2, 3], 8)),
        (CUSTOM, {"items": sources.LowerBound(k=4)}, CUSTOM.problem),
    ],
)
def test_overrides_determine_problem(scenario, overrides, expected):
    assert build_task(scenario, **overrides).problem == expected


def test_none_removes_a_rule_but_keeps_the_horizon():
    assert build_task("Bounded10", max_open_bins=None).rules.max_open_bins is None
    assert not build_task("LowerBound10", horizon_known=None).horizon_known


@pytest.mark.parametrize(
    ("arguments", "overrides", "name", "expected"),
    [
        ({"n_items": 5}, {"items": [1, 9]}, "n_items", None),
        ({"shield": 0.5, "shield_slack": 2}, {"shield": None}, "shield_slack", 0),
        ({"view": "moves", "n_moves": 3}, {"view": "levels"}, "n_moves", None),
        ({"reward": "target", "robustness": 0.5}, {"reward": "count"}, "robustness", None),
    ],
)
def test_override_resets_dependent_argument(arguments, overrides, name, expected):
    scenario = resolve_scenario(Scenario("Custom", **arguments), overrides)
    assert getattr(scenario, name) == expected


def test_misspelt_keyword_suggests_parameter_of_caller():
    with pytest.raises(TypeError, match=r"unexpected keyword argument 'episode'.*'episodes'\?"):
        resolve_scenario("Narrow", {"episode": 3}, caller=evaluate)


@pytest.mark.parametrize(
    ("name", "overrides", "expected"),
    [
        ("Uniform10", {}, ["none", "exact", "distribution", "none"]),
        ("Uniform10", {"prediction": None}, ["none", "none", "distribution", "none"]),
        ("Uniform10", {"horizon_known": False}, ["none", "distribution", "distribution", "none"]),
        (
            "Uniform10",
            {"horizon_known": False, "items": [1]},
            ["none", "none", "distribution", "none"],
        ),
        ("Tradeoff10", {}, ["paper", "paper", "distribution", "none"]),
        ("Hostile10", {}, ["none"] * 4),
        ("HostilePair10", {}, ["paper"] * 4),
    ],
)
def test_default_prediction_depends_on_entry_point(name, overrides, expected):
    scenario = resolve_scenario(name, overrides)
    entry_points = ["environment", "evaluate", "Packer", "worst_case"]
    labels = [scenario.to_task(entry_point).prediction_label for entry_point in entry_points]
    assert labels == expected


def test_scoring_ignores_training_observation():
    assert resolve_scenario("Hostile10").observation == "shares"
    assert resolve_scenario("Hostile10", entry_point="evaluate").observation == "dict"


def test_only_an_environment_accepts_a_curriculum():
    class Curriculum:
        def ask(self, rng): ...
        def tell(self, asked, ratio): ...

    scenario = Scenario("Custom", items=Curriculum())
    assert scenario.to_task("environment").sampler.curriculum is scenario.items
    with pytest.raises(InputError, match="items is a curriculum"):
        scenario.to_task("evaluate")


def test_unit_belongs_to_builtin_sizes():
    assert get_unit(resolve_scenario("Grader350Moves", {"threshold": 400})) == "g"
    assert get_unit(resolve_scenario("Grader350", {"sizes": [100, 120]})) is None
