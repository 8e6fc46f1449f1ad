"""Score a heuristic for OpenEvolve. To report one: python evaluator.py PROGRAM

The search and the report have different seeds, so that a program cannot learn the report's items.
"""

import argparse
import subprocess
import sys

import gym_bincover
from gym_bincover.baselines import Priority

TASK = {"scenario": "Bounded10", "prediction": None}
SEARCH = {"seed": 1_000_000, "episodes": 10}
REPORT = {"seed": 10**12, "episodes": 100}
SECONDS = 120


def evaluate(program_path):
    """A program that raises, returns NaN, hangs or crashes gets 0, which is the lowest score."""
    command = [sys.executable, __file__, "--search", program_path]
    try:
        ran = subprocess.run(command, capture_output=True, text=True, timeout=SECONDS, check=True)
        ratio = float(ran.stdout.splitlines()[-1].removeprefix("ratio "))
    except subprocess.SubprocessError, ValueError, IndexError:
        ratio = 0.0
    return {"combined_score": ratio if 0 <= ratio <= 1 else 0.0}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("program")
    parser.add_argument(
        "--search", action="store_true", help="print the score on the search's seeds"
    )
    arguments = parser.parse_args()
    found = Priority(file=arguments.program)
    if arguments.search:
        (result,) = gym_bincover.evaluate(found, **TASK, **SEARCH).to_dict()["results"]
        print("\nratio", result["ratio"])
    else:
        print(
            gym_bincover.evaluate(
                {"dnf": "dnf", "index": "index", "found": found}, **TASK, **REPORT
            )
        )
