from gym_bincover import Problem, evaluate
from gym_bincover.scenarios import mixture
from gym_bincover.scenarios.presets import SCENARIOS, UNSEEN_SCENARIOS


def test_unseen_scenarios_are_absent_from_the_default_mixture(bincover):
    training_problems = [
        *mixture.get_random_problems(),
        *(Problem(s.sizes, s.threshold) for s in SCENARIOS.values()),
    ]
    assert not any(
        Problem(s.sizes, s.threshold) in training_problems for s in UNSEEN_SCENARIOS.values()
    )
    report = evaluate("dnf", "Unseen", episodes=2, n_items=50).to_dict()
    assert [result["rules"]["max_open_bins"] for result in report["results"]] == [None] * 4 + [
        8
    ] * 4
    argv = ["Unseen", "-p", "dnf", "--episodes", 2, "--n-items", 50, "--format", "json"]
    assert bincover("evaluate", *argv).json == report
