"""What a user's own policy costs, as a ratio to the built-in one that it copies, in CPU time."""

import math
import time
from fractions import Fraction

import gymnasium
import numpy as np
from measuring import format_duration, print_table

from gym_bincover import CompiledPolicy, Policy, Router, evaluate, tradeoff

N_ITEMS = 10**6
N_STEPS = 100_000
ENDGAME_FRACTION = 0.8


class MySumOfSquares(CompiledPolicy):
    def make_state(self, problem, obs):
        sizes = np.array([float(min(size / problem.threshold, 1)) for size in problem.sizes])
        levels = np.array([float(level / problem.threshold) for level in problem.levels])
        return np.zeros(1), problem.next_level, sizes, levels, 40.0

    @staticmethod
    def select_action(state, obs, rng):
        volume, next_level, sizes, levels, waste_cost = state
        volume[0] += sizes[obs.item]
        n_seen = obs.seen.sum() + 1
        needed = 0.0
        for level in range(1, len(levels)):
            needed += obs.open_bins[level] * max(1 - levels[level], volume[0] / n_seen)
        available = ENDGAME_FRACTION * obs.remaining * volume[0] / n_seen
        is_endgame = obs.remaining > 0 and needed >= available
        action, min_cost = 0, np.inf
        for level in range(len(levels) - 1, -1, -1):
            if obs.action_mask[level]:
                new_level = next_level[obs.item, level]
                waste = levels[level] + sizes[obs.item] - 1
                cost = 1.0 - 2 * obs.open_bins[level] if level else 0.0
                cost += 2 * obs.open_bins[new_level] + 1 if new_level else waste_cost * waste
                if is_endgame:
                    cost = 1 - waste if new_level else waste
                if cost < min_cost - 1e-9:
                    min_cost, action = cost, level
        return action


class MyHybrid(Router):
    def __init__(self, trust=Fraction(1, 2)):
        super().__init__(["dnf", "gc"], shares=[1 - trust, trust])
        self.trust = trust

    def make_state(self, problem, obs):
        return self.trust.as_integer_ratio()

    @staticmethod
    def select_policy(state, obs, rng):
        kappa, ell = state
        return 0 if obs.seen[obs.item] % ell < ell - kappa else 1


class Constant(Policy):
    def act(self, obs):
        return 0


def measure_cpu_seconds(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def compare(label, work, peer_label, peer_work, limit, repeats=7):
    """Return a row with the lowest times of `repeats` alternating runs."""
    rounds = [(measure_cpu_seconds(work), measure_cpu_seconds(peer_work)) for _ in range(repeats)]
    own, peer = map(min, zip(*rounds, strict=True))
    times = [format_duration(own), peer_label, format_duration(peer)]
    return [label, *times, f"{own / peer:.2f}", limit]


def measure_copy(policy, name):
    def run(candidate, **options):
        return evaluate({"policy": candidate}, "Uniform10", episodes=1, **options).scores("policy")

    label = type(policy).__name__
    run(name)  # loads the simulator and the solver
    seconds = measure_cpu_seconds(lambda: run(policy))
    yield [f"Compiling {label}", format_duration(seconds), "", "", "", "5 s"]
    items = np.random.default_rng(0).integers(1, 11, N_ITEMS)
    for kind, options in (("sampled", {"n_items": N_ITEMS}), ("given", {"items": items})):
        if not math.isclose(run(policy, **options).item(), run(name, **options).item()):
            raise RuntimeError(f"{label} and {name} cover different numbers of bins")
        yield compare(
            f"{label}, a million {kind} items",
            lambda options=options: run(policy, **options),
            name,
            lambda options=options: run(name, **options),
            "2",
        )


def measure_tradeoffs():
    tradeoff("ss", "HostilePair10")
    for policy in (MySumOfSquares(), MyHybrid()):
        yield compare(
            f"{type(policy).__name__}, tradeoff on HostilePair10",
            lambda policy=policy: tradeoff(policy, "HostilePair10"),
            "ss",
            lambda: tradeoff("ss", "HostilePair10"),
            "2",
            repeats=1,
        )


def measure_plain_policy():
    env = gymnasium.make("CartPole-v1")

    def step_cartpole():
        env.reset(seed=0)
        for step in range(N_STEPS):
            if any(env.step(step % 2)[2:4]):
                env.reset()

    def run_constant():
        evaluate(Constant(), "Uniform10", n_items=N_STEPS, episodes=1)

    label = f"A constant Policy, {N_STEPS:,} items"
    yield compare(label, run_constant, "as many CartPole steps", step_cartpole, "0.33", repeats=3)


if __name__ == "__main__":
    rows = [
        *measure_copy(MySumOfSquares(), "ss"),
        *measure_copy(MyHybrid(), "hybrid"),
        *measure_tradeoffs(),
        *measure_plain_policy(),
    ]
    print_table(["Workload", "Time", "Peer", "Its time", "Ratio", "Limit"], rows)
