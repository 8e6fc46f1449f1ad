"""The moves view as docs/moves-view.md defines it: a slow reference on a list of bins."""

import math
from fractions import Fraction


def estimate_probabilities(problem, obs):
    k, seen, item = len(problem.sizes), obs["seen"].tolist(), int(obs["item"])
    counts = seen
    if "prediction" in obs:
        prediction, n = obs["prediction"].tolist(), sum(seen)
        length = n + int(obs["remaining"][0]) if "remaining" in obs else None
        remaining = length and [
            p * length - seen[i] - (i == item) for i, p in enumerate(prediction)
        ]
        if remaining and all(
            abs(value - round(value)) < 1e-6 and round(value) >= 0 for value in remaining
        ):
            counts = [round(value) for value in remaining]
        else:
            below = [[i for i in range(k) if problem.sizes[i] <= size] for size in problem.sizes]
            distance = max(
                abs(sum(seen[i] - n * prediction[i] for i in subset)) for subset in below
            )
            trust = min(max((1.8 - distance / math.sqrt(max(n, 1))) / 0.6, 0), 1)
            counts = [count + 300 * trust * p for count, p in zip(seen, prediction, strict=True)]
    return [(count + 4 / k) / (sum(counts) + 4) for count in counts]


def squash(value):
    return 2 * value / (1 + value)


def compute_moves(problem, obs, max_open_bins, epsilon=0):
    """Return every allowed move, from the fullest bin, as (level, score, columns but the fifth).

    Where a gap is a multiple of the mean size, the sign of `epsilon` selects the four item counts.
    """
    small = [Fraction(size) for size in problem.sizes if size < problem.threshold]
    scale = math.lcm(*(size.denominator for size in small))
    unit = Fraction(math.gcd(*(int(size * scale) for size in small)), scale)
    capacity = math.ceil(problem.threshold / unit)
    sizes = [min(math.ceil(size / unit), capacity) for size in problem.sizes]
    gaps = [capacity - int(level / unit) for level in problem.levels]
    bins = [gap for gap, count in zip(gaps, obs["open_bins"], strict=True) for _ in range(count)]
    pairs = list(zip(sizes, estimate_probabilities(problem, obs), strict=True))
    item = sizes[obs["item"]]

    mean = sum(size * probability for size, probability in pairs)
    deviation = math.sqrt(sum((size - mean) ** 2 * probability for size, probability in pairs))
    base_tolerance = 0.03 * mean + 0.3
    remaining = int(obs["remaining"][0]) if "remaining" in obs else 5 + int(obs["seen"].sum()) // 10
    volume = (remaining - 1) * mean + 0.5

    def compute_far_fit(tolerance):
        return 1 / (mean * (1 - math.exp(-1 / tolerance)))

    def compute_next_item_fit(candidate_gaps, tolerance=base_tolerance):
        def compute_fit(size):
            return max(
                (math.exp((g - size) / tolerance) for g in candidate_gaps if g <= size), default=0
            )

        return sum(probability * compute_fit(size) for size, probability in pairs)

    def compute_log_fit(gap, tolerance=base_tolerance):
        total = compute_next_item_fit([gap], tolerance) / compute_far_fit(tolerance) + 0.005
        target = gap + max(tolerance - 0.5, 0)
        n_items = math.floor(target / mean + epsilon)
        for j in range(max(n_items - 1, 2), n_items + 3):
            spread = min(math.sqrt(j * deviation**2 + tolerance**2), 0.75 * mean)
            density = math.exp(-(((target - j * mean) / spread) ** 2) / 2)
            total += mean * density / (spread * math.sqrt(2 * math.pi))
        return math.log(total)

    def compute_crowding(gap):
        return sum(max(1 - abs(other - gap) / (0.04 * mean + 0.5), 0) for other in bins)

    def compute_marginal_fit(gap, others):
        return (
            compute_next_item_fit([gap, *others]) - compute_next_item_fit(others)
        ) / compute_far_fit(base_tolerance)

    def compute_demand(subset):
        return sum(max(gap, mean) for gap in subset) / volume

    state = [
        item / mean - 1,
        math.log(1 + len(bins)) / 2,
        len(bins) / max_open_bins if max_open_bins else 0,
        2 / math.sqrt(max_open_bins) if max_open_bins else 0,
        math.log(min(remaining, 1000) / 1000) / 2,
        squash(compute_demand(bins)),
        2 * mean / capacity,
        2 * deviation / mean,
        4 * compute_far_fit(base_tolerance),
    ]
    moves = []
    for level in reversed(range(len(gaps))):
        if not obs["action_mask"][level]:
            continue
        gap, next_gap, others = gaps[level], gaps[level] - item, list(bins)
        if level:
            others.remove(gap)
        crowding_before = math.log(compute_crowding(gap)) if level else 0
        features = [
            squash(gap / mean),
            crowding_before,
            compute_log_fit(gap) / 2,
            level and compute_marginal_fit(gap, others),
        ]
        if next_gap > 0:
            overshoot, demand = (
                0,
                compute_demand([next_gap, *(other for other in bins if other < gap)]),
            )
            crowding_after = math.log(1 + compute_crowding(next_gap))
            next_features = [
                squash(next_gap / mean),
                crowding_after,
                compute_log_fit(next_gap) / 2,
                compute_marginal_fit(next_gap, others),
            ]
            value, loose = (
                compute_log_fit(next_gap) - 0.9 * crowding_after,
                compute_log_fit(next_gap, 4 * base_tolerance),
            )
        else:
            overshoot, demand, next_features = -next_gap / base_tolerance, 0, [0] * 4
            value = -math.log(compute_far_fit(base_tolerance)) - 5 * math.log(1 + overshoot / 5)
            loose = -math.log(compute_far_fit(4 * base_tolerance)) - overshoot / 4
        score = value - compute_log_fit(gap) + 0.9 * crowding_before
        if demand > 1:
            score = -1e6 - len({other for other in bins if other < gap})
        columns = [1, level == 0, next_gap <= 0, math.log(1 + overshoot)]
        columns += [
            feature for pair in zip(features, next_features, strict=True) for feature in pair
        ]
        columns += [loose - compute_log_fit(gap, 4 * base_tolerance), squash(demand), *state]
        moves.append((level, score, [min(max(value, -4), 4) for value in columns]))
    return moves
