"""`train` and `bincover train`."""

from pathlib import Path

import pytest
from helpers import get_results
from support.agents import (
    FLAGS,
    QUICK_SETTINGS,
    read_manifest,
    run_directory_fixture,  # noqa: F401
)
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from gym_bincover import InputError, evaluate
from gym_bincover.agents import Agent, train


@pytest.mark.slow
def test_short_run_improves_and_writes_its_logs(run_directory):
    saved = read_manifest(run_directory)
    assert saved["curve"][0][0] == 0
    assert saved["validation_ratio"] > max(saved["curve"][0][1] + 0.03, 0.9)
    assert get_results(evaluate({"a": Agent(run_directory)}, episodes=5))["a"]["ratio"] > 0.9
    assert (run_directory / "curve.png").stat().st_size > 10_000
    logged = (
        EventAccumulator(str(run_directory / "tensorboard")).Reload().Scalars("validation/ratio")
    )
    assert [event.value for event in logged] == pytest.approx(
        [ratio for _, ratio in saved["curve"]]
    )


@pytest.mark.slow
def test_seed_reproduces_the_run(run_directory, bincover):
    arguments = ["train", "Uniform10", "--steps", 16_000, "--n-items", 200, *FLAGS]
    for seed in (1, 2):
        assert bincover(*arguments, "--seed", seed, "--out", seed).code == 0
    assert (
        read_manifest("1")["sha256"]
        == read_manifest(run_directory)["sha256"]
        != read_manifest("2")["sha256"]
    )
    assert read_manifest("1")["command"].startswith("bincover train Uniform10 --steps 16000")
    assert (
        "agent:path=1"
        in bincover("evaluate", "-p", "hybrid:fallback=(agent:path=1)", "--episodes", 1).out
    )


@pytest.mark.slow
def test_training_with_line_rules_beats_dnf(bincover):
    line = ["Narrow", "--max-open-bins", 3, "--shield", 0.5, "--hide-length", "--n-items", 200]
    result = bincover(
        "train", *line, "--order", "shuffled", "--out", "run", "--steps", 30_000, *FLAGS
    )
    assert result.code == 0, result.err
    arguments = ["evaluate", *line, "-p", "dnf", "-p", "agent:path=run", "--format", "json"]
    next_fit, trained = get_results(bincover(*arguments, "--episodes", 10).json).values()
    assert trained["ratio"] > next_fit["ratio"] + 0.03
    assert "items (the input file" in bincover("train", *line, "--out", "run", "--resume").err


def test_run_is_not_overwritten_or_resumed_with_other_settings(run_directory):
    before = read_manifest(run_directory)
    with pytest.raises(InputError, match="never overwritten"):
        train("Uniform10", run_directory)
    with pytest.raises(InputError, match="n_items was 200, not 1000; seed was 1, not 2"):
        train("Uniform10", run_directory, resume=True, seed=2)
    assert read_manifest(run_directory) == before


def test_training_on_a_file_samples_its_items(bincover):
    Path("w.csv").write_text("weight\n" + "40\n40\n40\n65\n" * 5)
    options = ["--threshold", 100, "--prediction", "exact", "--n-items", 50, "--steps", 1, *FLAGS]
    assert bincover("train", "w.csv", "--out", "run", *options).code == 0
    same = {"sizes": [40, 65], "threshold": 100, "probabilities": [0.75, 0.25], "n_items": 50}
    train("BinCover", "twin", steps=1, hyperparameters=QUICK_SETTINGS, prediction="exact", **same)
    assert read_manifest("run")["sha256"] == read_manifest("twin")["sha256"]
    with pytest.raises(InputError, match="needs a prediction"):
        evaluate(Agent("run"), prediction=None)


@pytest.mark.slow
def test_training_on_the_mixture(tmp_path):
    train(
        "mixture",
        tmp_path / "run",
        steps=60_000,
        hyperparameters=QUICK_SETTINGS | {"validation_episodes": 1, "checkpoint_every": 30_000},
    )
    curve = read_manifest(tmp_path / "run")["curve"]
    assert curve[-1][1] > max(curve[0][1], 0.9)
