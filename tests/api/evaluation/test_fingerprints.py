"""A sweep directory never reuses one policy's results for another."""

import functools
import os
import subprocess
import sys
import threading
import types
from pathlib import Path

import numpy as np
import pytest
from helpers import BINCOVER, snapshot_directory
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

from gym_bincover import InputError, Policy, evaluate
from gym_bincover.agents import make_vec_env

SHORT = {"episodes": 3, "n_items": 40}
ACTION = 9
settings = types.SimpleNamespace(action=9)


class ActionReader(Policy):
    """Selects the action that `read(source)` returns at each reset."""

    def __init__(self, source, read):
        self.source, self.reader = source, read

    def reset(self, problem, obs, rng=None):
        self.action = self.reader(self.source)

    def act(self, obs):
        return self.action


def write_action(name, action):
    Path(name).write_text(str(action))
    return Path(name)


def read_action(path):
    return int(Path(path).read_text())


def get_global_action(obs):
    return ACTION


@functools.cache
def get_cached_action():
    return ACTION


def set_global_action(monkeypatch, action, policy=get_global_action):
    monkeypatch.setitem(globals(), "ACTION", action)
    get_cached_action.cache_clear()
    return policy


def define_in_similar_package(monkeypatch, action):
    module = types.ModuleType("gym_bincover_ext")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    exec(f"def act(obs): return {action}", vars(module))
    return module.act


# Each makes a policy that selects `action`. Its source code and arguments do not reveal `action`.
POLICY_FACTORIES = {
    "another path": lambda _, action: ActionReader(
        write_action(f"{action}.pt", action), read_action
    ),
    "an overwritten file": lambda _, action: ActionReader(
        str(write_action("a.pt", action)), read_action
    ),
    "a directory": lambda _, action: ActionReader(
        write_action("a", action).parent, lambda d: read_action(d / "a")
    ),
    "a set": lambda _, action: ActionReader({action}, min),
    "bytes": lambda _, action: ActionReader(bytes([action]), min),
    "an unpicklable": lambda _, action: ActionReader(
        [action, threading.Lock()], lambda pair: pair[0]
    ),
    "a global": set_global_action,
    "a helper's global": lambda patch, action: set_global_action(
        patch, action, lambda _: get_cached_action()
    ),
    "an attribute": lambda patch, action: (
        patch.setattr(settings, "action", action) or (lambda obs: settings.action)
    ),
    "the environment": lambda patch, action: (
        patch.setenv("MY_ACTION", str(action)) or (lambda obs: int(os.environ["MY_ACTION"]))
    ),
    "a keyword default": lambda _, action: lambda obs, *, chosen=action: chosen,
    "gym_bincover_ext": define_in_similar_package,
}


@pytest.mark.parametrize("name", POLICY_FACTORIES)
def test_policies_with_equal_descriptions_are_distinguished(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(action, **extra_arguments):
        return evaluate(
            {"mine": POLICY_FACTORIES[name](monkeypatch, action)}, **SHORT | extra_arguments
        ).to_dict()

    assert run(9, out="out") == run(9, out="out") != run(0)
    before = snapshot_directory("out")
    with pytest.raises(InputError, match="'mine' has other weights, code or options"):
        run(0, out="out", episodes=5)
    assert snapshot_directory("out") == before
    assert run(9, out="out", episodes=5) == run(9, episodes=5)


@pytest.mark.parametrize(
    "episodes",
    [
        {"items": lambda rng: [ACTION + 1] * 9, "n_items": None},
        {"prediction": lambda exact, rng: np.eye(10)[ACTION]},
    ],
    ids=["source", "prediction"],
)
def test_changed_source_or_prediction_function_is_rejected(episodes, tmp_path, monkeypatch):
    evaluate("gc", **SHORT | episodes, out=tmp_path)
    set_global_action(monkeypatch, 0)
    with pytest.raises(InputError, match="other items or predictions"):
        evaluate("gc", **SHORT | episodes, out=tmp_path)


def test_model_with_other_normalization_statistics_is_rejected(tmp_path, capsys):
    env = VecNormalize(make_vec_env("Uniform10", 4, seed=0, observation="flat", n_items=10))
    model = PPO("MlpPolicy", env, seed=0, n_steps=32, batch_size=32).learn(128)
    model.save(tmp_path / "model")
    for _ in range(2):
        evaluate({"m": model}, "Uniform10", **SHORT, out=tmp_path / "out")
    assert "run again" not in capsys.readouterr().err
    env.obs_rms.mean += 5
    other = PPO.load(tmp_path / "model", env=env)
    with pytest.raises(InputError, match="'m' has other"):
        evaluate({"m": other}, "Uniform10", **SHORT, out=tmp_path / "out")


def test_fingerprint_failure_is_reported_with_its_cause(tmp_path, capsys):
    for _ in range(2):
        evaluate({"mine": POLICY_FACTORIES["an unpicklable"](None, 9)}, **SHORT, out=tmp_path)
    assert "cannot be fingerprinted (cannot pickle '_thread.lock'" in capsys.readouterr().err


@pytest.mark.slow
def test_unchanged_policy_is_not_rerun_in_a_new_process(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import dataclasses, numpy as np\n"
        "WORDS = {'a', 'set', 'whose', 'order', 'varies'}\n"
        "@dataclasses.dataclass\n"
        "class Mine:\n"
        "    level: int = 3\n"
        "    @staticmethod\n"
        "    def extra(): return len(WORDS)\n"
        "    def act(self, obs): print(end='!'); return np.minimum(self.level, self.extra())\n"
    )
    command = [*BINCOVER, "evaluate", "-p", "mine.Mine", "--n-items", "5", "--out", "out"]
    first, second = (
        subprocess.run(command, cwd=tmp_path, capture_output=True, check=True) for _ in range(2)
    )
    assert first.stderr.count(b"!") == 500, second.stderr
    assert second.stderr.count(b"!") == 0, second.stderr
