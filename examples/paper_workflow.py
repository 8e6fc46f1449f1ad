"""From your own problem to a paper's LaTeX table and trade-off figure.

Usage: python examples/paper_workflow.py [STEPS [OUTPUT_DIRECTORY]]
"""

import sys
from pathlib import Path

import numpy as np

from gym_bincover import Router, Scenario, agents, evaluate, tradeoff

PARCELS = Scenario(
    "Parcels",
    sizes=[3, 5, 8, 11, 14],
    threshold=20,
    probabilities=[0.3, 0.25, 0.2, 0.15, 0.1],
    prediction="distribution",
    horizon_known=False,
)


class AdaptiveHybrid(Router):
    """Use Group Covering while the items so far match the prediction, and else Dual Next Fit."""

    def __init__(self, max_error):
        super().__init__(["dnf", "gc"])
        self.max_error = max_error

    def make_state(self, problem, obs):
        return self.max_error

    @staticmethod
    def select_policy(max_error, obs, rng):
        error = np.abs(obs.seen / max(obs.seen.sum(), 1) - obs.prediction).sum()
        return 1 if error < max_error else 0


if __name__ == "__main__":
    steps = int(sys.argv[1]) if len(sys.argv) > 1 else 500_000
    output_directory = Path(sys.argv[2] if len(sys.argv) > 2 else "paper")
    output_directory.mkdir(parents=True, exist_ok=True)

    run_directory = output_directory / "agent"
    agent = agents.train(PARCELS, run_directory, steps=steps, resume=run_directory.exists())
    adaptive = {f"adaptive {error}": AdaptiveHybrid(error) for error in (0.1, 0.4, 1.0)}
    policies = {name: name for name in ("dnf", "gc", "hybrid", "popc")}
    policies |= adaptive | {"trained": agent}

    report = evaluate(policies, PARCELS)  # the mean ratio on random items
    report.save(output_directory / "report.json")
    (output_directory / "table.tex").write_text(report.to_text("latex"))

    # The worst ratios on a fixed suite. For published scores omit search_steps=0: it takes minutes.
    frontier = tradeoff(policies, PARCELS, search_steps=0)
    frontier.plot(output_directory / "tradeoff.pdf", curves={"adaptive": list(adaptive)})
    print(report, frontier, sep="\n\n")
