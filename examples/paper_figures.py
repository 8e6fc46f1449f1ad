"""Draw the paper's two plots. Usage: python examples/paper_figures.py [OUTPUT_DIRECTORY] [WORKERS]

error.png has the mean ratio against the prediction's error. frontier.png has consistency against
robustness, with Hybrid at each trust.
"""

import sys
from pathlib import Path

from gym_bincover import evaluate, tradeoff

K = 10  # the sizes are 1..K, and the threshold is K
TRUSTS = ["0", "1/4", "1/2", "3/4", "1"]
CURVES = {
    "Hybrid, by trust": [f"hybrid:trust={trust}" for trust in TRUSTS],
    "Hybrid with the minimax fallback": [f"hybrid:trust={t},fallback=minimax" for t in TRUSTS],
}


def draw_error_plot(path, policies=("dnf", "gc", "hybrid", "agent"), **options):
    predictions = [f"noisy:{quarters / 4:g}" for quarters in range(9)]
    return evaluate(list(policies), "RandomMix10", prediction=predictions, **options).plot(path)


def draw_frontier_plot(path, policies=("gc", "dnf", "hybrid"), curves=CURVES, **options):
    labels = [*policies, *(label for curve in curves.values() for label in curve)]
    frontier = tradeoff(labels, "HostileMix10", **options)
    print(frontier)
    figure = frontier.plot(curves=curves)
    # The paper's upper bound on the robustness, at the consistency 1 - α, is 2α·k/(k - 2).
    (axes,) = figure.axes
    axes.plot([0, 1], [2 * K / (K - 2), 0], "-.", color="grey", linewidth=1)
    axes.text(0.73, 0.72, "the paper's ceiling, 2α·k/(k − 2)", color="dimgrey", fontsize=8)
    figure.savefig(path)
    return figure


if __name__ == "__main__":
    output_directory = Path(sys.argv[1] if len(sys.argv) > 1 else "runs/figures")
    workers = int(sys.argv[2]) if len(sys.argv) > 2 else None
    output_directory.mkdir(parents=True, exist_ok=True)
    draw_error_plot(output_directory / "error.png", workers=workers)
    draw_frontier_plot(output_directory / "frontier.png", workers=workers)
