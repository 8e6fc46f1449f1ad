"""Progress bars on stderr, which appear only after a delay."""

import multiprocessing
import sys
from collections.abc import Callable

from tqdm import tqdm

from .concurrency import ForkSafeLock

DISPLAY_DELAY_SECONDS = 1.5
LOG_INTERVAL_SECONDS = 20  # in a pipe or a log file, a shorter run prints nothing


class ProgressBar(tqdm):  # type: ignore[misc]
    """A tqdm bar that starts no thread or process, and is disabled in worker processes."""

    monitor_interval = 0
    _lock = ForkSafeLock()

    def __init__(self, label: str, total: float, enabled: bool = True) -> None:
        is_terminal = sys.stderr is not None and sys.stderr.isatty()
        super().__init__(
            desc=label,
            total=max(total, 1),
            disable=not enabled or multiprocessing.parent_process() is not None,
            delay=DISPLAY_DELAY_SECONDS if is_terminal else LOG_INTERVAL_SECONDS,
            mininterval=0.1 if is_terminal else LOG_INTERVAL_SECONDS,
            miniters=0,
            leave=not is_terminal,  # in a log file, end the line
            bar_format="{l_bar}{bar}| {elapsed}<{remaining}",
        )

    def advance(self, amount: float) -> None:
        self.advance_to(self.n + amount)

    def advance_to(self, completed: float) -> None:
        self.update(min(completed, self.total) - self.n)

    def make_callback(self, weight: float) -> Callable[[float], None]:
        """Return a callback that advances the bar by a fraction of `weight`."""
        return lambda fraction: self.advance(weight * fraction)
