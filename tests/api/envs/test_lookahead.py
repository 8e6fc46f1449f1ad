"""`lookahead` reveals the upcoming items and nothing else, in every way of running a policy."""

import itertools
import json
import subprocess

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import BINCOVER, get_covered, get_results
from hypothesis import given
from hypothesis import strategies as st
from stable_baselines3 import PPO
from strategies import instances

from gym_bincover import BinCoverEnv, ExpertShield, InputError, Packer, evaluate
from gym_bincover.agents import make_vec_env, train
from gym_bincover.baselines import Shield


def make_recording_policy():
    """Return a policy, and a list of the bytes that it receives, including base arrays."""
    records = []

    def act(obs):
        buffers = (array if array.base is None else array.base for array in obs.values())
        records.append(([array.tobytes() for array in buffers], obs["upcoming"].tolist()))
        return 0

    return act, records


def run_in_packer(act, items, arguments):
    packer, lookahead = Packer(act, prediction=None, **arguments), arguments["lookahead"]
    for index, weight in enumerate(items):
        packer.place(weight, items[index + 1 :][:lookahead])


def run_in_env(act, items, arguments, wrap=lambda env: env):
    env = wrap(BinCoverEnv(items=items, horizon_known=False, **arguments))
    obs = env.reset(seed=0)[0]
    for _ in items:
        obs = env.step(act(obs))[0]


def run_in_evaluate(act, items, arguments):
    """Pass the items as a function, since a fixed sequence would be run twice."""
    arguments = {"prediction": None, "horizon_known": False, "episodes": 1, **arguments}
    evaluate(act, items=lambda rng: items, **arguments)


RUNNERS = {
    "loop": run_in_env,
    "line": run_in_packer,
    "evaluate": run_in_evaluate,
    "wrapper": lambda *arguments: run_in_env(*arguments, lambda env: ExpertShield(env, "dnf")),
    "expert": lambda act, *arguments: run_in_evaluate(Shield("dnf", expert=act), *arguments),
}


@pytest.mark.parametrize("runner", RUNNERS)
@given(instances(max_items=20), st.integers(1, 6), st.integers(0, 5))
def test_policy_observes_only_the_upcoming_items(runner, instance, lookahead, step):
    problem, items = instance
    arguments = {"sizes": problem.sizes, "threshold": problem.threshold, "lookahead": lookahead}
    act, records = make_recording_policy()
    RUNNERS[runner](act, items, arguments)
    padded_items = [*map(problem.sizes.index, items), *[len(problem.sizes)] * lookahead]
    assert [record[1] for record in records] == [
        padded_items[i + 1 :][:lookahead] for i in range(len(items))
    ]
    if len(items) > step + lookahead:
        act, other_records = make_recording_policy()
        RUNNERS[runner](act, [*items[: step + lookahead + 1], *problem.sizes], arguments)
        assert other_records[: step + 1] == records[: step + 1]


@pytest.mark.parametrize("view_arguments", [{}, {"observation": "flat"}, {"view": "bins"}])
def test_every_view_appends_the_upcoming_items(view_arguments):
    arguments = {
        "scenario": "Bounded10",
        "items": [3, 10, 1],
        "prediction": "exact",
        **view_arguments,
    }
    env = BinCoverEnv(lookahead=3, **arguments)
    check_env(env, skip_render_check=True)
    obs, plain = env.reset(seed=0)[0], BinCoverEnv(**arguments).reset(seed=0)[0]
    if not view_arguments:
        assert obs.pop("upcoming").tolist() == [9, 0, 10]
        np.testing.assert_equal(obs, plain)
    else:
        added = [1, 0.1, -1] if "view" in view_arguments else np.eye(11)[[9, 0, 10]].ravel()
        assert obs == pytest.approx(np.append(plain, added))


def test_frames_show_only_the_upcoming_items():
    frames = {}
    for mode in ("ansi", "rgb_array"):
        for items in ([3, 7, 8, 1], [3, 7, 8, 2], [3, 7, 9, 1]):
            env = BinCoverEnv(items=items, lookahead=2, render_mode=mode)
            env.reset()
            frames.setdefault(mode, []).append(np.array(env.render()).tobytes())
        assert frames[mode][0] == frames[mode][1] != frames[mode][2]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: BinCoverEnv(lookahead=65), "from 0 to 64"),
        (lambda: BinCoverEnv(lookahead=-1), "lookahead"),
        (lambda: BinCoverEnv(lookahead=1.5), "lookahead"),
        (lambda: Packer("dnf", lookahead=1).place(1, [1, 2]), "2 weights, and lookahead is 1"),
        (lambda: Packer("dnf").place(1, [1]), "lookahead is 0"),
        (lambda: Packer("dnf", lookahead=2).place(1, [0]), "upcoming"),
        (lambda: Packer("dnf", lookahead=2).place(1, "12"), "list of weights"),
        (lambda: train("Bounded10", "nowhere", lookahead=2), "does not read the lookahead"),
    ],
)
def test_invalid_lookahead_input_is_rejected(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_upcoming_items_continue_across_chunks():
    act, records = make_recording_policy()
    evaluate(act, n_items=2100, episodes=1, lookahead=2)
    assert all(first[1][1] == second[1][0] for first, second in itertools.pairwise(records))
    assert [record[1].count(10) for record in records[-3:]] == [0, 1, 2]


def test_lookahead_does_not_affect_policies_that_ignore_it():
    policies = ["gc", "hybrid:fallback=ss", "index", "agent", "random", "shield:policy=ss"]
    plain, ahead = (
        get_results(evaluate(policies, n_items=99, episodes=2, lookahead=d)) for d in (0, 4)
    )
    assert list(map(get_covered, plain.values())) == list(map(get_covered, ahead.values()))
    assert ahead["gc"]["guarantees"] == plain["gc"]["guarantees"]
    assert "does not read the lookahead" in ahead["agent"]["notes"][0]


@pytest.mark.parametrize(
    ("scenario", "policy"),
    [("Bounded10", "online-optimal"), ("Tradeoff10", "dnf"), ("LowerBound10", "dnf")],
)
def test_upper_bounds_are_not_applicable_with_a_lookahead(scenario, policy):
    report = evaluate(policy, scenario, n_items=80, episodes=9, prediction=None, lookahead=1)
    upper_bounds = [
        guarantee
        for guarantee in get_results(report)[policy]["guarantees"]
        if guarantee["kind"] == "ceiling"
    ]
    assert [bound["status"] for bound in upper_bounds] == ["not applicable"]
    assert "ahead" in upper_bounds[0]["note"]
    assert "No online policy" not in str(report)


@pytest.mark.parametrize("view_arguments", [{}, {"observation": "flat"}, {"view": "bins"}])
def test_model_receives_its_training_lookahead(view_arguments):
    arguments = {"n_items": 30, "lookahead": 10}  # as many numbers as a prediction would be
    envs = make_vec_env("Bounded10", 2, **arguments, **view_arguments)
    model = PPO("MlpPolicy" if view_arguments else "MultiInputPolicy", envs, seed=0)
    env = gymnasium.make("gym_bincover/Bounded10-v0", **arguments, **view_arguments)
    obs = env.reset(seed=0)[0]
    for _ in range(30):
        obs, *_, info = env.step(model.predict(obs, deterministic=True)[0])
    for overrides in ({"episodes": 1}, {"episodes": 2, "lookahead": 12}):
        report = evaluate({"m": model}, "Bounded10", seed=0, **arguments | overrides)
        assert get_covered(get_results(report)["m"])[0] == info["covered"]
    with pytest.raises(InputError, match="needs the lookahead"):
        evaluate(model, "Bounded10", lookahead=9)


def test_sweep_records_its_lookahead(bincover):
    argv = ["evaluate", "Bounded10", "-p", "dnf", "--episodes", 1, "--out", "out"]
    assert "4 open bins and lookahead 3:" in bincover(*argv, "--lookahead", 3).out
    assert (
        bincover("report", "out", "--format", "json").json["results"][0]["rules"]["lookahead"] == 3
    )
    assert bincover("report", "out", "--format", "csv").out.splitlines()[1].endswith(",3")
    assert "lookahead 3 there" in bincover(*argv).err


@pytest.mark.slow
def test_place_command_answers_once_the_lookahead_is_full(tmp_path):
    argv = ["place", "Grader350", "-p", "dnf", "--lookahead", "2", "--state", tmp_path / "s"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([*BINCOVER, *argv], bufsize=0, **pipes) as process:
        process.stdin.write(b"100\noops\n101\n")
        assert process.stdout.readline() == b"0,0,100\n"
        assert json.loads((tmp_path / "s").read_text())["placed"] == 1
        assert process.communicate(b"102\n", 120)[0] == b",,\n0,0,201\n0,0,303\n"
