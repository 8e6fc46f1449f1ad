"""The tables and the picture of docs/bounds.md. `results.py` calls these."""

import collections
import math

import gymnasium
import numpy as np

from gym_bincover import competitive_bounds
from gym_bincover.baselines import Quota
from gym_bincover.reporting.figures import COLORS, open_figure
from gym_bincover.utils.formatting import format_markdown_table, format_rounded_up

PREDICTIONS = {
    "Half 1s, half 9s": [0.5, 0, 0, 0, 0, 0, 0, 0, 0.5, 0],
    "Half 2s, half 8s": [0, 0.5, 0, 0, 0, 0, 0, 0.5, 0, 0],
    "Uniform": [0.1] * 10,
}
ROBUSTNESS = ("0", "0.3", "0.5", "0.6", "0.65", "25/36")
FEW_SIZES = {9: (2, 3), 12: (3, 4, 5, 7), 17: (2, 5, 7, 11), 30: (3, 7, 11, 17, 23)}


def _decimals(bounds, digits):
    scale = 10**digits
    ends = (math.floor(bounds.floor * scale), math.ceil(bounds.ceiling * scale))
    floor, ceiling = (f"{end / scale:.{digits}f}" for end in ends)
    return floor if bounds.floor == bounds.ceiling else f"{floor} to {ceiling}"


def tables():
    rows = []
    for k in (*range(3, 21), 50, 100):
        bounds = competitive_bounds(sizes=range(1, k + 1), threshold=k)
        ceiling = "the same" if bounds.floor == bounds.ceiling else str(bounds.ceiling)
        exact = [str(bounds.floor), ceiling] if k <= 20 else ["", ""]
        rows.append([str(k), *exact, _decimals(bounds, 4), format_rounded_up(bounds.additive)])
    yield (
        "up to k",
        format_markdown_table(["k", "Floor", "Ceiling", "As decimals", "Additive term"], rows),
    )
    rows = [
        [name, *(_decimals(competitive_bounds(prediction=p, robustness=r), 3) for r in ROBUSTNESS)]
        for name, p in PREDICTIONS.items()
    ]
    yield (
        "consistency",
        format_markdown_table(["Prediction", *(f"R = {r}" for r in ROBUSTNESS)], rows),
    )
    rows = [
        [f"{str(sizes)[1:-1]} / {T}", _decimals(competitive_bounds(sizes=sizes, threshold=T), 4)]
        for T, sizes in FEW_SIZES.items()
    ]
    yield "few sizes", format_markdown_table(["Sizes / threshold", "The best ratio"], rows)


def _bins_after(items):
    """Return the bins that quota makes, each as a list of items."""
    env, policy = gymnasium.make("gym_bincover/BinCover-v0", items=items), Quota()
    obs, _ = env.reset()
    policy.reset(env.unwrapped.problem, obs)
    bins, by_total = [], collections.defaultdict(list)
    for item in items:
        level = policy.act(obs)
        obs, *_ = env.step(level)
        if not level:
            bins.append([])
        chosen = by_total[level].pop() if level else bins[-1]
        chosen.append(item)
        by_total[sum(chosen)].append(chosen)
    return sorted(
        bins,
        key=lambda contents: (
            sum(contents) < 10,
            9 in contents,
            -contents.count(1),
            -sum(contents),
        ),
    )


def draw_the_rule(path):
    colours = {1: COLORS[0], 9: COLORS[4]}
    inputs = [("If the input stops after 60 ones", [1] * 60, 6)]
    inputs += [("If 60 nines follow", [1] * 60 + [9] * 60, 60)]
    with open_figure(path, 7.4, 3.8) as figure:
        for axes, (title, items, opt) in zip(figure.subplots(2, sharex=True), inputs, strict=True):
            bins = _bins_after(items)
            for index, contents in enumerate(bins):
                style = {"color": [colours[item] for item in contents], "ec": "white", "lw": 0.4}
                bottoms = np.cumsum([0, *contents[:-1]])
                axes.bar(
                    index,
                    contents,
                    bottom=bottoms,
                    alpha=1 if sum(contents) >= 10 else 0.5,
                    **style,
                )
            n_covered = sum(sum(contents) >= 10 for contents in bins)
            axes.axhline(10, color="black", lw=0.8, ls="--")
            axes.set_title(f"{title}: {n_covered} bins are covered, and OPT is {opt}", loc="left")
            axes.set(xticks=[], yticks=[0, 10, 18], ylabel="total")
        axes.set_xlabel("Each bar is a bin. Pale ones are open, and wait for a partner.")
