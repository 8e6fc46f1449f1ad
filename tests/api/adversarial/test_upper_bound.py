"""No online policy scores above the upper bound, even if it recognizes the suite or the batch."""

import numpy as np
import pytest

from gym_bincover import Batched, tradeoff

pytestmark = pytest.mark.slow


def make_reserving_policy(get_n_reserved):
    """Open a bin for each of the first items of size 1, to pair with a 9. Then use the fullest."""

    def select_actions(obs, masks):
        seen, item = obs["seen"], obs["item"]
        is_reserved = (
            (item == 0) & (seen.sum(axis=1) == seen[:, 0]) & (seen[:, 0] < get_n_reserved(masks))
        )
        fullest = 9 - masks[:, ::-1].argmax(axis=1)
        return np.where(is_reserved, 0, np.where((item == 8) & masks[:, 1], 1, fullest))

    return Batched(select_actions)


def is_within_upper_bound(frontier, label):
    """With the hard pair predicted, that is consistency ≤ 1 − 0.4 · robustness."""
    ((consistency, robustness),) = frontier.scores(label)
    return consistency <= 1 - 0.4 * robustness + 0.01 and robustness <= 25 / 36 + 0.01


def test_counting_items_does_not_exceed_upper_bound():
    policy = {"counts": make_reserving_policy(lambda masks: 300)}
    assert is_within_upper_bound(tradeoff(policy, "HostilePair10", search_steps=0), "counts")


@pytest.mark.parametrize("max_batch_size", [40, 100])
def test_reading_batch_size_does_not_exceed_upper_bound(max_batch_size):
    policy = {"reads": make_reserving_policy(lambda masks: 10**9 * (len(masks) <= max_batch_size))}
    assert is_within_upper_bound(tradeoff(policy, "HostilePair10", search_steps=0), "reads")
