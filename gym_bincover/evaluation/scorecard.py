"""`scorecard`: the same seven evaluations for every policy, so that scores are comparable."""

import contextlib
import dataclasses
import os
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from gym_bincover.errors import InputError
from gym_bincover.io.instance import Instance
from gym_bincover.io.reader import read_instances
from gym_bincover.policies.adapters import as_builtin_policy
from gym_bincover.policies.model import require_problem
from gym_bincover.reporting.episode_result import ScorecardTrack
from gym_bincover.reporting.report import Report
from gym_bincover.scenarios import SCENARIO_DEFAULT, get_scenario, presets
from gym_bincover.scenarios.task import Task
from gym_bincover.utils import atomic, limits
from gym_bincover.utils.formatting import format_count
from gym_bincover.utils.parsing import parse_integer

from .cases import EvaluationCase, ScenarioOrFile, StoredDefaults, build_cases, is_file
from .evaluate import PoliciesLike, get_view_options, label_policy_runs
from .executors import Scheduler, make_executor
from .identity import hash_policy
from .runner import prepare_task
from .sweep import LabeledPolicies, PolicyError, Sweep, get_runs, map_policies, read_stored_defaults
from .tracks import TRACKS, TrackConfig

DEFAULT_TRACK_EPISODES = 20
_DEFAULT_SCENARIO = "Uniform10"
_DEFAULT_MAX_OPEN_BINS = 4
_TRACK_ARGUMENTS = ("prediction", "order", "horizon_known", "lookahead", "shield", "shield_slack")
# The approximate time of `resolve` for one item, per entry of the level table.
_RESOLVE_SECONDS_PER_ENTRY = 2e-7
_MIN_MINUTES_FOR_WARNING = 2


@limits.convert_memory_error
def scorecard(
    policies: PoliciesLike,
    scenario: ScenarioOrFile | None = None,
    *,
    episodes: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: Scheduler | None = None,
    out: str | os.PathLike[str] | None = None,
    **overrides: Any,
) -> Report:
    """Score policies on seven tracks, beside Dual Next Fit and each track's best baseline.

    The tracks are `unaided`, `predicted`, `misled`, `sorted`, `short`, `capped` and `lookahead`.
    Each is one call of `evaluate`. A track that a policy does not support has a note and no result.
    On a log of weights the horizon is unknown, and only `predicted`, `misled` and `sorted` have a
    prediction.

    Args:
        policies: As for `evaluate`.
        scenario: A `Scenario`, its name, a file or an `Instance`. The default is `"Uniform10"`, but
            a model or a `Batched` needs a scenario, `sizes` or `items`.
        episodes: The number of episodes on each track: 20 by default, and 1 for fixed items.
        seed: As for `evaluate`.
        workers: As for `evaluate`.
        scheduler: As for `evaluate`.
        out: A directory that stores the finished episodes, with a sweep for each track.
        **overrides: Arguments of `evaluate` that no track sets, such as `sizes` or `view`.
            `max_open_bins` applies to the last two tracks. For a file, `horizon_known=True`
            applies to each track that does not set it.

    Returns:
        A report that prints as one table. Each of its results has a `track`.

    Raises:
        InputError: An argument or a file is invalid, or `out` holds another scorecard.
        PolicyError: At the end, if a policy raised. Its `report` holds all the other results.

    Examples:
        >>> from gym_bincover import scorecard
        >>> results = scorecard("ss", n_items=60, episodes=2).to_dict()["results"]
        >>> [result["policy"] for result in results if result["track"] == "capped"]
        ['ss', 'dnf', 'beam']
    """
    target, track_overrides = _resolve_target(scenario, overrides)
    # This validates the arguments, since an error on a single track only becomes a note.
    cases = build_cases([target], None, track_overrides, order=None, caller=scorecard)
    view_options = get_view_options(cases)
    n_episodes = None if episodes is None else parse_integer(episodes, "episodes")
    executor_context = make_executor(workers, scheduler)

    output_directory = None if out is None else atomic.parse_output_directory(out)
    directories = {name: output_directory and Path(output_directory, name) for name in TRACKS}
    stored = {name: read_stored_defaults(directory) for name, directory in directories.items()}
    # An interrupted scorecard has no directory yet for its last tracks.
    fallback = next((defaults for defaults in stored.values() if defaults.cases), StoredDefaults())
    seed = fallback.resolve_seed(seed)

    user_policies = label_policy_runs(policies)
    require_problem(user_policies, scenario, overrides)
    _check_baseline_labels(user_policies)
    user_policies = map_policies(view_options.wrap_policy, user_policies)

    sweeps, notes = {}, []
    unsupported_tracks: dict[tuple[str, str], list[str]] = {}  # by label and reason
    for name, config in TRACKS.items():
        try:
            case = _build_track_case(target, config, track_overrides, stored[name], fallback)
        except InputError as error:
            notes.append(f"No policy can play {name}: {error}")
            continue
        case = case._replace(n_episodes=n_episodes or min(case.n_episodes, DEFAULT_TRACK_EPISODES))
        reasons = _find_unsupported_policies(user_policies, case.tasks[0])
        for label_and_reason in reasons.items():
            unsupported_tracks.setdefault(label_and_reason, []).append(name)
        supported = {label: value for label, value in user_policies.items() if label not in reasons}
        baselines = {label: as_builtin_policy(label) for label in ("dnf", config.baseline)}
        track = ScorecardTrack(name, config.baseline, tuple(user_policies))
        sweeps[track] = Sweep([case], supported | baselines, seed, directories[name])
    for (label, reason), names in unsupported_tracks.items():
        notes.append(f"{label} cannot play {', '.join(names)}: {reason}")

    _warn_if_slow(sweeps.values())
    with executor_context as executor:
        for sweep in sweeps.values():
            with contextlib.suppress(PolicyError):  # raised below, for all tracks together
                sweep.run(executor)
    results = [
        dataclasses.replace(result, track=track)
        for track, sweep in sweeps.items()
        for result in sweep.results.values()
    ]
    report = Report(results, notes)
    if any(result.has_failed for result in results):
        raise PolicyError(report)
    return report


def _resolve_target(
    scenario: ScenarioOrFile | None, overrides: dict[str, Any]
) -> tuple[ScenarioOrFile, dict[str, Any]]:
    """Return the scenario or the instance, and `overrides` with a value for `max_open_bins`."""
    target = _DEFAULT_SCENARIO if scenario is None else presets.load_if_scenario_file(scenario)
    rejected = [name for name in _TRACK_ARGUMENTS if name in overrides]
    if overrides.get("horizon_known") is True and (isinstance(target, Instance) or is_file(target)):
        rejected.remove("horizon_known")
    if rejected:
        raise InputError(f"a scorecard's tracks are fixed, so leave out {', '.join(rejected)}.")
    if is_file(target):
        target = get_only_instance(read_instances(target, overrides.get("threshold")))
    max_open_bins = overrides.get("max_open_bins")
    if max_open_bins is None and not isinstance(target, Instance):
        max_open_bins = get_scenario(target).max_open_bins
    if max_open_bins is None:
        max_open_bins = _DEFAULT_MAX_OPEN_BINS
    return target, overrides | {"max_open_bins": max_open_bins}


def get_only_instance(targets: Sequence[ScenarioOrFile]) -> ScenarioOrFile:
    if len(targets) > 1:
        raise InputError(
            f"a scorecard is for one instance, and the file has {len(targets)}. Use evaluate, or "
            "give scorecard one of those that read_instances returns."
        )
    return targets[0]


def _check_baseline_labels(policies: LabeledPolicies) -> None:
    for label in policies.keys() & {"dnf", *(config.baseline for config in TRACKS.values())}:
        hashes = list(map(hash_policy, get_runs(policies[label])))
        if hashes != [hash_policy(as_builtin_policy(label))]:
            raise InputError(f"the label {label!r} is a baseline's. Give yours another.")


def _build_track_case(
    target: ScenarioOrFile,
    config: TrackConfig,
    overrides: dict[str, Any],
    stored: StoredDefaults,
    fallback: StoredDefaults,
) -> EvaluationCase:
    """Build a track's case. If `stored` is empty, `fallback` supplies the horizon and the order."""

    def build_case(prediction: Any) -> EvaluationCase:
        arguments, stored_cases = {**overrides, **config.overrides}, stored.cases or fallback.cases
        return build_cases(
            [target], prediction, arguments, order=config.order, stored_cases=stored_cases
        )[0]

    case = build_case(config.prediction)
    if config.prediction == "distribution" and case.tasks[0].distribution_reveals_horizon:
        return build_case(SCENARIO_DEFAULT if case.name in stored.cases else None)
    return case


def _find_unsupported_policies(policies: LabeledPolicies, task: Task) -> dict[str, str]:
    """Return the error message of each label that does not support `task`."""
    reasons = {}
    for label, value in policies.items():
        try:
            for policy in get_runs(value):
                prepare_task(policy, task)
        except InputError as error:
            reasons[label] = str(error)
    return reasons


def _warn_if_slow(sweeps: Iterable[Sweep]) -> None:
    n_entries = 0
    for sweep in sweeps:
        task = sweep.jobs[0].case.tasks[0]
        results = (result for key, result in sweep.results.items() if key.policy == "resolve")
        n_episodes = sum(result.n_episodes - len(result.episodes_by_seed) for result in results)
        n_entries += n_episodes * (task.sampler.max_length or 1000) * task.table.next_level.size
    minutes = round(n_entries * _RESOLVE_SECONDS_PER_ENTRY / 60)
    if minutes >= _MIN_MINUTES_FOR_WARNING:
        print(
            "The baseline resolve is slow on this problem, so the scorecard may take about "
            f"{format_count(minutes, 'minute')} on one core. --workers, fewer --episodes or a "
            "coarser --resolution make it faster, and --out lets you stop and resume.",
            file=sys.stderr,
        )
