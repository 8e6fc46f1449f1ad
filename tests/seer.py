"""A clairvoyant policy, with which a test can violate an upper bound."""

from gym_bincover.baselines import GroupCovering
from gym_bincover.policies.base import PlanPolicy
from gym_bincover.scenarios import build_task


class Seer(PlanPolicy):
    """Knows the variant of each episode from `variants`, and covers it optimally."""

    def __init__(self, scenario, n_items, variants):
        self.task, self.variants = build_task(scenario, n_items=n_items), iter(variants)

    def make_actor(self, context):
        items = self.task.sampler.instances[next(self.variants)]
        informed = context._replace(obs={"prediction": items.counts / items.length})
        return GroupCovering(profile_size=items.length).make_actor(informed)
