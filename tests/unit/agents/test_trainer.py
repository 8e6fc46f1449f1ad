"""Resuming a training run, and loading a damaged one."""

import contextlib
import json
import shutil
import signal
import subprocess
from pathlib import Path

import filelock
import numpy as np
import pytest
from helpers import BINCOVER, wait_until
from support.agents import (
    FLAGS,
    QUICK_SETTINGS,
    read_manifest,
    run_directory_fixture,  # noqa: F401
)

from gym_bincover import InputError
from gym_bincover.agents import Agent, train
from gym_bincover.agents.level_scorer import storage


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_interrupted_run_resumes(bincover, stop):
    arguments = ["train", "Uniform10", "--out", "run", "--n-items", "100", *FLAGS]
    process = subprocess.Popen(
        [*BINCOVER, *arguments, "--steps", "100000000"], stderr=subprocess.PIPE
    )
    try:
        wait_until(lambda: Path("run/agent.json").exists() and read_manifest("run")["steps"] > 0)
        assert "another run is training" in bincover(*arguments, "--resume").err
        last_seen = read_manifest("run")["steps"]
        process.send_signal(stop)
        _, stderr = process.communicate(timeout=120)
    finally:
        process.kill()
    stopped = read_manifest("run")
    if stop == signal.SIGINT:
        assert process.returncode == 130
        assert b"--resume" in stderr
        assert stopped["steps"] > last_seen
    updates = storage.load_agent(Path("run")).tensors["optimizer/0/step"]
    assert bincover(*arguments, "--resume", "--steps", stopped["steps"] + 2048).code == 0
    assert read_manifest("run")["steps"] == stopped["steps"] + 2048
    assert read_manifest("run")["curve"][: len(stopped["curve"])] == stopped["curve"]
    assert storage.load_agent(Path("run")).tensors["optimizer/0/step"] == updates + 16


def edit_manifest(directory, **changes):
    (directory / "agent.json").write_text(json.dumps(read_manifest(directory) | changes))


def replace_tensor(directory, name, tensor):
    saved = storage.load_agent(directory)
    saved.tensors[name] = tensor
    storage.save_agent(directory, saved)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda directory: next(directory.glob("*.safetensors")).write_bytes(b"cut"), "checksum"),
        (
            lambda directory: next(directory.glob("*.safetensors")).unlink(),
            "safetensors: No such file",
        ),
        (lambda directory: (directory / "agent.json").write_text("{"), "agent.json is damaged"),
        (lambda directory: (directory / "agent.json").write_text("{}"), "lacks 'format'"),
        (lambda directory: edit_manifest(directory, format=4), "format 4"),
        (lambda directory: edit_manifest(directory, weights="../x"), "outside the directory"),
        (lambda directory: edit_manifest(directory, reads=3), "damaged"),
        (
            lambda directory: replace_tensor(
                directory, "best/scorer.0.weight", np.zeros((64, 3), np.float32)
            ),
            "do not fit",
        ),
        (
            lambda directory: replace_tensor(
                directory, "best/scorer.0.bias", np.full(64, np.nan, np.float32)
            ),
            "not finite",
        ),
    ],
)
def test_damaged_agent_error_names_the_cause(run_directory, tmp_path, damage, cause):
    damage(shutil.copytree(run_directory, tmp_path / "copy"))
    with pytest.raises(InputError, match=cause):
        Agent(tmp_path / "copy")


def test_last_minibatch_of_one_step_keeps_weights_finite(tmp_path):
    uneven = QUICK_SETTINGS | {"n_envs": 3, "n_steps": 11, "batch_size": 32}
    train("Uniform10", tmp_path, steps=99, hyperparameters=uneven, n_items=20)
    assert all(
        np.isfinite(tensor).all() for tensor in storage.load_agent(tmp_path).tensors.values()
    )


def test_resuming_reads_the_checkpoint_under_the_lock(run_directory, tmp_path, monkeypatch):
    directory, load, unlocked_paths = (
        shutil.copytree(run_directory, tmp_path / "copy"),
        storage.load_agent,
        [],
    )

    def load_and_probe_lock(path):
        with contextlib.suppress(filelock.Timeout), filelock.FileLock(path / ".lock", timeout=0):
            unlocked_paths.append(path)
        return load(path)

    monkeypatch.setattr(storage, "load_agent", load_and_probe_lock)
    train("Uniform10", directory, resume=True, steps=17_000, n_items=200)
    assert unlocked_paths == []
    assert read_manifest(directory)["steps"] >= 17_000


@pytest.mark.slow
@pytest.mark.parametrize("resume", [False, True])
def test_run_interrupted_before_its_first_checkpoint_restarts(tmp_path, monkeypatch, resume):
    def stop(*_):
        raise KeyboardInterrupt

    arguments = {"steps": 64, "n_items": 20, "hyperparameters": {"n_envs": 2}}
    with monkeypatch.context() as patch:
        patch.setattr(storage, "save_agent", stop)
        with pytest.raises(KeyboardInterrupt):
            train("Narrow", tmp_path, **arguments)
    assert any(tmp_path.iterdir())
    train("Narrow", tmp_path, resume=resume, **arguments)
    assert storage.load_agent(tmp_path).run["steps"] == 128
