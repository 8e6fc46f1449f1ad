"""Bad arguments and an edited run directory raise `InputError`, which names the cause."""

import json
import shutil

import pytest
from sb3_contrib import MaskablePPO

from gym_bincover import InputError
from gym_bincover.agents import LevelScoringPolicy, make_vec_env, train

QUICK_SETTINGS = {
    "steps": 9,
    "n_items": 20,
    "hyperparameters": {"n_envs": 2, "validation_episodes": 1},
}


@pytest.fixture(scope="module")
def run_directory(tmp_path_factory):
    train("Narrow", directory := tmp_path_factory.mktemp("run"), **QUICK_SETTINGS)
    return directory


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("out", None),
        ("hyperparameters", 3),
        ("hyperparameters", "ab"),
        ("seed", []),
        ("resume", "no"),
    ],
)
def test_train_names_a_bad_argument(name, value, tmp_path):
    with pytest.raises(InputError, match=f"{name} must"):
        train("Narrow", **{"out": tmp_path} | QUICK_SETTINGS | {name: value})


@pytest.mark.parametrize(
    "edit",
    [
        {"curve": [[1]]},
        {"curve": [["a", 1]]},
        {"curve": [[1, None]]},
        {"validation_ratio": "x"},
        {"seed": -1},
    ],
)
def test_resume_names_an_edited_manifest(edit, run_directory, tmp_path):
    manifest_path = shutil.copytree(run_directory, tmp_path / "copy") / "agent.json"
    manifest_path.write_text(json.dumps(json.loads(manifest_path.read_text()) | edit))
    with pytest.raises(InputError, match=r"agent\.json"):
        train("Narrow", manifest_path.parent, resume=True, **QUICK_SETTINGS)


@pytest.mark.parametrize(
    ("name", "value"), [("problem", "Narrow"), ("hidden", 3), ("hidden", ["a"])]
)
def test_level_scorer_names_a_bad_argument(name, value):
    env = make_vec_env("Narrow", 2)
    with pytest.raises(InputError, match=f"{name} must"):
        MaskablePPO(LevelScoringPolicy, env, policy_kwargs={"problem": env.problem, name: value})
