"""Every function and command takes a `Scenario`, its registered name and its TOML file."""

import codecs
import copy
import runpy
import sys
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from helpers import ROOT
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import gym_bincover
from gym_bincover import InputError, Scenario, register_scenario

GENERIC_ID = "gym_bincover/BinCover-v0"
ARGUMENTS = {"sizes": [2, 3, 4], "threshold": 7, "probabilities": [0.5, 0.25, 0.25], "n_items": 30}
SCENARIO = Scenario("AllForms", **ARGUMENTS)
TOML = 'name = "AllForms"\n' + "".join(f"{key} = {value}\n" for key, value in ARGUMENTS.items())
FLAGS = ["--sizes", "2,3,4", "--threshold", 7, "--probabilities", "0.5,0.25,0.25", "--n-items", 30]


@pytest.fixture
def toml_path(tmp_path):
    path = tmp_path / "mine.toml"
    path.write_text(TOML)
    return path


@pytest.fixture(params=["object", "name", "str", "Path"])
def scenario(request, toml_path):
    env_id = register_scenario(SCENARIO)
    yield {"object": SCENARIO, "name": "AllForms", "str": str(toml_path), "Path": toml_path}[
        request.param
    ]
    del gymnasium.registry[env_id]


def make_mixture(scenario, **overrides):
    return gymnasium.make("gym_bincover/Mixture-v0", scenarios=[scenario], **overrides).unwrapped


PROBLEM_HOLDERS = {
    "make": lambda scenario, **more: (
        gymnasium.make(GENERIC_ID, scenario=scenario, **more).unwrapped
    ),
    "make_vec": lambda scenario, **more: gymnasium.make_vec(GENERIC_ID, scenario=scenario, **more),
    "Mixture": make_mixture,
    "Packer": lambda scenario, **more: gym_bincover.Packer("dnf", scenario, **more),
    "Adversary": lambda scenario, **more: gym_bincover.Adversary(scenario, **more).ask(
        np.random.default_rng(0)
    ),
}


@pytest.mark.parametrize("name", PROBLEM_HOLDERS)
def test_object_has_the_scenarios_problem(name, scenario):
    assert PROBLEM_HOLDERS[name](scenario).problem == SCENARIO.problem
    assert PROBLEM_HOLDERS[name](scenario, threshold=9).problem.threshold == 9


def test_evaluate_matches_keyword_arguments(scenario):
    report = gym_bincover.evaluate("dnf", scenario, episodes=3)
    expected = gym_bincover.evaluate("dnf", "BinCover", episodes=3, **ARGUMENTS)
    assert report.scores("dnf").tolist() == expected.scores("dnf").tolist()
    assert report.to_dict()["results"][0]["scenario"] == "AllForms"


CALLS = {
    "scorecard": lambda scenario: gym_bincover.scorecard("dnf", scenario, episodes=1),
    "worst_case": lambda scenario: gym_bincover.worst_case("dnf", scenario, n_items=40),
    "tradeoff": lambda scenario: gym_bincover.tradeoff(
        "dnf", scenario, n_items=20, suite="validation", search_steps=0
    ),
    "competitive_bounds": lambda scenario: gym_bincover.competitive_bounds(scenario),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_result_is_the_same_for_every_form(name, toml_path):
    env_id = register_scenario(SCENARIO)
    expected, *results = (str(CALLS[name](form)) for form in (SCENARIO, "AllForms", toml_path))
    del gymnasium.registry[env_id]
    assert results == [expected] * 2


@pytest.mark.slow
def test_sb3_support_takes_every_form(scenario):
    pytest.importorskip("stable_baselines3")
    envs = gym_bincover.agents.make_vec_env(scenario, 2, threshold=9)
    envs.reset()
    assert envs.problem == gym_bincover.Problem([2, 3, 4], 9)
    assert gymnasium.make(envs.get_attr("spec")[0]).unwrapped.problem == envs.problem
    assert envs.env_method("get_observation")[1]["remaining"] == 30
    assert gym_bincover.agents.TradeoffCallback(scenario, n_items=20).best_shortfall == np.inf


def test_online_ceiling_takes_the_problem():
    probabilities = ARGUMENTS["probabilities"]
    actual = gym_bincover.online_ceiling(SCENARIO.problem, 9, probabilities, max_open_bins=2)
    problem = gym_bincover.Problem([2, 3, 4], 7)
    assert actual == gym_bincover.online_ceiling(problem, 9, probabilities, max_open_bins=2)


@pytest.mark.parametrize(
    "command", [["optimum"], ["evaluate", "-p", "dnf", "--episodes", 2, "--format", "csv"]]
)
def test_command_matches_flags(bincover, toml_path, command):
    expected = bincover(*command, "BinCover", *FLAGS)
    assert expected.code == 0
    assert bincover(*command, toml_path).out == expected.out.replace("BinCover", "AllForms")


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        ["scorecard", "-p", "dnf", "--episodes", 1],
        ["bounds"],
        ["worst-case", "-p", "dnf", "--n-items", 40],
    ],
)
def test_command_prints_the_scenarios_name(bincover, toml_path, command):
    result = bincover(*command, toml_path)
    assert result.code == 0, result.err
    assert "AllForms" in result.out


@pytest.mark.parametrize(("line", "n_items"), [("n_items = 3", 3), ("items = [2, 3]", 2)])
def test_render_keeps_the_files_length(bincover, line, n_items):
    Path("mine.toml").write_text(f"sizes = [2, 3]\nthreshold = 5\n{line}")
    result = bincover("render", "mine.toml", "-p", "dnf", "--out", "out.gif")
    assert result.code == 0, result.err
    assert Image.open("out.gif").n_frames <= n_items + 1


def test_packer_takes_only_the_sizes_from_a_source():
    scenario = Scenario("Sourced", sizes=[2, 3], threshold=5, items=gym_bincover.sources.Fixed([2]))
    assert gym_bincover.Packer("dnf", scenario, n_items=9).place(5).covered


def test_place_rejects_wrappers(bincover, toml_path, monkeypatch):
    toml_path.write_text(TOML + 'wrappers = ["gymnasium.wrappers.FlattenObservation"]')
    with open(toml_path) as stdin:
        monkeypatch.setattr(sys, "stdin", stdin)
        result = bincover("place", toml_path, "-p", "dnf")
    assert result.code == 2
    assert "cannot apply the scenario's wrappers (FlattenObservation)" in result.err


@pytest.mark.parametrize(
    "content",
    [codecs.BOM_UTF8 + TOML.encode(), TOML.replace("\n", "\r\n").encode(), TOML.strip().encode()],
)
def test_file_from_another_editor_is_the_same_scenario(toml_path, content):
    toml_path.write_bytes(content)
    assert Scenario.load(toml_path) == SCENARIO


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TOML.encode("utf-16"), "must be in UTF-8"),
        (b"# a comment", "has no keys"),
        (b"sizes = [2, 3]\nthreshold 7", "line 2"),
        (b"[scenario]\nthreshold = 7", "unknown key 'scenario'"),
        (b'sizes = "2, 3"', "sizes must be"),
        (b"sizes = [true, 2]\nthreshold = 5", "sizes"),
        (b"threshold = [7]", "threshold must be"),
        (b"threshold = 2027-01-08", "threshold must be"),
        (b"n_items = 1.5", "n_items must be"),
        (b"name = 3", "name must be"),
        (b'items = "weights.csv"', "items"),
        (b"items = {a = 1}", "items"),
        (b"prediction = false", "prediction must be"),
        (b"probabilities = 1", "probabilities must be"),
        (b'wrappers = "gymnasium.Wrapper"', "list of import paths"),
        (b'wrappers = ["gymnasium.wrappers"]', "list of callables"),
    ],
)
def test_invalid_file_names_the_cause(toml_path, content, message):
    toml_path.write_bytes(content)
    with pytest.raises(InputError, match=message) as error:
        Scenario.load(toml_path)
    assert "mine.toml" in str(error.value)


def test_command_reports_a_misspelt_key(bincover):
    Path("mine.toml").write_text("treshold = 7")
    result = bincover("evaluate", "mine.toml")
    assert result.code == 2
    assert "mine.toml: unknown key 'treshold'. Did you mean 'threshold'?" in result.err


@given(
    view=st.sampled_from(["levels", "bins", "moves"]),
    observation=st.sampled_from(["dict", "flat", "shares"]),
    max_open_bins=st.sampled_from([None, 2, 10_001]),
    lookahead=st.sampled_from([0, 1]),
)
def test_scenario_is_valid_if_and_only_if_its_environment_is(**arguments):
    def find_error(create):
        try:
            create(**arguments)
        except InputError as error:
            return str(error)
        return None

    expected = find_error(lambda **values: gymnasium.make(GENERIC_ID, **values))
    assert find_error(lambda **values: Scenario("Any", **values)) == expected


@pytest.mark.parametrize("prediction", ["sampled:20", lambda frequencies, rng: frequencies])
def test_to_adversarial_replaces_a_random_prediction(prediction):
    with pytest.warns(UserWarning, match="with 'distribution'"):
        hard = copy.replace(SCENARIO, prediction=prediction).to_adversarial()
    assert hard.prediction == pytest.approx(ARGUMENTS["probabilities"])


def test_next_level_matches_the_totals():
    problem = SCENARIO.problem
    expected = [
        [problem.levels.index(total + size) if total + size < 7 else 0 for total in problem.levels]
        for size in problem.sizes
    ]
    assert problem.next_level.tolist() == expected
    with pytest.raises(ValueError, match="read-only"):
        problem.next_level[0, 0] = 0


@pytest.mark.slow
def test_example_runs(capsys):
    runpy.run_path(str(ROOT / "examples" / "own_scenario.py"))
    del gymnasium.registry["gym_bincover/Parcels-v0"]
    assert "ShortParcels" in capsys.readouterr().out
