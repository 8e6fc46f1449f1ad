import os
import subprocess
import sys

import pytest


@pytest.mark.slow
def test_large_batch_compiles_immediately_and_only_once(tmp_path):
    code = (
        "import gymnasium, gym_bincover\n"
        "from gym_bincover.utils.jit import interpreter\n"
        "envs = gymnasium.make_vec('gym_bincover/Hostile10-v0', 1024)\n"
        "interpreter.call_with_timeout = None\n"  # so that any interpreted call raises
        "envs.reset(seed=0)\n"
        "for _ in range(99): envs.step(envs.action_space.sample())"
    )
    command = [sys.executable, "-c", code]
    options = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "capture_output": True}
    runs = [subprocess.run(command, check=True, **options) for _ in range(2)]
    assert [b"compiling" in run.stderr for run in runs] == [True, False]
