"""Define your own problem once, and use it wherever a built-in scenario's name works.

The commands take the same file: bincover evaluate examples/own_scenario.toml
"""

import copy
from pathlib import Path

import gymnasium

from gym_bincover import Scenario, competitive_bounds, evaluate, register_scenario

parcels = Scenario.load(Path(__file__).with_suffix(".toml"))
short = copy.replace(parcels, name="ShortParcels", n_items=100)

# One table for several problems. Every policy gets the same episodes.
print(evaluate(["dnf", "gc", "ss"], [parcels, short, "Uniform10"], episodes=20))

# The best ratio that any online policy can guarantee on these sizes.
print(competitive_bounds(parcels))

# An id, for libraries that accept nothing else.
env = gymnasium.make(register_scenario(parcels))
obs, info = env.reset(seed=0)
print(f"{env.spec.id}: the first item has size {parcels.problem.sizes[obs['item']]}.")
