"""`competitive_bounds`: the best ratio that any online policy can have. Not from the paper."""

import json
import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

from gym_bincover.core import Problem, get_level_table
from gym_bincover.envs.scenario_wrapper import check_no_wrappers
from gym_bincover.errors import InputError
from gym_bincover.evaluation.cases import PredictionArgument, ScenarioOrFile, build_single_case
from gym_bincover.scenarios import SCENARIO_DEFAULT
from gym_bincover.solvers.competitive import lower_bounds, upper_bounds
from gym_bincover.solvers.competitive.lower_bounds import QuotaRule
from gym_bincover.solvers.competitive.quotas import FractionsBySize
from gym_bincover.solvers.competitive.upper_bounds import UpperBoundProof, compute_input_optimum
from gym_bincover.sources.predictions import format_prediction
from gym_bincover.utils import atomic, limits
from gym_bincover.utils.formatting import (
    escape_control_characters,
    escape_unencodable,
    format_bullets,
    format_count,
    format_ratio,
    format_rounded_up,
)
from gym_bincover.utils.introspection import set_module
from gym_bincover.utils.parsing import ExactNumber, NumberLike, format_rational, parse_integer

from .task import (
    format_problem,
    get_rounding_notes,
    has_builtin_problem,
    load_scenario_argument,
    replace_random_prediction,
)

BOUNDS_FORMAT = 1
_MIN_LENGTH_FRACTION = Fraction(9, 10)  # inputs shrink at most to this, to avoid rounding


@set_module("gym_bincover")
@dataclass(frozen=True)
class CompetitiveBounds:
    """The result of `competitive_bounds`. Print it for a summary.

    With a `robustness`, both bounds are on the consistency: the ratio on inputs that have the
    predicted frequencies.

    Attributes:
        floor: The lower bound. The policy `quota` has ALG ≥ floor·OPT − additive on every input.
        ceiling: The upper bound. No online policy, even a randomized one, has a higher asymptotic
            ratio.
        additive: That additive term, in bins. It also holds for the robustness.
        robustness: The ratio that is guaranteed on every input, or None without a prediction.
        notes: The proofs' assumptions, and any work limit that may have weakened a bound.
    """

    floor: Fraction
    ceiling: Fraction
    additive: Fraction
    robustness: Fraction | None
    notes: tuple[str, ...]
    _name: str = field(repr=False)
    _problem: Problem = field(repr=False)
    _tree: UpperBoundProof = field(repr=False, compare=False)
    _proofs: dict[str, Any] = field(repr=False, compare=False)

    def hard_inputs(self, n_items: int) -> list[list[ExactNumber]]:
        """List the inputs that prove the upper bound.

        On one of them, any online policy has ALG ≤ ceiling·OPT + O(1). With a robustness, it has
        that on one with the predicted frequencies, or else it misses the robustness on another.

        Args:
            n_items: The maximum length of an input.

        Returns:
            Lists of sizes, in arrival order. Run them with `horizon_known=False`.

        Raises:
            InputError: `n_items` is so small that an input would be empty.

        Examples:
            >>> competitive_bounds(sizes=[2, 3], threshold=9).hard_inputs(8)
            [[2, 2, 2, 2, 2, 2], [2, 2, 2, 2, 2, 2, 3, 3]]
        """
        n_items, nodes = parse_integer(n_items, "n_items"), self._tree.nodes
        limits.check_episode_length(n_items * len(nodes), "n_items: the set of hard inputs")
        inputs = [phases for phases, node in nodes.items() if node.weight]
        max_amount = max(sum((amount for _, amount in phases), Fraction(0)) for phases in nodes)
        scale = n_items / max_amount
        if any(all(scale * amount < 1 for _, amount in phases) for phases in inputs):
            min_items = math.ceil(max_amount / min(phases[-1][1] for phases in nodes))
            raise InputError(
                f"n_items={n_items} is too small for these hard inputs: use at least {min_items:,}."
            )
        step = math.lcm(*(amount.denominator for phases in inputs for _, amount in phases))
        if scale // step * step >= _MIN_LENGTH_FRACTION * scale:
            scale = Fraction(scale // step * step)
        sizes = self._problem.sizes
        return [
            [sizes[size] for size, amount in phases for _ in range(math.floor(scale * amount))]
            for phases in inputs
        ]

    def to_dict(self) -> dict[str, Any]:
        """Return the bounds and both proofs as JSON data.

        Returns:
            The data that `save` writes. Every number is a string, such as `"25/36"`.
        """
        return json.loads(json.dumps(self._proofs | {"notes": self.notes}))  # type: ignore[no-any-return]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write both proofs, which `examples/check_bounds.py` checks without this package.

        Args:
            path: The JSON file.
        """
        atomic.write_file(
            atomic.parse_path(path, "path"), json.dumps(self.to_dict(), indent=1) + "\n"
        )

    def __str__(self) -> str:
        lower = format_ratio(self.floor)
        is_tight = self.floor == self.ceiling
        upper = lower if is_tight else format_ratio(self.ceiling, math.ceil)
        additive = format_rounded_up(self.additive)
        metric, policy, inputs, competitors = "ratio", "quota", "every input", "no online policy"
        if self.robustness is not None:
            robustness = format_rational(self.robustness)
            metric, policy = (
                f"consistency at robustness {robustness}",
                f"quota:robustness={robustness}",
            )
            inputs, competitors = "the predicted frequencies", f"{competitors} with that robustness"
        interval = f"is {lower}" if is_tight else f"lies between {lower} and {upper}"
        lines = [
            f"{escape_control_characters(self._name)}: the best {metric} {interval}\n",
            f"floor    {policy} covers ≥ {lower} × OPT − {additive}, on {inputs}",
            f"ceiling  {competitors} stays above {upper} × OPT\n",
            format_bullets(map(escape_control_characters, self.notes)),
        ]
        return escape_unencodable("\n".join(lines))


@limits.convert_memory_error
def competitive_bounds(
    scenario: ScenarioOrFile = "BinCover",
    *,
    sizes: Iterable[NumberLike] | None = None,
    threshold: NumberLike | None = None,
    resolution: NumberLike | None = None,
    prediction: PredictionArgument = None,
    robustness: NumberLike | None = None,
) -> CompetitiveBounds:
    """Bound the best competitive ratio of any online policy, from below and from above.

    Both bounds are checked in exact arithmetic. They assume an unknown horizon, no lookahead and
    no `max_open_bins`. Not from the paper.

    Args:
        scenario: A scenario's name, a `Scenario`, a file or an `Instance`. It defines the problem.
        sizes: Overrides the scenario's sizes.
        threshold: Overrides the scenario's threshold.
        resolution: Round the sizes down, and the threshold up. The bounds refer to the result.
        prediction: Fixed frequencies: a vector, `"distribution"` or a file. It needs `robustness`.
        robustness: The ratio to guarantee on every input. The bounds are then on the consistency at
            that robustness. Without `prediction`, the scenario's is used. A noisy, sampled or
            function one becomes the distribution.

    Returns:
        The lower bound `floor` and the upper bound `ceiling`, with their proofs.

    Raises:
        InputError: An argument is invalid, `robustness` is above the best proven ratio, or the
            scenario has wrappers.
        LimitError: The problem is too large.

    Examples:
        >>> bounds = competitive_bounds("Uniform10")
        >>> bounds.floor, bounds.ceiling
        (Fraction(25, 36), Fraction(25, 36))
        >>> competitive_bounds("Tradeoff10", robustness=0.5).floor
        Fraction(4, 5)
    """
    if robustness is not None and prediction is None:
        prediction = SCENARIO_DEFAULT
    overrides = {"sizes": sizes, "threshold": threshold, "resolution": resolution}
    scenario = load_scenario_argument(scenario)
    case = build_single_case(scenario, prediction, overrides, entry_point="tradeoff")
    (task,) = case.tasks
    check_no_wrappers(
        task.wrappers,
        "competitive_bounds proves its bounds for the unwrapped problem only",
        "For those bounds, pass the sizes and the threshold, or a scenario without wrappers.",
    )
    task, task_notes = (
        replace_random_prediction(task) if prediction is SCENARIO_DEFAULT else (task, [])
    )
    problem, table, vector = task.problem, task.table, task.fixed_prediction

    title = format_problem(problem)
    if has_builtin_problem(scenario, problem):
        threshold_text = format_rational(problem.threshold)
        title = f"{format_count(len(problem.sizes), 'size')}, threshold {threshold_text}"
    title = f"{case.name} ({title})" if sizes is None else title
    notes = ["The horizon is unknown, there is no lookahead, and any number of bins may be open."]
    if max_open_bins := task.rules.max_open_bins:
        title += f", without its max_open_bins={max_open_bins}"
        notes.append(
            f"max_open_bins={max_open_bins} is ignored, and quota may not support it. The ceiling "
            "holds with it too. For a guarantee with it, see minimax and worst_case."
        )
    if other_rules := str(task.rules._replace(max_open_bins=None)):
        notes.append(f"The bounds ignore the scenario's rules: {other_rules}.")

    min_robustness = frequencies = None
    if robustness is None:
        if task.predictor is not None:
            raise InputError(
                "a prediction needs a robustness, the ratio to guarantee if it is wrong. Pass one "
                "such as robustness=0.5, or omit prediction."
            )
        rule = lower_bounds.find_robust_rule(table)
        tree, is_complete = upper_bounds.find_best_upper_bound(table, rule.robustness)
    elif vector is None:
        raise InputError(
            "robustness needs a prediction that is the same in every episode. Pass a vector of "
            "frequencies, or 'distribution', as prediction= (on the command line, --prediction)."
        )
    else:
        min_robustness = lower_bounds.parse_robustness(robustness)
        frequencies = lower_bounds.to_exact_frequencies(vector)
        rule = lower_bounds.find_consistent_rule(table, frequencies, min_robustness)
        tree, is_complete = upper_bounds.compute_consistency_upper_bound(
            table, frequencies, min_robustness
        )
        notes += [
            f"On every input, quota covers ≥ {format_rational(min_robustness)} × OPT, minus the "
            "same additive term.",
            f"The prediction is {format_prediction(vector, problem)}.",
        ]
    if rule.consistency < tree.ratio:
        if lower_bounds.is_search_restricted(table, frequencies is not None):
            notes.append(
                "On a problem this large fewer rules were tried, so the floor may be weaker."
            )
        if not is_complete:
            notes.append(
                "On a problem this large fewer inputs were tried, so the ceiling may be weaker."
            )
    return CompetitiveBounds(
        floor=rule.consistency,
        ceiling=tree.ratio,
        additive=rule.additive,
        robustness=min_robustness,
        notes=(*notes, *task_notes, *get_rounding_notes(problem)),
        _name=title,
        _problem=problem,
        _tree=tree,
        _proofs=_serialize_proofs(problem, rule, tree, frequencies),
    )


def _serialize_proofs(
    problem: Problem, rule: QuotaRule, tree: UpperBoundProof, prediction: FractionsBySize | None
) -> dict[str, Any]:
    """Return both proofs in the format of docs/bounds.md, in which every number is a string."""
    table = get_level_table(problem)

    def format_by_size(
        values: Mapping[int, ExactNumber] | Iterable[tuple[int, ExactNumber]],
    ) -> dict[str, str]:
        return {str(problem.sizes[size]): str(value) for size, value in dict(values).items()}

    indices = {phases: index for index, phases in enumerate(tree.nodes)}
    inputs = []
    for phases, node in tree.nodes.items():
        bins = compute_input_optimum(table, phases).bins if node.weight and tree.ratio < 1 else {}
        size, amount = phases[-1]
        inputs.append(
            {
                "parent": indices.get(phases[:-1]),
                "size": str(problem.sizes[size]),
                "amount": str(amount),
                "weight": str(node.weight),
                "has_predicted_frequencies": node.is_predicted and prediction is not None,
                "bin_values": {str(problem.levels[i]): str(x) for i, x in node.bin_values.items()},
                "covering": [{"cover": format_by_size(c), "bins": str(n)} for c, n in bins.items()],
            }
        )
    quotas = rule.quotas
    return {
        "format": BOUNDS_FORMAT,
        "floor": str(rule.consistency),
        "ceiling": str(tree.ratio),
        "additive": str(rule.additive),
        "robustness": None if prediction is None else str(rule.robustness),
        "threshold": str(problem.threshold),
        "sizes": list(map(str, problem.sizes)),
        "resolution": problem.resolution and str(problem.resolution),
        "prediction": prediction and format_by_size(prediction),
        "prices": rule.predicted_optimum and format_by_size(rule.predicted_optimum.prices),
        "own": format_by_size(quotas.dedicated),
        "pools": [
            {"gap": str(gap * table.unit), "quotas": format_by_size(fractions)}
            for gap, fractions in quotas.pools.items()
        ],
        "plans": [
            {"cover": format_by_size(cover), "quotas": format_by_size(fractions)}
            for cover, fractions in quotas.plans.items()
        ],
        "inputs": inputs,
    }
