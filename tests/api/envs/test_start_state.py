"""The reset option `start`."""

import gymnasium
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from strategies import problems, rules
from support.envs import observe_after_steps

from gym_bincover import BinCoverEnv, BinCoverVectorEnv, InputError, sources

pytestmark = pytest.mark.filterwarnings("ignore:start keeps the observation")


@given(problems(), st.integers(0, 20), st.booleans(), st.data())
def test_resumed_episode_matches_the_original_within_the_lookahead(
    problem, steps, use_bins_view, data
):
    arguments = {"sizes": problem.sizes, "threshold": problem.threshold, "n_items": 24}
    arguments |= {"reward": "count", "lookahead": 6, "prediction": "exact"}
    arguments |= data.draw(rules(problem, capped=use_bins_view or None))
    view = {"view": "bins" if use_bins_view else "levels"}
    start = observe_after_steps(BinCoverEnv(**arguments), 0)
    real, levels = BinCoverEnv(**arguments, **view), BinCoverEnv(**arguments)
    expected, _ = real.reset(seed=0), levels.reset(seed=0)
    expected = expected[0]
    for _ in range(steps):  # in both views, always the fullest bin or else a new one
        is_new = data.draw(st.booleans())
        start = levels.step(0 if is_new else levels.action_space.n - 1)[0]
        expected = real.step((real.action_space.n - 1) * (is_new == use_bins_view))[0]
    branch, batch = BinCoverEnv(**arguments, **view), BinCoverVectorEnv(2, **arguments, **view)
    np.testing.assert_equal(branch.reset(seed=5, options={"start": start})[0], expected)
    batch.reset(seed=5, options={"start": start})
    for _ in range(min(7, 24 - steps)):
        assert branch.action_masks().tolist() == real.action_masks().tolist()
        assert batch.action_masks().tolist() == [real.action_masks().tolist()] * 2
        action = data.draw(st.integers(0, real.action_space.n - 1))
        reward, terminated = real.step(action)[1:3]
        assert branch.step(action)[1:3] == (reward, terminated)
        assert [values.tolist() for values in batch.step([action] * 2)[1:3]] == [
            [reward] * 2,
            [terminated] * 2,
        ]


def test_resumed_episode_length_and_autoreset():
    unknown_horizon_env = BinCoverEnv(horizon_known=False, n_items=9, lookahead=3)
    envs = BinCoverVectorEnv(3, reward="count", n_items=5, lookahead=3)
    for steps, length in [(0, 5), (5, 5), (6, 3), (8, 1)]:
        obs = envs.reset(options={"start": observe_after_steps(unknown_horizon_env, steps)})[0]
        assert obs["remaining"].tolist() == [[length]] * 3
    assert envs.step([0] * 3)[2].all()
    obs = envs.step([0] * 3)[0]
    assert not obs["seen"].any()
    assert not obs["open_bins"].any()
    assert obs["remaining"].min() == 5


def test_frame_shows_the_resumed_bins():
    env = BinCoverEnv(sizes=[3], threshold=9, reward="count", render_mode="ansi", max_open_bins=2)
    env.reset(options={"start": observe_after_steps(env, 3)})
    env.step(1)
    rows = [line.partition("| ")[2] for line in env.render().splitlines() if "| " in line]
    assert rows == ["6", "3 + 3"]


START = observe_after_steps(BinCoverEnv(), 12)


@pytest.mark.parametrize(
    ("arguments", "start", "message"),
    [
        ({"reward": "normalized"}, START, "reward='count'"),
        ({"items": sources.RandomMix()}, START, "independent draws"),
        ({"max_open_bins": 2}, START, "open bins, and max_open_bins is 2"),
        ({"scenario": "Narrow"}, START, "shape"),
        ({"lookahead": 2}, START, "lacks 'upcoming'"),
        ({"shield": 0.5}, START, "lacks 'margin'"),
        ({"lookahead": 2}, START | {"upcoming": [10, 1]}, "after the first end marker"),
        ({}, START | {"item": 10}, "must be below 10"),
        ({}, START | {"item": 11}, "must be in"),
        ({}, START | {"remaining": [0]}, "must be at least 1"),
        ({}, START | {"seen": [-1] * 10}, "must be in"),
        ({}, START | {"open_bins": [0.5] * 10}, "must be in"),
        ({}, START | {"open_bins": [1] * 10}, "must be 0, not 1"),
        ({}, np.zeros(3), "dict observation"),
        ({}, BinCoverVectorEnv(2).reset()[0], "must have shape"),
    ],
)
def test_invalid_start_is_rejected(arguments, start, message):
    with pytest.raises(InputError, match=message):
        BinCoverEnv(**{"reward": "count"} | arguments).reset(options={"start": start})


@pytest.mark.parametrize("steps", [0, 7])
def test_later_items_differ_from_the_original_under_the_same_seed(steps):
    def collect_items(env, obs):
        items = [obs["item"]]
        while not (transition := env.step(0))[2]:
            items.append(transition[0]["item"])
        return np.array(items)

    env = gymnasium.make("gym_bincover/Uniform100-v0", reward="count", n_items=500, lookahead=2)
    original = collect_items(env, env.reset(seed=3)[0])
    start = observe_after_steps(env, steps, seed=3)
    actual, repeated = (
        collect_items(env, env.reset(seed=3, options={"start": start})[0]) for _ in range(2)
    )
    assert actual.tolist() == repeated.tolist()
    assert actual[:3].tolist() == original[steps:][:3].tolist()
    assert len(actual) == 500 - steps
    for shift in range(-10, 11):
        assert np.mean(np.roll(actual, shift) == original[: len(actual)]) < 0.05


@pytest.mark.filterwarnings("always")
@pytest.mark.parametrize(("source_prediction", "warns"), [("exact", True), ("distribution", False)])
@pytest.mark.parametrize("planner_prediction", ["same", "distribution"])
def test_warns_if_later_items_may_contradict_the_prediction(
    source_prediction, warns, planner_prediction, recwarn
):
    obs, _ = gymnasium.make("gym_bincover/Uniform10-v0", prediction=source_prediction).reset(seed=0)
    prediction = source_prediction if planner_prediction == "same" else planner_prediction
    planner_env = gymnasium.make("gym_bincover/Uniform10-v0", prediction=prediction, reward="count")
    planner_env.reset(seed=0, options={"start": obs})
    assert any("may contradict it" in str(warning.message) for warning in recwarn) == warns
