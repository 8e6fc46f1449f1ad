"""Write, read and join the directories of saved frontiers."""

import contextlib
import csv
import io
import json
import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gym_bincover.core import Problem
from gym_bincover.core.rules import Rules, parse_rules
from gym_bincover.errors import InputError, format_exception, format_value
from gym_bincover.evaluation.identity import describe_task
from gym_bincover.migrations.frontier import (
    FRONTIER_FORMAT,
    INDEX_FILE_NAMES,
    hash_trials,
    list_input_paths,
    migrate_frontier,
)
from gym_bincover.scenarios.task import Task
from gym_bincover.utils import atomic
from gym_bincover.utils.arrays import FloatArray
from gym_bincover.utils.formatting import format_csv
from gym_bincover.utils.parsing import format_rational
from gym_bincover.utils.version import __version__

from .frontier_table import METRICS
from .input_generator import ANY_PREDICTION, PredictionMode
from .suites import list_predictions
from .task import get_wrapper_names

TRIAL_KEYS = ("input", "n_items", "prediction_error", "ratio")
type TrialRecord = tuple[str, int, float | None, float]
# A row's values, its worst input for each of `METRICS` (if available), and its trials.
type RowData = tuple[dict[str, Any], list[dict[str, Any] | None], Sequence[TrialRecord]]

_INDEX_NAME, _TRIALS_NAME = INDEX_FILE_NAMES[0], "trials.csv"
_INPUT_PATH_PATTERN = re.compile(r"worst/[0-9]+-[A-Za-z0-9-]*\.json")
_TRIAL_LINK_KEYS = ("row", "trial_count", "trials_hash")
# `Frontier.to_dict` computes these.
_DERIVED_KEYS = ("run", "shortfall", *(f"{metric}_case" for metric in METRICS), *_TRIAL_LINK_KEYS)
_PARSE_ERRORS = (
    *(OSError, ValueError, LookupError, TypeError),
    *(ArithmeticError, RecursionError, AttributeError, csv.Error),
)


class FrontierData(NamedTuple):
    """The arguments of `Frontier`. `origin` has the package's `version` and the `task`."""

    title: str
    suite: dict[str, Any]
    rows: Sequence[RowData]
    ceiling: tuple[Fraction, Fraction] | None
    notes: list[str]
    origin: dict[str, Any]


def describe_origin(task: Task, mode: PredictionMode, robustness: Fraction) -> dict[str, Any]:
    """Return the package's version and the task, as JSON data."""
    problem = task.problem
    description = {
        "sizes": list(map(format_rational, problem.sizes)),
        "threshold": format_rational(problem.threshold),
        "resolution": problem.resolution and format_rational(problem.resolution),
        "rules": task.rules.to_json(),
        "prediction": mode.tolist() if isinstance(mode, np.ndarray) else mode,
        "robustness": None if mode is None else format_rational(robustness),
    }
    if task.wrappers:
        description["wrappers"] = get_wrapper_names(task)
        description["wrappers_hash"] = describe_task(task)["wrappers"]
    return {"version": __version__, "task": description}


def parse_task(task: Mapping[str, Any]) -> tuple[Problem, Rules, list[FloatArray]] | None:
    """Return the problem, the rules and the predictions, or None if the task states no sizes."""
    prediction = task["prediction"]
    _require_type(task.get("wrappers", []), list, "the task's wrappers")
    if "sizes" not in task:
        return None
    problem = Problem(task["sizes"], task["threshold"], task.get("resolution"))
    if prediction not in (None, ANY_PREDICTION):
        prediction = np.array(prediction, float)
        is_distribution = np.all(prediction >= 0) and math.isclose(prediction.sum(), 1)
        if prediction.shape != (len(problem.sizes),) or not is_distribution:
            raise ValueError(
                f"prediction must be {len(problem.sizes)} frequencies with sum 1, "
                f"not {format_value(task['prediction'])}"
            )
    return problem, parse_rules(**task["rules"]), list_predictions(problem, prediction)


def describe_row_files(row_number: int, row: RowData) -> dict[str, Any]:
    """Return the index's keys that link a row to its worst inputs and to its trials."""
    values, _, trials = row
    stem = re.sub(r"[^A-Za-z0-9]+", "-", values["policy"]).strip("-")[:40]
    paths = {f"{metric}_case": f"worst/{row_number}-{stem}-{metric}.json" for metric in METRICS}
    links = (row_number, len(trials), hash_trials(trials))
    return paths | dict(zip(_TRIAL_LINK_KEYS, links, strict=True))


def write_directory(
    directory: Path, index: Mapping[str, Any], rows: Sequence[RowData], exports: dict[str, bytes]
) -> None:
    """Atomically replace the result in `directory`. `exports` are files that no loader reads."""
    files = exports.copy()
    trial_lines = []
    for entry, (_, instances, trials) in zip(index["rows"], rows, strict=True):
        for metric, instance in zip(METRICS, instances, strict=True):
            if instance is not None:
                files[entry[f"{metric}_case"]] = f"{json.dumps(instance)}\n".encode()
        trial_lines += [(entry["row"], entry["policy"], entry["run"], *trial) for trial in trials]
    files["scores.csv"] = _format_scores_csv(index).encode()
    files[_TRIALS_NAME] = format_csv(["row", "policy", "run", *TRIAL_KEYS], trial_lines).encode()
    files[_INDEX_NAME] = f"{json.dumps(index, indent=1)}\n".encode()
    atomic.complete_replacement(directory)
    atomic.replace_files(directory, files, _list_optional_files(directory))


def _format_scores_csv(index: Mapping[str, Any]) -> str:
    rows = [
        row
        | {"suite_version": index["suite"]["version"], "files": json.dumps(row.get("files", {}))}
        for row in index["rows"]
    ]
    keys = dict.fromkeys(key for row in rows for key in row if key not in _TRIAL_LINK_KEYS)
    return format_csv(list(keys), (map(row.get, keys) for row in rows))


def _list_optional_files(directory: Path) -> list[str]:
    """Return the files of the result in `directory` that another result may not have."""
    with contextlib.suppress(*_PARSE_ERRORS):
        index = _read_json(directory / _INDEX_NAME)
        paths = list(filter(_INPUT_PATH_PATTERN.fullmatch, list_input_paths(index)))
        has_smoothness_plot = index.get("task", {}).get("prediction") is not None
        return [*paths, "smoothness.png"] if has_smoothness_plot else paths
    return []


def read_directory(directory: Path) -> FrontierData:
    """Read a result of any format, after completing a save that was killed."""
    atomic.complete_replacement(directory)
    index_path = next(filter(Path.exists, map(directory.joinpath, INDEX_FILE_NAMES)), None)
    if index_path is None:
        raise InputError(f"{directory} is not a saved frontier: it lacks {_INDEX_NAME}.")
    try:
        index = _read_json(index_path)
        if index["format"] in range(1, FRONTIER_FORMAT + 1):
            return _parse_directory(directory, index)
    except _PARSE_ERRORS as error:
        cause = f"the key {error} is missing" if isinstance(error, KeyError) else str(error)
        raise InputError(f"the frontier in {directory} is damaged: {cause.rstrip('.')}.") from None
    raise InputError(
        f"the frontier in {directory} is in format {format_value(index['format'])}, and this "
        f"release reads formats up to {FRONTIER_FORMAT}. If it is newer, upgrade gym-bincover."
    )


def _read_json(path: Path) -> dict[str, Any]:
    try:
        data: dict[str, Any] = json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path.name} is not valid JSON: {error}") from None
    return _require_type(data, dict, path.name)


def _parse_directory(directory: Path, index: dict[str, Any]) -> FrontierData:
    worst_inputs = {}
    for path in list_input_paths(index):
        if not _INPUT_PATH_PATTERN.fullmatch(path):
            raise ValueError(
                f"a worst input's path must be worst/N-NAME.json, not {format_value(path)}"
            )
        if (directory / path).exists():  # a directory may be shared without them
            worst_inputs[path] = _read_json(directory / path)
    trials_path = directory / _TRIALS_NAME
    trials_content = trials_path.read_bytes() if trials_path.exists() else None
    trials = None if trials_content is None else _parse_trials(trials_content)
    index = migrate_frontier(index, worst_inputs, trials or {}, trials_content)

    rows: list[RowData] = [
        (
            _parse_row_values(entry),
            [worst_inputs.get(entry[f"{metric}_case"]) for metric in METRICS],
            () if trials is None else _select_trials(entry, trials),
        )
        for entry in index["rows"]
    ]
    row_keys = [entry["row"] for entry in index["rows"]]
    if not rows or len(set(row_keys)) < len(rows):
        raise ValueError(f"expected one or more distinct rows, not {format_value(row_keys)}")
    ceiling = None
    if index["ceiling"] is not None:
        consistency, robustness = (Fraction(index["ceiling"][metric]) for metric in METRICS)
        if not 0 <= robustness <= consistency <= 1:
            raise ValueError(f"the ceiling {format_value(index['ceiling'])} is outside [0, 1]")
        ceiling = consistency, robustness
    suite = index["suite"]
    for key, expected_type in (
        *(("version", int | str), ("hash", str | None)),
        *(("n_inputs", int | None), ("n_items", int)),
    ):
        _require_type(suite[key], expected_type, f"the suite's {key}")
    _require_type(suite.get("search_steps", 0), int, "the suite's search_steps")
    parse_task(index["task"])
    notes = list(map(str, _require_type(index["notes"], list, "notes")))
    origin = {"version": str(index["version"]), "task": index["task"]}
    return FrontierData(str(index["title"]), suite, rows, ceiling, notes, origin)


def _require_type[T](value: T, expected_type: Any, name: str) -> T:
    if not isinstance(value, expected_type):
        type_name = getattr(expected_type, "__name__", None)
        expected = expected_type if type_name in (None, "Union") else type_name
        raise TypeError(f"{name} must be of type {expected}, not {format_value(value)}")
    return value


def _parse_row_values(entry: Mapping[str, Any]) -> dict[str, Any]:
    """Validate the values that the table and the plots use, and drop the derived ones."""
    label = _require_type(entry["policy"], str, "a row's policy")
    upper_bounds: dict[str, float] = {} if entry.get("claimed") is None else {"claimed": math.inf}
    for metric in METRICS:
        upper_bounds |= {metric: 1, f"proven_{metric}": 1}
        if entry.get(f"{metric}_additive") is not None:
            upper_bounds[f"{metric}_additive"] = 1e300
        _require_type(entry.get(f"{metric}_input", ""), str, f"{metric}_input of policy {label!r}")
    for key, upper_bound in upper_bounds.items():
        if type(entry[key]) not in (int, float) or not 0 <= float(entry[key]) <= upper_bound:
            raise ValueError(
                f"{key} of policy {label!r} must be a number from 0 to {upper_bound:g}, "
                f"not {format_value(entry[key])}"
            )
    for key in ("is_reference", "is_mean"):
        _require_type(entry[key], bool, f"{key} of policy {label!r}")
    return {key: value for key, value in entry.items() if key not in _DERIVED_KEYS}


def _select_trials(
    entry: Mapping[str, Any], trials: Mapping[int, list[TrialRecord]]
) -> list[TrialRecord]:
    selected = trials.get(entry["row"], [])
    if len(selected) != entry["trial_count"]:
        raise ValueError(
            f"{_TRIALS_NAME} has {len(selected)} trials of policy {entry['policy']!r}, expected "
            f"{format_value(entry['trial_count'])}. Delete that file to load only the scores"
        )
    if hash_trials(selected) != entry["trials_hash"]:
        raise ValueError(
            f"the trials of policy {entry['policy']!r} in {_TRIALS_NAME} differ from those that "
            "were saved. Delete that file to load only the scores"
        )
    return selected


def _parse_trials(content: bytes) -> dict[int, list[TrialRecord]]:
    """Return the records of `trials.csv` by its column `row`."""
    trials: dict[int, list[TrialRecord]] = {}
    reader = csv.DictReader(io.TextIOWrapper(io.BytesIO(content), "utf-8-sig", newline=""))
    try:
        for line in reader:
            text, item_count, error, ratio = (line[key] for key in TRIAL_KEYS)
            record = (text, int(item_count), float(error) if error else None, float(ratio))
            trials.setdefault(int(line["row"]), []).append(record)
    except _PARSE_ERRORS as cause:
        raise ValueError(
            f"{_TRIALS_NAME}, line {reader.line_num}: expected UTF-8, comma-separated values for "
            f"row, {', '.join(TRIAL_KEYS)} ({format_exception(cause)})"
        ) from None
    return trials


def join_results(directories: Sequence[Path], results: Sequence[FrontierData]) -> FrontierData:
    """Return the union of the runs of `results`, which were read from `directories`."""
    if len(results) == 1:
        return results[0]
    base_index = max(range(len(results)), key=lambda index: len(results[index].origin["task"]))
    base = results[base_index]
    for directory, result in zip(directories, results, strict=True):
        expected, actual = _get_identity(base, result), _get_identity(result, base)
        if key := next((key for key in expected if expected[key] != actual[key]), None):
            raise InputError(
                f"{directories[base_index]} and {directory} cannot be joined, since they are of "
                f"different tasks or suites: their {key} is {format_value(expected[key])} and "
                f"{format_value(actual[key])}."
            )

    notes = [note for result in results for note in result.notes]
    runs: list[RowData] = []
    references: dict[str, RowData] = {}
    joined_counts: Counter[str] = Counter()
    compare_trials = all(trials for result in results for _, _, trials in result.rows)
    for result in results:
        # Equal rows within one result are distinct runs, so this is a union of multisets.
        counts: Counter[str] = Counter()
        for row in result.rows:
            label = row[0]["policy"]
            if row[0]["is_reference"]:
                references[label] = row
                continue
            counts[key := _get_run_key(row, compare_trials)] += 1
            if counts[key] > joined_counts[key]:
                runs.append(row)
            else:
                notes.append(f"{label}: identical runs in several directories are counted once.")
        joined_counts |= counts
    labels = {values["policy"] for values, _, _ in runs}
    runs += [row for label, row in references.items() if label not in labels]
    if len(versions := {result.origin["version"] for result in results}) > 1:
        notes.append(f"The runs were scored by the versions {', '.join(sorted(versions))}.")
    return base._replace(rows=runs, notes=list(dict.fromkeys(notes)))


def _get_run_key(row: RowData, compare_trials: bool) -> str:
    values, _, trials = row
    return json.dumps([values, compare_trials and hash_trials(trials)], sort_keys=True)


def _get_identity(result: FrontierData, other: FrontierData) -> dict[str, Any]:
    """Return what `result` must share with `other`. A task without sizes is known by its title."""
    task, other_task = result.origin["task"], other.origin["task"]
    identity = {"title": result.title}
    if "sizes" in task and "sizes" in other_task:
        identity = {key: value for key, value in task.items() if key in other_task}
    return identity | {
        **{key: task.get(key) for key in ("wrappers", "wrappers_hash")},
        **{f"suite's {key}": result.suite[key] for key in ("version", "n_items", "hash")},
        "search_steps": result.suite.get("search_steps", 0),
        "ceiling": result.ceiling and list(map(str, result.ceiling)),
    }
