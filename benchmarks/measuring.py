"""What the benchmarks share: timing against a peer, and the memory of a command."""

import os
import statistics
import subprocess
import sys
import time

from gym_bincover.utils.formatting import format_markdown_table

BINCOVER = [sys.executable, "-m", "gym_bincover"]


def measure_seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def measure_medians(*works, repeats=7):
    """Warm each up, then time them in turn, so that a busy spell slows all of them alike."""
    for work in works:
        work()
    rounds = [[measure_seconds(work) for work in works] for _ in range(repeats)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def run_command(arguments, code=0, **variables):
    """Run a command. Returns its seconds, and the peak megabytes of its largest process."""
    start = time.perf_counter()
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen(
        [str(argument) for argument in arguments], env=os.environ | variables, **quiet
    )
    _, status, usage = os.wait4(process.pid, 0)
    if os.waitstatus_to_exitcode(status) != code:
        raise RuntimeError(f"{arguments} did not exit with {code}")
    return time.perf_counter() - start, usage.ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )


def format_duration(time_taken):
    for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if time_taken >= size:
            return f"{time_taken / size:.3g} {unit}"
    return f"{time_taken * 1e9:.3g} ns"


def print_table(header, rows):
    print(format_markdown_table(header, rows), flush=True)
