"""`worst_case`: prove a policy's exact competitive ratio, or else search for its worst input."""

import functools
import json
import math
import os
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import starmap
from typing import Any

from gym_bincover.core.formulas import compute_ratio_to_opt
from gym_bincover.core.guarantee import Guarantee
from gym_bincover.envs.stream_simulator import StreamSimulator
from gym_bincover.errors import InputError
from gym_bincover.evaluation.cases import PredictionArgument, ScenarioOrFile
from gym_bincover.evaluation.evaluate import get_view_options, label_policies
from gym_bincover.evaluation.runner import PolicyRunner, prepare_policy
from gym_bincover.policies import guarantees
from gym_bincover.policies.adapters import PolicyLike
from gym_bincover.policies.model import DEFAULT_SCENARIO, get_action_selection, require_problem
from gym_bincover.scenarios import SCENARIO_DEFAULT
from gym_bincover.scenarios.task import Task
from gym_bincover.solvers.competitive.memoryless import RatioProof, prove_ratio
from gym_bincover.sources.adversarial_input import AdversarialInput, Phase
from gym_bincover.utils import atomic, limits, progress
from gym_bincover.utils.arrays import IndexArray
from gym_bincover.utils.formatting import (
    escape_control_characters,
    escape_unencodable,
    format_bullets,
    format_compact_number,
    format_count,
    format_ratio,
    format_rounded_up,
)
from gym_bincover.utils.introspection import set_module
from gym_bincover.utils.parsing import ExactNumber, parse_integer, rational_to_json

from . import suites
from .input_generator import (
    VOLUME_MARGIN,
    PredictionMode,
    check_input_length,
    compute_opt_lower_bound,
    scale_input,
)
from .probing import NoProofError, PolicyGraph, build_policy_graph, build_worst_motifs
from .search import DEFAULT_SEARCH_STEPS, SearchBudget, SearchPlan, find_worst_trials
from .task import (
    get_rounding_notes,
    get_small_opt_notes,
    parse_input_length,
    resolve_adversarial_task,
)
from .trials import Trial, get_ratio, prepare_trials, run_single_trial, run_trials

DEFAULT_N_ITEMS = 2000
_RATIO_TOLERANCE = 0.01  # how far the worst input's ratio may be above the proven one
_MAX_DOUBLINGS = 6
_MAX_SUITE_LENGTH = 10_000  # beyond this, only the suite's worst inputs are run at full length
_N_FULL_LENGTH_INPUTS = 6


@set_module("gym_bincover")
@dataclass(frozen=True)
class WorstCase:
    """The result of `worst_case`. Print it for a summary.

    Attributes:
        items: The worst input that was found, as sizes in arrival order.
        ratio: The policy's ratio to OPT on it. For a stochastic policy, the mean.
        covered: The number of bins that the policy covered on it, in one episode with `seed`.
        opt: Its optimum.
        proven: With a proof, ALG ≥ proven·OPT − additive on every input. Without one, None.
        additive: That additive term, or None.
        refuted: Whether the input violates a guarantee that the policy claims.
        notes: The proof's assumptions or why there is none, and any refuted guarantee.
        resolution: The resolution that the sizes were rounded to, or None. With one, every number
            above refers to the rounded sizes, and the proof does not hold for the true weights.
    """

    items: list[ExactNumber] = field(repr=False)
    ratio: float
    covered: int
    opt: int
    proven: Fraction | None
    additive: Fraction | None
    refuted: bool
    notes: tuple[str, ...]
    _title: str = field(repr=False)
    _instance: dict[str, Any] = field(repr=False)
    resolution: ExactNumber | None = None
    _short_form: str = field(default="", repr=False)

    def to_dict(self) -> dict[str, Any]:
        """Return the result as JSON data.

        Returns:
            The attributes, with `proven` and `additive` as strings such as `"10/19"`, the
            `input` in its short form, and the problem, the rules and the prediction.
        """
        return {
            "ratio": self.ratio,
            "proven": None if self.proven is None else str(self.proven),
            "additive": None if self.additive is None else str(self.additive),
            "refuted": self.refuted,
            "resolution": self.resolution and rational_to_json(self.resolution),
            "input": self._short_form,
            "notes": list(self.notes),
            **self._instance,
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the input as an instance, which `evaluate` replays to the same ratio.

        For a stochastic policy, pass `evaluate` the same `seed`. The file has only the names of any
        wrappers, so pass those too, as `wrappers`.

        Args:
            path: The JSON file. It also stores the problem, the rules and the prediction.
        """
        atomic.write_file(atomic.parse_path(path, "path"), json.dumps(self._instance) + "\n")

    def __str__(self) -> str:
        proof = "none"
        if self.proven is not None and self.additive is not None:
            ratio = format_ratio(self.proven)
            proof = f"covered ≥ {ratio} × OPT − {format_rounded_up(self.additive)}, on every input"
            proof += " of the rounded sizes" if self.resolution else ""
        is_mean = self.ratio != compute_ratio_to_opt(self.covered, self.opt)
        lines = [
            f"{escape_control_characters(self._title)}\n",
            f"worst input  {self.ratio:.4f} of OPT{' on average. In one episode' * is_mean}: "
            f"{self.covered:,} of {format_count(self.opt, 'bin')}, "
            f"on {format_count(len(self.items), 'item')}",
            *[f"             {self._short_form}"] * bool(self._short_form),
            f"proven       {proof}\n",
            format_bullets(map(escape_control_characters, self.notes)),
        ]
        return escape_unencodable("\n".join(lines))


@limits.convert_memory_error
def worst_case(
    policy: PolicyLike,
    scenario: ScenarioOrFile = DEFAULT_SCENARIO,
    *,
    prediction: PredictionArgument = SCENARIO_DEFAULT,
    seed: int = 0,
    search_steps: int = DEFAULT_SEARCH_STEPS,
    **overrides: Any,
) -> WorstCase:
    """Find the input on which a policy does worst and, where possible, prove that none is worse.

    A proof needs a policy whose action depends only on the item and the open bins: `dnf`, `minimax`
    and, with `max_open_bins`, a `Priority`, a feed-forward model on the bins view, or a `Policy`
    that sets `memoryless`. Any other policy runs on the suite of `tradeoff`, followed by an
    adversarial search, and a note says why. The horizon is unknown.

    Args:
        policy: Any policy, as for `evaluate`. A model acts greedily, as it does there and in
            `Packer`. `Model(model, deterministic=False)` samples, as in `tradeoff`.
        scenario: A scenario's name, a `Scenario`, a file or an `Instance`. It defines the problem
            and the rules. The policy runs through its wrappers, and then nothing is proven.
        prediction: None; `"exact"`, which measures consistency; `"any"`, which the search chooses
            too; or a fixed one: `"distribution"`, a vector or a file. The default is the
            scenario's, read as `tradeoff` does. That of a data file or of a built-in scenario that
            is not adversarial is used only if the policy needs a prediction.
        seed: The seed of the search, and of a stochastic policy.
        search_steps: The search budget, if there is no proof. With 0, only the suite is run.
        **overrides: Other arguments of `evaluate`. `n_items` is the approximate input length, which
            a proof's input or one of small sizes may exceed. By default it is 2,000, and every
            input is lengthened until OPT is at least 50 bins.

    Returns:
        The input, its ratio, and any proof.

    Raises:
        InputError: An argument is invalid, or the policy does not support the scenario, or raises.

    Examples:
        >>> worst = worst_case("dnf", "Uniform10")
        >>> worst.proven, round(worst.ratio, 3)
        (Fraction(10, 19), 0.526)
    """
    n_items, min_opt = parse_input_length(overrides.get("n_items"), DEFAULT_N_ITEMS)
    search_steps = parse_integer(search_steps, "search_steps", minimum=0)
    seed = parse_integer(seed, "seed", minimum=0)
    resolve = functools.partial(
        resolve_adversarial_task, scenario, prediction, overrides, worst_case, exact_is_any=False
    )
    case, task, prediction_mode, title, task_notes = resolve("worst_case")
    ((label, builtin),) = label_policies([policy]).items()
    require_problem(builtin, scenario, overrides)
    builtin = get_view_options([case]).wrap_policy(builtin)
    assert case.scenario is not None
    if prediction is SCENARIO_DEFAULT and task.predictor is None and case.scenario.has_prediction:
        try:
            prepare_policy(builtin, task, label)
        except InputError:  # the policy may need a prediction, so use the scenario's
            case, task, prediction_mode, title, task_notes = resolve("tradeoff")
    runner = PolicyRunner(builtin, task, label, seed)
    claimed = guarantees.get_policy_guarantees(builtin, task)

    proof, trials = None, []
    try:
        proof, trial = _prove_worst_case(runner, n_items, min_opt, claimed)
        trials.append(trial)
        notes = [_describe_assumptions(task)]
    except NoProofError as reason:
        notes = [f"There is no proof, because {reason}. A worse input may exist."]
    if proof is None or trials[0].ratio > proof.ratio + 2 * _RATIO_TOLERANCE:
        trials.append(_search_worst_case(runner, prediction_mode, n_items, min_opt, search_steps))
    worst = min(trials, key=get_ratio)
    if proof is not None and worst.covered < proof.ratio * worst.opt_lower_bound - proof.additive:
        proof, notes = None, ["There is no proof, because the policy is not memoryless."]

    is_predicted = task.reveals_counts and prediction_mode is None
    notes += guarantees.get_proven_ratio_notes(builtin, task, proof and proof.ratio, is_predicted)
    violated = worst.find_violated(claimed)
    notes += map(_describe_violation, violated)
    if worst.opt != worst.opt_lower_bound:
        notes.append("The optimum stopped at its work limit, so the ratio may be understated.")
    notes += get_small_opt_notes(worst.opt) + task_notes
    if get_action_selection(builtin) == "greedy":
        notes.append(
            "The model acted greedily. To sample its actions, as tradeoff does by default, pass "
            "Model(model, deterministic=False)."
        )
    return WorstCase(
        items=worst.input.items,
        ratio=worst.ratio,
        covered=worst.covered,
        opt=worst.opt,
        proven=proof.ratio if proof else None,
        additive=proof.additive if proof else None,
        refuted=bool(violated),
        notes=(*notes, *get_rounding_notes(task.problem), *runner.get_report_notes()),
        resolution=task.problem.resolution,
        _title=f"{label} on {title}",
        _instance=worst.to_instance(runner),
        _short_form=str(worst.input),
    )


def _search_worst_case(
    runner: PolicyRunner, prediction_mode: PredictionMode, n_items: int, min_opt: int, steps: int
) -> Trial:
    """Return the worst trial of about `n_items` items, from the suite and the search."""
    task, name = runner.task, suites.LATEST_SUITE
    suite_length = min(n_items, _MAX_SUITE_LENGTH)
    inputs = suites.build_suite(task.problem, prediction_mode, suite_length, name, min_opt)
    trials = prepare_trials(task, inputs)
    if n_items > suite_length:
        trials = run_trials(runner, trials, n_lowest=_N_FULL_LENGTH_INPUTS)
        ranked = [trial.input for trial in sorted(trials, key=get_ratio)]
        predicted = [entry for entry in ranked if entry.is_predicted]
        selected = dict.fromkeys(ranked[:_N_FULL_LENGTH_INPUTS] + predicted[:_N_FULL_LENGTH_INPUTS])
        inputs = [scale_input(entry, -(-n_items // entry.length)) for entry in selected]
        trials = prepare_trials(task, inputs)
    budget = SearchBudget.for_worst_case(steps, n_items, runner.is_batched, min_opt)
    plan = SearchPlan(name, prediction_mode, trials, budget, measures_consistency=False)
    with progress.ProgressBar("searching", 1) as bar:
        return find_worst_trials(runner, plan, bar.advance).robustness


def _prove_worst_case(
    runner: PolicyRunner, n_items: int, min_opt: int, claimed: list[Guarantee]
) -> tuple[RatioProof, Trial]:
    """Return the proof and its input, lengthened to approach the ratio and refute false claims."""
    policy_graph = build_policy_graph(runner)
    proof = prove_ratio(runner.task.table, policy_graph.graph)
    assert proof is not None
    false_claims = [c for c in claimed if c.source == "declared" and c.ratio > proof.ratio]

    def build_input(length: int) -> AdversarialInput:
        motifs = build_worst_motifs(policy_graph.graph, proof, length)
        return AdversarialInput(runner.task.problem, tuple(starmap(Phase.from_motif, motifs)))

    # Scaling the phases would also repeat the paths between the cycles, so rebuild the input.
    while min_opt and (opt := compute_opt_lower_bound(build_input(n_items))) < min_opt:
        n_items = math.ceil(VOLUME_MARGIN * n_items * min_opt / (opt + 1))
        check_input_length(n_items)
    trials = []
    for n_doublings in range(_MAX_DOUBLINGS + 1):
        length = min(n_items << n_doublings, limits.MAX_WORST_CASE_ITEMS)
        trials.append(trial := _run_against_graph(runner, policy_graph, build_input(length)))
        is_tight = trial.ratio <= proof.ratio + _RATIO_TOLERANCE
        if is_tight and trial.find_violated(false_claims) == false_claims:
            return proof, trial
    # A greater length did not close the gap, so return the shortest input that is about as bad.
    return proof, next(t for t in trials if t.ratio <= trial.ratio + _RATIO_TOLERANCE)


def _run_against_graph(
    runner: PolicyRunner, policy_graph: PolicyGraph, worst_input: AdversarialInput
) -> Trial:
    """Run `worst_input`. Raise `NoProofError` if the policy deviates from `policy_graph`."""
    simulator = StreamSimulator(runner.task.table, runner.task.rules)
    levels: list[int] = []

    def record_levels(items: IndexArray, actions: IndexArray) -> None:
        simulator.place_chunk(items, actions)  # replaces masked actions in `actions`
        levels.extend(actions.tolist())

    trial = run_single_trial(runner, prepare_trials(runner.task, [worst_input])[0], record_levels)
    if runner.is_random:
        raise NoProofError("the policy draws random numbers")
    expected_levels = policy_graph.get_levels(trial.episode.items.to_array())
    for step, (actual, expected) in enumerate(zip(levels, expected_levels, strict=True)):
        if actual != expected:
            raise NoProofError(
                f"the policy is not memoryless: at step {step} it chose level {actual}, but chose "
                f"level {expected} for the same state when probed"
            )
    return trial


def _describe_assumptions(task: Task) -> str:
    if task.predictor is None or task.reveals_counts:
        return "The proof assumes a memoryless policy and an unknown horizon."
    return "The proof assumes a memoryless policy, an unknown horizon and this fixed prediction."


def _describe_violation(guarantee: Guarantee) -> str:
    bound = f"{float(guarantee.ratio):g} × OPT − {format_compact_number(guarantee.additive)}"
    return f"REFUTED: this input violates the guarantee covered ≥ {bound} ({guarantee.name})."
