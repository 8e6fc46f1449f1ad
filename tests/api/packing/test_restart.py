"""A restart changes no placement. The oracle is the same line without a restart."""

import copy
import json
import re
import warnings

import pytest
from every_policy import EVERY_POLICY, get_case_id
from helpers import with_examples
from hypothesis import given
from hypothesis import strategies as st
from strategies import instances
from support.packing import PAIR, create_packer, sample_weights, serialize_state

from gym_bincover import InputError, Packer
from gym_bincover.baselines import Hybrid, Shield

pytestmark = pytest.mark.filterwarnings("error")
PLANNERS = [
    "gc",
    "gc:profile_size=12",
    "hybrid:trust=2/3,profile_size=20",
    "popc:sample_size=9,profile_size=25",
    "harmonic:classes=3",
]
NESTED = [
    "quota:robustness=0.5",
    "hybrid:fallback=quota,trusted=harmonic",
    "hybrid:fallback=minimax,trusted=(hybrid:fallback=random,trusted=random)",
    "hybrid:fallback=ss,trusted=agent",
    "hybrid:fallback=(shield:policy=random),trusted=(shield:policy=random,expert=gc,slack=0)",
    "shield:policy=agent",
    "shield:policy=agent,expert=dnf",
    "shield:policy=quota",
    "shield:policy=(shield:policy=random,slack=1),ratio=0.3",
    "shield:policy=quota,expert=random,slack=1",
    "shield:policy=agent,expert=(index:beta=0.7)",
    "shield:policy=random,expert=(hybrid:profile_size=20),slack=0",
    "shield:policy=dnf,expert=(shield:policy=dnf,expert=quota)",
]
POLICIES = [*dict.fromkeys([*EVERY_POLICY, "robust-agent", *PLANNERS, *NESTED])]
# Fractional weights are rounded down for the policy, and 0.5 is below the smallest size.
WEIGHTS = st.sampled_from([0.5, 1, 1, 1, 1.5, 2, 3, 4, 5.9, 6, 7.5, 8, 9, 9, 10, 12])


def assert_restarts_change_nothing(policy, weights, restart_indices, **arguments):
    uninterrupted, restarted = Packer(policy, **arguments), Packer(policy, **arguments)
    lookahead = arguments.get("lookahead", 0)
    for index, weight in enumerate(weights):
        if index in restart_indices:
            state = serialize_state(restarted)
            restarted = Packer(policy, state=state, **arguments)
            assert restarted.state() == state
        upcoming = weights[index + 1 : index + 1 + lookahead]
        assert restarted.place(weight, upcoming) == uninterrupted.place(weight, upcoming), index
    assert restarted.state() == uninterrupted.state()


@pytest.mark.parametrize("policy", POLICIES, ids=get_case_id)
@with_examples(14)
@given(
    st.lists(WEIGHTS, min_size=20, max_size=90),
    st.sets(st.integers(0, 89), min_size=1, max_size=8),
    st.sampled_from(["distribution", PAIR]),
    st.sampled_from([None, 100]),
)
def test_restarts_change_no_placement(policy, weights, restart_indices, prediction, n_items):
    arguments = {"scenario": "Uniform10", "prediction": prediction, "n_items": n_items}
    assert_restarts_change_nothing(policy, weights, restart_indices, **arguments)


@pytest.mark.parametrize("policy", PLANNERS[1:])
@with_examples(25)
@given(instances(), st.sets(st.integers(0, 150), max_size=10))
def test_restarts_change_no_placement_on_any_problem(policy, instance, restart_indices):
    problem, items = instance
    arguments = {"sizes": problem.sizes, "threshold": problem.threshold}
    assert_restarts_change_nothing(policy, items * 3, restart_indices, **arguments)


@pytest.mark.parametrize("prediction", ["distribution", None])
@pytest.mark.parametrize(
    ("policy", "rules"),
    [
        ("agent", {}),
        ("agent", {"max_open_bins": 4}),
        ("index", {"max_open_bins": 4}),
        ("beam:width=4", {"max_open_bins": 3, "lookahead": 2}),
    ],
)
def test_restarts_change_no_placement_after_a_drift(policy, rules, prediction):
    weights = sample_weights(130) + sorted(sample_weights(420, seed=1))
    arguments = {"scenario": "Uniform10", "prediction": prediction, **rules}
    assert_restarts_change_nothing(policy, weights, range(20, 550, 75), **arguments)


def test_restarts_keep_the_agents_plan_for_sorted_items():
    weights = [1] * 150 + [9] * 150
    assert create_packer("agent", weights[:100], prediction=PAIR).state()["policy"]["state"][
        "plan"
    ]["levels"]
    arguments = {"scenario": "Uniform10", "prediction": PAIR, "n_items": 300}
    assert_restarts_change_nothing("agent", weights, range(0, 300, 23), **arguments)


def test_restarts_keep_the_plan_beside_a_user_function():
    policy = Hybrid(fallback=lambda obs: int(obs["item"]), profile_size=20)
    assert_restarts_change_nothing(policy, sample_weights(90), {7, 40, 41}, scenario="Uniform10")


@pytest.mark.parametrize("expert", ["quota", "hybrid", "agent", "index", "random", "ss"])
def test_item_that_the_policy_rejects_leaves_the_expert_unchanged(expert):
    def reject_nines(obs):
        return 9 // int(obs["item"] != 8) - 9

    weights = [weight for weight in sample_weights(80) if int(weight) != 9]
    policy = Shield(reject_nines, expert=expert, slack=0)
    packer, expected = create_packer(policy, weights[:30]), create_packer(policy, weights[:30])
    with pytest.raises(ZeroDivisionError):
        packer.place(9)
    assert packer.state() == expected.state()
    assert list(map(packer.place, weights[30:])) == list(map(expected.place, weights[30:]))


@pytest.mark.parametrize("policy", ["gc", "hybrid", "popc:sample_size=50", "agent", "index"])
def test_state_size_is_independent_of_the_item_count(policy):
    state = create_packer(policy, sample_weights(5000)).state()
    assert len(json.dumps(state["policy"])) < 2500


def test_shield_guarantee_survives_restarts_that_change_the_prediction():
    packer, expert = (
        Packer(Shield(lambda obs: 0, expert="dnf"), "Uniform10"),
        Packer("dnf", "Uniform10"),
    )
    for index, weight in enumerate(sample_weights(200)):
        if index % 10 == 0:
            prediction = PAIR if index % 20 else "distribution"
            policy = Shield(lambda obs: 0, expert="dnf")
            packer = Packer(policy, "Uniform10", prediction=prediction, state=packer.state())
        packer.place(weight)
        expert.place(weight)
        assert packer.covered >= expert.covered - 5


def generate_paths(value, path=()):
    """Yield the path of each value in JSON data. Of a list, only the first element is entered."""
    yield path
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value))[:1]:
            yield from generate_paths(value[key], (*path, key))


@pytest.mark.parametrize(
    "policy",
    [
        "popc:sample_size=9,profile_size=25",
        "hybrid:fallback=quota,trusted=harmonic",
        "hybrid:fallback=minimax,trusted=(shield:policy=random,expert=ss)",
        "shield:policy=agent,expert=(index:beta=0.7)",
        "shield:policy=robust-agent",
    ],
)
def test_edited_state_raises_input_error_or_keeps_the_packs(policy):
    packer = create_packer(policy, [1] * 30 + [4, 9, 2.5], prediction=PAIR)
    state = serialize_state(packer)
    messages = set()
    for *parents, key in list(generate_paths(state))[1:]:
        for value in (None, -1, 10**30, 99, "x", [], {}):
            container = edited = copy.deepcopy(state)
            for parent in parents:
                container = container[parent]
            container[key] = value
            with warnings.catch_warnings(action="ignore"):
                try:
                    resumed = Packer(policy, "Uniform10", prediction=PAIR, state=edited)
                except InputError as error:
                    messages.add(str(error))
                    continue
                open_totals = sum(resumed.open_bins.values())
                placements = list(map(resumed.place, [1, 9, 4, 4, 9, 1]))
            released = sum(value.total for value in placements if value.covered)
            assert released + sum(resumed.open_bins.values()) == open_totals + 28
    assert [value for value in messages if re.search("object|unpack|iterable", value)] == []


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda state: state["policy"]["state"].pop("filled"), "it lacks 'filled'"),
        (lambda state: state["policy"]["state"]["groups"].pop(), "groups must be a list of length"),
        (lambda state: state["policy"]["state"].update(extra_level=10), "extra_level .* 0 to 9"),
        (lambda state: state["policy"]["state"].update(patterns=7), "policy.state.patterns .* 7"),
        (lambda state: state["plan"].update(gates={}), "each open gate once"),
        (lambda state: state.update(plan=None), "plan must not be null"),
        (lambda state: state["open_bins"].update({"00": "9"}), "a gate twice"),
    ],
)
def test_error_names_the_damaged_field(edit, message):
    edit(state := create_packer("gc", [1, 1, 2]).state())
    with pytest.raises(InputError, match=f"the state is damaged: .*{message}"):
        Packer("gc", "Uniform10", state=state)
