"""Resource limits, beyond which `LimitError` is raised. docs/files.md lists them for users."""

import functools
from collections.abc import Callable

from gym_bincover.errors import LimitError

MAX_LEVELS = 100_000
MAX_TABLE_ENTRIES = 50_000_000
MAX_EPISODE_ITEMS = 100_000_000
MAX_BATCH_ITEMS = 1_000_000_000
MAX_OBSERVATION_VALUES = 250_000_000  # per batch of vector observations
MAX_MIXTURE_ENVS = 100_000
MAX_WORST_CASE_ITEMS = 20_000_000
MAX_FILE_BYTES = 256 * 2**20
MAX_EXPONENT = 300
MAX_SCALE_BITS = 4096
# The LP stores counts as float64, which is exact only up to about 9e15.
MAX_COUNTED_ITEMS = 10**15
MAX_PROFILE_ITEMS = 1_000_000_000
MAX_ONLINE_STATES = 20_000_000
MAX_ONLINE_WORK = 2_000_000_000
MAX_BOUNDED_SPACE_VALUES = 100_000_000
MAX_BOUNDED_SPACE_WORK = 20_000_000_000


def check_episode_length(length: int, description: str = "an episode") -> None:
    """Raise `LimitError` if `length` exceeds the number of items that may be held in memory."""
    if length > MAX_EPISODE_ITEMS:
        raise LimitError(
            f"{description} has {length:,} items, past the limit of {MAX_EPISODE_ITEMS:,} "
            "items held in memory. Use fewer items (n_items), or evaluate baselines on a scenario "
            "with independent draws, which is streamed at any length."
        )


def check_observation_size(num_envs: int, width: int) -> None:
    if num_envs * width > MAX_OBSERVATION_VALUES:
        raise LimitError(
            f"{num_envs:,} observations of {width:,} numbers are past the limit of "
            f"{MAX_OBSERVATION_VALUES:,} numbers in a batch. Lower num_envs, or n_moves or "
            "max_open_bins."
        )


def convert_memory_error[**P, T](function: Callable[P, T]) -> Callable[P, T]:
    """Convert `MemoryError` to `LimitError`: a request within the limits may still not fit."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return function(*args, **kwargs)
        except MemoryError as error:
            raise LimitError(
                f"the work does not fit into memory ({str(error) or 'none is left'}). "
                "Use fewer items or environments, or a coarser resolution."
            ) from None

    return wrapper
