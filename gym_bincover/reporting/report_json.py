"""The JSON format of a `Report`: build it, and parse and validate it.

`results` and `failures` are for users. `records` adds what else a loaded report needs, in the
report's order. A loaded result keeps its stored verdicts and notes, and recomputes its statistics.
"""

import json
import math
from collections.abc import Mapping, Sequence
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from types import NoneType
from typing import Any, NamedTuple, get_args

from gym_bincover.core.guarantee import Guarantee, GuaranteeOrigin
from gym_bincover.core.rules import parse_rules
from gym_bincover.errors import InputError, format_value, parse_choice
from gym_bincover.migrations.report import REPORT_FORMAT, migrate_report

from .episode_result import EpisodeResult, ResultKey, ScorecardTrack
from .policy_result import PolicyResult
from .verdicts import Verdict, VerdictStatus

_MAX_LOG10 = 10**6
_DIAGNOSTIC_FIELDS = {"note": str, "overridden_count": int, "restricted_count": int}

# A schema is a tuple of types, a set of strings, a list of one schema or a dict of schemas. A key
# that ends in "?" may be absent or null.
_NUMBER, _INTEGER, _TEXT, _BOOLEAN = (float, int), (int,), (str,), (bool,)
_EPISODE_SCHEMA = {
    **dict.fromkeys(("seed", "n_items", "covered", "opt"), _INTEGER),
    **dict.fromkeys(("return?", "prediction_error?", "giveaway?"), _NUMBER),
    "opt_exact": _BOOLEAN,
    "ratio": _NUMBER,
    "peak_open_bins?": _INTEGER,
}
_GUARANTEE_SCHEMA = {
    **dict.fromkeys(("name", "note"), _TEXT),
    **dict.fromkeys(("additive?", "additive_log10?"), _NUMBER),
    "ratio": _NUMBER,
    "source": set(get_args(GuaranteeOrigin.__value__)),
    "kind": {"floor", "reference", "ceiling"},
    "status": set(get_args(VerdictStatus.__value__)),
}
_CONFIG_SCHEMA = {
    "sizes?": [(*_NUMBER, str)],
    "probabilities?": [(*_NUMBER, str)],
    "wrappers?": [_TEXT],
    "reward?": _TEXT,
}
_ENTRY_SCHEMA = {
    **dict.fromkeys(("scenario", "policy", "prediction", "track?", "resolution?"), _TEXT),
    "run?": _INTEGER,
    "rules": {},
    "config?": _CONFIG_SCHEMA,
    "episodes": [_EPISODE_SCHEMA],
}
_RECORD_SCHEMA = {
    **dict.fromkeys(("n_episodes", "n_finished"), _INTEGER),
    **dict.fromkeys(("is_fixed", "is_exact"), _BOOLEAN),
    "key": [(str, int)],
    "track?": [(str, list)],
    "forms": [_TEXT],
    "floors": [_NUMBER],
    "diagnostics": {f"{name}?": [(kind, NoneType)] for name, kind in _DIAGNOSTIC_FIELDS.items()},
}
_REPORT_SCHEMA = {
    "version": _TEXT,
    "results": [
        {**_ENTRY_SCHEMA, "ratio": _NUMBER, "guarantees": [_GUARANTEE_SCHEMA], "notes": [_TEXT]}
    ],
    "failures": [{**_ENTRY_SCHEMA, "errors": [{"seed": _INTEGER, "error": _TEXT}]}],
    "records": [_RECORD_SCHEMA],
    "notes?": [_TEXT],
}
_TYPE_NAMES = frozendict(
    {float: "a number", int: "an integer", str: "a string", bool: "true or false"}
    | {list: "a list", dict: "an object"}
)


class ReportData(NamedTuple):
    """The content of a `Report`."""

    results: list[PolicyResult]
    notes: list[str]  # the reasons for the missing cells of a scorecard
    version: str  # of the release that wrote it


class LoadedResult(PolicyResult):
    """A result from JSON, which has its verdicts and notes but not the data that they came from."""

    stored_guarantees: list[dict[str, Any]]

    def describe_guarantees(self) -> list[dict[str, Any]]:
        return list(map(dict, self.stored_guarantees))

    @property
    def notes(self) -> list[str]:
        # The first releases gave identical episodes an interval, and so no note.
        has_note = any("have the same outcome" in note for note in self.task_notes)
        is_note_missing = self.has_identical_episodes and not has_note
        return [*self.task_notes, *[self.format_identical_episodes_note()] * is_note_missing]


def build_report_dict(report: ReportData) -> dict[str, Any]:
    """Return the data of `Report.to_dict`."""
    results = report.results
    data = {
        "format": REPORT_FORMAT,
        "version": report.version,
        "results": [_describe_result(result) for result in results if result.has_score],
        "failures": [_describe_failure(result) for result in results if result.has_failed],
    }
    notes = {"notes": list(report.notes)} if any(result.track for result in results) else {}
    return data | notes | {"records": list(map(_build_record, results))}


def _describe_task(result: PolicyResult) -> dict[str, Any]:
    config = json.loads(json.dumps(result.config))  # a deep copy
    return {"resolution": result.resolution, "rules": result.rules.to_json(), "config": config}


def _summarize(result: PolicyResult) -> dict[str, Any]:
    summary: dict[str, Any] = {"ratio": result.ratio, "ratio_ci": list(result.interval)}
    if result.has_wrappers:
        interval = result.compute_interval("return")
        summary["return"] = result.compute_mean("return")
        summary["return_ci"] = list(interval) if math.isfinite(interval[0]) else None
    return summary | {
        "prediction_error": result.prediction_error,
        "giveaway": result.giveaway,
        "peak_open_bins": result.peak_open_bins,
        "proven_floor": result.proven_ratio,
    }


def _describe_result(result: PolicyResult) -> dict[str, Any]:
    return {
        **result.labels,
        **_summarize(result),
        **_describe_task(result),
        "guarantees": result.describe_guarantees(),
        "notes": result.notes,
        "episodes": [episode.to_dict() for episode in result.episodes],
    }


def _describe_failure(result: PolicyResult) -> dict[str, Any]:
    return {
        **result.labels,
        **_describe_task(result),
        "errors": [{"seed": seed, "error": text} for seed, text in sorted(result.errors.items())],
        "episodes": [episode.to_dict() for episode in result.episodes],
    }


def _build_record(result: PolicyResult) -> dict[str, Any]:
    track, has_score = result.track, result.has_score
    columns = {name: [getattr(e, name) for e in result.episodes] for name in _DIAGNOSTIC_FIELDS}
    return {
        "key": list(result.key),
        "track": track and [track.name, track.baseline, list(track.user_labels)],
        "n_episodes": result.n_episodes,
        "n_finished": len(result.episodes),
        "is_fixed": result.is_fixed,
        "is_exact": result.is_exact,
        "forms": [verdict.guarantee.form for verdict in result.verdicts] if has_score else [],
        "floors": list(result.floors) if has_score else [],
        "diagnostics": {
            name: values for name, values in columns.items() if values.count(None) < len(values)
        },
    }


def read_report_file(path: Path) -> ReportData:
    """Read a report's JSON of any release. Raise `InputError` if it is not one, or is damaged."""
    try:
        data = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON, and may be truncated: {error}.") from None
    if not isinstance(data, dict) or not {"format", "results"} <= data.keys():
        raise InputError(
            f"{path} is not a report: it lacks the key 'format' or 'results'. Expected the JSON of "
            "Report.save or --format json, or a sweep's directory."
        )
    if type(data["format"]) is not int:
        raise InputError(f"{path}: format must be an integer, not {format_value(data['format'])}.")
    if data["format"] not in range(1, REPORT_FORMAT + 1):
        raise InputError(
            f"{path} is a report in format {format_value(data['format'])}, and this release reads "
            f"formats up to {REPORT_FORMAT}. If it is newer, upgrade gym-bincover."
        )
    try:
        return parse_report_dict(data)
    except KeyError as error:
        raise InputError(f"{path} is damaged: the key {error} is missing.") from None
    except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError) as error:
        raise InputError(f"{path} is damaged: {str(error).rstrip('.')}.") from None


def parse_report_dict(data: dict[str, Any]) -> ReportData:
    """Invert `build_report_dict`, for any format."""
    data = migrate_report(data)
    _check_schema(data, _REPORT_SCHEMA, "")
    entries = {}
    for entry in (*data["results"], *data["failures"]):
        key = ResultKey(*map(entry.get, ResultKey._fields[:3]), entry.get("run") or 0)  # type: ignore[call-arg]
        if (entry.get("track"), key) in entries:
            raise InputError(f"{_format_key(key)} appears twice")
        entries[entry.get("track"), key] = entry
    results = []
    for record in data["records"]:
        key, track = ResultKey(*record["key"]), None
        if record.get("track"):
            name, baseline, user_labels = record["track"]
            _check_schema([name, baseline, *user_labels], [_TEXT], "track")
            track = ScorecardTrack(name, baseline, tuple(user_labels))
        try:
            entry = entries.pop((track.name if track else None, key), None)
            results.append(_parse_result(key, track, record, entry))
        except InputError as error:
            raise InputError(f"{_format_key(key)}: {error}") from None
    for _, key in entries:
        raise InputError(f"{_format_key(key)} has no entry in 'records'")
    _check_baselines(results)
    return ReportData(results, data.get("notes") or [], data["version"])


def _format_key(key: ResultKey) -> str:
    return f"the result of {key.run_name!r} on {key.scenario!r}"


def _parse_result(
    key: ResultKey,
    track: ScorecardTrack | None,
    record: Mapping[str, Any],
    entry: Mapping[str, Any] | None,
) -> PolicyResult:
    """Build a result. `entry` is None if it has neither a finished nor a failed episode."""
    result = LoadedResult(key, record["n_episodes"], is_fixed=record["is_fixed"], track=track)
    rows = entry["episodes"] if entry else []
    counts = {len(rows), len({row["seed"] for row in rows})}
    if wrong_counts := counts - {record["n_finished"]}:
        raise InputError(
            f"expected {record['n_finished']} episodes with distinct seeds, not {min(wrong_counts)}"
        )
    if entry is None:
        return result

    result.resolution, result.config = entry.get("resolution"), entry.get("config")
    result.rules, result.is_run = parse_rules(**entry["rules"]), entry.get("run") is not None
    result.errors = {error["seed"]: error["error"] for error in entry.get("errors", [])}
    for index, row in enumerate(rows):
        diagnostics = {name: values[index] for name, values in record["diagnostics"].items()}
        episode = _parse_episode(row)._replace(is_random=not record["is_exact"], **diagnostics)
        result.add_episodes([episode])
    if len({episode.episode_return is None for episode in result.episodes}) > 1:
        raise InputError("only some of its episodes have 'return'")
    if result.has_score:
        result.task_notes, result.stored_guarantees = entry["notes"], entry["guarantees"]
        if len({len(entry["guarantees"]), len(record["forms"]), len(record["floors"])}) > 1:
            raise InputError(
                f"expected {len(record['forms'])} guarantees, not {len(entry['guarantees'])}"
            )
        result.verdicts = list(
            map(_parse_verdict, entry["guarantees"], record["forms"], strict=True)
        )
        result.floors = record["floors"]
        for name, value in _summarize(result).items():
            if name in entry and not _is_close(entry[name], value):
                raise InputError(
                    f"{name} is {format_value(entry[name])}, but the data give {value!r}"
                )
    return result


def _parse_episode(row: Mapping[str, Any]) -> EpisodeResult:
    seed, n_items, covered, opt = (row[name] for name in ("seed", "n_items", "covered", "opt"))
    if n_items < 1 or not 0 <= covered <= opt <= n_items:
        raise InputError(
            f"expected 0 ≤ covered ≤ opt ≤ n_items at seed {seed}, not {covered}, {opt}, {n_items}"
        )
    episode = EpisodeResult(
        seed,
        n_items,
        covered,
        opt,
        opt_lower_bound=opt if row["opt_exact"] else opt - 1,  # only its inequality is used
        prediction_error=row.get("prediction_error"),
        giveaway=row.get("giveaway"),
        peak_open_bins=row.get("peak_open_bins"),
        episode_return=row.get("return"),
    )
    if not _is_close(row["ratio"], episode.ratio):
        raise InputError(
            f"ratio is {row['ratio']} at seed {seed}, but covered / opt is {covered} / {opt}"
        )
    return episode


def _parse_verdict(entry: Mapping[str, Any], form: Any) -> Verdict:
    ratio, additive = Fraction(entry["ratio"]), entry.get("additive")
    if additive is None:
        if not 0 <= (log10 := entry["additive_log10"]) <= _MAX_LOG10:
            raise InputError(f"additive_log10 must be from 0 to {_MAX_LOG10}, not {log10}")
        additive = Decimal(f"{10 ** (log10 % 1)}e{math.floor(log10)}")
    guarantee = Guarantee(entry["name"], entry["source"], ratio, kind=entry["kind"], form=form)
    return Verdict(guarantee, entry["status"], ratio, Fraction(additive), entry["note"])


def _check_baselines(results: Sequence[PolicyResult]) -> None:
    present = {(result.track, result.key.policy) for result in results}
    for track in dict.fromkeys(result.track for result in results if result.track):
        for label in ("dnf", track.baseline):
            if (track, label) not in present:
                raise InputError(f"the track {track.name!r} lacks its baseline {label!r}")


def _is_close(stored: object, computed: object) -> bool:
    if isinstance(stored, list) and isinstance(computed, list):
        return len(stored) == len(computed) and all(map(_is_close, stored, computed, strict=True))
    if isinstance(stored, int | float) and isinstance(computed, int | float):
        return math.isclose(stored, computed, rel_tol=1e-6, abs_tol=1e-9)
    return stored == computed


def _check_schema(value: Any, schema: Any, path: str) -> None:
    """Raise `InputError` with the `path` of the first value that does not match `schema`."""
    if isinstance(schema, set):
        parse_choice(path, value, sorted(schema))
        return
    types = schema if isinstance(schema, tuple) else (type(schema),)
    if type(value) not in types or (isinstance(value, float) and not math.isfinite(value)):
        raise InputError(f"{path} must be {_TYPE_NAMES[types[0]]}, not {format_value(value)}")
    if isinstance(schema, list):
        for index, element in enumerate(value):
            _check_schema(element, schema[0], f"{path}[{index}]")
    elif isinstance(schema, dict):
        for key, element_schema in schema.items():
            name = key.removesuffix("?")
            if name == key and name not in value:
                raise InputError(f"{path or 'it'} lacks the key {name!r}")
            if name == key or value.get(name) is not None:
                _check_schema(value[name], element_schema, f"{path}.{name}".lstrip("."))
