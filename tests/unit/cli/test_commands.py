from gym_bincover.policies.registry import POLICIES
from gym_bincover.scenarios.presets import SCENARIOS
from gym_bincover.utils import progress

SHORT = ["--episodes", 3, "--n-items", 50]


def test_list_shows_every_scenario_and_policy(bincover):
    out = bincover("list").out
    assert all(name in out for name in [*SCENARIOS, *POLICIES])
    assert out.count("not from the paper") == len(POLICIES) - 4


def test_progress_goes_to_stderr(bincover, monkeypatch):
    monkeypatch.setattr(progress, "LOG_INTERVAL_SECONDS", 10**6)
    assert "evaluating" not in bincover("evaluate", *SHORT).err
    monkeypatch.setattr(progress, "LOG_INTERVAL_SECONDS", 0)
    completed = bincover("evaluate", *SHORT, "--format", "json")
    assert "evaluating" in completed.err
    assert completed.json["format"] == 2
