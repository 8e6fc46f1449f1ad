"""The environment in plain Python. Read this first: the real one is this, made fast.

It has the default view, `max_open_bins`, and `reward="count"`. A test compares it with
`gymnasium.make("gym_bincover/BinCover-v0", ...)` on the same items.
"""

import gymnasium
import numpy as np
from gymnasium import spaces


class PlainBinCover(gymnasium.Env):
    """Put each item into a bin. A bin that reaches the threshold is covered, pays 1, and leaves."""

    def __init__(self, sizes, threshold, n_items=1000, max_open_bins=None):
        self.sizes = list(sizes)
        self.threshold = threshold
        self.n_items = n_items
        self.max_open_bins = max_open_bins
        # A level is a total that an open bin can hold. Level 0 represents a new bin.
        levels = {0}
        while new := {a + b for a in levels for b in self.sizes if a + b < threshold} - levels:
            levels |= new
        self.levels = sorted(levels)

        def build_count_space(length):
            return spaces.Box(0, n_items, (length,), np.int32)

        self.action_space = spaces.Discrete(len(self.levels))
        self.observation_space = spaces.Dict(
            item=spaces.Discrete(len(self.sizes) + 1),
            open_bins=build_count_space(len(self.levels)),
            action_mask=spaces.MultiBinary(len(self.levels)),
            seen=build_count_space(len(self.sizes)),
            remaining=build_count_space(1),
        )

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        indices = self.np_random.integers(len(self.sizes), size=self.n_items)
        sampled_items = [self.sizes[index] for index in indices]
        self.remaining_items = list((options or {}).get("items", sampled_items))
        self.placed_items = []
        self.bins = []  # the total in each open bin
        self.covered = 0
        return self.observe(), {}

    def step(self, action):
        # The action selects the fullest open bin at or below its level, or else a new bin.
        total = max((level for level in self.bins if level <= self.levels[action]), default=0)
        if total == 0 and not self.can_open_bin():
            total = min(self.bins)
        if total > 0:
            self.bins.remove(total)

        item = self.remaining_items.pop(0)
        self.placed_items.append(item)
        is_covered = total + item >= self.threshold
        if is_covered:
            self.covered += 1
        else:
            self.bins.append(total + item)

        terminated = not self.remaining_items
        info = {"covered": self.covered} if terminated else {}
        return self.observe(), float(is_covered), terminated, False, info

    def can_open_bin(self):
        return self.max_open_bins is None or len(self.bins) < self.max_open_bins

    def observe(self):
        mask = [self.can_open_bin(), *(level in self.bins for level in self.levels[1:])]
        items = self.remaining_items
        item = self.sizes.index(items[0]) if items else len(self.sizes)
        return {
            "item": np.int64(item),
            "open_bins": np.array([self.bins.count(level) for level in self.levels], np.int32),
            "action_mask": np.array(mask, np.int8),
            "seen": np.array([self.placed_items.count(size) for size in self.sizes], np.int32),
            "remaining": np.array([len(self.remaining_items)], np.int32),
        }
