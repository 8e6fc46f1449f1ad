"""`bincover optimum`."""

import json
from typing import Any

from gym_bincover.utils.formatting import escape_control_characters, format_count, format_text_table
lazy from gym_bincover.evaluation.cases import EvaluationCase, build_cases
lazy from gym_bincover.solvers.offline.solver import find_covering
lazy from gym_bincover.utils import limits
lazy from gym_bincover.utils.parsing import format_rational, rational_to_json

from . import options
from .streams import print_stderr


@options.add_scenario_flags(hidden=("hide_length", "show_length", *options.RULE_FLAGS))
def run_command(
    flags: options.ScenarioFlags,
    scenario: options.ScenarioArgument,
    seed: options.EpisodeSeedOption = 0,
    format: options.TableOrJsonOption = "table",
) -> None:
    """Find the maximum number of bins that the items can cover, and those bins."""
    options.check_table_or_json(format)
    cases = build_cases(flags.load_targets([scenario]), None, flags.overrides)
    solutions = [_solve_case(case, seed, format) for case in cases]
    if format == "table":
        print("\n".join(solutions), end="")
    else:
        print(json.dumps(solutions if len(solutions) > 1 else solutions[0]))


def _solve_case(case: EvaluationCase, seed: int, format: str) -> Any:
    """Return an optimal covering of one episode, as JSON data or as a table."""
    problem = case.tasks[0].problem
    items = case.tasks[0].sample_items(seed)
    limits.check_episode_length(items.length)
    options.warn_if_slow(problem)
    if case.tasks[0].wrappers:
        print_stderr("The optimum depends only on the items, so the wrappers are not applied.")
    covering = find_covering(problem, items.counts)
    is_exact = covering.covered == covering.upper_bound
    if not is_exact:
        print_stderr("The optimum stopped at its work limit, with a valid bound. Try --resolution.")
    encode = rational_to_json if format == "json" else format_rational
    patterns = [
        ([encode(problem.sizes[index]) for index, count in cover for _ in range(count)], n_bins)
        for cover, n_bins in covering.bins
    ]
    if format == "json":
        return {
            "format": 1,
            "name": case.name,
            "n_items": items.length,
            "threshold": encode(problem.threshold),
            "resolution": problem.resolution and encode(problem.resolution),
            "covered": covering.covered,
            "upper_bound": covering.upper_bound,
            "exact": is_exact,
            "bins": [sizes for sizes, n_bins in patterns for _ in range(n_bins)],
        }
    status = "optimal" if is_exact else f"the optimum is at most {covering.upper_bound:,}"
    rounding = f", rounded to resolution {encode(problem.resolution)}" if problem.resolution else ""
    rows = [[f"{n_bins:,}", " + ".join(map(str, sizes))] for sizes, n_bins in patterns]
    return (
        f"{escape_control_characters(case.name)}: {format_count(items.length, 'item')}{rounding}, "
        f"threshold {encode(problem.threshold)}: {format_count(covering.covered, 'bin')} covered "
        f"({status})\n\n{format_text_table(['bins', 'sizes'], rows, ['bins'])}"
    )
