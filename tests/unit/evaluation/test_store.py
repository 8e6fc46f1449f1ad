"""A sweep directory rejects a different sweep, and repairs invalid blocks."""

import json
import shutil
from pathlib import Path

from helpers import SAMPLES, snapshot_directory

from gym_bincover import evaluate
from gym_bincover.agents.level_scorer import storage
from gym_bincover.utils.formatting import compute_short_hash


def test_different_sweep_is_rejected_without_modifying_the_directory(bincover):
    shutil.copytree(SAMPLES / "agent-1", "mine")
    Path("w.txt").write_text("3\n10\n4\n6\n5\n")
    command = ["evaluate", "w.txt", "-p", "agent:path=mine", "--out", "out"]
    assert bincover(*command).code == 0
    before = snapshot_directory("out")

    def get_error(*extra_arguments):
        completed = bincover(*command, *extra_arguments)
        assert completed.code == 2
        assert snapshot_directory("out") == before
        return completed.err

    assert f"seed is {10**12}, not 1" in get_error("--seed", 1)
    assert "noisy:0.1" in get_error("--prediction", "noisy:0.1")
    assert "threshold 10 there and 9 here" in get_error(
        "--input-format", "bpplib", "--threshold", 9
    )
    saved = storage.load_agent(Path("mine"))
    saved.tensors["best/scorer.0.bias"] = saved.tensors["best/scorer.0.bias"] + 1
    storage.save_agent(Path("mine"), saved)
    assert "other weights" in get_error()
    Path("w.txt").write_text("3\n10\n6\n4\n5\n")
    assert "input file" in get_error()
    assert "not a sweep directory" in bincover("evaluate", "--out", "mine").err


def test_directory_from_another_release_prints_a_notice(bincover, monkeypatch):
    arguments = ["evaluate", "--episodes", 1, "--out", "out"]
    assert "begun with" not in bincover(*arguments).err
    monkeypatch.setattr("gym_bincover.evaluation.store.__version__", "99")
    assert "begun with" in bincover(*arguments).err


def test_stored_score_above_opt_is_rerun(tmp_path, capsys):
    expected = evaluate("dnf", episodes=2, n_items=50, out=tmp_path).to_dict()
    (path,) = (tmp_path / "blocks").iterdir()
    block = json.loads(path.read_text())
    block["outcomes"][0][1][0][2] = 1000
    path.unlink()
    content = json.dumps(block).encode()
    path.with_stem(compute_short_hash(content)).write_bytes(content)
    assert evaluate("dnf", episodes=2, n_items=50, out=tmp_path).to_dict() == expected
    assert "against the optimum of other items" in capsys.readouterr().err
