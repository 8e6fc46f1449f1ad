"""Run user code reproducibly, without changing the caller's global random state."""

import contextlib
import random
import sys
import threading
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np

from gym_bincover.utils.concurrency import ForkSafeLock

# NumPy takes the entropy for a generator without a seed from this module's `randbits`.
_ENTROPY_MODULE: Any = np.random.bit_generator
# The global generators are process-wide, so only one thread at a time may run user code.
USER_CODE_LOCK = ForkSafeLock()


class PolicyExitError(RuntimeError):
    """A policy called `sys.exit`."""


@contextlib.contextmanager
def catch_system_exit() -> Iterator[None]:
    """Convert `sys.exit` in user code into a `PolicyExitError`."""
    try:
        yield
    except SystemExit as error:
        code = "" if error.code is None else repr(error.code)
        raise PolicyExitError(f"the policy called sys.exit({code}).") from error


class GlobalRandomState:
    """A context manager that seeds `random`, `np.random` and PyTorch, if that is imported.

    It also seeds any NumPy generator that is created without a seed. On exit it restores the
    caller's states, and a later entry continues its streams. It holds `USER_CODE_LOCK`.
    """

    def __init__(self, seed: Sequence[int]) -> None:
        self._seed = int(np.random.SeedSequence([*seed, 3]).generate_state(1)[0])
        self._initial_states: dict[str, Any] = {}
        self._latest_states: dict[str, Any] = {}

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            stack.enter_context(USER_CODE_LOCK)
            caller_states = _get_states()
            stack.callback(_set_states, caller_states)
            stack.enter_context(_patch_numpy_entropy())
            _set_states(self._latest_states)
            if unseeded := caller_states.keys() - self._initial_states.keys():
                for name in unseeded:
                    _seed_generator(name, self._seed)
                self._initial_states |= {
                    name: state for name, state in _get_states().items() if name in unseeded
                }
            self._exit_stack = stack.pop_all()
        return self

    def __exit__(self, *exc_info: object) -> None:
        with vars(self).pop("_exit_stack"):  # `Packer` pickles this object
            self._latest_states = {
                name: state for name, state in _get_states().items() if name in self._initial_states
            }

    @property
    def was_used(self) -> bool:
        """Whether any of the global generators has advanced."""
        return not all(
            _are_states_equal(self._initial_states[name], self._latest_states[name])
            for name in self._initial_states
        )


@contextlib.contextmanager
def _patch_numpy_entropy() -> Iterator[None]:
    """Use `random` as the entropy of any unseeded NumPy generator that this thread creates."""
    original = _ENTROPY_MODULE.randbits
    thread_id = threading.get_ident()

    def randbits(n_bits: int) -> Any:
        is_same_thread = threading.get_ident() == thread_id
        return random.getrandbits(n_bits) if is_same_thread else original(n_bits)

    _ENTROPY_MODULE.randbits = randbits
    try:
        yield
    finally:
        _ENTROPY_MODULE.randbits = original


def _get_torch_generators() -> dict[str, Any]:
    """Return the generators of the CPU and of each GPU in use, without importing PyTorch."""
    torch: Any = sys.modules.get("torch")
    if not hasattr(torch, "default_generator"):
        return {}
    generators = (torch.default_generator, *torch.cuda.default_generators)
    return {f"torch {generator.device}": generator for generator in generators}


def _get_states() -> dict[str, Any]:
    states = {
        name: generator.get_state().numpy() for name, generator in _get_torch_generators().items()
    }
    return states | {"random": random.getstate(), "numpy": np.random.get_state()}  # noqa: NPY002


def _set_states(states: dict[str, Any]) -> None:
    if states:
        random.setstate(states["random"])
        np.random.set_state(states["numpy"])  # noqa: NPY002
    for name, generator in _get_torch_generators().items():
        if name in states:
            generator.set_state(sys.modules["torch"].from_numpy(states[name]))


def _seed_generator(name: str, seed: int) -> None:
    if name == "random":
        random.seed(seed)
    elif name == "numpy":
        np.random.seed(seed)  # noqa: NPY002
    else:
        _get_torch_generators()[name].manual_seed(seed)


def _are_states_equal(first: Any, second: Any) -> bool:
    if isinstance(first, np.ndarray):
        return np.array_equal(first, second)
    if isinstance(first, tuple) and isinstance(first[1], np.ndarray):  # NumPy's state
        return all(map(_are_states_equal, first, second, strict=True))
    return bool(first == second)
