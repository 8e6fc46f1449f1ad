"""The offline optimum. `solver` runs the stages: `relaxation`, `heuristics` and `arcflow`."""
