"""The quota rule matches its description, and meets its guarantees."""

import itertools
import math
from collections import Counter, defaultdict
from fractions import Fraction as F

import numpy as np
import pytest
from helpers import with_examples
from hypothesis import given
from hypothesis import strategies as st
from strategies import instances, weights

from gym_bincover import Problem, optimum
from gym_bincover.baselines.quota.streams import build_streams, place_items
from gym_bincover.core import get_level_table
from gym_bincover.solvers.competitive import lower_bounds


def run_reference_rule(quotas, items, chosen):
    """The manual's rule, with every bin as a list. Returns the bin's total before each item.

    Where the manual allows any waiting bin, it takes one with the total in `chosen`, if it can.
    """

    def take(choices, expected_total):
        return choices.pop(
            next((index for index, entry in enumerate(choices) if sum(entry) == expected_total), 0)
        )

    T, weight = quotas.table.capacity, quotas.table.weights
    streams = [
        ("own", None, quotas.dedicated),
        *(("pool", *entry) for entry in quotas.pools.items()),
    ]
    streams += [("plan", *entry) for entry in quotas.plans.items()]
    received, bins, waiting, before = Counter(), defaultdict(list), defaultdict(list), []
    for size, expected_total in zip(items, chosen, strict=True):
        w, size_streams = weight[size], [entry for entry in streams if size in entry[2]]
        kind, key, _ = min(
            size_streams, key=lambda entry: (received[size, *entry[:2]] + 1) / entry[2][size]
        )
        if kind == "own":
            name = (None, math.ceil(F(T, w)))
        elif kind == "plan":
            name = (key, received[size, kind, key] // dict(key)[size])
        elif 2 * w <= T:
            name = (key, math.ceil(F(key, w)))
            if not bins[name] and waiting[key, "large"]:
                bins[name] = take(waiting[key, "large"], expected_total)
        else:
            name = "large"
            small = (weight[entry] for entry in quotas.pools[key] if 2 * weight[entry] <= T)
            groups = ((key, math.ceil(F(key, entry))) for entry in small)
            unmatched = [n for n in groups if bins[n] and 2 * max(bins[n]) <= T]
            if waiting[key, "filling"]:
                bins[name] = take(waiting[key, "filling"], expected_total)
            elif unmatched:
                name = unmatched[0]
        received[size, kind, key] += 1
        before.append(sum(bins[name]))
        bins[name].append(w)
        if sum(bins[name]) >= T:
            del bins[name]
        elif name == "large":
            waiting[key, "large"].append(bins.pop(name))
        elif kind == "pool" and len(bins[name]) == name[1] and 2 * max(bins[name]) <= T:
            waiting[key, "filling"].append(bins.pop(name))
    return before


def count_covered_prefixes(quotas, items):
    """The bins covered after each item. Every action must name a bin that is there."""
    actions, table = np.empty(len(items), np.int32), quotas.table
    place_items(build_streams(quotas), np.array(items, np.int32), actions)
    open_bins, counts = Counter(), [0]
    for item, level in zip(items, actions.tolist(), strict=True):
        assert not level or open_bins[level] > 0
        open_bins[level] -= 1
        open_bins[new_level := int(table.next_level[item, level])] += 1
        counts.append(counts[-1] + (not new_level))
    return counts[1:]


def draw_rule(problem, data):
    table = get_level_table(problem)
    if data.draw(st.booleans()):
        return lower_bounds.find_robust_rule(table)
    frequencies = np.array(data.draw(weights(table.n_sizes)))
    robustness = lower_bounds.find_robust_rule(table).robustness * data.draw(
        st.sampled_from([0, F(3, 4), 1])
    )
    return lower_bounds.find_consistent_rule(
        table, lower_bounds.to_exact_frequencies(frequencies / frequencies.sum()), robustness
    )


@with_examples(200)
@given(instances(max_items=400, largest=20, max_sizes=8), st.data())
def test_kernel_matches_reference_and_meets_guarantee(instance, data):
    problem, sizes = instance
    rule, items = draw_rule(problem, data), list(map(problem.sizes.index, sizes))
    table, actual = get_level_table(problem), count_covered_prefixes(rule.quotas, items)[-1]
    place_items(
        build_streams(rule.quotas), np.array(items, np.int32), actions := np.zeros(len(items), "i4")
    )
    totals = table.totals[actions].tolist()
    assert run_reference_rule(rule.quotas, items, totals) == totals
    guaranteed = rule.quotas.compute_guaranteed_bins(Counter(items))
    assert actual >= guaranteed - rule.additive
    assert guaranteed >= rule.robustness * optimum(problem, problem.count(sizes)).covered


@pytest.mark.parametrize(
    ("sizes", "threshold", "length"), [([1, 2], 3, 13), ([1, 2, 3], 4, 8), ([1, 4], 5, 13)]
)
def test_no_short_motif_violates_guarantee(sizes, threshold, length):
    """Each short sequence is repeated, so that the additive term cannot hide a loss."""
    problem = Problem(sizes, threshold)
    rule = lower_bounds.find_robust_rule(get_level_table(problem))
    minimum = math.inf
    for motif in itertools.product(range(len(sizes)), repeat=length - 3):
        for items in (list(motif) * 12, np.repeat(motif, 12).tolist()):
            opt = optimum(problem, np.bincount(items, minlength=len(sizes))).covered
            minimum = min(
                minimum, count_covered_prefixes(rule.quotas, items)[-1] - rule.robustness * opt
            )
    assert -rule.additive <= minimum <= 0
