"""Check the two proofs in a file that `bincover bounds --out` wrote: python check_bounds.py FILE

It uses only the standard library, and exits with 1 if a proof is wrong. docs/bounds.md has the two
theorems, whose conditions this checks in exact arithmetic. Only the file's notes are not checked.
"""

import json
import re
import sys
from collections import Counter
from fractions import Fraction
from math import ceil

CLAIMS = "format floor ceiling additive robustness threshold sizes resolution prediction"
PROOFS = "prices own pools plans inputs"
OPTIONAL = {"resolution": None, "prices": None, "inputs": [], "notes": []}
INPUT = "parent size amount weight has_predicted_frequencies bin_values covering"


def require(condition, fault):
    if not condition:
        sys.exit(f"WRONG: {fault}")


def number(text):
    is_a_number = isinstance(text, str) and re.fullmatch(r"[0-9]+([/.][0-9]+)?", text)
    require(is_a_number, f"{text!r} is negative, or is no number written as text")
    return Fraction(text)


def without_repeats(pairs):
    require(len(found := dict(pairs)) == len(pairs), "an object has the same key twice")
    return found


def numbers(texts, allowed):
    """Read an object whose keys are sizes or levels."""
    found = without_repeats([(number(key), number(value)) for key, value in texts.items()])
    require(found.keys() <= allowed, f"{texts} has a size or a level that cannot be there")
    return Counter(found)


def with_keys(data, names):
    require(data.keys() == set(names.split()), f"an object has {list(data)}, and needs {names}")
    return data


def levels(sizes, T):
    """Every total below the threshold that these sizes reach."""
    reached = new = {Fraction(0)}
    while new := {at + size for at in new for size in sizes if at + size < T} - reached:
        reached = reached | new
    return reached


def cheapest(prices, T):
    """From each level, the least price of items that cover the bin."""
    cost = {}
    for at in sorted(levels(prices, T), reverse=True):
        cost[at] = min(price + cost.get(at + size, 0) for size, price in prices.items())
    return cost


def read_cover(texts, sizes, T):
    cover = numbers(texts, sizes)
    total = sum(size * count for size, count in cover.items())
    is_whole = all(n.denominator == 1 <= n for n in cover.values())
    require(is_whole and total - min(cover) < T <= total, f"{texts} is no minimal cover")
    return cover


def check_floor(proof, sizes, T, prediction):
    own, pools, plans = numbers(proof["own"], sizes), [], []
    for pool in (with_keys(entry, "gap quotas") for entry in proof["pools"]):
        pools.append((number(pool["gap"]), numbers(pool["quotas"], sizes)))
    for plan in (with_keys(entry, "cover quotas") for entry in proof["plans"]):
        cover = read_cover(plan["cover"], sizes, T)
        plans.append((cover, numbers(plan["quotas"], cover.keys())))
    streams = [own, *(quotas for _, quotas in pools + plans)]
    require(all(sum(q[s] for q in streams) == 1 for s in sizes), "quotas do not add up to 1")
    small = sorted((size for size in sizes if size <= T / 2), reverse=True)
    for gap, quotas in pools:
        fits = all(size in small or 0 < T - size <= gap for size in quotas)
        require(fits and 0 < gap < T / 2, f"a size does not belong in pool {gap}")
    rates = {size: Fraction(own[size], ceil(T / size)) for size in sizes}

    def count_unplanned_bins(items):  # F, without the planned covers
        bins = sum(rates[size] * count for size, count in items.items())
        for gap, q in pools:
            waiting = sum(q[s] * n for s, n in items.items() if s > T / 2)
            fillings = (Fraction(q[s] * n, ceil(gap / s)) for s, n in items.items() if s <= T / 2)
            bins += waiting and min(waiting, sum(fillings))
        return bins

    def every_cover_reaches(ratio, items, total, choices):
        if (
            count_unplanned_bins(items) + onward.get(total, 0) >= ratio
        ):  # F is at least this on any cover
            return True
        return total < T and all(
            every_cover_reaches(ratio, items + Counter([size]), total + size, choices[index:])
            for index, size in enumerate(choices)
        )

    onward, floor = cheapest(rates, T), number(proof["floor"])
    ratio = number(proof["robustness"]) if prediction else floor
    pooled = {size for _, quotas in pools for size in quotas if size > T / 2}
    rest = {size: rate for size, rate in rates.items() if size not in pooled}
    require(not rest or cheapest(rest, T)[0] >= ratio, "a cover of own bins is worth too little")
    for size in pooled:  # with another large item, and with small ones
        holds = own[size] >= ratio and every_cover_reaches(ratio, Counter([size]), size, small)
        require(holds, f"a cover with the size {size} is worth too little")
    if prediction:
        prices = {size: numbers(proof["prices"], sizes)[size] for size in prediction}
        require(cheapest(prices, T)[0] >= 1, "the prices do not bound the optimum")
        planned = sum(min(q[s] * prediction[s] / n for s, n in p.items()) for p, q in plans)
        opt = sum(prices[size] * share for size, share in prediction.items())
        holds = floor <= max(ratio, (count_unplanned_bins(prediction) + planned) / opt)
        require(holds, "the consistency is too high")

    def losses(quotas, members, total):  # of the groups, and how many can be unfinished
        counts = {size: ceil(total / size) for size in members if quotas[size]}
        rounded = Counter(m for size, m in counts.items() if quotas[size] < 1)
        groups = set(counts.values())
        return sum(Fraction(rounded[m] + m - 1, m) for m in groups), len(groups - {1})

    additive = losses(own, sizes, T)[0] + len(plans)
    for gap, quotas in pools:
        fillings, unfinished = losses(quotas, small, gap)
        additive += max(fillings, unfinished + sum(0 < quotas[size] < 1 for size in pooled))
    require(number(proof["additive"]) >= additive, "the additive term is too low")


def check_ceiling(proof, sizes, T, prediction):
    inputs = proof["inputs"]
    items, worth = {None: Counter()}, {at: Counter() for at in [None, *range(len(inputs))]}
    for at, node in enumerate(inputs):
        parent = with_keys(node, INPUT)["parent"]
        require(parent is None or type(parent) is int, f"input {at} has the parent {parent}")
        require(number(node["amount"]), f"input {at} adds no items")
        items[at] = items[parent] + numbers({node["size"]: node["amount"]}, sizes)
    max_covered = owed = measured = 0
    for at, node in reversed(list(enumerate(inputs))):
        size, weight, values = number(node["size"]), number(node["weight"]), worth[at]
        values.update(numbers(node["bin_values"], levels(items[at], T) - {0}), covered=weight)
        worth[node["parent"]].update(values)
        gains = (
            values[x + size if x + size < T else "covered"] - values[x]
            for x in levels(items[at], T)
        )
        max_covered += number(node["amount"]) * max(gains)
        covering = [with_keys(entry, "cover bins") for entry in node["covering"]]
        bins = [(read_cover(entry["cover"], sizes, T), number(entry["bins"])) for entry in covering]
        fits = all(sum(n * cover[s] for cover, n in bins) <= items[at][s] for s in sizes)
        require(fits, f"the covering of input {at} uses items that are not there")
        weighted_opt = weight * sum(count for _, count in bins)
        shares = {size: count / items[at].total() for size, count in items[at].items()}
        is_predicted = shares == prediction
        fault = f"input {at} is {'' if is_predicted else 'not '}the predicted one"
        require(node["has_predicted_frequencies"] is is_predicted, fault)
        if prediction and not is_predicted:
            owed += number(proof["robustness"]) * weighted_opt
        else:
            measured += weighted_opt
    ceiling = number(proof["ceiling"])  # 1 needs no proof
    holds = ceiling >= 1 or (measured and ceiling * measured >= max_covered - owed)
    require(holds, "the ceiling is too low")


def read_problem(proof):
    """Return the sizes, the threshold and the prediction, which is empty if there is none."""
    require(type(proof["format"]) is int and proof["format"] == 1, "this script reads format 1")
    with_keys(proof, f"{CLAIMS} {PROOFS} notes")
    require(all(type(proof[key]) is list for key in ("sizes", "pools", "plans")), "not a list")
    sizes, T = set(map(number, proof["sizes"])), number(proof["threshold"])
    require(len(sizes) == len(proof["sizes"]) and min(T, *sizes), "a size is repeated, or is 0")
    if proof["resolution"] is not None:
        is_rounded = not any(value % number(proof["resolution"]) for value in (T, *sizes))
        require(is_rounded, "the sizes and the threshold are not at the resolution")
    require(number(proof["floor"]) <= min(number(proof["ceiling"]), 1), "the floor is too high")
    if proof["prediction"] is None:
        unchecked = proof["robustness"] is not None or proof["prices"] is not None
        require(not unchecked, "it claims a robustness or prices, and has no prediction")
        return sizes, T, Counter()
    prediction = +numbers(proof["prediction"], sizes)
    require(prediction.total() == 1, "the prediction does not add up to 1")
    return sizes, T, prediction


def verdict(proof):
    problem = f"the sizes {', '.join(proof['sizes'])} and the threshold {proof['threshold']}"
    lines = [f"Both proofs hold, for {problem}."]
    floor = f"The file's rule covers at least {proof['floor']} x OPT - {proof['additive']} bins"
    ceiling = f"stays above {proof['ceiling']} x OPT in the long run"
    if proof["prediction"] is None:
        lines += [f"{floor} on every input.", f"No online policy {ceiling}."]
    else:
        shares = (f"{share} of size {size}" for size, share in proof["prediction"].items())
        bound = f"{proof['robustness']} x OPT"
        lines += [
            f"The prediction is {', '.join(shares)}.",
            f"{floor} where that is right, and {bound} less the same bins on every input.",
            f"No online policy that keeps {bound} on every input {ceiling} where it is right.",
        ]
    return "\n".join(
        [*lines, "This assumes a hidden length, no lookahead and no cap on open bins."]
    )


def main(path):
    faults = (OSError, ValueError, LookupError, TypeError, AttributeError, ArithmeticError)
    try:
        with open(path, encoding="utf-8") as file:
            proof = OPTIONAL | json.load(file, object_pairs_hook=without_repeats)
        problem = read_problem(proof)
        check_floor(proof, *problem)
        check_ceiling(proof, *problem)
    except (*faults, RecursionError) as error:
        require(False, f"{path} is no whole proof ({error!r})")
    print(verdict(proof))


if __name__ == "__main__":
    main(sys.argv[1]) if len(sys.argv) == 2 else sys.exit(__doc__)
