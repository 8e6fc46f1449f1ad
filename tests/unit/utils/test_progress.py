"""Progress bars outside a terminal."""

from gym_bincover.utils import progress


def test_short_task_prints_nothing(capsys, monkeypatch):
    monkeypatch.setattr(progress, "LOG_INTERVAL_SECONDS", 3600)
    with progress.ProgressBar("working", 4) as bar:
        bar.advance(1)
    assert capsys.readouterr().err == ""


def test_long_task_prints_label_and_percentage_on_stderr(capsys, monkeypatch):
    monkeypatch.setattr(progress, "LOG_INTERVAL_SECONDS", 0)
    with progress.ProgressBar("[b]{working}", 4) as bar:
        bar.advance(1)
    captured = capsys.readouterr()
    assert "[b]{working}:  25%" in captured.err
    assert captured.out == ""
