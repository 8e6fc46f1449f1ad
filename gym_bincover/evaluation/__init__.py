"""Run policies on episodes, and collect the results in a `Report`.

`evaluate` builds the cases, and calls `Sweep.run`. That hands blocks of episodes to an executor,
which calls `run_block`, which calls `run_episode` for each policy and seed.
"""
