"""`worst_case`: its proofs against brute force, its search, and the minimax policy."""

import functools
import itertools
import json
import random
import warnings
from fractions import Fraction
from pathlib import Path

import gymnasium
import literal
import numpy as np
import pytest
from helpers import get_covered, get_results, run_episode, with_examples
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog
from scipy.sparse.csgraph import connected_components
from stable_baselines3 import PPO
from strategies import problems

from gym_bincover import (
    Batched,
    InputError,
    LimitError,
    Packer,
    Policy,
    Scenario,
    competitive_bounds,
    evaluate,
    worst_case,
)
from gym_bincover.agents import make_vec_env
from gym_bincover.baselines import DualNextFit, Minimax, Priority, Shield

QUICK = {"search_steps": 4, "n_items": 200}


class RandomTablePolicy(Policy):
    """A memoryless policy with a random action table, which includes masked actions."""

    memoryless = True

    def __init__(self, salt):
        self.salt = salt

    def reset(self, problem, obs, rng=None):
        self.problem = problem

    def select_level(self, problem, bins, size):
        return random.Random(str((self.salt, bins, size))).choice(problem.levels)

    def act(self, obs):
        problem = self.problem
        bins = tuple(np.repeat(problem.levels, obs["open_bins"]).tolist())
        return problem.levels.index(self.select_level(problem, bins, problem.sizes[obs["item"]]))


def simulate_step(policy, problem, max_open_bins, bins, size):
    model = literal.RuledBins(problem.threshold, max_open_bins, None, 0)
    model.bins = list(bins)
    covers = model.place(policy.select_level(problem, bins, size), size)
    return tuple(sorted(model.bins)), covers


def assert_holds_on_every_input(proven, additive, problem, transition, length):
    """Check all inputs of up to `length` items, merging those with equal counts and open bins."""
    sizes = problem.sizes
    min_covered = {((0,) * len(sizes), ()): 0}
    for _ in range(length):
        next_min_covered = {}
        for ((counts, bins), count), i in itertools.product(min_covered.items(), range(len(sizes))):
            next_bins, covers = transition(bins, sizes[i])
            key = ((*counts[:i], counts[i] + 1, *counts[i + 1 :]), next_bins)
            next_min_covered[key] = min(next_min_covered.get(key, length), count + covers)
        min_covered = next_min_covered
        compute_opt = functools.cache(lambda c: literal.brute_optimum(sizes, problem.threshold, c))
        assert all(
            count >= proven * compute_opt(key[0]) - additive for key, count in min_covered.items()
        )


def solve_circulation_lp(problem, transition):
    """Return the minimum ALG of a circulation with OPT = 1, and whether the graph is connected."""
    sizes, states, edges = problem.sizes, [()], []
    for bins in states:
        for size in sizes:
            next_bins, covers = transition(bins, size)
            states += [next_bins] * (next_bins not in states)
            edges.append((states.index(bins), states.index(next_bins), size, covers))
    cover_types = {tuple(sorted(cover)) for cover in literal.bin_types(sizes, problem.threshold)}
    cover_types = [cover for cover in cover_types if sum(cover) >= problem.threshold]
    flow = [
        [(a == s) - (b == s) for a, b, *_ in edges] + [0] * len(cover_types)
        for s in range(len(states))
    ]
    supply = [
        [-(e[2] == size) for e in edges] + [t.count(size) for t in cover_types] for size in sizes
    ]
    one_bin = [0] * len(edges) + [1] * len(cover_types)
    costs = [e[3] for e in edges] + [0] * len(cover_types)
    best = linprog(costs, supply, [0] * len(sizes), [*flow, one_bin], [0] * len(states) + [1])
    adjacent = np.zeros((len(states),) * 2)
    for a, b, *_ in edges:
        adjacent[a, b] = 1
    return best.fun, connected_components(adjacent, connection="strong")[0] == 1


@given(problems(largest=7, max_sizes=3), st.integers(1, 3), st.integers(0, 999))
def test_proof_holds_by_brute_force_and_is_tight(problem, max_open_bins, salt):
    policy = RandomTablePolicy(salt)
    arguments = {
        "sizes": problem.sizes,
        "threshold": problem.threshold,
        "max_open_bins": max_open_bins,
    }
    worst = worst_case(policy, **arguments, **QUICK)
    transition = functools.cache(functools.partial(simulate_step, policy, problem, max_open_bins))
    assert_holds_on_every_input(worst.proven, worst.additive, problem, transition, 9)
    best, is_connected = solve_circulation_lp(problem, transition)
    assert float(worst.proven) == pytest.approx(best, abs=1e-9)
    assert worst.ratio <= worst.proven + 0.02 or not is_connected
    replayed = get_results(evaluate({"p": policy}, items=worst.items, **arguments))["p"]
    assert replayed["ratio"] == worst.ratio
    assert get_covered(replayed) == [worst.covered]


def score_tight_fit(item, gaps):
    return np.where(gaps <= item, 100 - (item - gaps) - 200 * (item - gaps > 2), -gaps)


@pytest.mark.parametrize(
    ("policy", "arguments", "proven"),
    [
        ("dnf", {"scenario": "Uniform10"}, Fraction(10, 19)),
        ("dnf", {"sizes": [2, 3], "threshold": 9, "prediction": "exact"}, Fraction(9, 11)),
        (Priority(score_tight_fit), {"scenario": "Bounded10"}, Fraction(6, 11)),
        (
            Priority(score_tight_fit),
            {"scenario": "Bounded10", "prediction": "exact"},
            Fraction(6, 11),
        ),
    ],
)
def test_known_ratios(policy, arguments, proven):
    worst = worst_case(policy, **arguments)
    assert worst.proven == proven
    assert not worst.refuted
    assert abs(worst.ratio - proven) < 0.005
    assert 1900 < len(worst.items) < 2100
    assert "a memoryless policy" in worst.notes[0]


class FullestBinPolicy(Policy):
    def act(self, obs):
        return np.flatnonzero(obs["action_mask"])[-1]


def make_declared_memoryless(act, **attributes):
    return type(
        "Mine",
        (Policy,),
        {"memoryless": True, "act": act, "calls": 0, "__module__": __name__} | attributes,
    )()


def act_on_seen(self, obs):
    return np.flatnonzero(obs["action_mask"])[-1 if obs["seen"].sum() < 10**9 else 0]


def store_prediction(self, problem, obs, rng=None):
    self.prediction = obs["prediction"]


def make_rng():
    return np.random.default_rng(0)


def act_on_call_count(self, obs):
    self.calls += 1
    return 0 if self.calls % 7 == 0 else 9


def act_on_run_length(self, obs):
    self.calls = self.calls + 1 if obs["item"] == 0 else 0
    return 0 if self.calls > 8 else 9


class OverriddenNextFit(DualNextFit):
    def act(self, obs):
        return 9


@pytest.mark.parametrize(
    ("policy", "arguments", "reason"),
    [
        (make_declared_memoryless(act_on_call_count), {}, "two actions in the same state"),
        (make_declared_memoryless(act_on_run_length), {}, "not memoryless"),
        (
            make_declared_memoryless(lambda s, o: 9 - (random.random() < 1e-12)),
            {},
            "random numbers",
        ),
        (
            make_declared_memoryless(lambda s, o: s.rng.integers(10), rng=make_rng()),
            {},
            "is random",
        ),
        (make_declared_memoryless(lambda s, o: 9 * (o["seen"].sum() < 10**9)), {}, "reads seen"),
        (
            make_declared_memoryless(lambda s, o: 9 * (dict(o)["seen"].sum() < 10**9)),
            {},
            "reads seen",
        ),
        (make_declared_memoryless(act_on_seen), {"strict": True}, "reads seen"),
        (
            make_declared_memoryless(lambda s, o: 9 * (sum(o.get("seen", ())) < 10**6)),
            {},
            "two actions",
        ),
        (
            make_declared_memoryless(lambda s, o: 9, reset=store_prediction),
            {"prediction": "exact"},
            "exact prediction",
        ),
        (
            make_declared_memoryless(lambda s, o: 9 * (o["prediction"][0] < 2)),
            {"prediction": "exact"},
            "exact prediction",
        ),
        (make_declared_memoryless(lambda s, o: 1), {"view": "moves"}, "moves view reads seen"),
        (make_declared_memoryless(lambda s, o: 9), {"observation": "flat"}, "reads seen"),
        (Priority(lambda item, gaps: np.random.random(len(gaps))), {}, "random"),  # noqa: NPY002
        (Priority(score_tight_fit), {"max_open_bins": None}, "without max_open_bins"),
        (FullestBinPolicy(), {}, "does not set memoryless"),
        (OverriddenNextFit(), {}, "does not set memoryless"),
        ("dnf", {"shield": 0.5}, "shield's budget"),
        (Shield("dnf"), {}, "depends on more"),
        ("index", {}, "depends on more"),
    ],
)
@pytest.mark.usefixtures("small_suite")
def test_no_proof_for_stateful_or_stochastic_policy(policy, arguments, reason):
    worst = worst_case(policy, "Bounded10", **QUICK, **arguments)
    assert worst.proven is None
    assert worst.additive is None
    assert reason in worst.notes[0]
    assert worst.ratio < 0.9
    assert worst.ratio == worst.covered / worst.opt or "on average" in str(worst)


@pytest.mark.slow
@pytest.mark.parametrize("training_prediction", [None, "exact"])
def test_bins_view_model_gets_proof_unless_it_reads_exact_prediction(training_prediction):
    env = make_vec_env("Bounded10", 1, view="bins", prediction=training_prediction)
    model = PPO("MlpPolicy", env, seed=999)
    fixed = training_prediction and "distribution"
    worst = worst_case(model, "Bounded10", prediction=fixed)
    assert worst.proven >= Fraction(10, 19)
    assert ("fixed prediction" in worst.notes[0]) == bool(training_prediction)
    exact = worst_case(model, "Bounded10", prediction="exact", **QUICK)
    assert exact.proven == (None if training_prediction else worst.proven)
    first = Batched(lambda observations, masks: np.zeros(len(masks), int), view="bins")
    assert worst_case(first, "Bounded10").proven == Fraction(10, 19)


@pytest.mark.slow
@pytest.mark.usefixtures("small_suite")
def test_search_finds_repeated_motifs():
    assert worst_case(FullestBinPolicy(), "Uniform10", search_steps=1).ratio <= 0.535
    assert worst_case("hybrid", "Uniform10", prediction="exact").ratio <= 0.765
    assert worst_case("gc", "Uniform10", prediction="distribution").ratio == 0
    worst = worst_case(FullestBinPolicy(), sizes=[37, 229, 71, 113], threshold=307, search_steps=1)
    assert worst.ratio < worst_case("dnf", sizes=[37, 229, 71, 113], threshold=307).proven + 0.01


CLAIMING_POLICY = """
import numpy as np, gym_bincover
class Claiming(gym_bincover.Policy):
    def __init__(self, ratio, additive=0, memoryless=False):
        self.competitive_ratio, self.additive_constant = ratio, additive
        self.memoryless = memoryless
    def act(self, obs):
        return np.flatnonzero(obs["action_mask"])[-1]
"""


@pytest.mark.slow
@pytest.mark.parametrize("scenario", ["Uniform10", "Bounded10"])
@pytest.mark.parametrize(("ratio", "code"), [(0.5, 0), (0.54, 1)])
@pytest.mark.usefixtures("small_suite")
def test_refuted_claim_exits_with_1(scenario, ratio, code, bincover):
    Path("claiming.py").write_text(CLAIMING_POLICY)
    result = bincover(
        "worst-case", scenario, "-p", f"claiming.Claiming:ratio={ratio}", "--search-steps", 0
    )
    assert result.code == code
    assert ("REFUTED" in result.out) == bool(code)


def test_proof_input_is_lengthened_to_refute_false_claim(bincover):
    Path("claiming.py").write_text(CLAIMING_POLICY)
    policy = "claiming.Claiming:ratio=0.54,additive=20,memoryless=true"
    result = bincover("worst-case", "Bounded10", "-p", policy, "--format", "json")
    output = json.loads(result.out)
    assert result.code == 1
    assert output["refuted"]
    assert output["proven"] == "10/19"
    assert output["covered"] < 0.54 * output["opt"] - 20


@pytest.mark.parametrize(
    ("policy", "flags"),
    [
        ("index", ["Bounded10"]),
        ("ss", ["Narrow", "--shield", "0.5", "--shield-slack", "1/3", "--prediction", "exact"]),
        ("gc", ["--sizes", "1/2,1/3,0.2", "--prediction", "0.2,0.3,0.5"]),
        ("random", ["Grader350", "--resolution", 20, "--max-open-bins", 3]),
    ],
)
@pytest.mark.usefixtures("small_suite")
def test_saved_worst_case_replays_to_same_ratio(policy, flags, bincover):
    common_flags = ["-p", policy, "--format", "json"]
    search = ["--n-items", 200, "--search-steps", 8, "--out", "worst.json"]
    output = bincover("worst-case", *flags, *common_flags, *search).json
    replayed = bincover("evaluate", "worst.json", *common_flags, "--seed", 0)
    (result,) = replayed.json["results"]
    assert result["ratio"] == output["covered"] / output["opt"]
    assert result["rules"] == output["rules"]
    assert (result["ratio"] == output["ratio"]) == (policy != "random")  # whose ratio is a mean
    assert (result["prediction"] == "none") == ("--prediction" not in flags)
    assert "shuffled" not in replayed.err + replayed.out
    lifted = bincover("evaluate", "worst.json", *common_flags, "--max-open-bins", "none").json
    assert lifted["results"][0]["rules"]["max_open_bins"] is None


@pytest.mark.parametrize(
    ("policy", "arguments", "message"),
    [
        ("dnf", {"lookahead": 2}, "no lookahead"),
        ("dnf", {"horizon_known": True}, "unknown horizon"),
        ("dnf", {"prediction": "noisy:0.2"}, "resampled"),
        ("dnf", {"prediction": ["exact", None]}, "a single prediction"),
        ("dnf", {"scenario": "Unseen"}, "Name one"),
        ("gc", {}, "prediction"),
        (lambda obs: 1 / 0, {}, "failed: ZeroDivisionError"),
    ],
)
def test_invalid_argument_raises_input_error(policy, arguments, message):
    with pytest.raises(InputError, match=message):
        worst_case(policy, **arguments)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sizes", "threshold", "bins", "min_ratio"),
    [
        (range(1, 6), 5, 4, Fraction(7, 10)),
        (range(1, 11), 10, 2, Fraction("0.576")),
        (range(1, 11), 10, 3, Fraction(3, 5)),
        (range(1, 21), 20, 3, Fraction(11, 20)),
        ([2, 3], 9, 3, Fraction(14, 15)),
    ],
)
def test_minimax_proves_the_known_ratios(sizes, threshold, bins, min_ratio):
    arguments = {"sizes": sizes, "threshold": threshold}
    worst = worst_case(Minimax(bins), **arguments)
    guarantee = get_results(evaluate(Minimax(bins), episodes=1, **arguments))["Minimax"][
        "guarantees"
    ][0]
    assert guarantee["ratio"] == float(worst.proven) >= float(min_ratio)
    assert worst_case(Minimax(9), max_open_bins=bins, **arguments).proven == worst.proven


@pytest.mark.slow
@with_examples(40)  # each solves a game
@given(problems(largest=8, max_sizes=3), st.integers(1, 3))
def test_minimax_guarantee_holds_by_brute_force(problem, bins):
    arguments = {"sizes": problem.sizes, "threshold": problem.threshold}
    result = get_results(evaluate(Minimax(bins), episodes=2, seed=0, n_items=99, **arguments))[
        "Minimax"
    ]
    guarantee, policy = result["guarantees"][0], Minimax(bins)
    assert guarantee["ratio"] >= float(worst_case("dnf", **arguments, **QUICK).proven)
    assert result["peak_open_bins"] <= bins
    env = gymnasium.make("gym_bincover/BinCover-v0", n_items=99, **arguments)
    assert run_episode(env, policy)[1]["covered"] == get_covered(result)[0]

    @functools.cache
    def transition(totals, size):
        counts = np.array([totals.count(level) for level in problem.levels])
        mask = np.array([True, *(counts[1:] > 0)])
        obs = {"item": problem.sizes.index(size), "open_bins": counts, "action_mask": mask}
        return literal.after(totals, 0, problem.levels[policy.act(obs)], size, problem.threshold)

    assert_holds_on_every_input(
        guarantee["ratio"], guarantee["additive"] + 1e-9, problem, transition, 10
    )


def test_hybrid_and_shield_inherit_minimax_guarantee():
    shielded = "shield:policy=agent,expert=minimax"
    nested = "hybrid:fallback=(shield:policy=ss,expert=minimax)"
    for scenario in ("Uniform10", "Skewed10"):
        by_label = get_results(
            evaluate([shielded, "hybrid:fallback=minimax", nested], scenario, episodes=10)
        )
        inherited, opt = (
            by_label[shielded]["guarantees"][0],
            by_label[shielded]["episodes"][0]["opt"],
        )
        assert inherited["source"] == "derived"
        assert inherited["status"] == "holds"
        assert inherited["ratio"] - inherited["additive"] / opt >= 0.58
        assert by_label[shielded]["ratio"] >= 0.995
        for hybrid in ("hybrid:fallback=minimax", nested):
            assert [entry["ratio"] for entry in by_label[hybrid]["guarantees"][:2]] == [0.75, 0.3]


def test_minimax_obeys_shield_and_loses_its_guarantee():
    result = get_results(evaluate("minimax", shield=0.52, episodes=1, seed=0))["minimax"]
    assert [entry["status"] for entry in result["guarantees"][:2]] == ["not applicable", "holds"]
    env = gymnasium.make("gym_bincover/Uniform10-v0", shield=0.52, strict=True)
    assert [run_episode(env, Minimax())[1]["covered"]] == get_covered(result)


def test_minimax_selects_fullest_bin_in_unknown_state():
    packer = Packer(lambda obs: 0, "Uniform10")
    for weight in (2, 3, 4, 5, 6):
        packer.place(weight)
    assert Packer("minimax", "Uniform10", state=packer.state()).place(1).total == 7


@pytest.mark.parametrize("bins", [3, 10**9])
def test_minimax_state_limit_error_suggests_fewer_bins(bins):
    with pytest.raises(LimitError, match="minimax:bins=2 fits"):
        evaluate(Minimax(bins), "Uniform100")


@pytest.mark.usefixtures("small_suite")
def test_function_gets_proof_on_bins_view_but_not_on_moves_view():
    def first(obs):
        return 0

    first.memoryless = True
    on_bins = worst_case(first, "Bounded10", view="bins", n_items=200)
    assert on_bins.proven == Fraction(10, 19)
    assert "covered ≥ 10/19 (0.5263) × OPT" in str(on_bins)
    batched = Batched(lambda observations, masks: np.zeros(len(masks), int), view="bins")
    assert worst_case(batched, "Bounded10", n_items=200).proven == Fraction(10, 19)
    on_moves = worst_case(first, "Bounded10", view="moves", n_items=20, search_steps=0)
    assert on_moves.proven is None
    assert "moves view reads seen" in on_moves.notes[0]


@pytest.mark.slow
def test_batched_wrapper_gets_same_proof_as_its_model():
    model = PPO("MlpPolicy", make_vec_env("Bounded10", 1, view="bins", horizon_known=False), seed=0)
    wrapper = Batched(lambda obs, masks: model.predict(obs, deterministic=True)[0], view="bins")
    proven = [worst_case(policy, "Bounded10", **QUICK).proven for policy in (wrapper, model)]
    assert proven[0] == proven[1] is not None


@pytest.mark.parametrize("expert", [None, "minimax"])
@pytest.mark.usefixtures("small_suite")
def test_shielded_network_is_searched_in_batches(expert):
    def count_calls(wrap):
        calls = []

        def select_first_row(observations, masks):
            calls.append(len(masks))
            return np.zeros(len(masks), int)

        policy = wrap(Batched(select_first_row, view="moves"))
        worst_case(policy, "Uniform10", n_items=60, search_steps=32)
        return len(calls)

    assert count_calls(lambda policy: Shield(policy, expert=expert)) < 1.5 * count_calls(
        lambda policy: policy
    )


@pytest.mark.usefixtures("small_suite")
def test_scenario_prediction_is_used_if_policy_needs_one(bincover):
    quick = {"n_items": 100, "search_steps": 0}
    assert worst_case("hybrid", "Tradeoff10", **quick).to_dict()["prediction"][0] == 0.5
    assert worst_case("dnf", "Tradeoff10", **quick).to_dict()["prediction"] is None
    for scenario, overrides in (("Tradeoff10", {"prediction": None}), ("Uniform10", {})):
        with pytest.raises(InputError, match="needs a prediction"):
            worst_case("hybrid", scenario, **overrides, **quick)
    assert bincover("worst-case", "Tradeoff10", "-p", "hybrid", "--search-steps", 0).code == 0


def test_minimax_infers_max_open_bins_from_mask_and_warns():
    env = gymnasium.make("gym_bincover/Uniform10-v0", max_open_bins=2, n_items=2000)
    with pytest.warns(UserWarning, match=r"Minimax\(bins=2\)"):
        actual = run_episode(env, Minimax())[1]["covered"]
    report = evaluate("minimax", max_open_bins=2, n_items=2000, episodes=1, seed=0)
    (expected,) = get_covered(get_results(report)["minimax"])
    assert abs(actual - expected) <= 2
    with warnings.catch_warnings(action="error"):
        assert run_episode(env, Minimax(bins=2))[1]["covered"] == expected


def test_guarantees_mention_rounded_sizes():
    problem = {"sizes": [3.9, 5.9, 6.1], "threshold": 10, "resolution": 1}
    worst = worst_case("dnf", **problem)
    assert "on every input of the rounded sizes" in str(worst)
    assert worst.to_dict()["resolution"] == 1
    assert "rounded sizes" in worst.notes[-1]
    assert "rounded" not in str(worst_case("dnf", sizes=[3, 5], threshold=10))
    report = evaluate(["dnf", "hybrid"], **problem, episodes=3, n_items=50)
    for result in get_results(report).values():
        assert all("rounded sizes" in entry["note"] for entry in result["guarantees"])
    assert "every floor speak of the rounded sizes" in " ".join(str(report).split())


def test_zero_n_items_is_rejected():
    with pytest.raises(InputError, match="n_items must be a whole number of at least 1"):
        worst_case("dnf", n_items=0)


def test_scenario_object_defines_the_problem():
    scenario = Scenario("Mine", sizes=[2, 3], threshold=9)
    assert worst_case("dnf", scenario).proven == Fraction(9, 11)
    changed = worst_case("dnf", scenario, threshold=8)
    assert str(changed).startswith("dnf on Mine changed to sizes 2, 3, threshold 8")
    assert str(competitive_bounds(scenario)).startswith("Mine (sizes 2, 3, threshold 9)")
