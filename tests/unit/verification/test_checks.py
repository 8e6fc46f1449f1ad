"""`bincover verify`: every check holds, and detects an injected fault."""

from fractions import Fraction

import numpy as np
import pytest
from seer import Seer

from gym_bincover.core.rules import Rules
from gym_bincover.policies.actor import PlanActor
from gym_bincover.policies.base import PlanPolicy
from gym_bincover.verification import extensions, paper


class NewBinActor(PlanActor):
    def place_chunk(self, items, lookahead):
        return np.zeros_like(items)


class NewBinPolicy(PlanPolicy):
    def make_actor(self, context):
        return NewBinActor(context)


def split_by_size(items, n_parts):
    return [[item for item in items if item == size] for size in range(n_parts + 1)]


SHORT_POPC = {"n_items": 6 * 10**7, "reference": "popc:epsilon=0.2,delta=0.9"}


HUNDREDTH = Fraction(1, 100)


FAULTS = {
    "quota-floor": lambda: extensions.check_quota_guarantee(HUNDREDTH),
    "quota-robustness": lambda: extensions.check_quota_robustness(HUNDREDTH),
    "quota-consistency": lambda: extensions.check_quota_consistency(HUNDREDTH),
    "best-ratio-ceiling": lambda: extensions.check_best_ratio_upper_bound(-HUNDREDTH),
    "ceiling-for-every-k": lambda: extensions.check_harmonic_upper_bound(-HUNDREDTH),
    "consistency-ceiling": lambda: extensions.check_consistency_upper_bound(-HUNDREDTH),
    "lower-bound-deterministic": lambda: paper.check_deterministic_lower_bound(
        [Seer("LowerBound10", 2520, range(9))]
    ),
    "lower-bound-randomized": lambda: paper.check_randomized_lower_bound(
        [Seer("LowerBound10", 2520, np.repeat(range(9), paper._N_ROLLOUTS))]
    ),
    "consistency-robustness-tradeoff": lambda: paper.check_tradeoff(
        ["gc", Seer("Tradeoff10", 2520, [0, 1])]
    ),
    "gc-completed-groups": lambda: paper.check_gc_completed_groups("gc:epsilon=0.2"),
    "gc-profit": lambda: paper.check_gc_profit("gc:profile_size=3"),
    "gc-consistency": lambda: paper.check_gc_consistency("dnf"),
    "gc-not-robust": lambda: paper.check_gc_not_robust("hybrid"),
    "splitting-superadditive": lambda: paper.check_splitting_superadditive(
        lambda items, n_parts: [items[::2]] * n_parts
    ),
    "splitting-opt": lambda: paper.check_splitting_opt(split_by_size),
    "splitting-gc": lambda: paper.check_splitting_gc(
        lambda items, n_parts: [items[3:], items[:1], items[1:3]]
    ),
    "hybrid-consistency": lambda: paper.check_hybrid_consistency("dnf"),
    "hybrid-robustness": lambda: paper.check_hybrid_robustness("gc"),
    "pac-bound": lambda: paper.check_pac_bound(
        lambda items, k: 0.9 * np.bincount(items) / len(items) + 0.1 * np.eye(k)[0]
    ),
    "popc": lambda: paper.check_popc(NewBinPolicy(), **SHORT_POPC),
    "shield-floor": lambda: extensions.check_shield_guarantee(
        Rules(None, Fraction(1, 2), Fraction(1, 2))
    ),
    "cap-floor": lambda: extensions.check_bounded_space_guarantee(Rules(5)),
    "expert-floor": lambda: extensions.check_expert_guarantee(3),
    "minimax-floor": lambda: extensions.check_minimax_guarantee("minimax:bins=2"),
}


def test_all_checks_hold(bincover):
    checks = {
        check["name"]: check for check in bincover("verify", "--format", "json").json["checks"]
    }
    assert {name: check["status"] for name, check in checks.items()} == dict.fromkeys(
        FAULTS, "holds"
    ) | {"popc": "vacuous"}
    assert checks["gc-consistency"]["bound"] == 616_194
    assert checks["gc-consistency"]["measured"] == pytest.approx(748_000, abs=500)


@pytest.mark.parametrize("name", FAULTS)
def test_check_detects_injected_fault(name):
    check = FAULTS[name]()
    assert check.name == name
    assert check.status == "violated"


def test_minimax_check_detects_slightly_inflated_ratio():
    assert extensions.check_minimax_guarantee(ratio=Fraction(601, 1000)).status == "violated"


@pytest.mark.slow
def test_positive_bound_below_dnf_is_vacuous():
    check = paper.check_popc(**SHORT_POPC)
    assert check.bound > 0
    assert check.status == "vacuous"


def test_verify_exits_with_1_on_a_violation(bincover, monkeypatch):
    monkeypatch.setattr(
        "gym_bincover.cli.verify.get_checks", lambda full: [FAULTS["gc-not-robust"]]
    )
    result = bincover("verify")
    assert result.code == 1
    assert "violated" in result.out


def test_check_that_raises_keeps_the_other_results(bincover, monkeypatch):
    def run_failing_check():
        raise MemoryError("out of memory")

    monkeypatch.setattr(
        "gym_bincover.cli.verify.get_checks",
        lambda _: [run_failing_check, extensions.check_bounded_space_guarantee],
    )
    result = bincover("verify")
    assert result.code == 1
    assert "holds" in result.out
    assert "run_failing_check could not run: MemoryError" in result.err
