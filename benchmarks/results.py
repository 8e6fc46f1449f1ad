"""Rewrite the tables and plots of the manual. Finished sweeps in runs/results are kept.

Usage: python benchmarks/results.py [PART...]
"""

import functools
import logging
import re
import sys
from pathlib import Path

import bounds_page
import numpy as np
import reference_runs
import tradeoff_scores
from distributed import Client, LocalCluster

from gym_bincover import Batched, evaluate, scorecard
from gym_bincover.reporting.figures import COLORS, MARKERS, open_figure
from gym_bincover.utils.formatting import format_markdown_table

DOCS = Path(__file__).parent.parent / "docs"
PAGES = [DOCS.parent / "README.md", *DOCS.glob("*.md")]
SIX = ["Uniform10", "Skewed10", "Narrow", "Uniform100", "Weibull", "Falkenauer"]
SEED = 0  # of every table in the manual; no model that is scored here trained on it
SHIELDED = {"agent, plain shield": "shield:policy=agent"}
WITH_HYBRID = {"agent, expert hybrid": "shield:policy=agent,expert=hybrid"}
CAPPED = [
    ("Bounded10", 4),
    ("Falkenauer", 8),
    ("Grader350", 4),
    ("Grader350", 8),
    ("Grader1000", 8),
]


def get_output_directory(name):
    return Path("runs", "results", re.sub(r"\W+", "-", name))


def label_policies(*names):
    return {name: name for name in names}


@functools.cache
def cluster():
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    options = {"threads_per_worker": 1, "scheduler_kwargs": {"dashboard": False}, **loopback}
    return Client(LocalCluster(n_workers=2, silence_logs=logging.ERROR, **options))


def run(name, policies, scenarios="BinCover", column=None, **arguments):
    """Return the results, each with the heading of its column."""
    arguments = {"seed": SEED} | arguments
    report = evaluate(
        policies, scenarios, out=get_output_directory(name), scheduler=cluster(), **arguments
    )
    return [
        result | {"column": column or result["scenario"]} for result in report.to_dict()["results"]
    ]


def grid(results, corner="Policy"):
    columns = list(dict.fromkeys(result["column"] for result in results))
    cells = {(result["policy"], result["column"]): f"{result['ratio']:.4f}" for result in results}
    policies = dict.fromkeys(result["policy"] for result in results)
    rows = [[policy, *(cells.get((policy, name), "") for name in columns)] for policy in policies]
    widest = max(result["ratio"] - result["ratio_ci"][0] for result in results)
    table = format_markdown_table([corner, *columns], rows)
    return f"{table}\nThe widest 95 % interval is ± {widest:.4f}.\n"


def card():
    policies = ["agent", "shield:policy=agent", "ss", "gc"]
    text = scorecard(policies, seed=SEED, out=get_output_directory("scorecard")).to_text()
    yield "scorecard", "```text\n" + "\n\n".join(text.split("\n\n")[:2]) + "\n```\n"


def _random_row(observations, masks):
    return (np.random.random(masks.shape) * masks).argmax(axis=1)  # noqa: NPY002


def _mean_and_range(means):
    text = f"{means.mean():.3f}"
    return f"{text} ({means.min():.3f} to {means.max():.3f})" if len(means) > 1 else text


def reference_scores():
    """The networks are scored in this process, since a batch of episodes takes them seconds."""
    load_runs = reference_runs.load_runs
    nine = reference_runs.CONFIG["tasks"]["nine"]["env"]["scenarios"]
    free = {
        "Dual Next Fit": "dnf",
        "A random row": Batched(_random_row, view="moves"),
        "first-move": "first-move",
    }
    policies = free | {name: load_runs("nine", name) for name in ("PPO", "MaskablePPO", "DQN")}
    policies["Row network"] = load_runs("nine", "rows")
    policies["Row network, default mixture"] = load_runs("mixture", "rows")
    policies |= {"index": "index", "Shipped agent": "agent"}
    report = evaluate(
        policies,
        [*nine, "Unseen"],
        prediction=None,
        seed=SEED,
        out=get_output_directory("reference"),
    )
    scores = {label: report.scores(label) for label in policies}
    seen, unseen = slice(len(nine)), slice(len(nine), None)
    rows = [
        [label, *(_mean_and_range(score[:, part].mean(axis=1)) for part in (seen, unseen))]
        for label, score in scores.items()
    ]
    yield "reference", format_markdown_table(["Policy", "The nine", "Unseen"], rows)

    def table(corner, columns):
        """Each column is a scenario's arguments, with the policies to score there."""
        cells = {}
        for heading, (arguments, entrants) in columns.items():
            report = evaluate(entrants, seed=SEED, **{"prediction": None} | arguments)
            for label in entrants:
                cells.setdefault(label, {})[heading] = _mean_and_range(report.scores(label)[:, 0])
        rows = [[label, *(own.get(name, "") for name in columns)] for label, own in cells.items()]
        return format_markdown_table([corner, *columns], rows)

    defaults = {
        name: ({"scenario": name}, free | {"PPO with every default": load_runs(name, "defaults")})
        for name in ("Uniform10", "Grader350")
    }
    yield "defaults", table("Policy", defaults)
    short = {"scenario": "RandomMix10", "n_items": 50, "episodes": 2000}
    models = {f"PPO, trained {name}": load_runs(name, "PPO") for name in ("unaided", "aided")}
    predicted = {
        "No prediction": (short, free | models),
        "Exact prediction": (short | {"prediction": "exact"}, free | models),
    }
    yield "predicted", table("Policy", predicted)
    stock = {name: load_runs("levels", name) for name in ("PPO", "DQN")}
    hard = {"Uniform10": ({"scenario": "Uniform10"}, {"Dual Next Fit": "dnf"} | stock)}
    yield "levels", table("Policy", hard)


def levels_view():
    rows = []
    for task, description in (
        ("flat", '`MlpPolicy`, `observation="flat"`'),
        ("dict", "`MultiInputPolicy`"),
    ):
        report = evaluate(
            {task: reference_runs.load_runs(task, "PPO")}, "Uniform10", prediction=None, seed=SEED
        )
        rows.append([description, _mean_and_range(report.scores(task)[:, 0])])
    lines = ["| PPO with the shaped reward | Uniform10 |", "| --- | --- |"]
    yield (
        "shaped levels",
        "".join(f"{line}\n" for line in lines + [f"| {a} | {b} |" for a, b in rows]),
    )


def independent_draws():
    policies = label_policies(
        "dnf", "popc:sample_size=100", "harmonic", "ss", "index", "resolve", "agent"
    )
    yield "unaided", grid(run("unaided", policies | SHIELDED, SIX, prediction=None))
    # The folder holds every episode, so this only reads them.
    report = evaluate(
        policies | SHIELDED, SIX, prediction=None, seed=SEED, out=get_output_directory("unaided")
    )
    report.plot(DOCS / "images" / "unaided.png")
    experts = WITH_HYBRID | {"agent, expert gc": "shield:policy=agent,expert=gc"}
    aided = run("aided", label_policies("gc", "hybrid", "agent") | experts, SIX, prediction="exact")
    slow = run(
        "aided resolve", {"resolve, 20 episodes": "resolve"}, SIX, prediction="exact", episodes=20
    )
    yield "aided", grid([*slow, *aided])


def build_bounded_space_table():
    found = []
    for name, cap in CAPPED:
        policies = label_policies("dnf", "index", "agent", "beam")
        policies |= {"agent, expert index": "shield:policy=agent,expert=index"}
        policies |= label_policies("online-optimal") if name == "Bounded10" else {}
        arguments = {"max_open_bins": cap, "prediction": "distribution", "column": f"{name}, {cap}"}
        found += run(f"capped {name} {cap}", policies, name, **arguments)
        for depth in (2, 10):
            seeing = {f"beam, lookahead {depth}": "beam"}
            found += run(f"ahead {name} {cap} {depth}", seeing, name, lookahead=depth, **arguments)
    yield "capped", grid(found)


def draw_giveaway():
    """Its points are those of the command in docs/packing-line.md."""
    depths = [0, 1, 2, 3, 5, 10]
    log = {"scenarios": "examples/weights.csv", "threshold": 500, "order": "shuffled"}
    log |= {"prediction": "exact", "horizon_known": True}
    with open_figure(DOCS / "images" / "giveaway.png", 7, 4) as figure:
        axes = figure.subplots()
        for cap, colour, marker in zip((2, 3, 4, 8), COLORS, MARKERS, strict=False):
            found = [
                run(
                    f"giveaway {cap} {depth}",
                    "beam",
                    max_open_bins=cap,
                    lookahead=depth,
                    episodes=100,
                    **log,
                )
                for depth in depths
            ]
            giveaways = [100 * result["giveaway"] for (result,) in found]
            axes.plot(depths, giveaways, marker=marker, color=colour, label=f"{cap} gates")
        axes.set(xlabel="lookahead: weights known before the gates", xticks=depths)
        axes.set(ylabel="giveaway, % of the pack weight", ylim=(0, None))
        axes.set_title("beam on examples/weights.csv, packs of 500 g", loc="left")
        axes.grid()
        axes.legend()


def bounds():
    bounds_page.draw_the_rule(DOCS / "images" / "quota.png")
    yield from bounds_page.tables()


def tasks():
    tradeoff_scores.draw(DOCS / "images" / "task.png")
    yield from tradeoff_scores.tables()


PARTS = (
    reference_scores,
    levels_view,
    independent_draws,
    build_bounded_space_table,
    card,
    bounds,
    tasks,
)


def main(names):
    if not names:
        draw_giveaway()
    for part in (section for section in PARTS if section.__name__ in names or not names):
        for name, text in part():
            block = rf"(<!-- {name} -->\n).*?(\n<!-- end -->)"
            pages = {path: path.read_text() for path in PAGES}
            ((path, page),) = (entry for entry in pages.items() if f"<!-- {name} -->" in entry[1])
            page = re.sub(
                block, lambda m, text=text: f"{m[1]}\n{text}{m[2]}", page, flags=re.DOTALL
            )
            path.write_text(page)


if __name__ == "__main__":
    main(sys.argv[1:])
