"""`train(..., objective="worst-case")`, its command, and the agent that it saves."""

import json
import pickle
import shutil
import signal
import subprocess
import sys
import time

import gymnasium
import numpy as np
import pytest
from safetensors.numpy import load_file

from gym_bincover import InputError, Scenario, evaluate, tradeoff
from gym_bincover.agents import Agent, RobustAgent, train

SMALL = Scenario("Small", sizes=[1, 3], threshold=4)


def train_briefly(out, scenario=SMALL, steps=100_000, **arguments):
    return train(scenario, out, objective="worst-case", steps=steps, **arguments)


def read_manifest(directory):
    return json.loads((directory / "agent.json").read_text())


def read_last_weights(directory):
    return load_file(directory / read_manifest(directory)["weights"])["last"]


def compute_scores(agent, **arguments):
    return evaluate({"r": agent}, SMALL, episodes=3, n_items=200, **arguments).scores("r").tolist()


@pytest.fixture(scope="module")
def trained_directory(tmp_path_factory):
    directory = tmp_path_factory.mktemp("robust") / "run"
    train_briefly(directory, hyperparameters={"threads": 1})
    return directory


@pytest.fixture
def copied_directory(trained_directory, tmp_path):
    return shutil.copytree(trained_directory, tmp_path / "copy")


@pytest.mark.slow
def test_training_beats_dual_next_fit(tmp_path):
    agent = train_briefly(tmp_path, steps=2_000_000)
    frontier = tradeoff({"r": agent}, SMALL, suite="validation")
    assert frontier.shortfall("r") < frontier.shortfall("dnf") / 2


def test_seed_repeats_a_run_on_any_number_of_threads(trained_directory, tmp_path):
    train_briefly(tmp_path, hyperparameters={"threads": 3})
    assert np.array_equal(read_last_weights(tmp_path), read_last_weights(trained_directory))


def test_run_writes_its_curve_and_its_logs(trained_directory):
    assert (trained_directory / "curve.png").read_bytes().startswith(b"\x89PNG")
    (log,) = (trained_directory / "tensorboard").iterdir()
    assert b"validation/shortfall" in log.read_bytes()


def test_resumed_run_continues_from_its_weights(copied_directory):
    before, curve = read_last_weights(copied_directory), read_manifest(copied_directory)["curve"]
    train_briefly(copied_directory, steps=curve[-1][0] + 1, resume=True)
    assert read_manifest(copied_directory)["curve"][:-1] == curve
    assert np.abs(read_last_weights(copied_directory) - before).max() < 0.01


def test_resume_rejects_other_settings(copied_directory):
    with pytest.raises(InputError, match="prediction was None, not any"):
        train_briefly(copied_directory, prediction="any", resume=True)
    with pytest.raises(InputError, match="already exists"):
        train_briefly(copied_directory)


def test_path_spec_and_pickle_give_the_same_agent(copied_directory):
    expected = compute_scores(f"robust-agent:path={copied_directory}")
    pickled = pickle.dumps(RobustAgent(copied_directory))
    shutil.rmtree(copied_directory)
    assert compute_scores(pickle.loads(pickled)) == expected


def test_agent_without_a_prediction_ignores_one(trained_directory):
    agent = RobustAgent(trained_directory)
    assert compute_scores(agent, prediction=[1, 0]) == compute_scores(agent, prediction=None)


@pytest.mark.parametrize("prediction", ["any", [0.5, 0.5]])
def test_agent_with_a_prediction_requires_one(prediction, tmp_path):
    agent = train_briefly(tmp_path, steps=1, prediction=prediction, robustness=0.55)
    assert read_manifest(tmp_path)["episodes"]["robustness"] == "0.55"
    with pytest.raises(InputError, match="trained with predictions"):
        compute_scores(agent, prediction=None)


def test_loading_the_other_kind_of_agent_names_the_right_policy(trained_directory):
    with pytest.raises(InputError, match="Load it as robust-agent:path=DIR"):
        Agent(trained_directory)


def test_later_format_is_rejected(copied_directory):
    manifest = read_manifest(copied_directory) | {"format": 2}
    (copied_directory / "agent.json").write_text(json.dumps(manifest))
    with pytest.raises(InputError, match="upgrade gym-bincover"):
        RobustAgent(copied_directory)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"max_open_bins": 3}, "max_open_bins=3"),
        ({"order": "ascending"}, "omit order"),
        ({"n_items": 50}, "omit n_items"),
        ({"lookahead": 2}, "lookahead must be 0"),
        ({"robustness": 0.6}, "there is no prediction"),
        ({"prediction": "any", "robustness": 0.99}, "robustness 0.99 is above"),
        ({"hyperparameters": {"n_envs": 4}}, "n_envs"),
        ({"hyperparameters": {"iid_weight": -1}}, "iid_weight must be at least 0"),
        ({"scenario": "mixture", "prediction": "any"}, "omit prediction"),
        (
            {"scenario": Scenario("W", sizes=[1, 3], threshold=4, wrappers=[gymnasium.Wrapper])},
            "wrappers",
        ),
    ],
)
def test_invalid_argument_is_rejected_before_the_directory_is_created(arguments, message, tmp_path):
    with pytest.raises(InputError, match=message):
        train_briefly(tmp_path / "run", **arguments)
    assert not (tmp_path / "run").exists()


def test_unknown_objective_is_rejected(tmp_path):
    with pytest.raises(InputError, match="worst-case"):
        train(SMALL, tmp_path, objective="worst_case")


@pytest.mark.slow
def test_killed_command_resumes_and_ctrl_c_saves(tmp_path):
    (tmp_path / "items.txt").write_text("1\n3\n3\n1\n")
    directory = tmp_path / "run"
    command = [sys.executable, "-m", "gym_bincover", "train", "items.txt", "--threshold", "4"]
    command += ["--objective", "worst-case", "--out", "run", "--set", "checkpoint_every=100000"]

    def get_curve():
        return read_manifest(directory)["curve"] if (directory / "agent.json").exists() else []

    def signal_after_checkpoint(signal_number, *flags):
        previous = get_curve()
        with subprocess.Popen([*command, "--steps=10000000000", *flags], cwd=tmp_path) as process:
            try:
                while get_curve() == previous and process.poll() is None:
                    time.sleep(0.02)
            finally:
                process.send_signal(signal_number)
        return get_curve()

    killed = signal_after_checkpoint(signal.SIGKILL)
    assert not (directory / "curve.png").exists()
    interrupted = signal_after_checkpoint(signal.SIGINT, "--resume")
    assert interrupted[: len(killed)] == killed
    assert len(interrupted) > len(killed) > 0
    assert (directory / "curve.png").exists()
