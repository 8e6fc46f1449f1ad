"""The moves view, compared with a slow reference implementation."""

import copy
import functools
import pickle
import warnings
from fractions import Fraction
from random import Random

import gymnasium
import literal_moves
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from helpers import get_covered, get_results
from hypothesis import given
from hypothesis import strategies as st
from strategies import instances, rules, weights
from support.envs import MOVES_NAMES, SCENARIO_NAMES, get_env_id, make_env

from gym_bincover import ExpertShield, InputError, evaluate
from gym_bincover.agents import make_vec_env
from gym_bincover.baselines import Shield

make_moves_env = functools.partial(make_env, view="moves")


def collect_observations(env, actions, seed=0):
    return np.array([env.reset(seed=seed)[0], *(env.step(action)[0] for action in actions)])


def matches_row(move, row):
    return np.allclose(np.delete(row, 4), move[2], 0, 1e-6)


def assert_matches_reference(name, n_moves, random, **arguments):
    """Step the moves view beside the levels view, which gets the reference move's level."""
    env, plain = make_moves_env(name, n_moves=n_moves, **arguments), make_env(name, **arguments)
    max_open_bins = arguments.get("max_open_bins", 8 if name == "Grader350" else None)
    (vector, _), (obs, _), terminated = env.reset(seed=1), plain.reset(seed=1), False
    while not terminated:
        assert vector in env.observation_space
        rows = vector.reshape(n_moves, -1)
        for epsilon in (1e-9, -1e-9):  # rounding may fall on either side of an integer
            candidates = literal_moves.compute_moves(
                plain.unwrapped.problem, obs, max_open_bins, epsilon
            )
            if all(
                any(matches_row(candidate, row) for candidate in candidates)
                for row in rows
                if row[0]
            ):
                break
        n_real, highest = min(len(candidates), n_moves), max(score for _, score, _ in candidates)
        assert env.unwrapped.action_masks().tolist() == [row < n_real for row in range(n_moves)]
        assert not rows[n_real:].any()
        levels = []
        for row in rows[
            :n_real
        ]:  # rounding may swap two moves whose scores are mathematically equal
            best = max(score for _, score, _ in candidates)
            (move,) = (
                candidate
                for candidate in candidates
                if candidate[1] > best - 1e-9 and matches_row(candidate, row)
            )
            assert row[4] == pytest.approx(literal_moves.squash((highest - move[1]) / 2), abs=1e-5)
            candidates.remove(move)
            levels.append(move[0])
        action = random.randrange(n_moves)
        vector, *outcome = env.step(action)
        obs, *expected = plain.step(levels[action if action < n_real else 0])
        assert outcome == expected
        terminated = outcome[1]
    assert vector.tolist() == [1] + [0] * (len(vector) - 1)


@given(instances(max_items=40, largest=120), st.data(), st.randoms(use_true_random=True))
def test_matches_the_reference_on_random_problems(instance, data, random):
    problem, items = instance
    size_weights = np.array(data.draw(weights(len(problem.sizes))))
    assert_matches_reference(
        "BinCover",
        data.draw(st.integers(2, 9)),
        random,
        sizes=problem.sizes,
        threshold=problem.threshold,
        items=items,
        prediction=data.draw(st.sampled_from([None, "exact", size_weights / size_weights.sum()])),
        horizon_known=data.draw(st.booleans()),
        **data.draw(st.one_of(st.just({}), rules(problem))),
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Uniform100", "Narrow", "Grader350"])
@pytest.mark.parametrize("prediction", [None, "noisy:0.6"])
def test_matches_the_reference_on_scenarios(name, prediction):
    assert_matches_reference(name, 8, Random(0), n_items=40, prediction=prediction)


@pytest.mark.parametrize("name", SCENARIO_NAMES)
def test_env_checkers_pass_without_warnings(name):
    from stable_baselines3.common.env_checker import check_env as sb3_check_env

    env = make_moves_env(name, reward="shaped", n_items=40)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(env.unwrapped, skip_render_check=name != "Uniform10")
        sb3_check_env(env.unwrapped)


def test_spaces_depend_only_on_n_moves():
    envs = [
        make_moves_env("Uniform10"),
        make_moves_env("Grader1000", shield=0.5, prediction="exact", observation="flat"),
        make_moves_env("LowerBound10"),
        ExpertShield(make_moves_env("Narrow"), "dnf"),
    ]
    assert all(env.observation_space == envs[0].observation_space for env in envs)
    assert {env.action_space.n for env in envs} == {8}
    assert [make_moves_env(n_moves=n).observation_space.shape for n in (2, 256)] == [(48,), (6144,)]


@pytest.mark.parametrize("horizon_known", [True, False])
def test_observations_are_independent_of_future_items(horizon_known):
    shared = {"reward": "shaped", "horizon_known": horizon_known}
    skewed = make_moves_env("Skewed10", n_items=200, **shared)
    plain = make_env("Skewed10", n_items=200)
    prefix = [int(plain.reset(seed=0)[0]["item"]) + 1]
    prefix += [int(plain.step(0)[0]["item"]) + 1 for _ in range(50)]
    actions = np.random.default_rng(0).integers(8, size=50)
    expected = collect_observations(skewed, actions)
    for suffix in ([1] * 149, [10] * (149 if horizon_known else 9)):
        assert np.array_equal(
            collect_observations(make_moves_env(items=prefix + suffix, **shared), actions), expected
        )


@pytest.mark.parametrize("unit", [Fraction(1, 1000), 7, Fraction(10**30, 3)])
def test_observations_are_scale_invariant(unit):
    def observe_scaled(scale, threshold):
        sizes = [size * scale for size in (20, 36, 50, 94, 130)]
        return collect_observations(
            make_moves_env(sizes=sizes, threshold=threshold * scale), [0, 1, 2] * 20
        )

    assert np.array_equal(observe_scaled(unit, 130), observe_scaled(1, 130))
    assert np.array_equal(
        observe_scaled(unit, Fraction(257, 2)), observe_scaled(1, 130)
    )  # the same bins are covered


def test_observations_are_finite_for_sizes_beyond_float_precision():
    env = make_moves_env(
        sizes=[Fraction(1, 3) + Fraction(1, 10**250), 0.5], threshold=1, reward="shaped"
    )
    assert all(obs in env.observation_space for obs in collect_observations(env, [0, 1] * 20))


def test_prediction_is_ignored_once_the_items_contradict_it():
    def observe_mean_size(prediction):
        return collect_observations(make_moves_env("Skewed10", prediction=prediction), [0] * 300)[
            :, 21
        ]  # the mean

    none, right, wrong = (
        observe_mean_size(None),
        observe_mean_size("distribution"),
        observe_mean_size([0] * 9 + [1]),
    )
    assert abs(wrong[0] - none[0]) > 0.5
    assert np.array_equal(wrong[20:], none[20:])
    assert np.ptp(right) < np.ptp(none) / 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"lookahead": 1}, "use view='bins'"),
        ({"n_moves": 1}, "from 2 to 256"),
        ({"n_moves": 257}, "from 2 to 256"),
        ({"n_moves": 2.5}, "n_moves"),
        ({"n_moves": 4, "view": "levels"}, "give view='moves'"),
    ],
)
def test_invalid_arguments_are_rejected(arguments, message):
    with pytest.raises(InputError, match=message):
        make_moves_env(**arguments)
    with pytest.raises(InputError, match=message):
        gymnasium.make_vec(get_env_id("Narrow"), 2, **{"view": "moves"} | arguments)


def test_padding_row_raises_under_strict_and_leaves_the_state_unchanged():
    env = make_moves_env(strict=True, reward="shaped")
    env.reset(seed=0)
    with pytest.raises(InputError, match="action 1 is masked"):
        env.step(1)
    lenient_env = make_moves_env(reward="shaped")
    lenient_env.reset(seed=0)
    assert data_equivalence(env.step(0), lenient_env.step(1), exact=True)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_copied_environment_continues_identically(clone):
    env = make_moves_env("Grader350", reward="shaped", prediction="exact")
    collect_observations(env, [1] * 20)
    other_env = clone(env)
    assert data_equivalence(
        *([instance.step(2) for _ in range(20)] for instance in (other_env, env)), exact=True
    )


@pytest.mark.parametrize("n_moves", [2, 8])
def test_expert_shield_lists_only_safe_moves(n_moves):
    """With two rows, the safe move is often not on the inner environment's own list."""
    arguments = {"n_items": 200, "prediction": "exact"}
    env = ExpertShield(make_moves_env("Uniform100", n_moves=n_moves, **arguments), "gc", slack=0)
    env.reset(seed=0)
    infos = [env.step(1)[4] for _ in range(200)]
    assert not any(info["overruled"] for info in infos)
    assert infos[-1]["covered"] >= infos[-1]["expert_covered"] > 50
    shield = {"s": Shield(lambda obs: 1, slack=0, expert="gc")}
    report = evaluate(
        shield, "Uniform100", episodes=1, seed=0, view="moves", n_moves=n_moves, **arguments
    )
    assert get_covered(get_results(report)["s"]) == [infos[-1]["covered"]]


def test_fit_counts_every_size_that_covers_a_bin_alone():
    arguments = {"sizes": [1, 2, 3], "threshold": 2, "n_items": 20}
    assert_matches_reference("BinCover", 2, Random(0), **arguments)


@pytest.mark.parametrize("name", MOVES_NAMES)
def test_moves_id_matches_its_scenario_in_the_moves_view(name):
    base_name = name.removesuffix("Moves")
    envs = [
        make_env(name, n_items=20),
        make_env(base_name, n_items=20, view="moves", reward="shaped"),
    ]
    steps = [[env.reset(seed=0), *(env.step(0) for _ in range(20))] for env in envs]
    assert data_equivalence(*map(tuple, steps), exact=True)
    assert make_vec_env(name, 2).observation_space == envs[1].observation_space
    policies = {"row 0": lambda vector: 0, "first-move": "first-move"}
    actual = get_results(evaluate(policies, name, episodes=2, seed=0, n_items=20, prediction=None))
    assert get_covered(actual["row 0"]) == get_covered(actual["first-move"])
    assert get_covered(actual["row 0"])[0] == steps[0][-1][-1]["covered"]
