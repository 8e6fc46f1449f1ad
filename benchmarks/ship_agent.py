"""Keep only a run's last weights, as shipped. Usage: python benchmarks/ship_agent.py RUN OUT

Late checkpoints validate within noise of each other, and the last has had the longest to settle.
"""

import sys
from pathlib import Path

from gym_bincover.agents.level_scorer import storage

saved = storage.load_agent(Path(sys.argv[1]))
last = saved.get_tensors("last")
saved.tensors = {f"best/{name}": last[name] for name in last if name.startswith("scorer")}
saved.run["validation_ratio"] = saved.run["curve"][-1][1]
Path(sys.argv[2]).mkdir(parents=True, exist_ok=True)
storage.save_agent(Path(sys.argv[2]), saved)
print(f"Kept the weights after {saved.run['steps']:,} steps.")
