"""`PolicyResult`: one policy's episodes on one task, with their statistics and guarantees."""

import math
import operator
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, Literal

import numpy as np

from gym_bincover.core.guarantee import Guarantee
from gym_bincover.core.rules import NO_RULES, Rules, parse_rules
from gym_bincover.utils.arrays import FloatArray
from gym_bincover.utils.formatting import format_additive, format_count
from gym_bincover.utils.parsing import parse_integer

from .episode_result import EpisodeResult, ResultKey, ScorecardTrack
from .statistics import compute_half_width, compute_mean
from .verdicts import Verdict, check_guarantee, compute_floor

type Metric = Literal["ratio", "return"]

# The episode's attribute that equals the return of a reward, if there are no wrappers.
_RETURN_ATTRIBUTES = frozendict(normalized="ratio", terminal="ratio", count="covered")
_MIN_FIRST_ROW_SHARE = 0.98  # from here on, a note equates the policy with `first-move`


@dataclass(eq=False)
class PolicyResult:
    """One policy on one scenario under one prediction.

    A sweep fills `episodes_by_seed` and `errors`. The statistics are cached, so read them only
    after it has finished.

    Attributes:
        key: The scenario, the prediction, the policy's label and its training run.
        n_episodes: The number of episodes that were requested.
        guarantees: The bounds to check.
        task_notes: The notes that do not depend on the episodes' results.
        is_fixed: Whether every episode has the same items in the same order.
        resolution: The resolution to which the sizes were rounded, if any.
        rules: The task's constraints.
        is_run: Whether the policy was passed in a list of training runs.
        track: The scorecard's track, if any.
        episodes_by_seed: The finished episodes.
        errors: The messages of the failed episodes, by seed.
        config: The problem, the source, the rules and the wrappers, as JSON data. A value that
            an earlier release did not store is None.
    """

    key: ResultKey
    n_episodes: int
    guarantees: list[Guarantee] = field(default_factory=list)
    task_notes: list[str] = field(default_factory=list)
    is_fixed: bool = False
    resolution: str | None = None
    rules: Rules = NO_RULES
    is_run: bool = False
    track: ScorecardTrack | None = None
    episodes_by_seed: dict[int, EpisodeResult] = field(default_factory=dict)
    errors: dict[int, str] = field(default_factory=dict)
    config: dict[str, Any] | None = None

    def to_record(self) -> dict[str, Any]:
        """Return the JSON record that a sweep's manifest stores. It has no episodes."""
        return {
            "key": list(self.key),
            "episodes": self.n_episodes,
            "claims": [guarantee.to_json() for guarantee in self.guarantees],
            "notes": self.task_notes,
            "fixed": self.is_fixed,
            "resolution": self.resolution,
            "rules": self.rules.to_json(),
            "is_run": self.is_run,
            "config": self.config,
        }

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> PolicyResult:
        """Invert `to_record`."""
        return cls(
            key=ResultKey(*record["key"]),
            n_episodes=parse_integer(record["episodes"], "episodes"),
            guarantees=list(map(Guarantee.from_json, record["claims"])),
            task_notes=list(map(str, record["notes"])),
            is_fixed=record["fixed"],
            resolution=record["resolution"],
            rules=parse_rules(**record["rules"]),
            is_run=record["is_run"],
            config=record.get("config"),
        )

    def add_episodes(self, episodes: Iterable[EpisodeResult]) -> None:
        self.episodes_by_seed.update((episode.seed, episode) for episode in episodes)

    @cached_property
    def seeds(self) -> list[int]:
        return sorted(self.episodes_by_seed)

    @cached_property
    def episodes(self) -> list[EpisodeResult]:
        return [run.episodes_by_seed[seed] for run in self.runs for seed in self.seeds]

    @property
    def runs(self) -> list[PolicyResult]:
        """The results of the individual training runs. Only a `PooledResult` has several."""
        return [self]

    @property
    def has_failed(self) -> bool:
        return any(run.errors for run in self.runs)

    @property
    def has_score(self) -> bool:
        """Whether to report a mean. After a failure it would have survivorship bias."""
        return bool(self.episodes) and not self.has_failed

    @property
    def is_exact(self) -> bool:
        """Whether the result is one deterministic episode, and so has no sampling error."""
        is_deterministic = all(episode.is_random is False for episode in self.episodes)
        return self.is_fixed and len(self.seeds) == 1 and is_deterministic

    @cached_property
    def has_identical_episodes(self) -> bool:
        """Whether several episodes all have one outcome, and so are not independent samples."""
        if len(self.seeds) < 2:
            return False
        if self.is_fixed:
            return len({(e.covered, e.episode_return) for e in self.episodes}) == 1
        # A user's function may return the same sequence for every seed.
        outcomes = {
            (
                episode.n_items,
                episode.covered,
                episode.opt,
                episode.giveaway,
                episode.peak_open_bins,
                episode.episode_return,
            )
            for episode in self.episodes
        }
        return len(outcomes) == 1

    @property
    def has_interval(self) -> bool:
        """Whether a table prints the confidence intervals."""
        return len(self.episodes) > 1 and not self.has_identical_episodes

    @property
    def has_wrappers(self) -> bool:
        return any(episode.episode_return is not None for episode in self.episodes[:1])

    @property
    def has_returns(self) -> bool:
        return all(self.get_return(episode) is not None for episode in self.episodes[:1])

    def get_return(self, episode: EpisodeResult) -> float | None:
        """Return the sum of the rewards, if it was recorded or follows from the score."""
        if episode.episode_return is not None:
            return episode.episode_return
        attribute = _RETURN_ATTRIBUTES.get((self.config or {}).get("reward", ""))
        return None if attribute is None else float(getattr(episode, attribute))

    @cached_property
    def ratio(self) -> float:
        return self.compute_mean("ratio")

    @cached_property
    def interval(self) -> tuple[float, float]:
        """The 95 % confidence interval of `ratio`."""
        return self.compute_interval("ratio")

    def compute_mean(self, metric: Metric) -> float:
        return compute_mean(self.get_scores(self.seeds, metric).ravel().tolist())

    def compute_interval(self, metric: Metric) -> tuple[float, float]:
        """Return the 95 % confidence interval of the mean. A return's may be infinite."""
        minimum, maximum = (0.0, 1.0) if metric == "ratio" else (-math.inf, math.inf)
        if self.has_identical_episodes:
            return minimum, maximum
        scores, mean = self.get_scores(self.seeds, metric), self.compute_mean(metric)
        episode_half_width = (
            0.0 if self.is_exact else compute_half_width(scores.mean(axis=0).tolist())
        )
        half_width = math.hypot(episode_half_width, _compute_run_half_width(scores))
        return max(mean - half_width, minimum), min(mean + half_width, maximum)

    def get_scores(self, seeds: Sequence[int], metric: Metric) -> FloatArray:
        """Return the values of `metric`, with a row for each run and a column for each seed."""
        episodes = [[run.episodes_by_seed[seed] for seed in seeds] for run in self.runs]
        if metric == "ratio":
            return np.array([[episode.ratio for episode in row] for row in episodes])
        return np.array([list(map(self.get_return, row)) for row in episodes])

    @cached_property
    def prediction_error(self) -> float | None:
        errors = [e.prediction_error for e in self.episodes if e.prediction_error is not None]
        return compute_mean(errors) if errors else None

    @property
    def giveaway(self) -> float | None:
        """The mean over the episodes, or None if one was stored without it."""
        values = [e.giveaway for e in self.episodes if e.giveaway is not None]
        return compute_mean(values) if len(values) == len(self.episodes) else None

    @property
    def peak_open_bins(self) -> int | None:
        """The maximum over the episodes, or None if one was stored without it."""
        values = [e.peak_open_bins for e in self.episodes if e.peak_open_bins is not None]
        return max(values) if len(values) == len(self.episodes) else None

    @cached_property
    def verdicts(self) -> list[Verdict]:
        verdicts = [check_guarantee(guarantee, self.episodes) for guarantee in self.guarantees]
        if not self.resolution:
            return verdicts
        return [
            verdict._replace(note="; ".join(filter(None, [verdict.note, "on the rounded sizes"])))
            for verdict in verdicts
        ]

    def describe_guarantees(self) -> list[dict[str, Any]]:
        return [verdict.to_dict() for verdict in self.verdicts]

    @cached_property
    def floors(self) -> list[float]:
        """For each verdict, the lower bound that it gives on every episode's ratio, or 0."""
        return [compute_floor(verdict, self.episodes) for verdict in self.verdicts]

    def find_floor(self, declared: bool) -> tuple[float, Verdict] | None:
        """Return the best `declared`, or else proven, floor of the worst run, and its verdict."""
        best_floors = []
        for run in self.runs:
            floors = [
                (floor, verdict)
                for floor, verdict in zip(run.floors, run.verdicts, strict=True)
                if floor > 0 and (verdict.guarantee.source == "declared") == declared
            ]
            if not floors:
                return None
            best_floors.append(max(floors, key=operator.itemgetter(0)))
        return min(best_floors, key=operator.itemgetter(0))

    @property
    def proven_ratio(self) -> float | None:
        """The best proven lower bound on the ratio of every episode, if it is positive."""
        return floor[0] if (floor := self.find_floor(declared=False)) else None

    @property
    def declared_ratio(self) -> float | None:
        """As `proven_ratio`, for the bounds that depend on a ratio that a user declares."""
        return floor[0] if (floor := self.find_floor(declared=True)) else None

    @property
    def online_upper_bound(self) -> float | None:
        """The best expected ratio of an online policy. No other upper bound applies to a mean."""
        for verdict in self.verdicts:
            if verdict.is_applicable and verdict.guarantee.form == "expectation":
                return float(verdict.ratio)
        return None

    @property
    def diagnostic_notes(self) -> list[str]:
        """The notes that describe the policy's behavior, and do not qualify its score."""
        notes = []
        if counts := Counter(episode.note for episode in self.episodes if episode.note):
            choices = (
                f"{note} in {format_count(n, 'episode')}" for note, n in counts.most_common()
            )
            notes.append(f"It chose {', '.join(choices)}.")
        if all(episode.overridden_count is not None for episode in self.episodes):
            n_steps = sum(episode.n_items for episode in self.episodes)
            overridden = sum(episode.overridden_count or 0 for episode in self.episodes) / n_steps
            restricted = sum(episode.restricted_count or 0 for episode in self.episodes) / n_steps
            notes.append(
                f"The shield overruled {overridden:.1%} of the moves, and narrowed the choice "
                f"for {restricted:.1%}."
            )
        return notes

    @property
    def notes(self) -> list[str]:
        notes = [*self.task_notes, *self.diagnostic_notes]
        n_finished = len(self.episodes)
        shares = [e.first_row_share for e in self.episodes if e.first_row_share is not None]
        if shares and (share := compute_mean(shares)) >= _MIN_FIRST_ROW_SHARE:
            notes.append(
                f"It took row 0 of the moves view at {share:.1%} of its steps, so it is "
                "essentially the baseline first-move."
            )
        if n_truncated := sum(episode.placed_count is not None for episode in self.episodes):
            notes.append(
                f"A wrapper ended {format_count(n_truncated, 'episode')} before the last item. OPT "
                "counts all of the items."
            )
        if self.resolution:
            notes.append(
                f"{format_rounding_note(self.resolution)} OPT, the ratios and every floor "
                "speak of the rounded sizes, and not of the true weights."
            )
        if n_inexact := sum(not episode.is_opt_exact for episode in self.episodes):
            notes.append(
                f"On {format_count(n_inexact, 'episode')} the optimum stopped at its work limit. "
                "OPT is an upper bound there, so ratios may be understated. A coarser --resolution "
                "helps."
            )
        if self.is_fixed and n_finished == 1 and not self.is_exact:
            notes.append(
                "One episode gives no interval if the policy or the prediction may be random. "
                "Give more --episodes for an interval."
            )
        if self.has_identical_episodes:
            notes.append(self.format_identical_episodes_note())
        if n_finished < self.n_episodes:
            notes.append(f"Only {n_finished:,} of {self.n_episodes:,} episodes are finished.")
        return notes

    def format_identical_episodes_note(self) -> str:
        advice = " Try --order shuffled." if self.is_fixed else ""
        return (
            f"All {len(self.seeds):,} episodes have the same outcome, as copies of one episode do, "
            f"so they give no interval.{advice}"
        )

    @property
    def track_name(self) -> str | None:
        return self.track.name if self.track else None

    @property
    def task_key(self) -> tuple[str | None, str, str]:
        """Equal for the results that share a table, or a panel of a plot."""
        return self.track_name, self.key.scenario, self.key.prediction

    @property
    def labels(self) -> dict[str, Any]:
        """The entries that identify this result in JSON and CSV."""
        key = self.key
        labels = {"scenario": key.scenario, "policy": key.policy, "prediction": key.prediction}
        track = {"track": self.track_name} if self.track else {}
        return labels | track | ({"run": key.run} if self.is_run else {})


class PooledResult(PolicyResult):
    """Several training runs under one label, on the seeds that all of them have finished."""

    def __init__(self, runs: Sequence[PolicyResult]) -> None:
        super().__init__(*(getattr(runs[0], entry.name) for entry in fields(PolicyResult)))
        self._runs = list(runs)
        self.seeds = sorted(set.intersection(*(set(run.seeds) for run in runs)))

    @property
    def runs(self) -> list[PolicyResult]:
        return self._runs

    @cached_property
    def has_identical_episodes(self) -> bool:
        return all(run.has_identical_episodes for run in self.runs)

    @cached_property
    def verdicts(self) -> list[Verdict]:
        """The runs' verdicts, without those that would print the same."""
        verdicts = {
            (v.guarantee.name, v.status, float(v.ratio), format_additive(v.additive), v.note): v
            for run in self.runs
            for v in run.verdicts
        }
        return list(verdicts.values())

    @property
    def notes(self) -> list[str]:
        summary = f"The mean of {len(self.runs)} runs. The interval covers both runs and episodes."
        notes = (
            note for run in self.runs for note in run.notes if note not in run.diagnostic_notes
        )
        return [summary, *dict.fromkeys(notes), *self.diagnostic_notes]


def pool_runs(results: Iterable[PolicyResult]) -> list[PolicyResult]:
    """Merge the training runs of each label, which leaves one result for each row of a table."""
    groups: dict[object, list[PolicyResult]] = {}
    for result in results:
        groups.setdefault((result.task_key, result.key.policy), []).append(result)
    return [
        PooledResult(sorted(runs, key=lambda run: run.key.run)) if len(runs) > 1 else runs[0]
        for runs in groups.values()
    ]


def get_scored_results(results: Iterable[PolicyResult]) -> list[PolicyResult]:
    """Return the pooled results that have a mean."""
    return [result for result in pool_runs(results) if result.has_score]


def compute_paired_difference(
    first_results: Sequence[PolicyResult],
    second_results: Sequence[PolicyResult],
    metric: Metric = "ratio",
) -> tuple[float, float, float]:
    """Return the mean difference in `metric`, and the ends of its 95 % interval.

    Both arguments have one result for each scenario. Episodes are paired by seed. One seed's
    episodes are correlated across scenarios, so they count as one sample. Training runs are not
    paired, so the variance between the runs of either side widens the interval.
    """
    weight, limit = 1 / len(first_results), 1.0 if metric == "ratio" else math.inf
    first_means, second_means = [], []
    # The weighted sum over the scenarios that have the same seeds.
    differences: dict[tuple[int, ...], FloatArray] = {}
    has_identical_episodes = False
    for first, second in zip(first_results, second_results, strict=True):
        seeds = tuple(sorted(set(first.seeds) & set(second.seeds)))
        first_values = first.get_scores(seeds, metric)
        second_values = second.get_scores(seeds, metric)
        first_means.append(first_values.mean(axis=1))
        second_means.append(second_values.mean(axis=1))
        if first.has_identical_episodes and second.has_identical_episodes:
            has_identical_episodes = True
        elif not (first.is_exact and second.is_exact):
            difference = first_values.mean(axis=0) - second_values.mean(axis=0)
            differences[seeds] = differences.get(seeds, 0) + weight * difference
    first_scores, second_scores = np.column_stack(first_means), np.column_stack(second_means)
    mean = float(first_scores.mean() - second_scores.mean())
    if has_identical_episodes and not differences:  # no episode is an independent sample
        return mean, -limit, limit
    half_width = math.hypot(
        *(compute_half_width(sample.tolist()) for sample in differences.values()),
        *map(_compute_run_half_width, (first_scores, second_scores)),
    )
    return mean, max(mean - half_width, -limit), min(mean + half_width, limit)


def _compute_run_half_width(scores: FloatArray) -> float:
    """Return the half-width of the interval over the rows of `scores`, or 0 for a single run."""
    return compute_half_width(scores.mean(axis=1).tolist()) if len(scores) > 1 else 0.0


def format_rounding_note(resolution: object) -> str:
    return f"Sizes were rounded down, and the threshold up, to resolution {resolution}."
