"""Migrate a stored `Frontier`, and a saved worst case.

| A frontier stored as | Lacks |
|---|---|
| `tradeoff.json`, of the removed search method | A suite, a task, an upper bound and trials |
| Format 1 | The task, which its worst inputs state, and trials |
| Format 2 | Each row's key into `trials.csv`, and the count and hash of its trials |
| Format 3 | Nothing: its task cannot have `wrappers` |
| A pickle of release 0.4.0, or of a result of format 1 | The task |
"""

import itertools
import json
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any

from gym_bincover.utils.formatting import compute_short_hash
from gym_bincover.utils.parsing import format_rational, parse_rational

FRONTIER_FORMAT = 4
WORST_CASE_FORMAT = 3
# A directory's index is the first of these that exists.
INDEX_FILE_NAMES = ("scores.json", "tradeoff.json")

type StoredInstance = Mapping[str, Any]
type StoredTrials = Mapping[int, Sequence[Sequence[Any]]]

_KINDS = ("consistency", "robustness")
_MAX_DESCRIBED_RUNS = 8
# Format 2 adds at most one input for each of `_KINDS` from the adversarial search.
_MAX_SEARCHED_INPUTS = len(_KINDS)


def list_input_paths(index: Mapping[str, Any]) -> list[str]:
    """Return the relative paths of the worst inputs that an index of any format names."""
    rows = index["frontier" if "frontier" in index else "rows"]
    return [row[f"{kind}_case"] for row in rows for kind in _KINDS]


def hash_trials(trials: Iterable[Sequence[Any]]) -> str:
    """Return format 3's hash of one row's parsed trials. It does not depend on their order."""
    return compute_short_hash("".join(sorted(map(json.dumps, trials))))


def migrate_frontier(
    index: dict[str, Any],
    worst_inputs: Mapping[str, StoredInstance],
    trials: StoredTrials,
    trials_content: bytes | None,
) -> dict[str, Any]:
    """Return a directory's index in the current format.

    Args:
        index: The parsed index file.
        worst_inputs: The instances that exist, by the paths of `list_input_paths`.
        trials: The records of `trials.csv`, by its column `row`.
        trials_content: That file's content, or None if it does not exist.

    Raises:
        ValueError: The trials of format 2 are incomplete.
    """
    if "frontier" in index:
        index = _convert_search_index(index)
    if index["format"] >= 3:
        return index | {"format": FRONTIER_FORMAT}
    # A ratio that lost its last digits still parses, and format 2 has no hash to reveal that.
    if trials_content is not None and not trials_content.endswith((b"\n", b"\r")):
        raise ValueError("trials.csv is truncated: its last line has no line terminator")
    rows = []
    for row in index["rows"]:
        # The path of a worst input starts with the row's number at the time of saving.
        key = int(row["robustness_case"].removeprefix("worst/").partition("-")[0])
        instances = [worst_inputs.get(row[f"{kind}_case"]) for kind in _KINDS]
        row_trials = trials.get(key, ())
        checks = {"trial_count": len(row_trials), "trials_hash": hash_trials(row_trials)}
        rows.append(_add_input_descriptions(row, instances) | {"row": key} | checks)
    if trials:
        _check_format_2_trials(rows, trials, has_search=bool(index["suite"].get("search_steps")))
    if "task" not in index:
        robustness = index["ceiling"] and Fraction(index["ceiling"]["robustness"])
        index = index | _infer_origin(index["title"], robustness, worst_inputs.values())
    return index | {"format": FRONTIER_FORMAT, "rows": rows}


def migrate_frontier_state(state: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments of `Frontier` from the attributes in a pickle of any release."""
    arguments = {name: state[f"_{name}"] for name in ("title", "suite", "ceiling", "notes")}
    rows = []
    for values, instances, trials in state["_rows"]:
        instances = list(instances) or [None] * len(_KINDS)
        rows.append((_add_input_descriptions(values, instances), instances, trials))
    origin = state.get("_origin") or _infer_origin(
        arguments["title"],
        arguments["ceiling"] and arguments["ceiling"][1],
        (instance for _, instances, _ in rows for instance in instances if instance),
    )
    return arguments | {"rows": rows, "origin": origin}


def _infer_origin(
    title: str, robustness: Fraction | None, instances: Iterable[StoredInstance]
) -> dict[str, Any]:
    """Return the version and the task of format 1. A key that cannot be inferred is absent."""
    instance = next(iter(instances), None)
    task: dict[str, Any] = {}
    if instance:
        task["sizes"] = [
            format_rational(parse_rational(size, "size")) for size in instance["sizes"]
        ]
        task["threshold"] = format_rational(parse_rational(instance["threshold"], "threshold"))
        task["rules"] = instance["rules"]
    if title.endswith("prediction none"):
        task |= {"prediction": None, "robustness": None}
    else:
        fixed_prediction = instance["prediction"] if instance else "unknown"
        task["prediction"] = "any" if title.endswith("prediction any") else fixed_prediction
        if robustness is not None:
            task["robustness"] = format_rational(robustness)
    return {"version": "0.4.0", "task": task}


def _add_input_descriptions(
    values: Mapping[str, Any], instances: Sequence[StoredInstance | None]
) -> dict[str, Any]:
    result = dict(values)
    for kind, instance in zip(_KINDS, instances, strict=True):
        if instance and f"{kind}_input" not in values:
            result[f"{kind}_input"] = _describe_items(instance["items"])
    return result


def _describe_items(items: Sequence[Any]) -> str:
    runs = [f"{len(list(run))} × {size}" for size, run in itertools.groupby(items)]
    if len(runs) <= _MAX_DESCRIBED_RUNS:
        return ", then ".join(runs)
    return f"{', '.join(map(str, items[:_MAX_DESCRIBED_RUNS]))}, ... ({len(items):,} items)"


def _check_format_2_trials(
    rows: Sequence[Mapping[str, Any]], trials: StoredTrials, has_search: bool
) -> None:
    """Detect a truncated `trials.csv` without a stored count: all rows ran the same suite."""
    inputs_by_row = [{trial[0] for trial in trials.get(row["row"], ())} for row in rows]
    for row, inputs in zip(rows, inputs_by_row, strict=True):
        if not inputs and row is not rows[-1]:
            continue  # it was joined from a directory without trials
        is_truncated = any(
            len(other_inputs - inputs)
            > (_MAX_SEARCHED_INPUTS if has_search and not other["is_reference"] else 0)
            for other, other_inputs in zip(rows, inputs_by_row, strict=True)
        )
        if is_truncated or row["robustness_input"] not in inputs:
            raise ValueError(f"trials.csv lacks trials of policy {row['policy']!r}")


def _convert_search_index(index: Mapping[str, Any]) -> dict[str, Any]:
    """Convert `tradeoff.json` to format 2. Its first releases lack `is_reference` and `is_mean`."""
    k = index["k"]
    rows = []
    for stored in index["frontier"]:
        row = {"is_reference": False, "is_mean": False}
        rows.append(row | {key.replace("guaranteed_", "proven_"): stored[key] for key in stored})
    task = {
        "sizes": [str(size) for size in range(1, k + 1)],
        "threshold": str(k),
        "rules": index.get("rules", {}),
        "prediction": "any",
    }
    suite = {"version": "search", "hash": None, "n_inputs": None, "n_items": index["n_items"]}
    notes = [
        "These scores come from the search method of `bincover tradeoff`, which stored no suite "
        f"and no upper bound. Its results on {index['scenario']} are in its directory sweep/, "
        "which `bincover report` opens."
    ]
    if any(task["rules"].values()):
        notes.append("The task's rules applied only to the policies that were given with -p.")
    return {
        "format": 2,
        "title": f"Sizes 1 to {k}, threshold {k}, prediction any",
        "version": "0.5.0 or earlier",
        "task": task,
        "suite": suite | {"seed": index["seed"], "search_steps": index["steps"]},
        "rows": rows,
        "ceiling": None,
        "notes": notes,
    }


def migrate_worst_case(data: dict[str, Any]) -> dict[str, Any]:
    """Return a worst case of an earlier format in the current one, and any other unchanged.

    Format 1 has no `rules`, and format 2 no `wrappers`, which is present only if there are any.
    Numbers may be strings, as the JSON reader keeps them. A missing `format` means 1.
    """
    version = str(data.get("format", 1))
    if version == "1":
        data = {"rules": {}} | data
    return data | {"format": WORST_CASE_FORMAT} if version in ("1", "2") else data
