"""Time this checkout against another, in turns, so that a busy spell slows both alike.

Usage: python benchmarks/against.py OTHER_CHECKOUT [WORD...]

With words, only the rows that have one of them run. Times are the processor's.
"""

import functools
import itertools
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import gymnasium
from measuring import print_table, run_command
from scaling import COLD_STARTS, prepare_commands
from workloads import (
    ITEMS,
    RNG,
    make_evaluate_workload,
    make_single_env_workload,
    make_vector_env_workload,
    sample_line_weights,
)

import gym_bincover

HERE = Path(__file__).resolve().parent.parent
ROUNDS, SECONDS_PER_ROW = 40, 15


def make_optimum_workload(name, part):
    env = gymnasium.make(f"gym_bincover/{name}-v0", prediction="distribution", reward="count")
    problem, probabilities = env.unwrapped.problem, env.reset(seed=0)[0]["prediction"]
    episodes = RNG.multinomial(1000, probabilities, 50)  # more than the optimum's cache holds
    return lambda: [getattr(gym_bincover.optimum(problem, counts), part) for counts in episodes]


def make_packer_workload(policy):
    packer, weights = gym_bincover.Packer(policy, "Grader350"), sample_line_weights()[:2000]
    return lambda: [packer.place(weight) for weight in weights]


def works():
    """Yield each row's name, and what prepares its work."""
    for name, reward, rule in [
        *itertools.product(
            ["Uniform10"], ["count", "normalized"], [{}, {"max_open_bins": 4}, {"shield": 0.5}]
        ),
        ("Uniform100", "count", {}),
        ("Grader1000", "count", {"view": "bins"}),
    ]:
        arguments = rule | {"reward": reward}
        yield (
            f"1,024 of {name}, {arguments}",
            functools.partial(make_vector_env_workload, f"gym_bincover/{name}-v0", **arguments),
        )
        if reward == "normalized" or name == "Grader1000":
            arguments = rule if reward == "normalized" else {}
            yield (
                f"One {name}, {arguments}",
                functools.partial(make_single_env_workload, f"gym_bincover/{name}-v0", **arguments),
            )
    for name in ("Hostile10", "HostilePair10", "HostileMix10"):
        yield (
            f"1,024 of {name}",
            functools.partial(make_vector_env_workload, f"gym_bincover/{name}-v0"),
        )
    yield (
        "One HostilePair10",
        functools.partial(make_single_env_workload, "gym_bincover/HostilePair10-v0"),
    )
    for name, part in itertools.product(("Falkenauer", "Weibull"), ("covered", "patterns")):
        yield f"optimum on {name}, {part}", functools.partial(make_optimum_workload, name, part)
    for policy in ("gc", "hybrid", "popc", "popc:sample_size=1000"):
        long = functools.partial(make_evaluate_workload, policy, n_items=ITEMS, episodes=1)
        yield f"{policy} on 10^7 items in evaluate", long
    four = ["dnf", "gc", "hybrid", "popc"]
    yield "The paper's four in evaluate", functools.partial(make_evaluate_workload, four)
    yield (
        "agent in evaluate",
        functools.partial(make_evaluate_workload, "agent", "Uniform100", episodes=10),
    )
    for policy in ("dnf", "index", "agent", "shield:policy=agent"):
        yield f"Packer with {policy}", functools.partial(make_packer_workload, policy)


def serve():
    """Do the work that each line names, and answer with its time."""
    prepared = functools.lru_cache(maxsize=1)(lambda name: dict(works())[name]())
    for line in sys.stdin:
        work = prepared(line.strip())
        start = time.process_time()
        work()
        print(time.process_time() - start, flush=True)


def request_time(server, name):
    print(name, file=server.stdin, flush=True)
    return float(server.stdout.readline())


def measure_command(checkout, arguments, code, is_cold):
    with tempfile.TemporaryDirectory() as empty:
        cache = {"NUMBA_CACHE_DIR": empty} if is_cold else {}
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        run_command(arguments, code, PYTHONPATH=str(checkout), PYTHONSAFEPATH="1", **cache)
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def compare(name, ours, theirs, warms_up=True):
    if warms_up:
        ours()
        theirs()
    ratios = []
    deadline = time.monotonic() + SECONDS_PER_ROW
    while len(ratios) < ROUNDS and (len(ratios) < 3 or time.monotonic() < deadline):
        times = {side: side() for side in (ours, theirs)[:: -1 if len(ratios) % 2 else 1]}
        ratios.append(times[ours] / times[theirs])
    low, median, high = statistics.quantiles(ratios, method="inclusive")
    print(name, f"{median:.2f} ({low:.2f} to {high:.2f})", file=sys.stderr)
    return [name, f"{median:.2f}×", f"{low:.2f} to {high:.2f}"]


def measure_rows(other, words, directory):
    def is_selected(name):
        return not words or any(word in name for word in words)

    servers = [
        subprocess.Popen(
            [sys.executable, "-c", "import against; against.serve()"],
            cwd=HERE / "benchmarks",
            env=os.environ | {"PYTHONPATH": str(checkout)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
        )
        for checkout in (HERE, other)
    ]
    with servers[0], servers[1]:
        for name in filter(is_selected, dict(works())):
            yield compare(
                name, *(functools.partial(request_time, server, name) for server in servers)
            )
    lines = {
        f"Command: {name}": (*line[:2], False) for name, line in prepare_commands(directory).items()
    }
    lines |= {f"Cold: {name}": (line, 0, True) for name, line in COLD_STARTS.items()}
    for name, line in lines.items():
        if is_selected(name):
            sides = (
                functools.partial(measure_command, checkout, *line) for checkout in (HERE, other)
            )
            yield compare(name, *sides, warms_up=not line[2])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        found = measure_rows(Path(sys.argv[1]).resolve(), sys.argv[2:], Path(scratch))
        print_table(["Work", "Time, as a ratio", "Middle half of the rounds"], found)
