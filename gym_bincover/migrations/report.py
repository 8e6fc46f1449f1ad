"""Migrate the JSON of a `Report`."""

import itertools
import re
from typing import Any

REPORT_FORMAT = 2
_TRACK_BASELINES = frozendict(short="dnf", capped="beam", lookahead="beam")  # otherwise resolve
# The built-in policies whose proven ratio has the name "declared by the policy".
_BUILTIN_LABEL = re.compile(r"harmonic(:.*)?|shield:.*expert=(dnf|harmonic)")
_EPISODE_DEFAULTS = frozendict(giveaway=None, peak_open_bins=None)


def migrate_report(data: dict[str, Any]) -> dict[str, Any]:
    """Return a report of any format in the current one.

    Format 1 has no `records`, so they are inferred from the results and their notes.
    """
    if data["format"] != 1:
        return data
    results = list(map(_migrate_result, data["results"]))
    failures = [_migrate_failure(failure, results) for failure in data["failures"]]
    entries = [*results, *failures]
    # Format 1 lists the failures last. A table needs each task's entries together, and a scorecard
    # always has a baseline on each track, so its results give the order of the tracks.
    tasks = list(dict.fromkeys(map(_get_task, entries)))
    entries.sort(key=lambda entry: tasks.index(_get_task(entry)))
    tracks = _infer_tracks(entries, data.get("notes", []))
    records = [_infer_record(entry, tracks.get(entry.get("track"))) for entry in entries]
    for result in results:
        del result["ratio_ci"]  # it is recomputed, since identical episodes no longer give one
        result.pop("proven_floor", None)  # its record has it
    changes = {"results": results, "failures": failures, "records": records}
    return data | changes | {"format": REPORT_FORMAT}


def _get_task(entry: dict[str, Any]) -> tuple[str | None, str, str]:
    return entry.get("track"), entry["scenario"], entry["prediction"]


def _migrate_episodes(entry: dict[str, Any]) -> list[dict[str, Any]]:
    return [{**_EPISODE_DEFAULTS, **episode} for episode in entry.get("episodes", [])]


def _migrate_result(result: dict[str, Any]) -> dict[str, Any]:
    guarantees = result["guarantees"]
    # The first releases stored a ratio that a user declared as derived. Only the label tells.
    if "proven_floor" not in result and not _BUILTIN_LABEL.fullmatch(result["policy"]):
        guarantees = [
            guarantee | {"source": "declared"}
            if guarantee["name"].startswith("declared by the policy")
            else guarantee
            for guarantee in guarantees
        ]
    changes = {"guarantees": guarantees, "episodes": _migrate_episodes(result)}
    return {"rules": {}, "config": None} | result | changes


def _migrate_failure(failure: dict[str, Any], results: list[dict[str, Any]]) -> dict[str, Any]:
    sibling = next((result for result in results if _get_task(result) == _get_task(failure)), {})
    task = {"rules": sibling.get("rules", {}), "resolution": sibling.get("resolution")}
    return task | {"config": None} | failure | {"episodes": _migrate_episodes(failure)}


def _infer_tracks(entries: list[dict[str, Any]], notes: list[str]) -> dict[str | None, list[Any]]:
    """Return the name, the best baseline and the user's labels of each track of a scorecard."""
    labels_by_track: dict[str, list[str]] = {}
    for entry in entries:
        if "track" in entry:
            labels_by_track.setdefault(entry["track"], []).append(entry["policy"])
    baselines, label_lists = {}, []
    for track, labels in labels_by_track.items():
        baseline = _TRACK_BASELINES.get(track, "resolve")
        baselines[track] = baseline if baseline in labels else labels[-1]
        label_lists.append([label for label in labels if label not in ("dnf", baselines[track])])
    # The track with the most policies gives their order.
    user_labels = [*itertools.chain(*sorted(label_lists, key=len, reverse=True))]
    # A policy that supports no track appears only in a note.
    user_labels += [match[1] for note in notes if (match := re.match("(.+?) cannot play ", note))]
    return {name: [name, best, [*dict.fromkeys(user_labels)]] for name, best in baselines.items()}


def _infer_record(entry: dict[str, Any], track: list[Any] | None) -> dict[str, Any]:
    episodes, notes = entry["episodes"], "\n".join(entry.get("notes", []))
    is_exact = len(episodes) == 1 and entry.get("ratio_ci") == [episodes[0]["ratio"]] * 2
    n_episodes = len(episodes) + len(entry.get("errors", []))
    if match := re.search(r"Only [\d,]+ of ([\d,]+) episodes", notes):
        n_episodes = int(match[1].replace(",", ""))
    guarantees = entry.get("guarantees", [])
    return {
        "key": [entry["scenario"], entry["prediction"], entry["policy"], entry.get("run", 0)],
        "track": track,
        "n_episodes": n_episodes,
        "n_finished": len(episodes),
        "is_fixed": is_exact or "Try --order shuffled" in notes,
        "is_exact": is_exact,
        "forms": [_infer_form(guarantee) for guarantee in guarantees],
        "floors": _infer_floors(entry) if guarantees else [],
        "diagnostics": {},
    }


def _infer_form(guarantee: dict[str, Any]) -> str:
    """Return the form, as far as a checked guarantee still depends on it."""
    if guarantee["name"] == "best online expectation":
        return "expectation"
    return "groups" if guarantee["name"].startswith("GC complete groups") else "linear"


def _infer_floors(result: dict[str, Any]) -> list[float]:
    """Return each guarantee's lower bound on the ratio of every episode."""
    opts = [episode["opt"] for episode in result["episodes"]]
    floors, proven_indices = [], []
    for index, guarantee in enumerate(result["guarantees"]):
        floor = 0.0
        if guarantee["kind"] == "floor" and guarantee["status"] in ("holds", "violated"):
            ratio, additive = guarantee["ratio"], guarantee["additive"]
            floor = max(min((ratio * opt - additive) / max(opt, 1) for opt in opts), 0.0)
            proven_indices += [index] * (guarantee["source"] != "declared")
        floors.append(floor)
    # The stored value was computed exactly, and with each episode's own additive term.
    if proven_indices and (stored := result.get("proven_floor")):
        best_index = max(proven_indices, key=floors.__getitem__)
        for index in proven_indices:
            floors[index] = stored if index == best_index else min(floors[index], stored)
    return floors
