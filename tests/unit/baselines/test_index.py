"""The tables of the index policy."""

import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from strategies import problems, weights

from gym_bincover.baselines import index
from gym_bincover.core import get_level_table


@given(problems(), st.data())
def test_prospect_matches_definition(problem, data):
    counts, threshold = np.array(data.draw(weights(len(problem.sizes)))), problem.threshold
    probabilities, table = counts / counts.sum(), get_level_table(problem)

    @functools.cache
    def prospect(total):
        if total >= threshold:
            return 0.6 ** float((total - threshold) / table.unit)
        return probabilities @ [prospect(total + min(size, threshold)) for size in problem.sizes]

    rule = index.build_index_tables(table, probabilities, index.OvershootCost("prospect", 0.6))
    assert rule.indices == pytest.approx(list(map(prospect, problem.levels)))
    every = np.arange(table.n_levels)
    chosen = index.select_level(rule, np.minimum(every, 1), every, 0, 10**6)
    size = min(problem.sizes[0], threshold)
    gains = [prospect(level + size) / prospect(level) for level in problem.levels]
    assert gains[chosen] == pytest.approx(max(gains))
