"""Every policy obeys `max_open_bins` and the shield."""

import pytest
from every_policy import REACTIVE_POLICIES, get_case_id
from helpers import SAMPLES, get_covered, get_results, run_episode
from hypothesis import given, settings
from hypothesis import strategies as st
from strategies import instances, rules

from gym_bincover import BinCoverEnv, evaluate
from gym_bincover.policies.adapters import as_policy

POLICIES = [
    *REACTIVE_POLICIES,
    f"agent:path={SAMPLES / 'agent-1'}",
    "shield:policy=random",
    "shield:policy=agent,ratio=0.4",
]


@pytest.mark.slow
@pytest.mark.parametrize("name", POLICIES, ids=get_case_id)
@settings(max_examples=25)
@given(instances(), st.sampled_from([None, "exact"]), st.booleans(), st.data())
def test_policy_obeys_rules_and_matches_manual_loop(name, instance, prediction, known, data):
    problem, items = instance
    arguments = {"sizes": problem.sizes, "threshold": problem.threshold, "items": items}
    arguments |= {"prediction": prediction, "horizon_known": known, **data.draw(rules(problem))}
    info = run_episode(BinCoverEnv(strict=True, **arguments), as_policy(name))[1]
    assert get_covered(get_results(evaluate(name, **arguments, seed=0))[name]) == [info["covered"]]


def test_every_policy_equals_dnf_with_one_open_bin():
    policies = {name: name for name in POLICIES} | {"hoarder": lambda obs: 0}
    actual = get_results(
        evaluate(policies, "Weibull", max_open_bins=1, n_items=200, episodes=3, seed=0)
    )
    next_fit = get_covered(
        get_results(evaluate("dnf", "Weibull", n_items=200, episodes=3, seed=0))["dnf"]
    )
    assert {label: get_covered(entry) for label, entry in actual.items()} == dict.fromkeys(
        policies, next_fit
    )
