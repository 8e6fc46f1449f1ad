"""`scorecard`: its tracks, its table and its notes."""

import pickle
import sys

import pytest

from gym_bincover import Packer, scorecard
from gym_bincover.baselines import Priority
from gym_bincover.evaluation.sweep import Sweep
from gym_bincover.packing import pickling

FULLEST = "def priority(item, gaps):\n    return -gaps\n"


@pytest.mark.parametrize(
    ("scenario", "expected_text"), [("Grader1000", "about 59 minutes"), ("Narrow", "")]
)
def test_slow_scorecard_warns_before_running(scenario, expected_text, monkeypatch, capsys):
    monkeypatch.setattr(Sweep, "run", lambda *_: sys.exit())
    with pytest.raises(SystemExit):
        scorecard("ss", scenario)
    stderr = capsys.readouterr().err
    assert expected_text in stderr
    assert ("slow" in stderr) == bool(expected_text)


def test_pickled_packer_does_not_need_the_heuristic_file(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(FULLEST)
    packer = Packer(Priority(file=tmp_path / "mine.py"), "Grader350")
    packer.place(100)
    pickled = pickle.dumps(packer)
    (tmp_path / "mine.py").unlink()
    assert pickle.loads(pickled).place(50).total == 150
    monkeypatch.setattr(pickling, "_get_release", lambda: "another")
    assert pickle.loads(pickled).place(50).total == 150
