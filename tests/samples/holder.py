"""The user's policy in `packers-2-holding.pickle.gz`, which holds one of our baselines."""


class Holder:
    def __init__(self, inner):
        self.inner = inner

    def reset(self, problem, obs, rng=None):
        self.inner.reset(problem, obs, rng)

    def act(self, obs):
        return self.inner.act(obs)
