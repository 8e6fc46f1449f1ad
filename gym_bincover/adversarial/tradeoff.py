"""`tradeoff`: measure consistency and robustness, and compare them with the upper bound."""

import functools
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

from gym_bincover.core import Problem, get_level_table
from gym_bincover.envs.rewards import parse_target_robustness
from gym_bincover.errors import InputError, PolicyFailure
from gym_bincover.evaluation.cases import PredictionArgument, ScenarioOrFile
from gym_bincover.evaluation.evaluate import PoliciesLike, get_view_options, label_policy_runs
from gym_bincover.evaluation.executors import (
    Executor,
    Scheduler,
    SerialExecutor,
    WorkerFailure,
    make_executor,
)
from gym_bincover.evaluation.identity import hash_policy
from gym_bincover.evaluation.runner import PolicyRunner, prepare_policy
from gym_bincover.evaluation.sweep import PolicyError, get_runs, map_policies
from gym_bincover.evaluation.wrapped_rollout import NO_GUARANTEE_NOTE
from gym_bincover.policies import guarantees
from gym_bincover.policies.adapters import as_builtin_policy
from gym_bincover.policies.base import BuiltinPolicy, walk_policies
from gym_bincover.policies.model import (
    DEFAULT_SCENARIO,
    enable_default_sampling,
    get_action_selection,
    require_problem,
)
from gym_bincover.scenarios import SCENARIO_DEFAULT
from gym_bincover.scenarios.task import Task
from gym_bincover.solvers.competitive import lower_bounds, upper_bounds
from gym_bincover.solvers.competitive.upper_bounds import UpperBoundProof
from gym_bincover.sources.adversarial_input import AdversarialInput
from gym_bincover.utils import limits, progress
from gym_bincover.utils.arrays import FloatArray
from gym_bincover.utils.parsing import format_rational, parse_boolean, parse_integer

from . import suites
from .frontier import Frontier, FrontierRow
from .frontier_io import describe_origin
from .frontier_table import METRICS, UPPER_BOUND_LABEL
from .input_generator import PredictionMode
from .search import (
    DEFAULT_SEARCH_STEPS,
    ProgressCallback,
    SearchBudget,
    SearchPlan,
    find_worst_trials,
)
from .task import (
    get_rounding_notes,
    get_small_opt_notes,
    parse_input_length,
    resolve_adversarial_task,
)
from .trials import Trial, prepare_trials

_MAX_N_ITEMS = 100_000
_ROUNDING_TOLERANCE = 0.002  # an integer OPT can put a valid score this far above the upper bound
_REFERENCE_WEIGHT = 0.1  # in the progress bar, where a run of the user's has the weight 1
_ACTION_SELECTION_NOTES = frozendict(
    sampled="The model's actions were sampled. deterministic=True scores its greedy actions.",
    greedy="The model's actions were greedy.",
)


class TradeoffError(PolicyError, PolicyFailure):
    """A policy raised during `tradeoff`. `report` has all the other rows."""

    report: Frontier  # type: ignore[assignment]

    def __init__(self, message: str, report: Frontier) -> None:
        InputError.__init__(self, message)
        self.report = report

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.report)


@limits.convert_memory_error
def tradeoff(
    policies: PoliciesLike,
    scenario: ScenarioOrFile = DEFAULT_SCENARIO,
    *,
    prediction: PredictionArgument = SCENARIO_DEFAULT,
    seed: int = 0,
    suite: suites.SuiteName = suites.LATEST_SUITE,
    search_steps: int | None = None,
    deterministic: bool = False,
    workers: int | None = None,
    scheduler: Scheduler | None = None,
    **overrides: Any,
) -> Frontier:
    """Score policies by their lowest ratios, on a fixed suite and in an adversarial search.

    Consistency is the lowest ratio on inputs with zero prediction error, and robustness the lowest
    on all inputs. Without a prediction, they are equal. A stochastic policy is scored by its lowest
    mean on an input. A measured score is an upper bound on the true worst case, and not a
    guarantee. Published scores use the default arguments.

    Args:
        policies: As for `evaluate`: one, a list, or a dict whose values may be lists of runs.
        scenario: A scenario's name, a `Scenario`, a file or an `Instance`. It defines the problem
            and the rules. Policies run through its wrappers, and then there is no guarantee, upper
            bound or shortfall, and the only reference is `dnf`.
        prediction: None; a fixed one: `"distribution"`, a vector or a file; or `"any"` or
            `"exact"`, to let the suite and the search choose it. The default is the scenario's. A
            noisy, sampled or function one becomes the distribution.
        seed: The seed of the search, and of a stochastic policy. The suite does not depend on it.
        suite: 2, or `"validation"`, a small disjoint suite for selecting checkpoints.
        search_steps: The search budget: 400 by default, or 0 on the validation suite. With 0, only
            the suite is run. The reference policies always get 0.
        deterministic: Whether a Stable-Baselines3 model takes its greedy action. By default it
            samples, as in `TradeoffCallback`, except for a DQN. `Model(model, deterministic=...)`
            overrides this. The result says which.
        workers: Score the rows on this number of local processes. The result is the same.
        scheduler: Score them on the Dask scheduler at this address, or this `distributed.Client`.
        **overrides: Other arguments of `evaluate`. The shortfall is measured at `robustness`: the
            scenario's by default, or 0.5. `n_items` is the approximate minimum input length. By
            default it is 600, and every input is lengthened until OPT is at least 50 bins.

    Returns:
        The scores, those of the reference policies, and the upper bound in the row "ceiling".

    Raises:
        InputError: An argument is invalid, or a policy does not support the scenario.
        PolicyError: At the end, if a policy raised. Its `report` is the `Frontier` of all the
            other rows.

    Examples:
        >>> frontier = tradeoff("quota:robustness=0.6", "HostilePair10", search_steps=0)
        >>> frontier.scores("quota:robustness=0.6").round(1)
        array([[0.8, 0.6]])
    """
    executor = make_executor(workers, scheduler)
    labeled = label_policy_runs(policies)
    require_problem(labeled, scenario, overrides)
    if not parse_boolean(deterministic, "deterministic"):
        labeled = map_policies(enable_default_sampling, labeled)
    benchmark = TradeoffBenchmark(
        scenario,
        overrides,
        prediction=prediction,
        seed=seed,
        suite=suite,
        search_steps=search_steps,
    )
    runs = {
        label: [benchmark.prepare_policy(run, label) for run in get_runs(policy)]
        for label, policy in labeled.items()
    }
    with executor as active_executor:
        return benchmark.run(runs, active_executor)


class TradeoffBenchmark:
    """The validated arguments of `tradeoff`, and the inputs that all policies are scored on.

    Attributes:
        task: The problem and the rules.
        plan: The suite, the upper bound's inputs and the search budget.
        upper_bound: That of the problem without wrappers. None if it is too large for one.
    """

    def __init__(
        self,
        scenario: ScenarioOrFile,
        overrides: Mapping[str, Any],
        *,
        prediction: PredictionArgument,
        seed: int,
        suite: object,
        search_steps: int | None,
        caller: Callable[..., object] = tradeoff,
    ) -> None:
        name = suites.parse_suite_name(suite)
        is_test_suite = name == suites.LATEST_SUITE
        if search_steps is None:
            search_steps = DEFAULT_SEARCH_STEPS if is_test_suite else 0
        search_steps = parse_integer(search_steps, "search_steps", minimum=0)
        self._seed = parse_integer(seed, "seed", minimum=0)
        n_items, min_opt = parse_input_length(
            overrides.get("n_items"), suites.DEFAULT_SUITE_N_ITEMS, _MAX_N_ITEMS
        )
        case, task, mode, self._title, self._notes = resolve_adversarial_task(
            scenario, prediction, overrides, caller
        )
        self.task = task
        self._view_options = get_view_options([case])
        assert case.scenario is not None
        robustness = overrides.get("robustness")
        self._robustness = parse_target_robustness(
            case.scenario.robustness if robustness is None else robustness
        )

        self.upper_bound = bound = compute_tradeoff_upper_bound(
            task.problem, mode, self._robustness
        )
        inputs = suites.build_suite(task.problem, mode, n_items, name, min_opt)
        tree = bound.build_inputs(n_items, min_opt) if bound and is_test_suite else []
        budget = SearchBudget.for_tradeoff(search_steps, n_items, min_opt)
        self.plan = SearchPlan(
            name, mode, prepare_trials(task, inputs), budget, prepare_trials(task, tree)
        )
        self._suite_info = {
            "version": name,
            "hash": suites.hash_suite(inputs),
            "n_inputs": len(inputs),
            "n_items": n_items,
            "seed": self._seed,
            "search_steps": search_steps,
        }

        errors = [
            trial.prediction_error or 0 for trial in self.plan.suite if trial.input.is_predicted
        ]
        if any(errors):
            self._notes.append(
                "No input of these lengths has exactly the predicted frequencies. Consistency is "
                f"measured on the nearest, at an L1 error of up to {max(errors):.2g}."
            )
        self._notes += get_rounding_notes(task.problem)
        if robustness is not None and mode is None:
            self._notes.append("There is no prediction, so robustness was ignored.")
        if task.wrappers:
            self._notes.append(
                "The policies ran through the wrappers, so no guarantee or ceiling is shown. A "
                "score counts covered bins, and not the wrapped reward."
            )
        elif bound and task.rules.max_open_bins:
            self._notes.append("The ceiling ignores max_open_bins, so it may be unattainable.")

    def prepare_policy(self, policy: BuiltinPolicy, label: str) -> BuiltinPolicy:
        """Apply the scenario's view to `policy`. Raise if it does not support the task."""
        policy = self._view_options.wrap_policy(policy)
        prepare_policy(policy, self.task, label)
        return policy

    def compute_shortfall(self, frontier: Frontier, label: str) -> float:
        """Return the distance of the row `label` below `upper_bound`, to rank checkpoints.

        Under wrappers, `upper_bound` is only a target, and `frontier` has no shortfall.
        """
        assert self.upper_bound is not None
        target = float(self.upper_bound.tree.ratio), float(self.upper_bound.robustness)
        return float((target - frontier.scores(label)).max())

    def run(
        self,
        runs: Mapping[str, list[BuiltinPolicy]],
        executor: Executor | None = None,
        include_references: bool = True,
    ) -> Frontier:
        """Score `runs`, which maps labels to results of `prepare_policy`.

        Raises:
            TradeoffError: One of `runs` raised. All other rows are scored first.
        """
        jobs = [
            RowJob(label, run, policy, self.task, self.plan, self._seed, is_reference=False)
            for label, policies in runs.items()
            for run, policy in enumerate(policies)
        ]
        reference_jobs, notes = self._build_reference_jobs(runs) if include_references else ([], [])
        jobs += reference_jobs
        outcomes = run_jobs(jobs, executor or SerialExecutor())

        bound = None if self.task.wrappers else self.upper_bound
        rows, failures = [], []
        for job, outcome in zip(jobs, outcomes, strict=True):
            if not isinstance(outcome, RowFailure):
                row, row_notes = outcome
                rows.append(row)
                notes += row_notes
                if bound and bound.is_exceeded(*(row.values[metric] for metric in METRICS)):
                    notes.append(
                        f"WARNING: {job.label} is above the ceiling at its measured robustness, "
                        "which is impossible on long inputs. Its score is too high: it recognizes "
                        "these inputs or its batch, or the inputs are too few or too short."
                    )
            elif job.is_reference:
                notes.append(f"There is no row for {job.label}: {outcome.message}")
            else:
                n_runs = len(runs[job.label])
                suffix = f" (run {job.run} of {n_runs}, from 0)" if n_runs > 1 else ""
                failures.append(outcome._replace(message=outcome.message + suffix))
                notes.append(f"FAILED, and left out of the table: {failures[-1].message}")
        frontier = Frontier(
            self._title,
            self._suite_info,
            rows,
            bound and (bound.tree.ratio, bound.robustness),
            list(dict.fromkeys(notes + self._notes)),
            describe_origin(self.task, self.plan.prediction_mode, self._robustness),
        )
        if failures:
            message = "\n".join(failure.message for failure in failures)
            raise TradeoffError(message, frontier) from failures[0].cause
        return frontier

    def _build_reference_jobs(
        self, runs: Mapping[str, list[BuiltinPolicy]]
    ) -> tuple[list[RowJob], list[str]]:
        """Return jobs for the reference policies not in `runs`, and notes on unsupported ones."""
        names = ["dnf"]
        if not self.task.wrappers:  # the others follow plans, which a wrapper may invalidate
            names.append("quota")
            if self.task.predictor:
                names += ["hybrid", f"quota:robustness={format_rational(self._robustness)}"]
        for name in filter(runs.__contains__, [*names, UPPER_BOUND_LABEL]):
            hashes = list(map(hash_policy, runs[name]))
            if name == UPPER_BOUND_LABEL or hashes != [hash_policy(as_builtin_policy(name))]:
                raise InputError(f"the label {name!r} is reserved for a reference row.")
        # A reference policy does not read its batch, so it can skip the tree inputs in the suite.
        suite_phases = {trial.input.phases for trial in self.plan.suite}
        tree = [trial for trial in self.plan.tree if trial.input.phases not in suite_phases]
        plan = self.plan._replace(budget=self.plan.budget._replace(n_episodes=0), tree=tree)
        jobs, notes = [], []
        for name in (name for name in names if name not in runs):
            try:
                prepare_policy(policy := as_builtin_policy(name), self.task, name)
                jobs.append(RowJob(name, 0, policy, self.task, plan, self._seed, is_reference=True))
            except InputError as error:
                cause = str(error).removeprefix(f"policy {name!r}: ")
                notes.append(f"There is no row for {name}: {cause}")
        return jobs, notes


class TradeoffUpperBound(NamedTuple):
    """No policy with this `robustness` has a consistency above `tree.ratio` under `prediction`.

    Without a prediction, the two numbers are equal. Stored pickles depend on the field order.
    """

    problem: Problem
    prediction: FloatArray | None
    robustness: Fraction
    tree: UpperBoundProof

    def build_inputs(self, n_items: int, min_opt: int) -> list[AdversarialInput]:
        """Return the inputs with a nonzero weight in the proof, at the scale of suite 2."""
        weighted = [phases for phases, node in self.tree.nodes.items() if node.weight]
        return suites.build_tree_inputs(
            self.problem, weighted, self.prediction, n_items, self.prediction is not None, min_opt
        )

    def is_exceeded(self, consistency: float, robustness: float) -> bool:
        """Whether these scores are above the upper bound that holds at `robustness`."""
        table = get_level_table(self.problem)
        proven = lower_bounds.find_robust_rule(table).robustness
        measured = Fraction(max(round(1000 * (robustness - _ROUNDING_TOLERANCE)), 0), 1000)
        if (
            measured > proven
            and measured > upper_bounds.find_best_upper_bound(table, proven)[0].ratio
        ):
            return True
        measured = min(measured, proven)
        attainable = lower_bounds.compute_worst_case_consistency(table, measured)
        if self.prediction is None or consistency <= attainable:
            return False
        bound = _compute_consistency_bound(self.problem, self.prediction, measured)
        return consistency > bound.tree.ratio + _ROUNDING_TOLERANCE


def compute_tradeoff_upper_bound(
    problem: Problem, prediction_mode: PredictionMode, robustness: Fraction
) -> TradeoffUpperBound | None:
    """Return the lowest upper bound among the predictions, or None if `problem` is too large."""
    table = get_level_table(problem)
    if not lower_bounds.is_within_limits(table):
        return None
    if prediction_mode is None:
        proven = lower_bounds.find_robust_rule(table).robustness
        tree, _ = upper_bounds.find_best_upper_bound(table, proven)
        return TradeoffUpperBound(problem, None, tree.ratio, tree)
    lower_bounds.check_robustness(table, robustness)
    predictions = suites.list_predictions(problem, prediction_mode)
    bounds = [_compute_consistency_bound(problem, vector, robustness) for vector in predictions]
    return min(bounds, key=lambda bound: bound.tree.ratio)


def _compute_consistency_bound(
    problem: Problem, prediction: FloatArray, robustness: Fraction
) -> TradeoffUpperBound:
    table, frequencies = get_level_table(problem), lower_bounds.to_exact_frequencies(prediction)
    tree, _ = upper_bounds.compute_consistency_upper_bound(table, frequencies, robustness)
    return TradeoffUpperBound(problem, prediction, robustness, tree)


class RowJob(NamedTuple):
    """One run of one policy, with everything that its row depends on."""

    label: str
    run: int
    policy: BuiltinPolicy
    task: Task
    plan: SearchPlan
    seed: int
    is_reference: bool

    @property
    def weight(self) -> float:
        return _REFERENCE_WEIGHT if self.is_reference else 1

    def __reduce__(self) -> tuple[Any, ...]:
        """Preserve the sharing of phases and predictions, which an input's pickle would copy.

        `find_worst_trials` deduplicates inputs by the identity of both, so copies change a row.
        """
        suite, tree = (
            list(map(_wrap_input, self.plan.suite)),
            list(map(_wrap_input, self.plan.tree)),
        )
        return RowJob, tuple(self._replace(plan=self.plan._replace(suite=suite, tree=tree)))


class _InputByReference(NamedTuple):
    """Unpickles as `original`, from references to its attributes."""

    original: AdversarialInput

    def __reduce__(self) -> tuple[Any, ...]:
        entry = self.original
        return AdversarialInput, (entry.problem, entry.phases, entry.prediction, entry.is_predicted)


def _wrap_input(trial: Trial) -> Trial:
    return trial._replace(input=_InputByReference(trial.input))  # type: ignore[arg-type]


class RowFailure(NamedTuple):
    """Why a job has no row. `cause` is set only in this process, since it may not be picklable."""

    message: str
    cause: BaseException | None = None


type RowOutcome = tuple[FrontierRow, list[str]] | RowFailure


def run_jobs(jobs: Sequence[RowJob], executor: Executor) -> list[RowOutcome]:
    """Return every job's row and notes, or its failure, in the order of `jobs`."""
    outcomes: dict[int, RowOutcome] = {}
    with progress.ProgressBar("scoring", sum(job.weight for job in jobs)) as bar:
        run_job = functools.partial(
            _run_job, bar=bar if isinstance(executor, SerialExecutor) else None
        )
        for index, outcome in executor.run(run_job, jobs, enumerate(range(len(jobs)))):
            if isinstance(outcome, WorkerFailure):
                outcome = RowFailure(f"policy {jobs[index].label!r} failed: {outcome.cause}")
            outcomes[index] = outcome
            bar.advance_to(sum(jobs[finished].weight for finished in outcomes))
    return [outcomes[index] for index in range(len(jobs))]


def _run_job(job: RowJob, _index: int, bar: progress.ProgressBar | None) -> RowOutcome:
    """Score `job`. `bar` is None on a worker."""
    try:
        return _score_row(job, bar.make_callback(job.weight) if bar else lambda fraction: None)
    except InputError as error:  # the runner wraps whatever the policy raises
        return RowFailure(str(error), None if bar is None else error.__cause__)


def _score_row(job: RowJob, on_progress: ProgressCallback) -> tuple[FrontierRow, list[str]]:
    """Return the row of `job`, with its measured scores and proven ratios, and notes on it."""
    policy, label = job.policy, job.label
    runner = PolicyRunner(policy, job.task, label, job.seed, shuffle_batches=True)
    *worst, trials = find_worst_trials(runner, job.plan, on_progress)
    claimed = guarantees.get_report_guarantees(policy, job.task)
    asymptotic = guarantees.filter_asymptotic_guarantees(claimed)
    is_mean = any(trial.mean is not None for trial in worst)
    values: dict[str, Any] = {"is_reference": job.is_reference, "policy": label, "is_mean": is_mean}
    for metric, trial in zip(METRICS, worst, strict=True):
        is_predicted = metric == "consistency" and job.plan.prediction_mode is not None
        ratio, additive = guarantees.get_best_proven_ratio(policy, claimed, is_predicted)
        values |= {metric: trial.ratio, f"proven_{metric}": float(ratio)}
        values[f"{metric}_additive"] = float(additive) if additive < 10**300 else None
    for metric, trial in zip(METRICS, worst, strict=True):
        values[f"{metric}_input"] = str(trial.input)
    values["claimed"] = max(
        (float(g.ratio) for g in asymptotic if g.source == "declared"), default=None
    )
    values["refuted"] = any(trial.find_violated(claimed) for trial in worst)
    values["seed"] = job.seed
    values["files"] = {
        name: digest
        for subpolicy in walk_policies(policy)
        for name, digest in getattr(subpolicy, "file_hashes", {}).items()
    }

    notes = [*runner.get_report_notes(), *get_small_opt_notes(min(t.opt for t in worst))]
    if action_selection := get_action_selection(policy):
        values["action_selection"] = action_selection
        notes.insert(0, _ACTION_SELECTION_NOTES[action_selection])
    notes = [f"{label}: {note}" for note in notes if note != NO_GUARANTEE_NOTE]
    if values["refuted"]:
        notes.append(f"REFUTED: {label} violates a guarantee that it claims, on its worst input.")
    if any(trial.opt != trial.opt_lower_bound for trial in worst):
        notes.append(f"{label}: the optimum stopped at its work limit, so it may be understated.")
    records = [(t.input.text, t.input.length, t.prediction_error, t.ratio) for t in trials]
    return FrontierRow(values, [trial.to_instance(runner) for trial in worst], records), notes
