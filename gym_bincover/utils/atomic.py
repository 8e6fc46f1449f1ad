"""Atomic writes of one file, or of a set of files."""

import contextlib
import os
import shutil
import sys
import time
import uuid
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import BinaryIO
lazy import fcntl  # not on Windows

from gym_bincover.errors import BinCoverError, InputError, format_value

from . import concurrency

PARTIAL_SUFFIX = ".partial"
# The committed, and not yet applied, changes of `replace_files`: new/<name> and outdated/<name>.
_JOURNAL_NAME = ".pending-replacement"
_MAX_REPLACE_ATTEMPTS, _RETRY_DELAY_SECONDS = 100, 0.02


class WriteError(BinCoverError, OSError):
    """A file could not be written. Its previous content is unchanged."""


def parse_path(value: object, argument: str, expected: str = "a path") -> Path:
    """Convert a user's `argument` to a path."""
    if not isinstance(value, str | os.PathLike) or "\0" in os.fsdecode(value):
        raise InputError(f"{argument} must be {expected}, not {format_value(value)}.")
    return Path(os.fsdecode(value))


def parse_output_directory(out: object) -> Path:
    return parse_path(out, "out", "the path of a directory")


def check_destination(path: Path) -> None:
    """Raise `InputError` if `path` cannot be a file, so that a command fails before it starts."""
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a directory.")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no directory {path.parent}.")


@contextlib.contextmanager
def open_for_writing(path: Path) -> Iterator[BinaryIO]:
    """Open `path` for writing.

    A regular file is replaced atomically when the block succeeds, and keeps its mode. A descriptor
    such as /dev/stdout, a device or a pipe is appended to directly.
    """
    check_destination(path)
    try:
        with _open_destination(path) as file:
            yield file
    except OSError as error:
        if isinstance(error, BinCoverError):
            raise
        raise WriteError(f"cannot write {path}: {error.strerror or error}.") from error


def write_file(path: Path, content: bytes | str) -> None:
    with open_for_writing(path) as file:
        file.write(content.encode() if isinstance(content, str) else content)


def replace_files(directory: Path, files: Mapping[str, bytes], outdated: Iterable[str]) -> None:
    """Write `files` into `directory` and delete the `outdated` ones, as one transaction.

    The changes are staged, committed as a journal by a single rename, and then applied. A kill
    before the commit changes nothing. After it, `complete_replacement` applies the remainder, so
    every reader and writer of `directory` must call that first.
    """
    for name in files:
        make_directory((directory / name).parent)
        check_destination(_resolve_within(directory, name))
    entries = {f"outdated/{name}": b"" for name in outdated if name not in files}
    entries |= {f"new/{name}": content for name, content in files.items()}
    staging = directory / f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}"
    try:
        for name, content in entries.items():
            make_directory((staging / name).parent)
            write_file(staging / name, content)
        _sync_directory(staging)
        with concurrency.defer_interrupt():
            _replace_with_retries(staging, directory / _JOURNAL_NAME)
            _sync_directory(directory)
            complete_replacement(directory)
    except OSError as error:
        raise WriteError(f"cannot write into {directory}: {error.strerror or error}") from error
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def complete_replacement(directory: Path) -> None:
    """Apply what a killed `replace_files` had committed. This is idempotent."""
    journal = directory / _JOURNAL_NAME
    if journal.is_symlink():
        return
    try:
        for parent, _, names in journal.walk(top_down=False):
            for entry in map(parent.joinpath, names):
                action, *components = entry.relative_to(journal).parts
                target = _resolve_within(directory, Path(*components))
                with contextlib.suppress(FileNotFoundError):  # another process has applied it
                    if action == "new":
                        _replace_with_retries(entry, target)
                    else:
                        if target.is_file():
                            target.unlink()
                        entry.unlink()
            with contextlib.suppress(OSError):
                parent.rmdir()
    except OSError as error:
        raise WriteError(
            f"cannot move the files of {journal} into {directory}: {error.strerror or error}. "
            "They are kept, and are moved at the next attempt."
        ) from error


def _resolve_within(directory: Path, name: str | Path) -> Path:
    path = directory / name
    if not path.parent.resolve().is_relative_to(directory.resolve()):
        raise InputError(f"cannot write {path}: it resolves to a path outside {directory}.")
    return path


def make_new_directory(stem: Path) -> Path:
    """Create and return the first of `stem`, `stem-2`, `stem-3`, ... that does not exist."""
    path, number = stem, 1
    while True:
        try:
            path.mkdir()
        except FileExistsError:
            number += 1
            path = stem.with_name(f"{stem.name}-{number}")
        except OSError as error:
            raise WriteError(f"cannot create the directory {path}: {error.strerror}.") from error
        else:
            return path


def _open_destination(path: Path) -> contextlib.AbstractContextManager[BinaryIO]:
    descriptor = _find_descriptor(path)
    if descriptor is not None:
        sys.stdout.flush()
        return open(os.dup(descriptor), "wb")  # a command may later redirect its stdout
    if path.exists() and not path.is_file():
        return path.open("wb")
    return _open_replacement(path.resolve())


def _find_descriptor(path: Path) -> int | None:
    """Return the descriptor that `path` names, or the standard stream redirected to `path`."""
    if not path.exists():
        return None
    link = path.absolute()
    while True:
        if link.name.isdecimal() and link.parent.resolve() == Path("/dev/fd").resolve():
            return int(link.name)
        if not link.is_symlink():
            break
        link = link.parent / link.readlink()
    for descriptor in (1, 2):
        with contextlib.suppress(OSError):  # it may be closed
            if path.is_file() and os.path.samestat(path.stat(), os.fstat(descriptor)):
                return descriptor
    return None


@contextlib.contextmanager
def _open_replacement(path: Path) -> Iterator[BinaryIO]:
    temporary = path.with_name(f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}")
    try:
        with temporary.open("wb") as file:
            with contextlib.suppress(FileNotFoundError, PermissionError):  # new, or has no modes
                shutil.copymode(path, temporary)
            yield file
            file.flush()
            _sync_descriptor(file.fileno())
        _replace_with_retries(temporary, path)
        _sync_directory(path.parent)
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def _sync_descriptor(descriptor: int) -> None:
    """Flush to stable storage. On macOS, `fsync` does not flush the drive's cache."""
    if sys.platform == "darwin":
        with contextlib.suppress(OSError):  # not every file system supports it
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def _replace_with_retries(temporary: Path, path: Path) -> None:
    """Retry `os.replace`, which fails on Windows while another program has `path` open."""
    for _ in range(_MAX_REPLACE_ATTEMPTS - 1):
        try:
            return os.replace(temporary, path)
        except PermissionError:
            time.sleep(_RETRY_DELAY_SECONDS)
    return os.replace(temporary, path)


def _sync_directory(directory: Path) -> None:
    """Make a rename durable, so that the caller can delete what the new file supersedes."""
    with contextlib.suppress(OSError):  # Windows and some network disks cannot sync a directory
        descriptor = os.open(directory, os.O_RDONLY)
        try:
            _sync_descriptor(descriptor)
        finally:
            os.close(descriptor)


def make_directory(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise WriteError(f"cannot create the directory {path}: {error.strerror}.") from error
