"""`SweepStore`: a sweep directory. `sweep.json` is its manifest, and `blocks/` holds the results.

A block's file name is the hash of its content. So corruption is detected, and two processes that
run the same block write the same file.
"""

import contextlib
import dataclasses
import json
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, get_args, get_type_hints

lazy from filelock import FileLock

from gym_bincover.core.guarantee import Guarantee
from gym_bincover.errors import InputError, format_value, parse_choice
from gym_bincover.migrations.sweep import migrate_block, migrate_manifest
from gym_bincover.policies.adapters import RemovedPolicy
from gym_bincover.policies.base import BuiltinPolicy
from gym_bincover.reporting.episode_result import (
    BlockResult,
    EpisodeResult,
    ResultKey,
    ScorecardTrack,
)
from gym_bincover.reporting.policy_result import PolicyResult
from gym_bincover.reporting.report import Report, get_results
from gym_bincover.utils import atomic
from gym_bincover.utils.formatting import compute_short_hash
from gym_bincover.utils.parsing import parse_boolean, parse_integer
from gym_bincover.utils.version import __version__

from . import identity
from .cases import EvaluationCase, StoredCase, StoredDefaults
from .config import build_config, find_builtin_task
from .tracks import TRACKS

type _EpisodesByKey = dict[ResultKey, dict[int, EpisodeResult]]

FORMAT = 5
_MANIFEST_NAME = "sweep.json"
_LOCK_NAME = ".lock"
_REMOVED_VERSION_NOTE = "These episodes are from a policy version that was removed."
_PARSE_ERRORS = (ValueError, LookupError, TypeError, AttributeError, ZeroDivisionError)


def read_sweep_report(path: Path) -> Report:
    """Return the results in the directory of a sweep or a scorecard. `Report.load` calls this."""
    track_names = [name for name in TRACKS if (path / name / _MANIFEST_NAME).exists()]
    if not track_names or (path / _MANIFEST_NAME).exists():
        return SweepStore(path).read_report()
    results = {name: get_results(SweepStore(path / name).read_report()) for name in track_names}
    # The user's policies come first on each track, and `dnf` and its best baseline follow.
    user_labels = dict.fromkeys(
        result.key.policy
        for name in track_names
        for result in results[name]
        if result.key.policy not in ("dnf", TRACKS[name].baseline)
    )
    return Report(
        dataclasses.replace(
            result, track=ScorecardTrack(name, TRACKS[name].baseline, (*user_labels,))
        )
        for name in track_names
        for result in results[name]
    )


class SweepStore:
    """Reads and extends the sweep in the directory `path`.

    A sweep calls `replace_removed_policies` and `load`, reruns the unverified blocks, and only then
    calls `write_manifest` and runs the rest.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._blocks_path = path / "blocks"
        self._manifest: dict[str, Any] = {}  # of the current sweep, before merging
        self._fingerprints: dict[ResultKey, identity.Fingerprint] = {}
        # Stored episodes with another fingerprint. They are used only once they are reproduced.
        self._unverified: _EpisodesByKey = {}
        self._stored_blocks: list[tuple[ResultKey, list[int]]] = []
        # The labels whose stored episodes are from a removed policy version. They are read-only.
        self._removed_labels: set[str] = set()

    def read_report(self) -> Report:
        """Return all stored results, without modifying the directory."""
        results = self._read_results()
        self._restore_builtin_configs(results)
        for block, _ in self._read_blocks(repair=False):
            if block.key in results:
                results[block.key].add_episodes(block.episodes)
                results[block.key].errors.update(block.errors)
        for result in results.values():
            for seed in result.episodes_by_seed:  # a later success supersedes a failure
                result.errors.pop(seed, None)
        tasks = list(dict.fromkeys(result.task_key for result in results.values()))
        return Report(sorted(results.values(), key=lambda result: tasks.index(result.task_key)))

    def _restore_builtin_configs(self, results: Mapping[ResultKey, PolicyResult]) -> None:
        """Fill in the sizes and the source, where only their hashes are stored and are built-in."""
        stored_tasks = (self._read_manifest() or {}).get("settings", {})
        for key, result in results.items():
            if not result.config or result.config["sizes"] is not None:
                continue
            if (task := find_builtin_task(key.scenario)) is None:
                continue
            stored = stored_tasks.get(_format_task_name(key.scenario, key.prediction), {})
            description, config = identity.describe_task(task), build_config(key.scenario, task)
            if all(stored.get(name) == description[name] for name in ("sizes", "threshold")):
                result.config["sizes"] = config["sizes"]
                if stored.get(identity.ITEMS_KEY) == description[identity.ITEMS_KEY]:
                    names = ("source", "probabilities", "is_builtin")
                    result.config |= {name: config[name] for name in names}

    def read_defaults(self) -> StoredDefaults:
        """Return the stored seed and cases. `load` reports a manifest that is malformed."""
        if (manifest := self._read_manifest()) is None:
            return StoredDefaults()
        with contextlib.suppress(KeyError, TypeError, ValueError):
            labels_by_name: dict[str, dict[str, None]] = {}
            for name, label, *_ in (record["key"] for record in manifest["records"]):
                labels_by_name.setdefault(name, {})[str(label)] = None
            cases = {}
            for name, labels in labels_by_name.items():
                task = manifest["settings"][_format_task_name(name, next(iter(labels)))]
                horizon_known = parse_boolean(task["horizon_known"], "horizon_known")
                cases[name] = StoredCase(name, horizon_known, task[identity.ITEMS_KEY], (*labels,))
            return StoredDefaults(parse_integer(manifest["seed"], "seed", minimum=0), cases)
        return StoredDefaults()

    def replace_removed_policies(
        self, policies: dict[str, BuiltinPolicy]
    ) -> dict[str, BuiltinPolicy]:
        """Substitute a stub for each policy whose stored episodes are from a removed version."""
        stored_hashes = (self._read_manifest() or {}).get("policies")
        if not isinstance(stored_hashes, dict):
            return policies
        labels = {
            label
            for label, policy in policies.items()
            if label in stored_hashes
            and (
                isinstance(policy, RemovedPolicy)
                or identity.is_earlier_revision(policy, stored_hashes[label])
            )
        }
        self._removed_labels = labels and labels & self._find_labels_with_episodes()
        stubs = {label: RemovedPolicy(label, is_stored=True) for label in self._removed_labels}
        return policies | stubs

    def load(
        self,
        cases: Sequence[EvaluationCase],
        policies: Mapping[str, BuiltinPolicy],
        seed: int,
        results: dict[ResultKey, PolicyResult],
    ) -> None:
        """Add the stored episodes to `results`. Raise if the directory holds a different sweep."""
        tasks = {(case.name, task.prediction_label): task for case in cases for task in case.tasks}
        removed = self._removed_labels
        self._manifest = {
            "format": FORMAT,
            "version": __version__,
            "seed": seed,
            "settings": {
                _format_task_name(*key): identity.describe_task(task) for key, task in tasks.items()
            },
            "policies": {
                label: identity.hash_policy(policy)
                for label, policy in policies.items()
                if label not in removed
            },
            "records": [r.to_record() for key, r in results.items() if key.run_name not in removed],
        }
        if (version := self._merge_manifests().get("version")) != __version__:
            print(
                f"{self._path} was begun with gym-bincover {format_value(version)}. Its finished "
                "episodes keep the results of that release.",
                file=sys.stderr,
            )
        for key, stored in self._read_results().items() if removed else ():
            if key.run_name in removed and key in results:
                results[key].guarantees = stored.guarantees
                results[key].task_notes = [*stored.task_notes, _REMOVED_VERSION_NOTE]
        for key in results:
            task = tasks[key.scenario, key.prediction]
            user_objects = identity.collect_user_objects(policies[key.run_name], task)
            self._fingerprints[key] = identity.compute_fingerprint(
                user_objects, task.calls_user_code
            )
        self._load_episodes(seed, results)

    def _load_episodes(self, first_seed: int, results: dict[ResultKey, PolicyResult]) -> None:
        trusted: _EpisodesByKey = {key: {} for key in results}
        untrusted: _EpisodesByKey = {key: {} for key in results}
        for (key, episodes, *_), fingerprint in self._read_blocks(repair=True):
            if key in results:
                is_trusted = fingerprint is not None and fingerprint == self._fingerprints[key].hash
                is_trusted |= key.run_name in self._removed_labels  # it cannot be rerun
                (trusted if is_trusted else untrusted)[key] |= {e.seed: e for e in episodes}
                self._stored_blocks.append((key, [episode.seed for episode in episodes]))
        for key, result in results.items():
            seeds = range(first_seed, first_seed + result.n_episodes)
            result.add_episodes(e for e in trusted[key].values() if e.seed in seeds)
            if unverified_seeds := untrusted[key].keys() - trusted[key].keys():
                self._unverified[key] = {seed: untrusted[key][seed] for seed in unverified_seeds}
        for message in dict.fromkeys(map(self._format_unverified_message, self._unverified)):
            print(message, file=sys.stderr)

    def _format_unverified_message(self, key: ResultKey) -> str:
        cause = "the code, data or files of it or of its source or prediction may have changed"
        if error := self._fingerprints[key].error:
            cause = f"it cannot be fingerprinted ({error})"
        return (
            f"{self._path}: the stored episodes of {key.run_name!r} may be another policy's, as "
            f"{cause}, so they are run again to check."
        )

    def iter_unverified_blocks(self) -> Iterator[tuple[ResultKey, list[int]]]:
        """Yield the seeds to rerun in their stored blocks, since sampling depends on the batch."""
        remaining = {key: set(episodes) for key, episodes in self._unverified.items()}
        for key, seeds in sorted(self._stored_blocks, key=lambda block: -len(block[1])):
            if pending := [seed for seed in seeds if seed in remaining.get(key, ())]:
                remaining[key] -= set(pending)
                yield key, pending

    def verify_block(self, block: BlockResult) -> None:
        """Raise unless the rerun episodes in `block` reproduce the stored ones."""
        key, episodes, errors, _ = block
        stored = self._unverified[key]
        mismatches = [e.seed for e in episodes if not e.matches_stored(stored[e.seed])]
        for seed in (*mismatches, *errors):
            outcome = f"fails with {errors[seed]}" if seed in errors else "gives another result"
            raise self._build_mismatch_error(
                f"the policy {key.run_name!r} has other weights, code or options, or a random key "
                f"whose state has changed, or else other items or predictions: seed {seed} of "
                f"{key.scenario} now {outcome}"
            )

    def write_manifest(self) -> None:
        """Add the sweep that `load` accepted to the manifest."""
        atomic.make_directory(self._blocks_path)
        with FileLock(self._path / _LOCK_NAME):
            manifest = self._merge_manifests()
            if manifest != self._read_manifest():
                atomic.write_file(
                    self._path / _MANIFEST_NAME, json.dumps(manifest, indent=1) + "\n"
                )

    def write_block(self, results: Sequence[BlockResult]) -> None:
        results = [result for result in results if result.key.run_name not in self._removed_labels]
        if not results:
            return
        block = {
            "format": FORMAT,
            "outcomes": [(result.key, result.episodes, result.errors) for result in results],
            "fingerprints": [self._fingerprints[result.key].hash for result in results],
        }
        content = json.dumps(block).encode()
        atomic.write_file(self._blocks_path / f"{compute_short_hash(content)}.json", content)

    def _find_labels_with_episodes(self) -> set[str]:
        return {
            block.key.run_name for block, _ in self._read_blocks(repair=False) if block.episodes
        }

    def _read_blocks(self, repair: bool) -> Iterator[tuple[BlockResult, str | None]]:
        """Yield each stored result with its fingerprint, in ascending order of format."""
        for block in sorted(self._read_block_files(repair), key=lambda block: block["format"]):
            entries = zip(block["outcomes"], block["fingerprints"], strict=True)
            for (key_fields, rows, errors), fingerprint in entries:
                key = ResultKey(*key_fields)
                episodes = [EpisodeResult(*row) for row in rows]
                if any(episode.covered > episode.opt for episode in episodes):  # a bug of 0.3
                    print(
                        f"{self._path}: some stored episodes of {key.run_name!r} were scored "
                        "against the optimum of other items. They are omitted, and a new "
                        "evaluation runs them again.",
                        file=sys.stderr,
                    )
                    episodes = []
                errors = {int(seed): message for seed, message in errors.items()}
                yield BlockResult(key, episodes, errors), fingerprint

    def _read_block_files(self, repair: bool) -> Iterator[dict[str, Any]]:
        """Yield the intact blocks. With `repair`, delete the corrupt ones."""
        for path in sorted(self._blocks_path.glob("*.json")):
            try:
                content = path.read_bytes()
            except FileNotFoundError:  # another process has just deleted a corrupt block
                continue
            if compute_short_hash(content) == path.stem:
                yield migrate_block(json.loads(content))
                continue
            consequence = "it will be run again" if repair else "its episodes are omitted"
            print(f"The block {path} is damaged; {consequence}.", file=sys.stderr)
            if repair:
                path.unlink(missing_ok=True)

    def _read_manifest(self) -> dict[str, Any] | None:
        """Return the manifest with records of the current format, or None if there is none."""
        try:
            manifest: dict[str, Any] = json.loads((self._path / _MANIFEST_NAME).read_bytes())
            if (version := manifest["format"]) in range(1, FORMAT + 1):
                return migrate_manifest(manifest)
        except FileNotFoundError, NotADirectoryError:
            return None
        except (OSError, RecursionError, *_PARSE_ERRORS) as error:
            raise self._build_corruption_error(repr(error)) from None
        raise InputError(
            f"{self._path} is a sweep in format {format_value(version)}, and this release reads "
            f"formats up to {FORMAT}. If it is newer, upgrade gym-bincover."
        )

    def _read_results(self) -> dict[ResultKey, PolicyResult]:
        """Parse and validate the manifest's records. The results have no episodes."""
        if (manifest := self._read_manifest()) is None:
            raise InputError(f"{self._path} is not a sweep directory: it has no {_MANIFEST_NAME}.")
        try:
            results = list(map(PolicyResult.from_record, manifest["records"]))
            for guarantee in (guarantee for result in results for guarantee in result.guarantees):
                _check_guarantee_fields(guarantee)
            return {result.key: result for result in results}
        except InputError as error:
            raise self._build_corruption_error(str(error).rstrip(".")) from None
        except _PARSE_ERRORS as error:
            raise self._build_corruption_error(repr(error)) from None

    def _merge_manifests(self) -> dict[str, Any]:
        """Return the union of the stored and the current manifest. Raise if they conflict."""
        current, stored = self._manifest, self._read_manifest()
        if stored is None:
            # The manifest is read again, since another process may have just written it.
            if self._path.exists() and not (self._is_unused() or self._read_manifest()):
                raise InputError(
                    f"{self._path} is in use, and is not a sweep directory. Name a new one."
                )
            return current
        self._read_results()  # raises if a record is malformed
        try:
            conflicts = list(self._find_conflicts(stored, current))
            records = {ResultKey(*record["key"]): record for record in stored["records"]}
        except (KeyError, TypeError, AttributeError) as error:
            raise self._build_corruption_error(repr(error)) from None
        if conflicts:
            raise self._build_mismatch_error("; ".join(conflicts[:5]))
        for record in current["records"]:
            key = ResultKey(*record["key"])
            previous = records.get(key, record)
            records[key] = record | {
                "episodes": max(previous["episodes"], record["episodes"]),
                "is_run": previous["is_run"] or record["is_run"],
            }
        merged = {name: stored[name] | current[name] for name in ("settings", "policies")}
        return stored | merged | {"format": FORMAT, "records": list(records.values())}

    def _find_conflicts(self, stored: dict[str, Any], current: dict[str, Any]) -> Iterator[str]:
        if stored["seed"] != current["seed"]:
            yield f"its seed is {stored['seed']}, not {current['seed']}"
        stored_tasks, tasks = stored["settings"], current["settings"]
        if stored_tasks.keys() - tasks.keys() and (new_names := tasks.keys() - stored_tasks.keys()):
            yield f"it has {', '.join(stored_tasks)}, not {', '.join(sorted(new_names))}"
        for name in (name for name in tasks if name in stored_tasks):
            for field, value in tasks[name].items():
                # Format 1 has no rules, and none of its results depends on the unrounded weights.
                default = value if field == identity.UNROUNDED_KEY else None
                if (stored_value := stored_tasks[name].get(field, default)) != value:
                    yield f"{name} has {field} {stored_value} there and {value} here"
        changed_labels = [
            label
            for label, policy_hash in current["policies"].items()
            if stored["policies"].get(label, policy_hash) != policy_hash
        ]
        # A policy without any stored episode, as after a crash, may be fixed and run again.
        used_labels = self._find_labels_with_episodes() if changed_labels else ()
        for label in changed_labels:
            if label in used_labels:
                yield f"the policy {label!r} has other weights, code or options"

    def _is_unused(self) -> bool:
        """Return whether the directory has only what a sweep creates before its manifest."""
        return self._path.is_dir() and all(
            entry.name == _LOCK_NAME
            or entry.suffix == atomic.PARTIAL_SUFFIX
            or (entry == self._blocks_path and not any(entry.iterdir()))
            for entry in self._path.iterdir()
        )

    def _build_mismatch_error(self, difference: str) -> InputError:
        return InputError(
            f"{self._path} holds a different sweep, and is left as it was: {difference}. "
            "Name another directory."
        )

    def _build_corruption_error(self, cause: str) -> InputError:
        return InputError(f"{self._path / _MANIFEST_NAME} is damaged: {cause}.")


def _format_task_name(scenario: str, prediction: str) -> str:
    return f"{scenario} (prediction {prediction})"


def _check_guarantee_fields(guarantee: Guarantee) -> None:
    if not isinstance(guarantee.name, str):
        raise InputError(f"a claim's name must be a string, not {format_value(guarantee.name)}.")
    field_types = get_type_hints(Guarantee)
    for name in ("source", "kind", "form"):
        literal_type = getattr(field_types[name], "__value__", field_types[name])
        parse_choice(f"claim {name}", getattr(guarantee, name), get_args(literal_type))
