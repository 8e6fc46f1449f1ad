import gymnasium
import pytest
from scipy import stats

from gym_bincover import InputError, Problem, evaluate, optimum, sources


def make_problem(k):
    return Problem([f"{i}/{k}" for i in range(1, k + 1)])


def collect_instances(source, k):
    """Return the distinct episodes of `source`, as multiples of 1/k."""
    problem = make_problem(k)
    return {tuple(size * k for size in source.sample(problem, seed)) for seed in range(150)}


@pytest.mark.parametrize("k", [5, 12])
def test_lower_bound_samples_the_papers_family(k):
    problem = make_problem(k)
    optima = {(1,) * 30 + (k - i,) * (30 // i): 30 // i for i in range(1, k)}
    assert collect_instances(sources.LowerBound(k, 30), k) == optima.keys()
    for items, expected in optima.items():
        assert optimum(problem, problem.count([f"{i}/{k}" for i in items])).covered == expected


@pytest.mark.parametrize("k", [5, 12])
def test_tradeoff_samples_the_papers_pair(k):
    expected = {(k - 1,) * 3, (k - 1,) * 3 + (1,) * 3}
    assert collect_instances(sources.Tradeoff(k, 3), k) == expected


@pytest.mark.parametrize("k", [5, 12])
def test_group_covering_covers_nothing_on_only_small(k):
    source = sources.OnlySmall(k, 100)
    report = evaluate("gc", items=source, prediction=source.prediction(make_problem(k)), episodes=1)
    assert report.to_dict()["results"][0]["ratio"] == 0


def test_family_rejects_missing_size():
    with pytest.raises(InputError, match="needs the size 9"):
        gymnasium.make(
            "gym_bincover/BinCover-v0", sizes=[1, 5], threshold=10, items=sources.Tradeoff()
        )


def test_planted_rejects_sizes_without_exact_cover():
    with pytest.raises(InputError, match="exactly the threshold"):
        sources.Planted(3).sample(Problem([4, 11], 10), 0)


def test_reordering_preserves_items():
    problem, source = Problem([3, 1, 2], 5), sources.Independent(50)
    ascending = sorted(source.sample(problem, 4))
    assert sources.Sorted(source).sample(problem, 4) == ascending
    assert sources.Sorted(source, descending=True).sample(problem, 4) == ascending[::-1]
    assert sorted(sources.Shuffled(source).sample(problem, 4)) == ascending


def test_shuffled_orders_are_uniform():
    problem = Problem([3, 1, 2], 5)
    orders = [tuple(sources.Shuffled([1, 2, 3]).sample(problem, seed)) for seed in range(1200)]
    assert len(set(orders)) == 6
    assert stats.chisquare([orders.count(order) for order in set(orders)]).pvalue > 0.001


def test_report_has_realized_prediction_error():
    predictions = ["noisy:0.3", "noisy:2", "sampled:200", None]
    report = evaluate("dnf", sizes=[1, 2], threshold=3, items=[1, 2, 2, 2], prediction=predictions)
    noisy, clipped, sampled, absent = (
        result["prediction_error"] for result in report.to_dict()["results"]
    )
    assert noisy == pytest.approx(0.3)
    assert clipped == pytest.approx(1.5)
    assert sampled * 100 == pytest.approx(round(sampled * 100))
    assert absent is None


@pytest.mark.parametrize(
    ("problem", "seed", "argument"),
    [(None, 0, "problem"), (Problem([1], 2), -1, "seed"), (Problem([1], 2), "x", "seed")],
)
def test_sample_rejects_invalid_argument(problem, seed, argument):
    with pytest.raises(InputError, match=f"{argument} must be"):
        sources.Independent(3).sample(problem, seed)
