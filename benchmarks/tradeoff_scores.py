"""Train and score the reference rows of docs/benchmark.md. What runs/tasks holds is kept.

Usage: python benchmarks/tradeoff_scores.py [TASK...]. `make tasks` also rewrites the pages.
"""

import functools
import runpy
import sys
from pathlib import Path

import numpy as np
import torch

from gym_bincover import Adversary, Batched, Frontier, Model, tradeoff
from gym_bincover.adversarial import frontier_plot
from gym_bincover.adversarial.frontier_table import format_scores, group_runs_by_label
from gym_bincover.scenarios import build_task
from gym_bincover.scenarios.presets import ADVERSARIAL_SCENARIOS
from gym_bincover.utils import atomic
from gym_bincover.utils.formatting import format_markdown_table

# The example has the settings of stock PPO.
EXAMPLE = runpy.run_path(str(Path(__file__).parent.parent / "examples" / "learn_the_tradeoff.py"))
OUTPUT_DIRECTORY = Path("runs", "tasks")
SEEDS = (1_000_000, 2_000_000, 3_000_000)
TRUSTING = "quota:robustness=0.5"
ROBUST, SHIELDED = "robust-agent", "agent in quota's shield"
ALONE, AGAINST = "PPO", "PPO with the adversary"
LEARNED = (ALONE, AGAINST, ROBUST)


def has_a_prediction(task):
    return ADVERSARIAL_SCENARIOS[task].prediction != "none"


def make_stochastic(policy):
    """Sample PPO's actions as `Model` does, but without SB3's `predict`, which is far slower."""

    def choose(observations, masks):
        with torch.inference_mode():
            hidden = policy.mlp_extractor.forward_actor(torch.from_numpy(observations))
            logits = policy.action_net(hidden).numpy()
        noise = np.random.default_rng().standard_exponential(logits.shape, np.float32)
        return (logits - np.log(noise + 1e-30)).argmax(axis=1)

    return Batched(choose, observation="shares")


def stock_ppo(task, label):
    models = []
    for seed in SEEDS:
        path = OUTPUT_DIRECTORY / task / f"{label} {seed}.zip"
        if not path.exists():
            adversary = Adversary(task) if label == AGAINST else None
            model = EXAMPLE["train"](task, EXAMPLE["STEPS"], seed, adversary)
            with atomic.open_for_writing(path) as file:
                model.save(file)
        models.append(make_stochastic(Model(path).network))
    return models


def entrants(task):
    """Return what makes each row's policy, beside the reference rows of `tradeoff`."""
    expert = TRUSTING if has_a_prediction(task) else "quota"
    makers = {label: functools.partial(stock_ppo, task, label) for label in (AGAINST, ALONE)}
    makers[SHIELDED] = lambda: f"shield:policy=agent,expert=({expert})"
    return makers | {ROBUST: lambda: ROBUST}


@functools.cache
def compute_frontier(task):
    atomic.make_directory(OUTPUT_DIRECTORY / task)
    for label, make in entrants(task).items():
        if not (OUTPUT_DIRECTORY / task / label / "scores.json").exists():
            tradeoff({label: make()}, task).save(OUTPUT_DIRECTORY / task / label)
    return Frontier.load(*(OUTPUT_DIRECTORY / task / label for label in entrants(task)))


def _shortfalls(task, label):
    frontier = compute_frontier(task)
    return (
        frontier.shortfall(label).tolist()
        if label in group_runs_by_label(frontier.to_dict())
        else []
    )


def tables():
    rows = [
        [label, "learned" if label in LEARNED else "open"]
        + [
            format_scores(own) if (own := _shortfalls(task, label)) else ""
            for task in ADVERSARIAL_SCENARIOS
        ]
        for label in ("dnf", "hybrid", *LEARNED, SHIELDED, "quota", TRUSTING)
    ]
    yield "shortfalls", format_markdown_table(["Policy", "Division", *ADVERSARIAL_SCENARIOS], rows)

    rows = []
    for task in ADVERSARIAL_SCENARIOS:
        labels = ("dnf", "hybrid", AGAINST, ROBUST, TRUSTING if has_a_prediction(task) else "quota")
        runs = (_shortfalls(task, label) for label in labels)
        rows.append([task, *(f"{np.median(values):.3f}" if values else "" for values in runs)])
    header = ["Shortfall on", "Dual Next Fit", "Hybrid", AGAINST, ROBUST, "Quota rule"]
    yield "headline", format_markdown_table(header, rows)


def draw(path):
    task = "HostilePair10"
    runs, setting = group_runs_by_label(compute_frontier(task).to_dict()), build_task(task)
    names = {"dnf": "Dual Next Fit", "hybrid": "Hybrid", AGAINST: AGAINST, ROBUST: ROBUST}
    plotted_runs = {
        name: [run | {"policy": name} for run in runs[label]] for label, name in names.items()
    }
    bounds = frontier_plot.compute_bound_curves(setting.table, [setting.fixed_prediction], False)
    frontier_plot.plot_frontier(
        f"{task}: up and to the right is better", plotted_runs, bounds, True, path
    )


if __name__ == "__main__":
    torch.set_num_threads(1)  # the networks are too small to gain from more
    for name in sys.argv[1:] or ADVERSARIAL_SCENARIOS:
        print(compute_frontier(name))
