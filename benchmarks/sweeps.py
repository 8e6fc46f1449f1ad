"""What a second worker gains, what a task costs, and how the client's memory grows."""

import tracemalloc

import distributed
import psutil
from measuring import format_duration, print_table, seconds

from gym_bincover import evaluate

# About a minute on one worker.
SWEEP = {
    "policies": ["dnf", "gc", "agent"],
    "scenario": ["Weibull", "Falkenauer"],
    "episodes": 1000,
}
# A block of these episodes is a single one, and takes well under a millisecond.
TINY = {"policies": "dnf", "sizes": [1, 2], "threshold": 2, "n_items": 25_000}
TASKS = 2000


def speedup():
    evaluate(**SWEEP | {"episodes": 1})  # compile, so that no worker has to
    one, two = (seconds(lambda n=n: evaluate(**SWEEP, workers=n)) for n in (1, 2))
    yield ["A sweep on one worker, with start-up", format_duration(one)]
    yield ["The same on two", f"{format_duration(two)}, {one / two:.2f}× as fast"]
    yield ["One block of that sweep", format_duration(one / (2 * SWEEP["episodes"] / 25))]


def overheads():
    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        evaluate(**TINY, episodes=10, scheduler=client)
        serial = seconds(lambda: evaluate(**TINY, episodes=TASKS))
        before = sum(psutil.Process().cpu_times()[:2])
        parallel = seconds(lambda: evaluate(**TINY, episodes=TASKS, scheduler=client))
        used = sum(psutil.Process().cpu_times()[:2]) - before
        yield ["Time that Dask adds to a task", format_duration((parallel - serial) / TASKS)]
        yield ["Processor time of client and scheduler per task", format_duration(used / TASKS)]

        def peak(episodes):
            tracemalloc.start()
            evaluate(["dnf", "harmonic"], n_items=250, episodes=episodes, scheduler=client)
            _, highest = tracemalloc.get_traced_memory()
            tracemalloc.stop()
            return highest

        for episodes in (5000, 20_000):
            rows = 2 * episodes
            yield [
                f"Peak of client and scheduler for {rows:,} rows",
                f"{peak(episodes) / rows:.0f} bytes per row",
            ]


if __name__ == "__main__":
    print_table(["Measure", "Result"], [*speedup(), *overheads()])
