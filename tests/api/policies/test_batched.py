"""`Batched`, SB3 models on the moves view, and the note on training seeds."""

import random

import gymnasium
import numpy as np
import pytest
import torch
from helpers import get_covered, get_results, run_episode
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN, PPO

from gym_bincover import Batched, InputError, Packer, PolicyError, evaluate, scorecard
from gym_bincover.agents import make_vec_env
from gym_bincover.baselines import Shield

VIEWS = [
    {},
    {"observation": "flat"},
    {"view": "bins"},
    {"view": "moves"},
    {"view": "moves", "n_moves": 3},
]


def select_by_hash(observations, masks):
    """An allowed action that depends on every number in the observation."""
    if isinstance(observations, dict):
        observations = np.column_stack(list(observations.values()))
    codes = np.rint(observations * 64).astype(int) @ np.arange(1, observations.shape[1] + 1)
    return np.array([np.flatnonzero(m)[c % m.sum()] for m, c in zip(masks, codes, strict=True)])


def count_covered(policy, name="Bounded10", **arguments):
    return get_covered(
        get_results(evaluate({"p": policy}, name, **{"n_items": 60, "seed": 0} | arguments))["p"]
    )


def test_choose_is_called_once_per_step_for_active_episodes():
    sizes = []

    def choose(observations, masks):
        assert (observations["item"] < 10).all()
        sizes.append(len(masks))
        return np.full(len(masks), 9)

    assert count_covered(Batched(choose), episodes=100, n_items=1000) == count_covered(
        "dnf", n_items=1000
    )
    assert sizes == [100] * 1000
    sizes.clear()
    assert count_covered(Batched(choose), "LowerBound10") == count_covered("dnf", "LowerBound10")
    assert sizes[0] == 100 > sizes[-1]


@pytest.mark.parametrize("view", VIEWS)
@pytest.mark.parametrize("expert", [None, "ss"])
def test_batched_matches_function_in_shield_and_packer(view, expert):
    def last(observations, masks):
        seen.add(len(observations) if isinstance(observations, dict) else observations.shape[1])
        return np.ones(len(masks), int)

    def function(obs):
        seen.add(len(obs))
        return 1

    seen, weights = set(), np.random.default_rng(0).integers(1, 11, 50).tolist()
    batched, plain = Shield(Batched(last, **view), expert=expert), Shield(function, expert=expert)
    packers = Packer(batched, "Bounded10"), Packer(plain, "Bounded10", **view)
    assert list(map(packers[0].place, weights)) == list(map(packers[1].place, weights))
    seen.clear()
    assert count_covered(batched, episodes=2) == count_covered(plain, episodes=2, **view)
    assert len(seen) == 1 or not view


DRAWS = {
    "random": lambda n: np.array([random.randrange(8) for _ in range(n)]),
    "numpy": lambda n: np.random.randint(8, size=n),  # noqa: NPY002
    "torch": lambda n: torch.randint(8, (n,)),
}


@pytest.mark.parametrize("episodes", [1, 8])
@pytest.mark.parametrize("library", DRAWS)
def test_stochastic_policy_is_reproducible_and_restores_generators(library, episodes):
    def seed_generators(seed):
        random.seed(seed), np.random.seed(seed), torch.manual_seed(seed)  # noqa: NPY002

    policy = Batched(lambda observations, masks: DRAWS[library](len(masks)), view="moves")
    reports = []
    for seed in (1, 2):
        seed_generators(seed)
        expected = DRAWS[library](20).tolist()
        seed_generators(seed)
        items = list(range(1, 11)) * 30
        reports.append(evaluate({"p": policy}, items=items, episodes=episodes).to_dict())
        assert DRAWS[library](20).tolist() == expected
    assert reports[0] == reports[1]
    low, high = reports[0]["results"][0]["ratio_ci"]
    assert low < high


@pytest.mark.parametrize(
    ("choose", "message"),
    [
        (lambda observations, masks: 0, r"of shape \(1,\)"),
        (lambda observations, masks: np.zeros(len(masks)), "integer array.*float64"),
        (lambda observations, masks: np.full(len(masks), 8), "from 0 to 7"),
        (lambda observations, masks: np.full(len(masks), -1), "from 0 to 7"),
    ],
)
def test_invalid_actions_raise_policy_error(choose, message):
    with pytest.raises(PolicyError, match=message):
        count_covered(Batched(choose, view="moves"), episodes=3)


def test_invalid_batched_arguments_raise():
    with pytest.raises(InputError, match="choose must be a function"):
        Batched("dnf")
    with pytest.raises(InputError, match="give view='moves'"):
        Batched(select_by_hash, n_moves=4)
    with pytest.raises(InputError, match="needs max_open_bins"):
        count_covered(Batched(select_by_hash, view="bins"), "Narrow")


def test_moves_model_runs_in_scorecard_and_packer():
    model = PPO("MlpPolicy", make_vec_env("Narrow", 1, view="moves"), seed=999)
    policies = {"m": model, "s": Shield(model, expert="dnf")}
    card = scorecard(policies, "Uniform10", n_items=30, episodes=2)
    model_results = [entry for entry in card.to_dict()["results"] if entry["policy"] in "ms"]
    assert len(model_results) == 14
    assert "does not show the lookahead" in model_results[-1]["notes"][0]
    items = np.random.default_rng(0).integers(40, 161, 60).tolist()
    packer = Packer(model, "Grader350", prediction=None, n_items=60)
    expected = count_covered(model, "Grader350", items=items, n_items=None, prediction=None)
    assert [sum(packer.place(item).covered for item in items)] == expected


@pytest.mark.parametrize(
    ("model_seed", "first_seed", "n_overlapping"),
    [(0, 0, 4), (2, 0, 3), (0, 3, 1), (1000, 0, 0), (None, 0, 0)],
)
def test_report_notes_overlap_with_training_seeds(model_seed, first_seed, n_overlapping, tmp_path):
    env = make_vec_env("Uniform10", 4, seed=5000, view="moves", n_items=20)
    PPO("MlpPolicy", env, n_steps=8, batch_size=32, seed=model_seed).learn(32).save(tmp_path / "m")
    seeds = set(env.get_attr("np_random_seed"))
    assert len(seeds & set(range(first_seed, first_seed + 5))) == n_overlapping
    model = PPO.load(tmp_path / "m")
    policies = {"m": model, "s": Shield(model)}
    report = evaluate(policies, "Uniform10", n_items=20, episodes=5, seed=first_seed)
    for result in get_results(report).values():
        actual = [note for note in result["notes"] if "trained on" in note]
        assert [f"trained on {n_overlapping} of these 5 episodes" in note for note in actual] == [
            True
        ] * (n_overlapping > 0)


def run_manual_loop(choose, name, n_episodes, **arguments):
    envs = gymnasium.make_vec(f"gym_bincover/{name}-v0", n_episodes, **arguments)
    obs, _ = envs.reset(seed=0)
    for _ in range(arguments["n_items"]):
        obs, _, _, _, info = envs.step(choose(obs, envs.action_masks()))
    return info["covered"].tolist()


@pytest.mark.parametrize("view", VIEWS)
@pytest.mark.parametrize("rules", [{"prediction": None}, {"prediction": "exact", "shield": 0.5}])
def test_batched_matches_manual_vector_loop(view, rules):
    expected = run_manual_loop(select_by_hash, "Bounded10", 6, n_items=60, **view, **rules)
    assert count_covered(Batched(select_by_hash, **view), episodes=6, **rules) == expected
    assert count_covered(Batched(select_by_hash, **view), episodes=1, **rules) == expected[:1]
    assert (
        count_covered(Batched(select_by_hash, **view), episodes=2, strict=True, **rules)
        == expected[:2]
    )


def test_batched_supports_reset_and_act():
    env = gymnasium.make("gym_bincover/Narrow-v0", n_items=60)
    policy = Batched(select_by_hash, view="moves")
    expected = count_covered(policy, "Narrow", episodes=1, prediction=None)
    assert [run_episode(env, policy)[1]["covered"]] == expected


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [PPO, MaskablePPO, DQN])
def test_moves_model_matches_manual_loop_on_any_problem(algorithm):
    model = algorithm("MlpPolicy", make_vec_env("Uniform10", 2, view="moves", n_moves=5), seed=999)

    def choose(observations, masks):
        extras = {"action_masks": masks} if algorithm is MaskablePPO else {}
        return model.predict(observations, deterministic=True, **extras)[0]

    for name, rules in [
        ("Narrow", {"prediction": "exact", "horizon_known": False}),
        ("Grader350", {"prediction": None, "shield": 0.5}),
    ]:
        expected = run_manual_loop(choose, name, 3, n_items=60, view="moves", n_moves=5, **rules)
        assert count_covered(model, name, episodes=3, **rules) == expected
        assert count_covered(model, name, episodes=1, **rules) == expected[:1]
        assert count_covered(model, name, episodes=3, lookahead=2, **rules) == expected


def test_bins_view_is_distinguished_from_moves_view_of_same_shape():
    arguments = {"max_open_bins": 2, "prediction": "exact", "lookahead": 28, "n_items": 60}
    env = make_vec_env("Bounded10", 1, view="bins", **arguments)
    moves = make_vec_env("Bounded10", 1, view="moves", n_moves=2)
    assert env.observation_space.shape == moves.observation_space.shape
    assert env.action_space == moves.action_space
    model = PPO("MlpPolicy", env, seed=999)
    expected = run_manual_loop(
        lambda obs, _: model.predict(obs, deterministic=True)[0],
        "Bounded10",
        3,
        view="bins",
        **arguments,
    )
    assert count_covered(model, episodes=3, **arguments) == expected
