"""`max_open_bins`, the shield and the bins view, compared with a slow reference implementation."""

from fractions import Fraction

import literal
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import get_covered, get_results, with_examples
from hypothesis import given
from hypothesis import strategies as st
from support.envs import make_env, rule_cases

from gym_bincover import BinCoverEnv, InputError, evaluate, optimum


def make_reference(problem, rule_arguments):
    names = ("max_open_bins", "shield", "shield_slack")
    return literal.RuledBins(problem.threshold, *map(rule_arguments.get, names))


def make_instance_env(problem, items, **arguments):
    return BinCoverEnv(sizes=problem.sizes, threshold=problem.threshold, items=items, **arguments)


@with_examples(300)
@given(rule_cases())
def test_masks_steps_and_guarantees_match_the_reference(case):
    problem, items, rule_arguments, actions = case
    env, reference = (
        make_instance_env(problem, items, reward="count", **rule_arguments),
        make_reference(problem, rule_arguments),
    )
    levels, obs = problem.levels, env.reset()[0]
    for placed, (item, action) in enumerate(zip(items, actions, strict=True), 1):
        assert (
            {levels[a] for a in np.flatnonzero(obs["action_mask"])}
            == reference.get_allowed_totals(item)
            != set()
        )
        assert env.action_masks().tolist() == obs["action_mask"].astype(bool).tolist()
        if reference.shield:
            margin = reference.margin(reference.bins, reference.covered, reference.volume)
            assert obs["margin"] == pytest.approx([float(margin)])
        obs, reward, *_ = env.step(action % len(levels))
        assert reward == reference.place(levels[action % len(levels)], item)
        assert np.repeat(levels, obs["open_bins"]).tolist() == sorted(reference.bins)

        opt = optimum(problem, problem.count(items[:placed])).covered
        if reference.shield:
            assert reference.covered >= reference.shield * opt - reference.shield - reference.slack
        if (reference.shield, reference.slack) == (Fraction(1, 2), 0):
            assert 2 * reference.covered >= opt
        if reference.cap:
            fullest = levels[-1] + min(max(problem.sizes), problem.threshold)
            assert len(reference.bins) <= reference.cap
            assert (
                reference.covered * fullest >= problem.threshold * opt - reference.cap * levels[-1]
            )


@given(rule_cases(capped=True))
def test_bins_view_matches_the_reference(case):
    problem, items, rule_arguments, actions = case
    env, reference = (
        make_instance_env(problem, items, view="bins", reward="count", **rule_arguments),
        make_reference(problem, rule_arguments),
    )
    obs, threshold, k = env.reset()[0], problem.threshold, reference.cap
    for item, action in zip(items, actions, strict=True):
        totals = (sorted(reference.bins, reverse=True) + [0] * k)[:k]
        assert obs in env.observation_space
        assert obs[: 1 + k] == pytest.approx(np.array([min(item, threshold), *totals]) / threshold)
        assert obs[1 + 2 * k : 1 + 3 * k].tolist() == [
            total + item >= threshold for total in totals
        ]
        assert env.action_masks().tolist() == [
            total in reference.get_allowed_totals(item) for total in totals
        ]
        obs, reward, *_ = env.step(action % k)
        assert reward == reference.place(totals[action % k], item)


@given(rule_cases(), st.sampled_from(["levels", "bins"]))
def test_strict_raises_exactly_for_masked_actions(case, view):
    problem, items, rule_arguments, actions = case
    env = make_instance_env(
        problem,
        items,
        strict=True,
        view=view if rule_arguments["max_open_bins"] else "levels",
        **rule_arguments,
    )
    env.reset()
    for action in actions:
        mask = env.action_masks()
        if not mask[action % len(mask)]:
            with pytest.raises(InputError, match="masked"):
                env.step(action % len(mask))
        env.step(np.flatnonzero(mask)[0])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("view", ["levels", "bins"])
def test_env_checker_passes_in_both_views(view):
    env = make_env("Bounded10", view=view, shield=0.5, prediction="exact")
    check_env(env.unwrapped, skip_render_check=True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"max_open_bins": 0}, "max_open_bins must be a whole number of at least 1"),
        ({"max_open_bins": 2.5}, "max_open_bins must be a whole number"),
        ({"shield": 0.6}, "at most 10/19, or 0.5263"),
        ({"shield": 0}, "shield must be positive"),
        ({"shield": True}, "shield must be a finite number"),
        ({"shield_slack": 1}, "must be 0 without a shield"),
        ({"shield": 0.5, "shield_slack": -1}, "shield_slack must be from 0"),
        ({"view": "bins"}, "needs max_open_bins"),
        ({"view": "bin"}, "Did you mean 'bins'"),
    ],
)
def test_invalid_rules_are_rejected(arguments, message):
    with pytest.raises(InputError, match=message):
        make_env("Uniform10", **arguments)
    with pytest.raises(InputError, match=message):
        evaluate("dnf", **arguments)


@given(rule_cases())
def test_evaluate_matches_the_reference(case):
    problem, items, rule_arguments, actions = case
    reference, levels = make_reference(problem, rule_arguments), problem.levels
    for item, action in zip(items, actions, strict=True):
        reference.place(levels[action % len(levels)], item)
    policy = {"p": lambda obs: actions[obs["seen"].sum()] % len(levels)}
    report = evaluate(
        policy, sizes=problem.sizes, threshold=problem.threshold, items=items, **rule_arguments
    )
    result = get_results(report)["p"]
    giveaway = (
        reference.packed / (reference.covered * problem.threshold) - 1 if reference.covered else 0
    )
    assert get_covered(result) == [reference.covered]
    assert result["giveaway"] == pytest.approx(giveaway)
    assert result["peak_open_bins"] == reference.peak
    assert all(
        guarantee["status"] != "violated"
        for guarantee in result["guarantees"]
        if guarantee["kind"] == "floor"
    )


def test_shield_guarantee_holds_for_sizes_beyond_64_bits():
    size = Fraction(1, 3) + Fraction(1, 10**30)
    result = get_results(evaluate({"p": lambda obs: 0}, sizes=[size, 0.1], shield=0.5, episodes=3))[
        "p"
    ]
    assert all(2 * episode["covered"] >= episode["opt"] > 100 for episode in result["episodes"])


def test_max_open_bins_overrides_the_scenarios_limit():
    def get_peak(**arguments):
        report = evaluate({"p": lambda obs: 0}, "Bounded10", episodes=1, **arguments)
        return get_results(report)["p"]["peak_open_bins"]

    assert get_peak() == 4
    assert get_peak(max_open_bins=9) == 9
    assert get_peak(max_open_bins=None) > 800
