"""The state file of `bincover place`: a line's state, its last answer, and their checksum.

The state is saved before each answer, and rolled back if that answer is not delivered or proves
invalid. Without `--state`, each running line locks one file in the user's state directory.
"""

import contextlib
import json
import os
import re
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import platformdirs

from gym_bincover.errors import InputError
from gym_bincover.utils import atomic
from gym_bincover.utils.formatting import compute_short_hash

from .state import format_exact, parse_state

TARE_KEY = "scale_has_tare"  # present only if true


class StateInUseError(InputError):
    """Another process holds the state file's lock."""


def get_lock_path(path: Path) -> Path:
    real_path = path.resolve()
    return real_path.with_name(f"{real_path.name}.lock")


def acquire_lock(path: Path) -> contextlib.AbstractContextManager[object]:
    """Lock the state file at `path` without waiting. Leaving the returned context unlocks it."""
    try:
        return filelock.FileLock(get_lock_path(path)).acquire(blocking=False)
    except filelock.Timeout:
        raise StateInUseError(f"another line is running on {path}.") from None
    except OSError as error:
        raise atomic.WriteError(f"cannot write beside {path}: {error.strerror}.") from None


@contextlib.contextmanager
def lock_state_file(path: Path) -> Iterator[dict[str, Any] | None]:
    """Lock the state file at `path`, and yield its content, or None if it does not exist."""
    atomic.check_destination(path)
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a regular file, so it cannot hold a line's state.")
    with acquire_lock(path):
        yield load_state(path) if path.exists() else None


def serialize_state(state: dict[str, Any], has_tare: bool) -> str:
    """Return the file's text for `state`."""
    content = {key: value for key, value in state.items() if key not in ("checksum", TARE_KEY)}
    content.setdefault("last_answer", None)
    if has_tare:
        content[TARE_KEY] = True
    return json.dumps(content | {"checksum": _compute_checksum(content)}) + "\n"


def _overwrite_file(path: Path, text: str) -> None:
    """Replace the file's text in place, which is not atomic."""
    try:
        with path.open("r+b") as file:
            file.write(text.encode())
            file.truncate()
            os.fsync(file.fileno())
    except OSError as error:
        raise atomic.WriteError(
            f"cannot roll back {path}: {error.strerror}. It counts items that are in no pack, so "
            "empty the gates, and start with --reset."
        ) from error


def load_state(path: Path) -> dict[str, Any]:
    """Return the file's content, or raise InputError unless it is a valid state."""
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        raise _build_damage_error(path, str(error)) from None
    if not isinstance(content, dict):
        raise _build_damage_error(path, "it is not a JSON object")
    # The result of `Packer.state()` has neither key, and is a valid file too.
    needs_checksum = "checksum" in content or "last_answer" in content
    if needs_checksum and content.pop("checksum", None) != _compute_checksum(content):
        raise _build_damage_error(path, "its checksum does not match")
    try:
        parse_state(content)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return content


def format_open_packs(state: Mapping[str, Any]) -> str:
    packs = (
        f"{gate}: {format_exact(Fraction(total))}" for gate, total in state["open_bins"].items()
    )
    return ", ".join(packs) or "none"


def _compute_checksum(content: dict[str, Any]) -> str:
    return compute_short_hash(json.dumps(content, sort_keys=True))


def _build_damage_error(path: Path, cause: str) -> InputError:
    return InputError(
        f"{path} is damaged, or is not a line's state: {cause}. It was not modified. To start from "
        "scratch, empty the gates and move the file away."
    )


_MIN_HISTORY_LENGTH = 16
_MAX_HISTORY_CHARACTERS = 64 * 2**20


class Checkpoint(NamedTuple):
    """The state file's text after one item."""

    text: str
    answer: str = ""
    is_covered: bool = False
    line_number: int = 0
    output_offset: int = -1  # the bytes of output before `answer`


class CheckpointHistory:
    """The recent states of a line. The file at `path` holds the last one.

    Args:
        path: The state file, which the caller has locked.
        content: `Packer.state()`, with the file's own keys if the line is resumed.
    """

    def __init__(self, path: Path, content: dict[str, Any]) -> None:
        self._path = path
        self.has_tare = bool(content.get(TARE_KEY))
        self._history = deque([Checkpoint(serialize_state(content, self.has_tare))])

    @property
    def last(self) -> Checkpoint:
        return self._history[-1]

    def get_state(self) -> dict[str, Any]:
        state: dict[str, Any] = json.loads(self.last.text)
        return state

    def commit(
        self, state: dict[str, Any], answer: str, is_covered: bool, line_number: int, offset: int
    ) -> None:
        """Return once the disk holds `state`. `answer` will start at byte `offset` of stdout."""
        text = serialize_state(state | {"last_answer": answer}, self.has_tare)
        # Appended first, so that an interrupt during the write is rolled back too.
        self._history.append(Checkpoint(text, answer, is_covered, line_number, offset))
        try:
            atomic.write_file(self._path, text)
        except atomic.WriteError:  # the file is unchanged
            self._history.pop()
            raise

    def set_tare(self, has_tare: bool) -> None:
        """Store whether the scale has a tare, which a restarted line could not tell."""
        if has_tare != self.has_tare:
            self.has_tare = has_tare
            self.save_last()

    def discard_history(self, read_offset: int) -> None:
        """Free the states that no rollback needs once the output is read up to `read_offset`."""
        history = self._history
        while len(history) > _MIN_HISTORY_LENGTH and (
            history[1].output_offset < read_offset
            or len(history) * len(self.last.text) > _MAX_HISTORY_CHARACTERS
        ):
            history.popleft()

    def drop_undelivered(self, read_offset: int) -> list[str]:
        """Drop the answers that start at or after `read_offset`, and return them in order."""
        answers = []
        while len(self._history) > 1 and self.last.output_offset >= read_offset:
            answers.append(self._history.pop().answer)
        return answers[::-1]

    def drop_invalid(self, first_line_number: int) -> list[str]:
        """Drop the answers from `first_line_number` on, and return them in order.

        It stops at an answer that released a pack: that gate is empty, whatever the pack held.
        """
        answers = []
        while (
            len(self._history) > 1
            and self.last.line_number >= first_line_number
            and not self.last.is_covered
        ):
            answers.append(self._history.pop().answer)
        return answers[::-1]

    def save_last(self, allow_in_place: bool = False) -> None:
        """Write the last state that was not dropped.

        A full disk fails both the output and an atomic write. With `allow_in_place`, the file is
        then overwritten, which needs no new block. The checksum rejects a torn write.
        """
        text = serialize_state(self.get_state(), self.has_tare)
        try:
            atomic.write_file(self._path, text)
        except atomic.WriteError:
            if not allow_in_place:
                raise
            _overwrite_file(self._path, text)


class _Orphan(NamedTuple):
    """A state file whose line is no longer running. `state` is None if it cannot be read."""

    path: Path
    state: dict[str, Any] | None
    description: str

    @property
    def may_have_open_packs(self) -> bool:
        return self.state is None or bool(self.state["open_bins"])


def get_state_directory() -> Path:
    return platformdirs.user_state_path("gym-bincover", appauthor=False) / "lines"


def is_default_state(path: Path) -> bool:
    """Return whether `acquire_default_state` created `path`, which `--state` may name too."""
    is_generated = re.fullmatch(r"[0-9a-f]{16}-[0-9a-f]{12}\.json", path.name)
    return bool(is_generated) and path.resolve().parent == get_state_directory().resolve()


def delete_state(path: Path) -> None:
    """Delete a state file whose lock the caller holds. No name is reused, so the lock can go."""
    path.unlink(missing_ok=True)
    with contextlib.suppress(OSError):  # Windows deletes it on release
        get_lock_path(path).unlink()


@contextlib.contextmanager
def acquire_default_state(
    identity: list[object], resume: bool, reset: bool, notify: Callable[[str], object]
) -> Iterator[tuple[Path, dict[str, Any] | None]]:
    """Lock a state file for a line, and yield its path and, if it is resumed, its content.

    Args:
        identity: The log, the threshold and `max_open_bins`, as JSON values.
        resume: Continue from the state that a stopped line with this identity left.
        reset: Delete every such state.
        notify: Called with each message for the user.
    """
    key = compute_short_hash(json.dumps(identity))
    directory = get_state_directory()
    with contextlib.ExitStack() as state_lock:
        # Probing takes each file's lock, so a concurrent start would mistake it for a running line.
        with _lock_directory(directory):
            with contextlib.ExitStack() as probes:
                orphans = _find_orphans(directory, f"{key}-*.json", probes)
                resumed = None if reset else _select_orphan(orphans, resume)
                if resume and resumed is None:
                    _check_no_other_orphans(_find_orphans(directory, "*.json", probes))
                    notify("There is no state to resume, so the line starts with empty gates.")
                for orphan in orphans:
                    if orphan is not resumed:
                        if orphan.may_have_open_packs:
                            notify(f"Discarded {orphan.description}")
                        delete_state(orphan.path)
            path = resumed.path if resumed else directory / f"{key}-{uuid.uuid4().hex[:12]}.json"
            state = state_lock.enter_context(lock_state_file(path))
        yield path, state


def _lock_directory(directory: Path) -> contextlib.AbstractContextManager[object]:
    try:
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        return filelock.FileLock(directory.with_suffix(".lock")).acquire()
    except OSError as error:
        raise atomic.WriteError(
            f"cannot keep the line's state in {directory}: {error.strerror}. Name a file with "
            "--state."
        ) from None


def _find_orphans(directory: Path, pattern: str, locks: contextlib.ExitStack) -> list[_Orphan]:
    """Return the matching state files that nobody has locked, and add their locks to `locks`."""
    orphans = []
    for path in sorted(directory.glob(pattern)):
        try:
            locks.enter_context(acquire_lock(path))
        except StateInUseError:
            continue
        if not path.exists():  # its line has just ended
            delete_state(path)
            continue
        try:
            state = load_state(path)
        except InputError as error:
            orphans.append(_Orphan(path, None, str(error)))
        else:
            description = f"{path}, with the open packs {format_open_packs(state)}."
            orphans.append(_Orphan(path, state, description))
    return orphans


def _select_orphan(orphans: list[_Orphan], resume: bool) -> _Orphan | None:
    """Return the state to resume, if any. Raise if the user must decide."""
    unfinished = [orphan for orphan in orphans if orphan.may_have_open_packs]
    if not unfinished:
        return orphans[0] if resume and len(orphans) == 1 else None
    listing = _format_orphans(orphans)
    if len(orphans) > 1:  # each may belong to other gates, even one without open packs
        raise InputError(
            f"{len(orphans)} lines with this log, threshold and max_open_bins have stopped, and "
            f"left:{listing}\nResume each with --state FILE. If all their gates have been emptied, "
            "give --reset."
        )
    if orphans[0].state is None:
        raise InputError(
            f"the last run's state cannot be resumed:{listing}\nEmpty the gates, and give --reset."
        )
    if not resume:
        raise InputError(
            f"the last run did not end cleanly, and left:{listing}\nIf the gates still hold those "
            "packs, give --resume. If they have been emptied, give --reset."
        )
    return orphans[0]


def _check_no_other_orphans(orphans: list[_Orphan]) -> None:
    """Raise if `--resume` may have missed its state: the log was moved, or a flag differs."""
    if unfinished := [orphan for orphan in orphans if orphan.may_have_open_packs]:
        raise InputError(
            "--resume found no state for this log, threshold and max_open_bins. Lines with other "
            f"settings left:{_format_orphans(unfinished)}\nResume one with --state FILE. If this "
            "line's gates are empty, omit --resume."
        )


def _format_orphans(orphans: list[_Orphan]) -> str:
    return "".join(f"\n  {orphan.description}" for orphan in orphans)
