import fcntl
import os
import shutil
import stat
import sys
from pathlib import Path

import pytest
from helpers import SAMPLES

from gym_bincover import InputError
from gym_bincover.agents.level_scorer import storage
from gym_bincover.utils import atomic


def test_write_appends_to_descriptor(tmp_path):
    with (tmp_path / "log").open("ab", buffering=0) as file:
        file.write(b"a")
        atomic.write_file(Path(f"/dev/fd/{file.fileno()}"), "b")
        file.write(b"c")
    assert (tmp_path / "log").read_text() == "abc"


def test_write_goes_through_named_pipe(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with open(os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        atomic.write_file(tmp_path / "pipe", "through")
        assert reader.read() == b"through"


def test_replaced_file_keeps_mode_and_symlink(tmp_path):
    private, link = tmp_path / "private", tmp_path / "link"
    private.touch(0o600)
    link.symlink_to(private)
    atomic.write_file(link, "new")
    assert private.read_text() == "new"
    assert stat.S_IMODE(private.stat().st_mode) == 0o600
    assert link.is_symlink()


def read_visible_files(directory):
    paths = (path.relative_to(directory) for path in directory.rglob("*") if path.is_file())
    return {str(path): (directory / path).read_bytes() for path in paths if str(path)[0] != "."}


def test_replacement_is_atomic_at_every_system_call(tmp_path, monkeypatch):
    """A copy of the directory at some instant is what a kill at that instant leaves."""
    old_files, new_files = {"a": b"old", "d/b": b"old"}, {"a": b"new", "d/c": b"new"}
    atomic.replace_files(directory := tmp_path / "result", old_files, [])
    copies = []

    def wrap_with_snapshot(function):
        def wrapper(*arguments):
            function(*arguments)
            copies.append(shutil.copytree(directory, tmp_path / f"copy-{len(copies)}"))

        return wrapper

    with monkeypatch.context() as patch:
        for name in ("replace", "unlink", "rmdir"):
            patch.setattr(os, name, wrap_with_snapshot(getattr(os, name)))
        atomic.replace_files(directory, new_files, old_files)
    for copy in copies:
        atomic.complete_replacement(copy)
    states = list(map(read_visible_files, copies))
    old_count = states.count(old_files)
    assert 0 < old_count < len(states)
    assert states[old_count:] == [new_files] * (len(states) - old_count)
    assert sorted(path.name for path in directory.iterdir()) == ["a", "d"]


def test_replacement_rejects_symlink_to_other_directory(tmp_path):
    for name in ("result", "other"):
        (tmp_path / name).mkdir()
    (tmp_path / "result" / "d").symlink_to(tmp_path / "other")
    with pytest.raises(InputError, match="outside"):
        atomic.replace_files(tmp_path / "result", {"d/a": b"new"}, [])
    assert list((tmp_path / "other").iterdir()) == []


def test_replace_is_retried_on_permission_error(tmp_path, monkeypatch):
    """On Windows, the rename fails while another program has the file open."""
    errors, replace = [PermissionError(13, "in use")] * 3, os.replace

    def replace_or_fail(*paths):
        if errors:
            raise errors.pop()
        replace(*paths)

    monkeypatch.setattr(os, "replace", replace_or_fail)
    atomic.write_file(tmp_path / "state", "new")
    assert (tmp_path / "state").read_text() == "new"
    assert errors == []
    monkeypatch.setattr(atomic, "_RETRY_DELAY_SECONDS", 0)
    errors += [PermissionError(13, "in use")] * 1000
    with pytest.raises(atomic.WriteError, match="in use"):
        atomic.write_file(tmp_path / "state", "newer")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["new"]


def test_macos_uses_full_fsync(tmp_path, monkeypatch):
    commands = []
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda descriptor, command: commands.append(command))
    atomic.write_file(tmp_path / "state", "new")
    assert commands == [51, 51]  # the file and its directory


def test_directory_is_synced_before_old_weights_are_deleted(tmp_path, monkeypatch):
    saved = storage.load_agent(SAMPLES / "agent-1")
    storage.save_agent(tmp_path, saved)
    (old_weights,) = tmp_path.glob("*.safetensors")
    was_referenced, did_exist = [], []

    def record_directory_sync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            was_referenced.append(old_weights.name in (tmp_path / "agent.json").read_text())
            did_exist.append(old_weights.exists())

    monkeypatch.setattr(os, "fsync", record_directory_sync)
    del saved.tensors["optimizer/0/step"]
    storage.save_agent(tmp_path, saved)
    assert was_referenced == [True, False]
    assert did_exist == [True, True]
    assert not old_weights.exists()
