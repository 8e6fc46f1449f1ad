"""What `make demo` prints: the shipped agents, with and without a shield, beside the paper."""

import math
from pathlib import Path

from gym_bincover import evaluate

POLICIES = {
    "Dual Next Fit, from the paper": "dnf",
    "Hybrid, from the paper": "hybrid",
    "Our trained agent": "agent",
    "Our trained agent inside a shield": "shield:policy=agent,expert=quota",
    "Our agent for the worst case": "robust-agent",
}

report = evaluate(POLICIES, "Uniform10", episodes=20)
report.plot("demo.png")
mispredicted = {"items": [1] * 3000, "prediction": [0.5, *[0] * 7, 0.5, 0], "horizon_known": False}
misled = evaluate(POLICIES, "Uniform10", **mispredicted)

print("20 episodes of 1,000 items, from seed 10^12, with sizes 1 to 10 and the threshold 10.")
print("In random order, a policy observes the horizon and an exact prediction of the frequencies.")
print("When misled, the prediction is half 1s and half 9s, and only 1s arrive.")
print("Each figure is the ratio of covered bins to OPT, the most that those items can cover.\n")
print(f"{'Policy':35}{'In random order':18}{'Misled':9}Proven, in any order")
for result in report.to_dict()["results"]:
    guarantee = result["proven_floor"]
    proven = "nothing" if guarantee is None else f"at least {math.floor(1000 * guarantee) / 10}%"
    label = result["policy"]
    print(f"{label:35}{result['ratio']:<18.1%}{misled.scores(label).item():<9.1%}{proven}")

log = Path(__file__).parent / "weights.csv"
packs = evaluate(["dnf", "agent"], log, threshold=500).to_dict()["results"]
(next_fit,), (agent,) = (result["episodes"] for result in packs)
print(f"\nexamples/weights.csv is a scale's log of {agent['n_items']} synthetic weights.")
print(
    f"Of the {agent['opt']} packs of 500 g that they can make, Dual Next Fit fills "
    f"{next_fit['covered']}, and our agent {agent['covered']}."
)
print("Neither has a prediction, and the horizon is unknown.")
