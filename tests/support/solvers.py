"""Helpers for the tests of `optimum` and `competitive_bounds`."""

import json
import runpy
import tempfile
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT

from gym_bincover import competitive_bounds

CHECKER_PATH = ROOT / "examples" / "check_bounds.py"
run_checker = runpy.run_path(str(CHECKER_PATH))["main"]

# (threshold, sizes, counts, OPT), where the volume bound or the LP bound exceeds OPT.
LOOSE_BOUND_CASES = [
    (10, [9], [100], 50),
    (32, [2, 9, 10, 15, 16], [5, 1, 5, 5, 3], 5),
    (88, [10, 13, 25, 34], [4, 4, 2, 1], 1),
]


def assert_valid_patterns(problem, counts, result):
    used = np.zeros(len(counts), dtype=np.int64)
    for pattern, n_bins in result.patterns:
        items = [size for size, n in zip(problem.sizes, pattern, strict=True) for _ in range(n)]
        assert sum(items) >= problem.threshold > sum(items) - min(items)
        used += np.array(pattern) * n_bins
    assert (used <= counts).all()
    assert sum(n_bins for _, n_bins in result.patterns) == result.covered


def compute_integer_bounds(k, **options):
    """Return the bounds for the sizes 1..k and the threshold k."""
    return competitive_bounds(sizes=range(1, k + 1), threshold=k, **options)


def find_proof_error(proof):
    """Return the standalone checker's error message for `proof`, or None if it is valid."""
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, "proof.json")
        path.write_text(json.dumps(proof))
        try:
            run_checker(path)
        except SystemExit as error:
            return error.code
    return None


def mark_slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)
