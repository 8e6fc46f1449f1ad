import copy
import pickle
import pickletools
import uuid
from fractions import Fraction

import gymnasium
import numpy as np
import pytest

from gym_bincover import InputError, Problem, Scenario, get_scenario, register_scenario, sources

ARGUMENTS = {
    "sizes": [3, 5, 8, 11, 14],
    "threshold": 20,
    "probabilities": [0.3, 0.25, 0.2, 0.15, 0.1],
    "prediction": "noisy:0.2",
}
SCENARIO = Scenario("Custom", **ARGUMENTS)
GENERIC_ID = "gym_bincover/BinCover-v0"


@pytest.fixture
def unique_scenario():
    """A scenario whose name no other test registers."""
    scenario = copy.replace(SCENARIO, name=f"Test{uuid.uuid4().hex}")
    yield scenario
    gymnasium.registry.pop(f"gym_bincover/{scenario.name}-v0", None)


def collect_observations(env):
    return [env.reset(seed=0)[0], *(env.step(0)[0] for _ in range(20))]


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ({}, Problem(range(1, 11), 10)),
        ({"sizes": [0.25, 0.5]}, Problem([0.25, 0.5], 1)),
        ({"items": sources.LowerBound(k=4)}, Problem(range(1, 5), 4)),
        ({"sizes": [21, 39], "threshold": 95, "resolution": 10}, Problem([20, 30], 100)),
    ],
)
def test_problem_has_the_environments_defaults(arguments, expected):
    assert Scenario("Custom", **arguments).problem == expected


def test_scenario_is_equivalent_to_keyword_arguments():
    actual = collect_observations(gymnasium.make(GENERIC_ID, scenario=SCENARIO))
    np.testing.assert_equal(actual, collect_observations(gymnasium.make(GENERIC_ID, **ARGUMENTS)))


def test_keyword_arguments_override_scenario():
    env = gymnasium.make(GENERIC_ID, scenario=SCENARIO, items=[3, 5], prediction=None)
    observation, _ = env.reset(seed=0)
    assert observation["remaining"] == 2
    assert "prediction" not in observation


def test_attributes_are_read_only():
    with pytest.raises(AttributeError):
        SCENARIO.threshold = 30


@pytest.mark.parametrize("sizes", [[2, 3], np.array([2, 3])])
def test_sequences_are_copied(sizes):
    scenario = Scenario("Custom", sizes=sizes, threshold=9)
    sizes[0] = 4
    assert list(scenario.sizes) == [2, 3]


def test_iterators_survive_replace():
    scenario = Scenario("Custom", sizes=iter([2, 3]), threshold=9)
    assert copy.replace(scenario, threshold=7).problem == Problem([2, 3], 7)


def test_replace_keeps_a_builtin_source():
    scenario = copy.replace(get_scenario("Drift10"), name="Short", n_items=50)
    np.testing.assert_equal(
        collect_observations(gymnasium.make(GENERIC_ID, scenario=scenario)),
        collect_observations(gymnasium.make("gym_bincover/Drift10-v0", n_items=50)),
    )


@pytest.mark.parametrize(
    "scenario",
    [SCENARIO, get_scenario("HostilePair10"), Scenario("Custom", items=sources.Drift(20))],
)
def test_pickle_round_trips_with_public_paths_only(scenario):
    data = pickle.dumps(scenario)
    assert pickle.loads(data) == scenario
    strings = {argument for _, argument, _ in pickletools.genops(data) if isinstance(argument, str)}
    modules = {string for string in strings if string.startswith("gym_bincover")}
    assert modules <= {"gym_bincover", "gym_bincover.sources"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"name": ""}, "name must be"),
        ({"sizes": [0, 1]}, "sizes"),
        ({"probabilities": [1]}, "one entry per size"),
        ({"items": [3]}, "leave out probabilities"),
        ({"prediction": "exakt"}, "Did you mean 'exact'"),
        ({"max_open_bins": 0}, "max_open_bins"),
        ({"shield": 0.99}, "shield must be at most"),
        ({"horizon_known": "no"}, "horizon_known"),
        ({"view": "move"}, "Did you mean 'moves'"),
        ({"view": "moves", "n_moves": 1}, "from 2 to 256"),
        ({"n_moves": 4}, "give view='moves'"),
        ({"reward": "shape"}, "Did you mean 'shaped'"),
        ({"robustness": 0.5}, "reward='target'"),
        ({"render_mode": "text"}, "render_mode"),
        ({"wrappers": [3]}, "wrappers must be a list of callables"),
        ({"wrappers": gymnasium.Wrapper}, "wrappers must be a list of callables"),
    ],
)
def test_invalid_argument_is_rejected(arguments, message):
    with pytest.raises(InputError, match=message):
        copy.replace(SCENARIO, **arguments)


def test_misspelt_argument_suggests_nearest():
    with pytest.raises(TypeError, match=r"unexpected keyword argument 'n_item'.*'n_items'"):
        Scenario("Custom", n_item=5)


def test_get_scenario_accepts_name_and_id():
    assert get_scenario("gym_bincover/Narrow-v0") is get_scenario("Narrow")


def test_get_scenario_suggests_nearest_name():
    with pytest.raises(InputError, match="Did you mean 'Narrow'"):
        get_scenario("Narow")


def test_registered_scenario_has_an_id_and_a_name(unique_scenario):
    env_id = register_scenario(unique_scenario)
    assert env_id == f"gym_bincover/{unique_scenario.name}-v0"
    assert get_scenario(unique_scenario.name) == unique_scenario
    assert gymnasium.make(env_id).unwrapped.problem == unique_scenario.problem
    assert gymnasium.make_vec(env_id, 2).unwrapped.problem == unique_scenario.problem


def test_only_an_equal_definition_can_be_registered_again(unique_scenario):
    env_id = register_scenario(unique_scenario)
    sizes = np.array(ARGUMENTS["sizes"])
    assert register_scenario(copy.replace(unique_scenario, sizes=sizes)) == env_id
    with pytest.raises(InputError, match="in use"):
        register_scenario(copy.replace(unique_scenario, threshold=21))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        *((name, "in use") for name in ("Narrow", "Mixture", "Unseen", "Unseen211")),
        *((name, "must have only") for name in ("two words", "a/b", "Custom-v1")),
    ],
)
def test_register_scenario_rejects_name(name, message):
    with pytest.raises(InputError, match=message):
        register_scenario(copy.replace(SCENARIO, name=name))


@pytest.mark.parametrize(
    ("prediction", "expected"),
    [(None, "Hostile10"), ("exact", "HostileMix10")],
)
def test_to_adversarial_matches_builtin_scenario(prediction, expected):
    scenario = Scenario("Custom", n_items=50, prediction=prediction).to_adversarial()
    assert copy.replace(scenario, name=expected) == get_scenario(expected)


@pytest.mark.parametrize("name", ["Hostile20", "HostilePair10", "HostileMix10"])
def test_to_adversarial_is_idempotent(name):
    assert get_scenario(name).to_adversarial() == get_scenario(name)


def test_to_adversarial_replaces_noisy_prediction_with_distribution():
    with pytest.warns(UserWarning, match="'noisy:0.2' with 'distribution'"):
        scenario = SCENARIO.to_adversarial()
    assert scenario.prediction == pytest.approx(ARGUMENTS["probabilities"])


def test_to_adversarial_keeps_rules_and_unrealizable_prediction():
    original = copy.replace(get_scenario("Grader350"), prediction="distribution")
    scenario = original.to_adversarial()
    assert scenario.problem == original.problem
    assert scenario.max_open_bins == 8
    assert scenario.prediction == pytest.approx(original.probabilities)


def test_load_reads_toml(tmp_path):
    path = tmp_path / "thirds.toml"
    path.write_text(
        'sizes = ["1/3", 0.5]\nmax_open_bins = 2\nwrappers = ["gymnasium.wrappers.ClipReward"]'
    )
    scenario = Scenario.load(path)
    assert scenario.name == "thirds"
    assert scenario.problem.sizes == (Fraction(1, 3), Fraction(1, 2))
    assert scenario.max_open_bins == 2
    assert scenario.wrappers == (gymnasium.wrappers.ClipReward,)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "cannot read"),
        ("sizes = [", "cannot read"),
        ("treshold = 9", "Did you mean 'threshold'"),
        ("n_items = 0", "n_items must be"),
        ('wrappers = ["gymnasium.Missing"]', "cannot import 'gymnasium.Missing'"),
    ],
)
def test_load_rejects_invalid_file(tmp_path, content, message):
    path = tmp_path / "invalid.toml"
    if content is not None:
        path.write_text(content)
    with pytest.raises(InputError, match=message) as error:
        Scenario.load(path)
    assert "invalid.toml" in str(error.value)
