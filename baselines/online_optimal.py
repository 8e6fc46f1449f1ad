"""The optimal online policy, by dynamic programming. Not from the paper."""

from collections.abc import Iterable
from fractions import Fraction

import numpy as np

from gym_bincover.core import Problem, get_size_index
from gym_bincover.core.guarantee import Guarantee
from gym_bincover.core.rules import parse_rules
from gym_bincover.errors import InputError
from gym_bincover.policies import guarantees
from gym_bincover.policies.actor import Actor, EpisodeContext
from gym_bincover.policies.base import BuiltinPolicy
from gym_bincover.policies.observation_checks import build_missing_field_error
from gym_bincover.scenarios.task import Task
from gym_bincover.solvers.offline.solver import compute_optimum_bounds
from gym_bincover.solvers.online import dynamic_program
from gym_bincover.utils.arrays import FloatArray, Observation
from gym_bincover.utils.introspection import set_module
from gym_bincover.utils.parsing import NumberLike

_MAX_OPT_SAMPLES = 20_000
_MAX_OPT_WORK = 20_000_000  # `max_open_bins` allows larger tables, which get fewer samples


@set_module("gym_bincover.baselines")
class OnlineOptimal(BuiltinPolicy):
    """Cover the most bins in expectation on independent draws. For small problems only.

    It attains `online_ceiling`, and adds that upper bound to its report. Not from the paper.

    Args:
        probabilities: The distribution to plan for. The default is the scenario's in `evaluate`,
            and the prediction in a custom loop.
        max_open_bins: The limit to plan for. The default is the scenario's in `evaluate`.

    Examples:
        >>> from gym_bincover import evaluate
        >>> report = evaluate(OnlineOptimal(), n_items=12, episodes=20)
        >>> round(report.to_dict()["results"][0]["ratio"], 2)
        0.99
    """

    type_id = "OnlineOptimal"
    config_fields = ("probabilities", "max_open_bins")
    optional_fields = ("max_open_bins",)

    def __init__(
        self, probabilities: Iterable[NumberLike] | None = None, max_open_bins: int | None = None
    ) -> None:
        self.probabilities = probabilities
        self.max_open_bins = parse_rules(max_open_bins).max_open_bins
        # The problem and the distribution of the last `prepare_task`. Old pickles have this key.
        self._told: tuple[Problem, FloatArray | None] | None = None

    def prepare_task(self, task: Task) -> None:
        if task.sampler.alias_table is None:
            source = type(task.source).__name__
            raise InputError(f"online-optimal needs independent draws, not the source {source}.")
        if not task.horizon_known:
            raise InputError("online-optimal needs horizon_known=True, not False.")
        self._told = (task.problem, task.sampler.mean_frequencies)
        self._told_cap = task.rules.max_open_bins
        max_open_bins = self.max_open_bins or task.rules.max_open_bins
        dynamic_program.check_limits(task.problem, task.sampler.max_length, max_open_bins)

    def make_actor(self, context: EpisodeContext) -> Actor:
        problem, obs = context.problem, context.obs
        task_probabilities = self._told[1] if self._told and self._told[0] == problem else None
        candidates = [
            p
            for p in (self.probabilities, task_probabilities, obs.get("prediction"))
            if p is not None
        ]
        if not candidates:
            raise build_missing_field_error("prediction", "online-optimal without probabilities")
        if "remaining" not in obs:
            raise InputError("online-optimal needs horizon_known=True, but obs has no remaining.")
        size_index = get_size_index(problem)
        probabilities = tuple(size_index.parse_frequencies(candidates[0], "probabilities"))
        task_limit = None if task_probabilities is None else self._told_cap
        max_open_bins = self.max_open_bins or task_limit
        return OnlineOptimalActor(context, probabilities, max_open_bins)

    def get_guarantees(self, task: Task) -> list[Guarantee]:
        n_items = task.sampler.max_length
        probabilities = np.asarray(task.sampler.mean_frequencies)
        bins = dynamic_program.online_ceiling(
            task.problem, n_items, probabilities, task.rules.max_open_bins
        )
        # A report has too few episodes to distinguish a gap of 1 % from noise in OPT.
        n_samples = min(max(_MAX_OPT_WORK // task.table.next_level.size, 200), _MAX_OPT_SAMPLES)
        n_samples = _MAX_OPT_SAMPLES if task.rules.max_open_bins is None else n_samples
        counts = np.random.default_rng(0).multinomial(n_items, probabilities, n_samples)
        opt = float(compute_optimum_bounds(task.problem, counts)[1].mean())
        upper_bound = Guarantee(
            "best online expectation",
            "derived",
            Fraction(min(bins / opt, 1)) if opt else Fraction(1),
            additive=-Fraction(bins),
            kind="ceiling",
            form="expectation",
            void_because=guarantees.explain_future_information(task),
        )
        return [upper_bound]

    def get_report_notes(self, task: Task) -> list[str]:
        note = "It does not read the lookahead, and is no limit for a policy that does."
        return [note] if task.rules.lookahead else []


class OnlineOptimalActor(Actor):
    def __init__(
        self, context: EpisodeContext, probabilities: tuple[float, ...], max_open_bins: int | None
    ) -> None:
        super().__init__(context)
        self._max_open_bins = max_open_bins
        problem, n_items = context.problem, int(context.obs["remaining"][0])
        self._values = dynamic_program.solve_values(problem, n_items, probabilities, max_open_bins)

    def select_action(self, obs: Observation) -> int:
        bins = obs["open_bins"]
        item = obs["item"]
        remaining = int(obs["remaining"][0])
        allowed = np.flatnonzero(obs["action_mask"])[::-1].tolist()  # a tie goes to the fuller bin
        if allowed[-1] == 0 and bins.sum() == self._max_open_bins:
            allowed.pop()
        return int(
            max(
                allowed,
                key=lambda level: self._values.get_action_value(bins, item, level, remaining),
            )
        )
