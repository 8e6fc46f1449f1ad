"""`CompiledPolicy` and `Router`, against plain-Python policies with the same algorithms."""

import copy
import json
import math
import pickle
import runpy
import subprocess
import sys
from collections import Counter
from fractions import Fraction
from random import random as global_random

import gymnasium
import numba
import numpy as np
import pytest
from helpers import ROOT, get_covered, get_results, run_episode
from hypothesis import given
from hypothesis import strategies as st
from strategies import instances, rules

from gym_bincover import (
    CompiledPolicy,
    InputError,
    Packer,
    Policy,
    PolicyError,
    Problem,
    Router,
    evaluate,
    tradeoff,
    worst_case,
)
from gym_bincover.baselines import Hybrid, Shield, SumOfSquares

SMALL = {"n_items": 200, "episodes": 2}
WEIGHTS = [1 + index * index * 7 % 89 / 10 for index in range(120)]


class Alternate(CompiledPolicy):
    def make_state(self, problem, obs):
        return np.zeros(1, np.int64), problem.next_level

    @staticmethod
    def select_action(state, obs, rng):
        counter, next_level = state  # noqa: RUF059 - as in the manual
        counter[0] += 1
        return len(obs.open_bins) - 1 if counter[0] % 2 else 0


class AdaptiveHybrid(Router):
    def __init__(self, limit=0.3):
        super().__init__(["dnf", "gc"])
        self.limit = limit

    def make_state(self, problem, obs):
        return self.limit

    @staticmethod
    def select_policy(state, obs, rng):
        error = np.abs(obs.seen / max(obs.seen.sum(), 1) - obs.prediction).sum()
        return 1 if error < state else 0


def weigh(values):
    total = 0
    for index in range(len(values)):
        total += (index + 2) * int(values[index] * 16)
    return total


class Checksum(CompiledPolicy):
    """The action, which may be masked, depends on every field, the state and the generator."""

    def make_state(self, problem, obs):
        return np.zeros(1, np.int64)

    @staticmethod
    def select_action(state, obs, rng):
        total = weigh(obs.open_bins) + weigh(obs.action_mask) + weigh(obs.seen) + obs.item
        total += weigh(obs.prediction) + weigh(obs.upcoming) + obs.remaining
        total += int(min(obs.margin, 9) * 8) + rng.integers(0, 3)
        state[0] = (31 * state[0] + total) % 1009
        return state[0] % len(obs.open_bins)


class PlainChecksum(Policy):
    def reset(self, problem, obs, rng=None):
        self.checksum, self.rng = 0, rng

    def act(self, obs):
        names = ("open_bins", "action_mask", "seen", "prediction", "upcoming")
        total = sum(weigh(np.array(obs.get(name, [])).tolist()) for name in names) + obs["item"]
        total += int(obs.get("remaining", [0])[0]) + int(min(obs.get("margin", [9])[0], 9) * 8)
        self.checksum = (31 * self.checksum + int(total) + self.rng.integers(0, 3)) % 1009
        return self.checksum % len(obs["open_bins"])


class ChecksumRouter(Router):
    @staticmethod
    def select_policy(state, obs, rng):
        total = weigh(obs.seen) + weigh(obs.prediction) + weigh(obs.upcoming)
        return (total + obs.item + obs.remaining + rng.integers(0, 2)) % 3


def select_by_counts(obs):
    total = weigh(obs["seen"]) + weigh(obs["open_bins"]) + int(obs.get("remaining", [0])[0])
    allowed = np.flatnonzero(obs["action_mask"])
    return allowed[(total // 16 + total + len(obs.get("upcoming", ()))) % len(allowed)]


class PlainChecksumRouter(Policy):
    """`ChecksumRouter` over three `select_by_counts`, whose bins are totals in a `Counter`."""

    def __init__(self, shares):
        self.shares = shares

    def reset(self, problem, obs, rng=None):
        self.problem, self.rng = problem, rng
        self.bins = [Counter() for _ in self.shares]
        self.seen = np.zeros((len(self.shares), len(problem.sizes)), int)

    def act(self, obs):
        problem, item = self.problem, obs["item"]
        remaining = int(obs.get("remaining", [0])[0])
        total = sum(weigh(obs.get(name, [])) for name in ("seen", "prediction", "upcoming"))
        index = (total + item + remaining + self.rng.integers(0, 2)) % 3
        bins = self.bins[index]
        open_bins = np.array([bins[level] if level else 0 for level in problem.levels])
        action = select_by_counts(
            {
                "seen": self.seen[index],
                "open_bins": open_bins,
                "action_mask": [True, *(open_bins[1:] > 0)],
                "remaining": [math.ceil(self.shares[index] * remaining)],
            }
        )
        bins[problem.levels[action]] -= 1
        bins[problem.levels[action] + problem.sizes[item]] += 1
        self.seen[index, item] += 1
        return action


class Constant(CompiledPolicy):
    def __init__(self, action=0):
        self.action = action

    def make_state(self, problem, obs):
        return self.action

    @staticmethod
    def select_action(state, obs, rng):
        return state


class ConstantRouter(Router):
    def __init__(self, index, policies=("dnf", "dnf"), shares=None):
        super().__init__(policies, shares)
        self.index = index

    def make_state(self, problem, obs):
        return self.index

    @staticmethod
    def select_policy(state, obs, rng):
        return state


@st.composite
def configurations(draw):
    problem, items = draw(instances())
    options = {"sizes": problem.sizes, "threshold": problem.threshold, "items": items}
    options["lookahead"] = draw(st.integers(0, 3))
    options["horizon_known"] = draw(st.booleans())
    options["prediction"] = draw(st.sampled_from([None, "exact"]))
    return options | (draw(rules(problem)) if draw(st.booleans()) else {})


def make_policy(function):
    return type("Mine", (CompiledPolicy,), {"select_action": staticmethod(function)})()


def evaluate_covered(policy, *args, **options):
    return get_covered(get_results(evaluate({"p": policy}, *args, **options))["p"])


def get_episodes(policy, **options):
    return get_results(evaluate({"p": policy}, **options))["p"]["episodes"]


def act_once(policy, **options):
    env = gymnasium.make("gym_bincover/Uniform10-v0", **options)
    obs, _ = env.reset(seed=0)
    policy.reset(env.unwrapped.problem, obs)
    return policy.act(obs)


def assert_same_episodes(policy, reference, options):
    assert get_episodes(policy, episodes=2, **options) == get_episodes(
        reference, episodes=2, **options
    )
    env = gymnasium.make("gym_bincover/BinCover-v0", **options)
    assert run_episode(env, policy)[0] == run_episode(env, reference)[0]


# The same actions as in plain Python.


@given(configurations())
def test_compiled_policy_matches_plain_policy(options):
    assert_same_episodes(Checksum(), PlainChecksum(), options)


@pytest.mark.filterwarnings("ignore:.*follows a precomputed plan")
@given(configurations(), st.lists(st.fractions("1/9", 1), min_size=3, max_size=3))
def test_router_matches_plain_policy(options, shares):
    router = ChecksumRouter([select_by_counts] * 3, shares)
    assert_same_episodes(router, PlainChecksumRouter(shares), options)


def make_pairs():
    shares = [Fraction(1, 3), 1, Fraction(2, 7)]
    router = ChecksumRouter([select_by_counts] * 3, shares)
    return [(Checksum(), PlainChecksum()), (router, PlainChecksumRouter(shares))]


@pytest.mark.parametrize(("policy", "reference"), make_pairs())
def test_fields_are_correct_across_chunks(policy, reference):
    options = {"sizes": [1, 2], "threshold": 4, "n_items": 2100, "lookahead": 2, "episodes": 1}
    assert get_episodes(policy, **options) == get_episodes(reference, **options)


@pytest.mark.parametrize(("policy", "reference"), make_pairs())
@pytest.mark.parametrize(
    "wrap",
    [Shield, lambda p: Shield(p, expert="ss", slack=1), lambda p: Shield(Constant(0), expert=p)],
    ids=["shielded", "shielded with an expert", "expert"],
)
def test_shield_matches_plain_policy(policy, reference, wrap):
    assert get_episodes(wrap(policy), **SMALL) == get_episodes(wrap(reference), **SMALL)


def test_router_with_hybrid_schedule_matches_hybrid():
    class RoundRobin(Router):
        @staticmethod
        def select_policy(state, obs, rng):
            return obs.seen[obs.item] % 3 >= 1

    options = {"n_items": 40_000, "episodes": 1}
    router = RoundRobin(["dnf", "gc"], ["1/3", "2/3"])
    assert evaluate_covered(router, **options) == evaluate_covered("hybrid:trust=2/3", **options)


@given(instances())
def test_next_level_matches_exact_sums(instance):
    problem, _ = instance
    totals = [[level + size for level in problem.levels] for size in problem.sizes]
    expected = [
        [problem.levels.index(total) if total < problem.threshold else 0 for total in row]
        for row in totals
    ]
    assert problem.next_level.tolist() == expected


def test_next_level_is_read_only():
    with pytest.raises(ValueError, match="read-only"):
        Problem([1, 2], 4).next_level[0, 0] = 3


def test_subclass_of_hybrid_with_another_schedule_has_no_guarantee():
    class AlwaysTrust(Hybrid):
        @staticmethod
        def select_policy(state, obs, rng):
            return 1

    report = evaluate({"mine": AlwaysTrust(), "gc": "gc"}, **SMALL)
    results = get_results(report)
    assert get_covered(results["mine"]) == get_covered(results["gc"])
    assert "Hybrid" not in json.dumps(results["mine"])


def test_overridden_act_is_called():
    class NewBins(SumOfSquares):
        def act(self, obs):
            return 0

    assert evaluate_covered(NewBins(), **SMALL) == evaluate_covered(Constant(0), **SMALL)


def test_policy_with_share_zero_is_not_started():
    router = ConstantRouter(0, ["dnf", "gc"], [1, 0])  # gc would need a prediction
    options = SMALL | {"prediction": None}
    assert evaluate_covered(router, **options) == evaluate_covered("dnf", **options)


def test_repeated_policy_object_is_copied():
    policy = PlainChecksum()
    first, second = ConstantRouter(0, [policy, policy]).policies
    assert first is not second


# Wherever a `Policy` works.


@pytest.mark.slow
@pytest.mark.parametrize("policy_class", [Alternate, AdaptiveHybrid])
def test_worst_input_replays_in_evaluate(policy_class, tmp_path):
    result = worst_case(policy_class(), "HostilePair10", n_items=30, search_steps=2_000)
    result.save(tmp_path / "worst.json")
    replayed = evaluate({"p": policy_class()}, tmp_path / "worst.json").scores("p").item()
    assert replayed == pytest.approx(result.ratio)


def test_tradeoff_of_compiled_next_fit_equals_dnf():
    policies = {"mine": Constant(9), "dnf": "dnf"}
    frontier = tradeoff(policies, "Hostile10", suite="validation", n_items=40)
    assert frontier.shortfall("mine").item() == frontier.shortfall("dnf").item()


def test_memoryless_policy_gets_a_proof():
    policy = Constant(9)
    policy.memoryless = True
    ratios = [worst_case(p, "Uniform10", max_open_bins=2).ratio for p in (policy, "dnf")]
    assert ratios[0] == ratios[1]


def make_line_policies():
    router = ChecksumRouter(["gc", Checksum(), "ss"])
    return [Alternate(), Checksum(), AdaptiveHybrid(0.8), router, Shield(router, expert=Checksum())]


@pytest.mark.parametrize("policy", make_line_policies())
def test_packer_continues_after_restart_and_pickling(policy):
    options = {"prediction": "distribution", "n_items": len(WEIGHTS)}
    packer = Packer(policy, "Uniform10", **options)
    for weight in WEIGHTS[:51]:
        packer.place(weight)
    state = json.loads(json.dumps(packer.state()))
    restarted = Packer(policy, "Uniform10", state=state, **options)
    unpickled = pickle.loads(pickle.dumps(packer))
    expected = [packer.place(weight) for weight in WEIGHTS[51:]]
    assert [restarted.place(weight) for weight in WEIGHTS[51:]] == expected
    assert [unpickled.place(weight) for weight in WEIGHTS[51:]] == expected


def test_packer_does_not_restore_the_state_of_other_parameters():
    class Table(Constant):
        def make_state(self, problem, obs):
            return np.array([self.action])

        @staticmethod
        def select_action(state, obs, rng):
            return state[0]

    packer = Packer(Table(9), "Uniform10")
    packer.place(1)
    assert Packer(Table(0), "Uniform10", state=packer.state()).place(1).bin == 1


def test_router_respects_max_open_bins_in_packer():
    packer = Packer(AdaptiveHybrid(2), "Uniform10", prediction="distribution", max_open_bins=2)
    placements = [packer.place(weight) for weight in WEIGHTS]
    assert {placement.bin for placement in placements} == {0, 1}
    assert min(placement.total for placement in placements if placement.covered) >= 10


def test_copy_continues_the_episode_independently():
    policy = Alternate()
    env = gymnasium.make("gym_bincover/Uniform10-v0")
    obs, _ = env.reset(seed=0)
    policy.reset(env.unwrapped.problem, obs)
    obs = env.step(policy.act(obs))[0]
    assert [copy.deepcopy(policy).act(obs), policy.act(obs)] == [0, 0]


@pytest.mark.parametrize("policy", [Alternate(), ConstantRouter(0)])
def test_deterministic_policy_is_reported_as_exact(policy):
    assert is_reported_as_exact(policy)


class RandomState(Constant):
    generator = np.random.default_rng(0)

    def make_state(self, problem, obs):
        return int(self.generator.integers(10))


def is_reported_as_exact(policy):
    """Return whether one episode of fixed items gets an interval of zero width."""
    report = evaluate({"p": policy}, sizes=range(1, 11), threshold=10, items=[3, 8, 4, 7])
    low, high = get_results(report)["p"]["ratio_ci"]
    return low == high


@pytest.mark.parametrize("policy", [Checksum(), ChecksumRouter(["dnf"] * 3), RandomState()])
def test_random_policy_is_not_reported_as_exact(policy):
    assert not is_reported_as_exact(policy)


def test_global_generator_in_make_state_is_seeded():
    class GlobalRandom(Constant):
        def make_state(self, problem, obs):
            return int(np.random.randint(10))  # noqa: NPY002

    first, second = (evaluate_covered(GlobalRandom(), n_items=50, episodes=8) for _ in range(2))
    assert first == second


MAIN_SCRIPT = """
from gym_bincover import CompiledPolicy, Router, evaluate
MODULUS = 3
def reduce(value):
    return value % MODULUS
class Mine(CompiledPolicy):
    @staticmethod
    def select_action(state, obs, rng):
        return reduce(obs.item) * 4
class Split(Router):
    @staticmethod
    def select_policy(state, obs, rng):
        return reduce(obs.item) > 0
policy = Split(["ss", Mine()])
for workers in (None, 1):
    print(evaluate({"p": policy}, n_items=300, episodes=2, workers=workers).scores("p"))
"""


@pytest.mark.slow
def test_classes_without_a_source_file_run_on_workers():
    process = subprocess.run([sys.executable, "-c", MAIN_SCRIPT], capture_output=True, text=True)
    assert process.returncode == 0, process.stderr
    serial, parallel = process.stdout.splitlines()
    assert parallel == serial


def test_command_line_imports_the_class(bincover, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    arguments = ["-p", "own_algorithm.ExactFit:max_open=1", "-p", "dnf", "--episodes", "2"]
    results = get_results(json.loads(bincover("evaluate", *arguments, "--format", "json").out))
    assert get_covered(results["own_algorithm.ExactFit:max_open=1"]) >= get_covered(results["dnf"])


def test_example_matches_its_plain_python_version():
    compiled = runpy.run_path(str(ROOT / "examples" / "own_algorithm.py"))["ExactFit"]()

    def select_exact_fit(obs):
        exact_level = 9 - obs["item"]
        if obs["action_mask"][exact_level]:
            return exact_level
        return 0 if obs["open_bins"].sum() < 12 else 9

    assert evaluate_covered(compiled, **SMALL) == evaluate_covered(select_exact_fit, **SMALL)


# Compilation.


def test_new_instances_and_episodes_do_not_compile():
    evaluate(Constant(1), **SMALL)
    with numba.core.event.install_recorder("numba:compile") as recorder:  # noqa: TID251
        evaluate(Constant(2), "Narrow", **SMALL)
    names = [entry.data["dispatcher"].py_func.__name__ for _, entry in recorder.buffer]
    assert not {"select_action", "_place_items"} & set(names)


NOTEBOOK_CELL = """
import numba, numpy as np, types
from gym_bincover import CompiledPolicy
OFFSET, TABLE = 1, np.array([0])
settings = types.ModuleType("settings")
settings.OFFSET = 0
@numba.njit
def get_offset():
    return OFFSET
class Mine(CompiledPolicy):
    @staticmethod
    def select_action(state, obs, rng):
        return get_offset() + TABLE[0] + settings.OFFSET
"""


@pytest.mark.parametrize(
    "change",
    [
        "OFFSET = 9",
        "TABLE[0] = 8",
        "settings.OFFSET = 8",
        "def get_offset(): return 9",
        "Mine.select_action = staticmethod(lambda state, obs, rng: 9)",
    ],
)
def test_changed_code_is_recompiled(change):
    namespace = {"__name__": "__main__"}
    exec(NOTEBOOK_CELL, namespace)
    policy = namespace["Mine"]()
    assert act_once(policy) == 1
    exec(change, namespace)
    assert act_once(policy) == 9


def test_closure_values_are_not_shared():
    def make_constant(action):
        return make_policy(lambda state, obs, rng: action)

    assert [act_once(make_constant(action)) for action in (3, 4)] == [3, 4]


def test_sweep_rejects_changed_global(tmp_path):
    namespace = {"__name__": "__main__"}
    exec(NOTEBOOK_CELL, namespace)
    evaluate(namespace["Mine"](), out=tmp_path, **SMALL)
    namespace["OFFSET"] = 9
    with pytest.raises(InputError, match="another result"):
        evaluate(namespace["Mine"](), out=tmp_path, **SMALL)


def test_sweep_resumes_only_the_same_router(tmp_path, capsys):
    evaluate({"p": AdaptiveHybrid(0.3)}, out=tmp_path, **SMALL)
    evaluate({"p": AdaptiveHybrid(0.3)}, out=tmp_path, **SMALL)
    assert "run again" not in capsys.readouterr().err
    with pytest.raises(InputError, match="'p'"):
        evaluate({"p": AdaptiveHybrid(0.4)}, out=tmp_path, **SMALL)


# Errors.


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (Constant(10), "Constant.select_action must return an action from 0 to 9, not 10"),
        (Constant(-1), "from 0 to 9, not -1"),
        (Constant(2**32), f"from 0 to 9, not {2**32}"),
        (Constant(1.5), r"test_compiled.py, line \d+: .* must return an integer .* not float64"),
        (Constant(None), "must return an integer"),
        (Constant((1, [2])), r"state\[1\] is the list \[2\]"),
        (Constant(Fraction(1, 2)), "state is the Fraction"),
        (ConstantRouter(2), "select_policy must return a policy index from 0 to 1, not 2"),
        (ConstantRouter(-1), "from 0 to 1, not -1"),
        (ConstantRouter(1, shares=[1, 0]), "returned 1, and that policy has the share 0"),
    ],
)
def test_invalid_result_raises(policy, message):
    with pytest.raises(InputError, match=message):
        act_once(policy)
    with pytest.raises(PolicyError, match=message):
        evaluate(policy, **SMALL)


def test_strict_rejects_a_masked_action():
    with pytest.raises(PolicyError, match="mask"):
        evaluate(Constant(9), strict=True, **SMALL)


@numba.njit
def read_element(values, index):
    return values[index]


@pytest.mark.parametrize(
    "function",
    [
        lambda state, obs, rng: obs.upcoming[2],
        lambda state, obs, rng: obs.open_bins[-11],
        lambda state, obs, rng: read_element(obs.upcoming, 2),
    ],
)
def test_index_out_of_range_raises(function):
    with pytest.raises(PolicyError, match=r"IndexError.*test_compiled.py, line \d+"):
        evaluate(make_policy(function), lookahead=2, **SMALL)


def write_element(state, obs, rng):
    obs.seen[0] = 1
    return 0


def use_fraction(state, obs, rng):
    action = 0
    return action + int(Fraction(1, 2))


def read_missing_field(state, obs, rng):
    return obs.openbins[0]


def use_numpy_generator(state, obs, rng):
    return np.random.randint(2)  # noqa: NPY002


def use_python_generator(state, obs, rng):
    return global_random() < 0.5


@pytest.mark.parametrize(
    ("function", "line_offset", "message"),
    [
        (write_element, 1, "readonly"),
        (use_fraction, 2, "Fraction"),
        (read_missing_field, 1, "openbins"),
        (use_numpy_generator, 1, "np.random.randint.*Use the argument rng"),
        (use_python_generator, 1, "global_random.*Use the argument rng"),
    ],
)
def test_compile_error_names_file_and_line(function, line_offset, message):
    line = function.__code__.co_firstlineno + line_offset
    with pytest.raises(InputError, match=rf"(?s)test_compiled.py, line {line}: .*{message}"):
        act_once(make_policy(function))


def test_router_observes_no_bins():
    class ReadsBins(Router):
        @staticmethod
        def select_policy(state, obs, rng):
            return obs.open_bins[0]

    with pytest.raises(InputError, match="open_bins"):
        act_once(ReadsBins(["dnf"]))


def test_missing_staticmethod_raises():
    class Method(CompiledPolicy):
        def select_action(self, state, obs, rng):
            return 0

    with pytest.raises(InputError, match="must be a @staticmethod"):
        act_once(Method())


def test_router_without_super_init_raises():
    class Uninitialized(ConstantRouter):
        def __init__(self):
            self.index = 0

    with pytest.raises(InputError, match=r"must call super\(\).__init__"):
        evaluate(Uninitialized(), **SMALL)


@pytest.mark.parametrize(
    ("policies", "shares", "message"),
    [
        ("dnf", None, "policies must be a non-empty list, not 'dnf'"),
        ([], None, "non-empty"),
        (["dnf", 3], None, r"policies\[1\] must be a policy"),
        (["dnf", "gc"], [1], "one number for each of the 2 policies"),
        (["dnf", "gc"], [1, -1], "shares must lie from 0 to 1, not -1"),
        (["dnf", "gc"], [0, 0], "a positive entry"),
    ],
)
def test_router_rejects_invalid_arguments(policies, shares, message):
    with pytest.raises(InputError, match=message):
        ConstantRouter(0, policies, shares)
