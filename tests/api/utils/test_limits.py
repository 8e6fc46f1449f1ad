"""Requests that exceed memory raise `LimitError`. They run in a child with `RLIMIT_AS`."""

import resource
import subprocess
import sys

import pytest

OVERSIZED_CALLS = [
    "worst_case('dnf', n_items=10**12)",
    "worst_case('ss', n_items=10**7 * 3, search_steps=1)",
    "make_vec('gym_bincover/Uniform10-v0', 10**6, view='moves', n_moves=256)",
    "make_vec('gym_bincover/Uniform10-v0', 10**6, view='bins', max_open_bins=5000)",
    "make_vec('gym_bincover/Mixture-v0', 10**6, n_moves=256)",
    "make_vec('gym_bincover/Uniform100-v0', 4 * 10**6, n_items=5)",
]


@pytest.mark.slow
@pytest.mark.parametrize("call", OVERSIZED_CALLS)
def test_oversized_request_raises_limit_error(call):
    def limit_memory():
        resource.setrlimit(resource.RLIMIT_AS, (1500 * 2**20,) * 2)

    code = f"from gymnasium import make_vec\nfrom gym_bincover import worst_case\n{call}"
    command = [sys.executable, "-c", code]
    process = subprocess.run(command, capture_output=True, text=True, preexec_fn=limit_memory)
    assert "LimitError" in process.stderr.splitlines()[-1]
