import numpy as np
import pytest
from hypothesis import given
from support.envs import make_env, rule_cases

from gym_bincover import BinCoverEnv
from gym_bincover.envs.env import get_simulator


@pytest.mark.parametrize("max_count", [100, 10**4, 2**24, 10**8])
def test_shares_view_matches_exact_division(max_count):
    rng = np.random.default_rng(0)
    seen, open_bins = rng.integers(1, max_count // 10, (2, 3000, 10))
    fields = {"item": np.full(3000, 10), "action_mask": open_bins > 0}
    view = get_simulator(make_env("Hostile10").unwrapped).view
    encoded = view.encode(fields | {"seen": seen, "open_bins": open_bins})
    n = seen.sum(axis=1, keepdims=True)
    assert (
        encoded[:, 20:40] == np.hstack([4 * (open_bins / n), 2 * (seen / n)]).astype("f4")
    ).all()


@given(rule_cases(capped=True))
def test_fast_step_of_the_bins_view_matches_the_transition(case):
    problem, items, rule_arguments, actions = case
    n_slots = rule_arguments["max_open_bins"]
    arguments = {"sizes": problem.sizes, "threshold": problem.threshold, "items": items}
    fast, full = (BinCoverEnv(view="bins", max_open_bins=n_slots, **arguments) for _ in range(2))
    get_simulator(full).observer.uses_fast_step = False
    for env in (fast, full):
        env.reset()
    for action in actions:
        np.testing.assert_equal(fast.step(action % n_slots), full.step(action % n_slots))
        assert fast.action_masks().tolist() == full.action_masks().tolist()
