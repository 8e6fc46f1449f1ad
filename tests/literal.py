"""Slow reference implementations on lists of bins: the paper's pseudo-code, and brute force."""

import functools
import itertools
import math
from collections import Counter
from fractions import Fraction

from gym_bincover import optimum


def brute_optimum(sizes, threshold, counts):
    """Try every order of the items, filling one bin at a time."""

    @functools.cache
    def solve(remaining, level):
        options = [0]
        for i, size in enumerate(sizes):
            if remaining[i]:
                updated = (*remaining[:i], remaining[i] - 1, *remaining[i + 1 :])
                covers = level + size >= threshold
                options.append(1 + solve(updated, 0) if covers else solve(updated, level + size))
        return max(options)

    return solve(tuple(counts), 0)


def brute_online(sizes, threshold, probabilities, n_items, max_open_bins=None):
    """Return the optimal expected score over all action sequences, without pruning."""

    @functools.cache
    def solve(bins, remaining):
        if not remaining:
            return 0
        total = 0
        for size, probability in zip(sizes, probabilities, strict=True):
            options = []
            for index, level in enumerate(bins if len(bins) == max_open_bins else (*bins, 0)):
                others = bins[:index] + bins[index + 1 :]
                if level + size >= threshold:
                    options.append(1 + solve(others, remaining - 1))
                else:
                    options.append(solve(tuple(sorted((*others, level + size))), remaining - 1))
            total += probability * max(options)
        return total

    return solve((), n_items)


def bin_types(sizes, threshold):
    types = []
    for length in itertools.count():
        prefixes = [p for p in itertools.product(sizes, repeat=length) if sum(p) < threshold]
        if not prefixes:
            return types
        types += [(*prefix, size) for prefix in prefixes for size in sizes]


class NextFit:
    """`place` returns the level of the chosen bin before the item."""

    def __init__(self, threshold):
        self.threshold, self.bins = threshold, [[]]

    def place(self, item):
        level = sum(self.bins[-1])
        self.bins[-1].append(item)
        if level + item >= self.threshold:
            self.bins.append([])
        return level


class GroupCovering:
    """Algorithm 1, scanning groups that are real copies of the placeholders."""

    def __init__(self, problem, frequencies, m):
        self.sizes = problem.sizes
        self.profile = [math.floor(f * m) for f in frequencies]
        patterns = optimum(problem, self.profile).patterns
        used = [sum(p[i] * count for p, count in patterns) for i in range(len(self.sizes))]
        self.patterns = [*patterns, ([n - u for n, u in zip(self.profile, used, strict=True)], 1)]
        self.groups, self.extra = [self.create_group()], NextFit(problem.threshold)

    def create_group(self):
        return [
            {
                "pattern": pattern,
                "placeholders": Counter(dict(zip(self.sizes, counts, strict=True))),
                "items": [],
            }
            for pattern, (counts, count) in enumerate(self.patterns)
            for _ in range(count)
        ]

    def place(self, item):
        for group in self.groups:
            if any(bin_["placeholders"][item] for bin_ in group):
                return self.fill_placeholder(group, item)
        if self.profile[self.sizes.index(item)]:
            self.groups.append(self.create_group())
            return self.fill_placeholder(self.groups[-1], item)
        return self.extra.place(item)

    def fill_placeholder(self, group, item):
        started = Counter(bin_["pattern"] for bin_ in group if bin_["items"])

        def get_priority(bin_):
            if bin_["items"]:
                return 0, -sum(bin_["items"])
            pattern = bin_["pattern"]
            return 1, (started[pattern] + Fraction(1, 2)) / self.patterns[pattern][1]

        selected = min((bin_ for bin_ in group if bin_["placeholders"][item]), key=get_priority)
        selected["placeholders"][item] -= 1
        selected["items"].append(item)
        return sum(selected["items"]) - item


class Hybrid:
    """Algorithm 2."""

    def __init__(self, trust, fallback, trusted):
        self.kappa, self.ell = trust.numerator, trust.denominator
        self.fallback, self.trusted, self.counts = fallback, trusted, Counter()

    def place(self, item):
        j = self.counts[item] % self.ell
        self.counts[item] += 1
        return (self.fallback if j <= self.ell - self.kappa - 1 else self.trusted).place(item)


class POPC:
    """Algorithm 4."""

    def __init__(self, problem, phi, m):
        self.problem, self.phi, self.m = problem, phi, m
        self.sample, self.sampler, self.planner = [], NextFit(problem.threshold), None

    def place(self, item):
        if len(self.sample) < self.phi:
            self.sample.append(item)
            return self.sampler.place(item)
        if self.planner is None:
            seen = [Fraction(self.sample.count(size), self.phi) for size in self.problem.sizes]
            self.planner = GroupCovering(self.problem, seen, self.m)
        return self.planner.place(item)


def splitting(items, ell):
    """Algorithm 3."""
    subsequences, excess, counts = [[] for _ in range(ell)], [], Counter()
    for item in items:
        subsequences[counts[item] % ell].append(item)
        counts[item] += 1
    for size, count in counts.items():
        for subsequence in subsequences[: count % ell]:
            excess.append(subsequence.pop(len(subsequence) - 1 - subsequence[::-1].index(size)))
    return subsequences, excess


class RuledBins:
    """`max_open_bins` and the shield, on a plain list of the open bins' totals."""

    def __init__(self, threshold, max_open_bins, shield, slack):
        self.threshold, self.cap, self.shield, self.slack = threshold, max_open_bins, shield, slack
        self.bins, self.covered, self.volume, self.packed, self.peak = [], 0, 0, 0, 0

    def after(self, total, item):
        bins = list(self.bins)
        if total:
            bins.remove(total)
        covers = total + item >= self.threshold
        return bins + [total + item] * (not covers), self.covered + covers

    def margin(self, bins, covered, volume):
        bin_value = self.threshold / self.shield
        return self.slack - (volume - bin_value * covered - max(bins, default=0)) / bin_value

    def shield_allows(self, total, item):
        volume = self.volume + min(item, self.threshold)
        return self.shield is None or self.margin(*self.after(total, item), volume) >= 0

    def get_allowed_totals(self, item):
        totals = {*self.bins, *[0] * (len(self.bins) != self.cap)}
        return {total for total in totals if self.shield_allows(total, item)}

    def place(self, level, item):
        """Apply the action for `level`. Return whether a bin was covered."""
        total = max((total for total in self.bins if total <= level), default=0)
        if not total and len(self.bins) == self.cap:
            total = min(self.bins)
        if not self.shield_allows(total, item):
            total = max(self.bins, default=0)
        self.bins, self.covered = self.after(total, item)
        self.volume += min(item, self.threshold)
        self.peak = max(self.peak, len(self.bins))
        self.packed += (total + item) * (total + item >= self.threshold)
        return total + item >= self.threshold


def deficit(policy_bins, expert_bins):
    """Count the expert's bins that a maximum matching pairs with no bin at least as full."""
    free, unmatched = sorted(policy_bins), 0
    for total in sorted(expert_bins, reverse=True):
        if free and free[-1] >= total:
            free.pop()
        else:
            unmatched += 1
    return unmatched


def after(bins, covered, total, size, threshold):
    """Put an item into the bin that holds `total`, or into a new one for 0."""
    updated = list(bins)
    if total:
        updated.remove(total)
    covers = total + size >= threshold
    return tuple(sorted(updated + [total + size] * (not covers))), covered + covers


def safe_totals(policy_state, expert_state, size, threshold, max_open_bins, ratio, slack):
    """Return the safe totals. A state is (open bins, covered), and the expert has moved."""
    safe = set()
    for total in {*policy_state[0], *[0] * (len(policy_state[0]) != max_open_bins)}:
        bins, covered = after(*policy_state, total, size, threshold)
        if covered + slack >= ratio * (expert_state[1] + deficit(bins, expert_state[0])):
            safe.add(total)
    return safe


def brute_capped(items, threshold, max_open_bins):
    """Return the maximum number of bins that `items` cover in order, under `max_open_bins`."""
    states = {((), 0)}
    for size in items:
        states = {
            after(bins, covered, total, size, threshold)
            for bins, covered in states
            for total in {*bins, *[0] * (len(bins) < max_open_bins)}
        }
    return max(covered for _, covered in states)
