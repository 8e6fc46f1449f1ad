"""Compiled functions give correct results, whatever the state of the on-disk cache."""

import os
import resource
import signal
import subprocess
import sys

import numpy as np
import pytest

from gym_bincover.utils.jit import bits
from gym_bincover.utils.jit.decorators import jit

CALLEE = "from gym_bincover.utils.jit.decorators import jit\n@jit\ndef factor(): return {}\n"
CALLER = """
from gym_bincover.utils.jit.decorators import jit
from callee import factor
@jit
def scaled(x): return factor() * x
print(scaled(21), sum(scaled.stats.cache_hits.values()))
"""


@pytest.fixture
def run_caller(tmp_path):
    """Return a function that runs caller.py in a new process, and gives (result, cache hits)."""
    (tmp_path / "callee.py").write_text(CALLEE.format(2))
    (tmp_path / "caller.py").write_text(CALLER)
    environment = os.environ | {"NUMBA_CACHE_DIR": "cache", "PYTHONDONTWRITEBYTECODE": "1"}

    def run_process(**options):
        command = [sys.executable, "caller.py"]
        process = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, **options
        )
        assert process.returncode == 0, process.stderr.decode()
        return tuple(map(int, process.stdout.split()))

    return run_process


def flip_bit(content):
    index = len(content) // 4
    return content[:index] + bytes([content[index] ^ 1]) + content[index + 1 :]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pattern", "corrupt"),
    [("*.nbi", lambda _: b""), ("*.nbc", lambda content: content[:99]), ("*.nbc", flip_bit)],
)
def test_corrupt_cache_is_rebuilt(run_caller, tmp_path, pattern, corrupt):
    assert run_caller() == (42, 0)
    for path in tmp_path.rglob(pattern):
        path.write_bytes(corrupt(path.read_bytes()))
    assert [run_caller(), run_caller()] == [(42, 0), (42, 1)]


@pytest.mark.slow
def test_changed_callee_is_recompiled_even_if_disk_is_full(run_caller, tmp_path):
    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))

    assert run_caller() == (42, 0)
    (tmp_path / "callee.py").write_text(CALLEE.format(3))
    assert [run_caller(preexec_fn=limit_file_size), run_caller(), run_caller()] == [
        (63, 0),
        (63, 0),
        (63, 1),
    ]


def test_function_compiles_without_cache_directory():
    namespace = {}
    exec(
        "def double(x): return 2 * x", namespace
    )  # without a source file, it has no cache directory
    assert jit(namespace["double"])(21) == 42


@pytest.mark.slow
@pytest.mark.parametrize(
    "caller", ["from constants import FACTOR", "import constants"], ids=["name", "attribute"]
)
def test_changed_imported_constant_triggers_recompilation(run_caller, tmp_path, caller):
    expression = "FACTOR" if "FACTOR" in caller else "constants.FACTOR"
    (tmp_path / "callee.py").write_text(f"{caller}\n{CALLEE.format(expression)}")
    (tmp_path / "constants.py").write_text("FACTOR = 2")
    assert [run_caller(), run_caller()] == [(42, 0), (42, 1)]
    (tmp_path / "constants.py").write_text("FACTOR = 3")
    assert run_caller() == (63, 0)


@pytest.mark.parametrize("word", [1, 8, 12, 2**63, 2**63 + 2**31, 2**64 - 1])
def test_zero_bit_counts_match_binary_string(word):
    text, word = f"{word:064b}", np.uint64(word)
    expected = (text.index("1"), text[::-1].index("1"))
    assert (bits.count_leading_zeros(word), bits.count_trailing_zeros(word)) == expected


@jit
def create_arrays(size):
    return np.zeros(size), np.ones(size, np.int64)


def test_interrupt_during_compiled_call_raises_keyboard_interrupt():
    create_arrays(1)
    previous_handler = signal.signal(signal.SIGVTALRM, signal.default_int_handler)

    def call_until_interrupted():
        signal.setitimer(signal.ITIMER_VIRTUAL, 0.001)
        while True:
            create_arrays(100_000)

    try:
        for _ in range(30):
            with pytest.raises(KeyboardInterrupt):
                call_until_interrupted()
    finally:
        signal.signal(signal.SIGVTALRM, previous_handler)


READ_ONLY_SCRIPT = """
import tempfile
from gym_bincover.utils.jit import interpreter
interpreter.disable()
def raise_error(*arguments, **keywords):
    raise PermissionError("read-only")
tempfile.TemporaryFile = raise_error  # Numba's writability probe; chmod would not stop root
from gym_bincover.sources import prng
prng.derive_key(1, 2)
"""


@pytest.mark.slow
def test_notice_names_cache_variable_if_no_directory_is_writable():
    process = subprocess.run(
        [sys.executable, "-c", READ_ONLY_SCRIPT], capture_output=True, text=True
    )
    assert "NUMBA_CACHE_DIR" in process.stderr
    assert "later runs skip" not in process.stderr
