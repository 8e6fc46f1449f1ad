"""Strategies and policies for the tests of the expert shield."""

from fractions import Fraction

from hypothesis import strategies as st

RATIOS = st.sampled_from([1, 1, Fraction(9, 10), Fraction(1, 3)])
SLACKS = st.sampled_from([0, 0, Fraction(1, 2), 2])
MAX_OPEN_BINS = st.none() | st.integers(1, 4)


def make_hash_policy(salt):
    """Any action, masked or not, that depends on the observation alone."""

    def act(obs):
        key = (salt, int(obs["item"]), *obs["open_bins"].tolist(), *obs["seen"].tolist())
        return hash(key) % len(obs["open_bins"])

    return act
