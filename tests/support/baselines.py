"""Compare a baseline with its reference implementation."""

import gymnasium
from helpers import run_episode


def make_strict_env(problem, items, frequencies=None, **overrides):
    return gymnasium.make(
        "gym_bincover/BinCover-v0",
        sizes=problem.sizes,
        threshold=problem.threshold,
        items=items,
        prediction=frequencies,
        strict=True,
        reward="count",
        **overrides,
    )


def assert_matches_reference(problem, items, frequencies, policy, reference):
    actions, _ = run_episode(make_strict_env(problem, items, frequencies), policy)
    assert [problem.levels[action] for action in actions] == [
        reference.place(item) for item in items
    ]
