"""Each piece of work beside its peer, in the same run."""

import itertools
import math
import time
from unittest import mock

import gymnasium
import numpy as np
from arcflow_peer import arcflow_optimum
from measuring import format_duration, measure_medians, print_table
from workloads import (
    BATCH_STEPS,
    ITEMS,
    N_ENVS,
    RNG,
    STEPS,
    make_evaluate_workload,
    make_random_action_workload,
    make_single_env_workload,
    make_vector_env_workload,
    sample_line_weights,
)

from gym_bincover import Adversary, Batched, Packer, get_scenario, optimum, sources
from gym_bincover.evaluation import rollout
from gym_bincover.policies.adapters import as_policy
from gym_bincover.scenarios.presets import get_env_id

EPISODES = 10


def next_fit(items):
    covered = level = 0
    for item in items:
        level += item
        if level >= 10:
            covered += 1
            level = 0
    return covered


def format_row(name, peer_name, ours, peer, units, unit):
    times = [f"{format_duration(elapsed / units)} per {unit}" for elapsed in (ours, peer)]
    return [name, peer_name, *times, f"{peer / ours:,.1f}×"]


def measure_environments():
    times = measure_medians(
        make_single_env_workload(get_env_id("Uniform10")), make_single_env_workload("CartPole-v1")
    )
    yield format_row("One environment, normalized reward", "CartPole-v1", *times, STEPS, "step")
    for name, reward in (
        ("Uniform10", "count"),
        ("Uniform10", "normalized"),
        ("Uniform100", "count"),
    ):
        times = measure_medians(
            make_vector_env_workload(get_env_id(name), reward=reward),
            make_vector_env_workload("CartPole-v1"),
        )
        label = f"1,024 of {name}, {reward} reward"
        yield format_row(label, "vector CartPole", *times, BATCH_STEPS * N_ENVS, "step")
    for name in ("Hostile10", "HostilePair10", "HostileMix10"):
        times = measure_medians(
            make_vector_env_workload(get_env_id(name)), make_vector_env_workload("CartPole-v1")
        )
        yield format_row(
            f"1,024 of {name}", "vector CartPole", *times, BATCH_STEPS * N_ENVS, "step"
        )
    adversary = Adversary("HostilePair10")
    times = measure_medians(
        make_vector_env_workload(get_env_id("HostilePair10"), items=adversary),
        make_vector_env_workload("CartPole-v1"),
    )
    label = "1,024 of HostilePair10, against the adversary"
    yield format_row(label, "vector CartPole", *times, BATCH_STEPS * N_ENVS, "step")
    times = measure_medians(
        make_single_env_workload(get_env_id("Grader1000")), make_single_env_workload("CartPole-v1")
    )
    yield format_row("One Grader1000, normalized reward", "CartPole-v1", *times, STEPS, "step")
    times = measure_medians(
        make_vector_env_workload(get_env_id("Grader1000"), reward="count", view="bins"),
        make_vector_env_workload("CartPole-v1"),
    )
    label = "1,024 of Grader1000, bins view, count reward"
    yield format_row(label, "vector CartPole", *times, BATCH_STEPS * N_ENVS, "step")


def measure_moves_view():
    learning = {"view": "moves", "reward": "shaped"}
    for name in ("Uniform10", "Grader1000"):
        times = measure_medians(
            make_single_env_workload(get_env_id(name), **learning),
            make_single_env_workload("CartPole-v1"),
        )
        yield format_row(
            f"One {name}, moves view, shaped reward", "CartPole-v1", *times, STEPS, "step"
        )

    import torch

    torch.set_num_threads(1)
    layers = [torch.nn.Linear(192, 64), torch.nn.Tanh(), torch.nn.Linear(64, 8)]
    network = torch.nn.Sequential(*layers).requires_grad_(False)

    def choose(observations, masks):
        logits = network(torch.as_tensor(observations))
        return logits.masked_fill(~torch.as_tensor(masks), -torch.inf).argmax(dim=1).numpy()

    def own_loop():
        envs = gymnasium.make_vec(get_env_id("Uniform10"), 100, view="moves")
        obs, _ = envs.reset(seed=0)
        for _ in range(1000):
            obs = envs.step(choose(obs, envs.action_masks()))[0]

    ours = make_evaluate_workload(Batched(choose, view="moves"), "Uniform10", prediction=None)
    times = measure_medians(ours, own_loop)
    yield format_row(
        "A Batched network in evaluate", "a loop over make_vec", *times, 100_000, "step"
    )


def measure_agent():
    times = measure_medians(
        make_evaluate_workload("agent", "Uniform100", episodes=STEPS // 1000),
        make_single_env_workload("CartPole-v1"),
        repeats=3,
    )
    yield format_row("agent on Uniform100 in evaluate", "CartPole-v1", *times, STEPS, "item")


def measure_rules():
    """Yield the time that each rule takes on Uniform10, as a multiple of the time without."""
    name, rule_sets = get_env_id("Uniform10"), ({}, {"max_open_bins": 4}, {"shield": 0.5})
    works = {
        "One environment, normalized reward": lambda rule: make_single_env_workload(name, **rule),
        "1,024 environments, count reward": lambda rule: make_vector_env_workload(
            name, reward="count", **rule
        ),
        "1,024 environments, normalized reward": lambda rule: make_vector_env_workload(
            name, **rule
        ),
    }
    for label, work in works.items():
        free, *ruled = measure_medians(*map(work, rule_sets))
        yield [label, *(f"{elapsed / free:.2f}×" for elapsed in ruled)]


def measure_fast_step():
    """What `bins_code.step_unshielded` gains over the one transition."""
    arguments = {"reward": "count", "view": "bins"}
    full, quick = (
        gymnasium.make_vec(get_env_id("Grader1000"), N_ENVS, **arguments) for _ in range(2)
    )
    full.simulator.observer.uses_fast_step = False
    times = measure_medians(make_random_action_workload(full), make_random_action_workload(quick))
    yield ["1,024 of Grader1000, bins view: the full step, against its quick copy", *times]


def measure_second_thread():
    """What the thread that scores a long episode gains."""
    work = make_evaluate_workload("gc", "Uniform10", n_items=ITEMS, episodes=1)

    def alone():
        with mock.patch.object(rollout, "MIN_CHUNKS_FOR_THREAD", math.inf):
            work()

    yield ["gc on 10^7 items in evaluate: one thread, against two", *measure_medians(alone, work)]


def make_act_workload(policy):
    """Return the work of `act` on an episode's observations, without the environment's."""
    env, policy = gymnasium.make(get_env_id("Uniform10"), prediction="exact"), as_policy(policy)
    observations = [env.reset(seed=0)[0]]
    policy.reset(env.unwrapped.problem, observations[0])
    while observations[-1]["remaining"][0] > 1:
        observations.append(env.step(policy.act(observations[-1]))[0])
    return lambda: [policy.act(obs) for obs in observations]


def measure_planning():
    def in_evaluate(policy):
        return make_evaluate_workload(policy, "Uniform10", episodes=50)

    for expert in ("hybrid", "index"):
        policies = (f"shield:policy=agent,expert={expert}", "agent", expert)
        for label, work in (("in evaluate", in_evaluate), ("by act()", make_act_workload)):
            inside, *alone = measure_medians(*map(work, policies))
            yield [
                f"The agent with expert={expert} {label}, against both alone",
                inside,
                sum(alone),
            ]
    envs = gymnasium.make_vec(get_env_id("Uniform10"), N_ENVS, reward="count")
    start = {key: rows[0] for key, rows in envs.reset(seed=0)[0].items()}
    times = measure_medians(lambda: envs.reset(options={"start": start}), envs.reset, repeats=51)
    yield ["Starting 1,024 rows from an observation, against a plain reset", *times]
    times = measure_medians(
        *(
            make_vector_env_workload(get_env_id("Uniform10"), reward="count", lookahead=d)
            for d in (10, 0)
        )
    )
    yield ["1,024 of Uniform10 with lookahead 10, against none", *times]
    times = measure_medians(
        *(make_evaluate_workload(name, n_items=10**6, episodes=1) for name in ("quota", "gc"))
    )
    yield ["quota on 10^6 items in evaluate, against gc", *times]


def measure_packer_latency():
    """The lines take turns, a hundred items at a time, so that a busy spell slows all alike."""
    weights = sample_line_weights()
    policies = ("dnf", "index", "agent", "shield:policy=agent", "shield:policy=agent,expert=index")
    lines = {policy: (Packer(policy, "Grader350"), 0) for policy in policies}
    lines["beam, lookahead 10"] = (Packer("beam", "Grader350", lookahead=10), 10)
    times = {label: [] for label in lines}
    for first, label in itertools.product(range(0, len(weights), 100), lines):
        packer, depth = lines[label]
        for index in range(first, first + 100):
            upcoming = weights[index + 1 : index + 1 + depth]
            start = time.perf_counter()
            packer.place(weights[index], upcoming)
            times[label].append(time.perf_counter() - start)
    (cartpole,) = measure_medians(make_single_env_workload("CartPole-v1"))
    for label, taken in times.items():
        figures = np.percentile(taken[1:], [50, 99, 100])
        yield [
            label,
            *(f"{format_duration(t)}, {t * STEPS / cartpole:,.0f} steps" for t in figures),
        ]


def measure_optimum(name):
    scenario = get_scenario(name)
    problem = scenario.problem
    source = sources.Independent(probabilities=scenario.probabilities)
    episodes = [problem.count(source.sample(problem, seed)) for seed in range(10 * EPISODES)]
    ours, theirs = [], []

    def work(solve, answers):
        # Each round has episodes of its own, so that no answer comes from a cache.
        fresh = iter(episodes)
        return lambda: answers.extend(map(solve, itertools.islice(fresh, EPISODES)))

    value, with_bins, peer = measure_medians(
        work(lambda counts: optimum(problem, counts).covered, ours),
        work(lambda counts: optimum(problem, counts).patterns, []),
        work(lambda counts: arcflow_optimum(problem.sizes, problem.threshold, counts), theirs),
        repeats=3,
    )
    if ours != theirs:
        raise RuntimeError(f"the optima of {name} differ: {ours} and {theirs}")
    yield format_row(f"optimum on {name}", "arc-flow in milp", value, peer, EPISODES, "episode")
    yield format_row(
        "The same, listing its bins", "arc-flow in milp", with_bins, peer, EPISODES, "episode"
    )


def measure_baselines():
    items = RNG.integers(1, 11, ITEMS).tolist()
    for policy in ("gc", "hybrid", "popc", "popc:sample_size=1000"):
        times = measure_medians(
            make_evaluate_workload(policy, "Uniform10", n_items=ITEMS, episodes=1),
            lambda: next_fit(items),
        )
        yield format_row(
            f"{policy} on 10^7 items in evaluate", "Python next fit", *times, ITEMS, "item"
        )


if __name__ == "__main__":
    rows = [
        *measure_environments(),
        *measure_moves_view(),
        *measure_optimum("Falkenauer"),
        *measure_optimum("Weibull"),
    ]
    rows += [*measure_baselines(), *measure_agent()]
    print_table(["Work", "Peer", "Ours", "Peer's", "Ratio"], rows)
    print_table(["Work", "max_open_bins=4", "shield=0.5"], measure_rules())
    pairs = [*measure_fast_step(), *measure_second_thread(), *measure_planning()]
    print_table(
        ["Work", "Time, as a ratio"], ([name, f"{one / other:.2f}×"] for name, one, other in pairs)
    )
    print_table(["Policy", "Median", "99th percentile", "Slowest"], measure_packer_latency())
