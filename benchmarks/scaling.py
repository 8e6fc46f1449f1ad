"""How time and memory grow, how long commands take, and how soon a limit refuses."""

import gzip
import statistics
import sys
import tempfile
from pathlib import Path

import numpy as np
from measuring import BINCOVER, format_duration, measure_medians, print_table, run_command
from workloads import make_evaluate_workload, make_step_workload

_FIRST_CALLS = {
    "An environment's first episode": "e = gymnasium.make('gym_bincover/Uniform10-v0'); "
    "e.reset(); [e.step(0) for _ in range(1000)]",
    "The agent's first episode": "gym_bincover.evaluate('agent', episodes=1)",
}
COLD_STARTS = {
    name: [sys.executable, "-c", f"import gymnasium, gym_bincover; {code}"]
    for name, code in _FIRST_CALLS.items()
} | {"`evaluate Uniform10 --episodes 3`": [*BINCOVER, "evaluate", "Uniform10", "--episodes", "3"]}


def measure_growth():
    def make_stream_workload(n_items):
        return make_evaluate_workload("gc", "Uniform10", n_items=n_items, episodes=1)

    pairs = {
        "A step in episodes of 100,000 items, against 1,000": (
            make_step_workload(64, 100_000, 9, 100_001),
            make_step_workload(64, 1000, 9, 100_001),
        ),
        "A step with up to 90,000 open bins, against one": (
            make_step_workload(64, 100_000, 0, 100_001),
            make_step_workload(64, 100_000, 9, 100_001),
        ),
        "10,240 environments, against 1,024": (
            make_step_workload(10_240, 1000, 9, 1001),
            make_step_workload(1024, 1000, 9, 1001),
        ),
        "GC on 10^7 items, against 10^6": (
            make_stream_workload(10**7),
            make_stream_workload(10**6),
        ),
    }
    for name, works in pairs.items():
        large, small = measure_medians(*works, repeats=3)
        yield [name, f"{large / small:.1f}×"]


def prepare_commands(directory):
    """Write their files, and return each command with its exit code and how often to run it."""
    rng = np.random.default_rng(0)
    for name, n_items in (("million", 10**6), ("ten-million", 10**7)):
        with (directory / f"{name}.txt").open("w") as file:
            file.write(f"{n_items}\n150\n")
            for _ in range(n_items // 10**5):
                file.writelines(f"{size}\n" for size in rng.integers(20, 101, 10**5).tolist())
    with (directory / "million.csv").open("w") as file:
        file.write("id,date,weight\n")
        file.writelines(f"{i},2024-01-02,{rng.integers(20, 101)}\n" for i in range(10**6))
    np.savetxt(directory / "fine.txt", rng.normal(180, 35, 20_000).clip(20), fmt="%.1f")
    with gzip.open(directory / "bomb.gz", "wb", compresslevel=1) as file:
        for _ in range(300):
            file.write(b"1\n" * 2**19)
    (directory / "deep.json").write_text("[" * 10**6)
    (directory / "count.txt").write_text("1\n10\n3 1000000000000\n")
    evaluate = [*BINCOVER, "evaluate"]
    return {
        "python -c 'import gymnasium'": ([sys.executable, "-c", "import gymnasium"], 0, 9),
        "python -c 'import gym_bincover'": ([sys.executable, "-c", "import gym_bincover"], 0, 9),
        "bincover --help": ([*BINCOVER, "--help"], 0, 5),
        "bincover evaluate Uniform10": ([*evaluate, "Uniform10"], 0, 5),
        "The same, one episode of 10^8 items": (
            [*evaluate, "--n-items", 10**8, "--episodes", 1],
            0,
            1,
        ),
        "The agent on 100 episodes of Uniform100": (
            [*evaluate, "Uniform100", "-p", "agent"],
            0,
            3,
        ),
        "A BPPLIB file of 10^6 items": ([*evaluate, directory / "million.txt"], 0, 3),
        "A BPPLIB file of 10^7 items": ([*evaluate, directory / "ten-million.txt"], 0, 1),
        "A CSV file of 10^6 rows": (
            [*evaluate, directory / "million.csv", "--threshold", 150],
            0,
            3,
        ),
        "20,000 readings of 180 ± 35 g at 0.1 g, threshold 2000": (
            [*evaluate, directory / "fine.txt", "--threshold", 2000],
            0,
            1,
        ),
        "bincover scorecard -p ss": ([*BINCOVER, "scorecard", "-p", "ss"], 0, 3),
        "bincover verify": ([*BINCOVER, "verify"], 0, 3),
        "Refusing 10^9 levels": ([*evaluate, "--sizes", "1,2", "--threshold", 10**9], 2, 1),
        "Refusing a count of 10^12": ([*evaluate, directory / "count.txt"], 2, 1),
        "Refusing a gzip of 300 MB": ([*evaluate, directory / "bomb.gz"], 2, 1),
        "Refusing deeply nested JSON": ([*evaluate, directory / "deep.json"], 2, 1),
    }


def measure_commands(directory):
    for name, (arguments, code, repeats) in prepare_commands(directory).items():
        times, peaks = zip(*(run_command(arguments, code) for _ in range(repeats)), strict=True)
        yield [name, format_duration(statistics.median(times)), f"{max(peaks):.0f} MB"]
    for name, arguments in COLD_STARTS.items():
        taken, peak = run_command(arguments, NUMBA_CACHE_DIR=tempfile.mkdtemp(dir=directory))
        warm = statistics.median(run_command(arguments)[0] for _ in range(3))
        time_taken = f"{format_duration(taken)}, {taken / warm:.1f}× that with a full one"
        yield [f"{name}, with an empty cache", time_taken, f"{peak:.0f} MB"]


if __name__ == "__main__":
    # A child's peak memory starts from its parent's, so the commands run while this one is small.
    with tempfile.TemporaryDirectory() as scratch:
        print_table(["Command", "Time", "Peak memory"], measure_commands(Path(scratch)))
    print_table(["Work", "Time, as a ratio"], measure_growth())
