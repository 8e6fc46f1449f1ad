"""`evaluate`: its arguments, its statistics and its output."""

import collections
import csv
import io
import json
import re
import sys
from collections import defaultdict
from fractions import Fraction
from pathlib import Path
from types import MappingProxyType

import gymnasium
import numpy as np
import pytest
from helpers import SAMPLES, get_covered, get_results
from scipy import stats

from gym_bincover import InputError, Packer, Policy, PolicyError, Problem, evaluate
from gym_bincover.agents import Hyperparameters
from gym_bincover.baselines import DualNextFit, GroupCovering

SPECIAL_LABELS = ["=1+1", "[red]x", "a|b", "$x^$", "_under", "two\nlines"]


@pytest.mark.slow
def test_streaming_exceeds_the_environment_length_limit():
    (episode,) = get_results(
        evaluate("dnf", sizes=[1], threshold=3, n_items=10**8 + 2, episodes=1)
    )["dnf"]["episodes"]
    assert episode["covered"] == episode["opt"] == (10**8 + 2) // 3


def test_mean_and_intervals_match_scipy():
    report = evaluate(["dnf", "ss"], episodes=12, n_items=100)
    ratios = {
        p: np.array([e["covered"] / e["opt"] for e in r["episodes"]])
        for p, r in get_results(report).items()
    }
    assert get_results(report)["dnf"]["ratio"] == pytest.approx(ratios["dnf"].mean())
    assert get_results(report)["dnf"]["ratio_ci"] == pytest.approx(
        stats.ttest_1samp(ratios["dnf"], 0).confidence_interval()
    )
    paired = stats.ttest_rel(ratios["ss"], ratios["dnf"]).confidence_interval()
    assert report.difference("ss", "dnf")[1:] == pytest.approx(paired)
    assert get_results(evaluate("dnf", episodes=1))["dnf"]["ratio_ci"] == [0, 1]


def test_every_policy_type_gives_the_same_score():
    class DuckTypedPolicy:
        def act(self, obs):
            return 9

    class Overriding(GroupCovering):
        def act(self, obs):
            return 9

    policies = [
        "dnf",
        DualNextFit(),
        DualNextFit,
        lambda obs: 9,
        DuckTypedPolicy(),
        Overriding(),
        "gym_bincover.baselines.DualNextFit",
    ]
    actual = get_results(evaluate(policies, episodes=2, n_items=50))
    assert len(actual) == len(policies)
    assert len({tuple(get_covered(result)) for result in actual.values()}) == 1


def test_report_has_the_prediction_label():
    def get_label(scenario, **arguments):
        return get_results(evaluate("dnf", scenario, episodes=1, **arguments))["dnf"]["prediction"]

    assert [get_label(name) for name in ("Narrow", "LowerBound10", "Tradeoff10")] == [
        "exact",
        "distribution",
        "paper",
    ]
    assert get_label("gym_bincover/Narrow-v0", prediction=None) == "none"
    assert get_label("BinCover", sizes=["1/3", "1/2"], prediction=["1/4", "3/4"]) == "0.25,0.75"


def test_flat_and_strict_reach_a_users_policy():
    shapes = set()
    evaluate(
        ["gc", lambda obs: shapes.add(obs.shape) or 0], observation="flat", episodes=1, n_items=3
    )
    assert shapes == {(52,)}
    with pytest.raises(PolicyError, match="masked"):
        evaluate(lambda obs: 9, strict=True, episodes=1)


def test_failing_policy_has_no_mean_and_other_results_are_kept():
    class FailingPolicy(Policy):
        def act(self, obs):
            return 10 if obs["seen"].sum() == 0 and obs["item"] < 5 else 0

    with pytest.raises(
        PolicyError, match=r"'bad' failed on Uniform10 .* seed \d.*action must"
    ) as raised:
        evaluate(
            {"bad": FailingPolicy(), "dnf": "dnf"}, "Uniform10", episodes=10, n_items=20, seed=0
        )
    data = raised.value.report.to_dict()
    assert len(get_results(data).pop("dnf")["episodes"]) == 10
    assert list(get_results(data)) == ["dnf"]
    (failure,) = data["failures"]
    assert sorted(entry["seed"] for entry in failure["errors"] + failure["episodes"]) == list(
        range(10)
    )
    assert isinstance(raised.value.__cause__, InputError)


def test_special_characters_in_labels_are_escaped(tmp_path):
    report = evaluate(dict.fromkeys(SPECIAL_LABELS, "dnf"), episodes=2, n_items=10)
    assert list(get_results(json.loads(report.to_text("json")))) == SPECIAL_LABELS
    assert all(label in str(report) for label in SPECIAL_LABELS[:-1])
    rows = list(csv.DictReader(io.StringIO(report.to_text("csv"))))
    assert [row["policy"] for row in rows[::2]] == ["'=1+1", *SPECIAL_LABELS[1:-1], "two\\nlines"]
    markdown = report.to_text("markdown", guarantees=True)
    assert all(text in markdown for text in (r"\[red\]x", r"a\|b", r"\$x^\$", r"\_under"))
    assert {
        len(re.findall(r"(?<!\\)\|", line)) for line in markdown.splitlines() if line[:1] == "|"
    } == {7, 9}
    report.plot(tmp_path / "plot.svg")
    assert all(label in (tmp_path / "plot.svg").read_text() for label in SPECIAL_LABELS[:-1])


def test_assignments_can_be_recounted(bincover):
    arguments = [
        "--sizes",
        "0.15,1/3,0.7",
        "--n-items",
        80,
        "--episodes",
        2,
        "-p",
        "gc",
        "-p",
        "random",
    ]
    report = bincover("evaluate", *arguments, "--assignments", "a.csv", "--format", "json").json
    seeds = (10**12, 10**12 + 1)
    totals, closed = defaultdict(Fraction), set()
    for row in csv.DictReader(Path("a.csv").read_text().splitlines()):
        key = row["policy"], int(row["seed"]), row["bin"]
        assert key not in closed
        totals[key] += Fraction(row["size"])
        assert int(row["covers"]) == (totals[key] >= 1)
        closed |= {key} if totals[key] >= 1 else set()
    for policy, result in get_results(report).items():
        assert get_covered(result) == [
            sum(key[:2] == (policy, seed) for key in closed) for seed in seeds
        ]


@pytest.mark.parametrize(
    ("arguments", "error", "named"),
    [
        ({"episodes": 0}, InputError, "episodes"),
        ({"seed": -1}, InputError, "seed"),
        ({"episode": 3}, TypeError, "Did you mean 'episodes'"),
        ({"policies": []}, InputError, "policies"),
        ({"policies": ["gc", "gc"]}, InputError, "twice"),
        ({"policies": 3}, InputError, "policy"),
        ({"scenario": 3}, InputError, "scenario"),
        ({"order": "random"}, InputError, "order"),
        ({"workers": 0}, InputError, "workers"),
        ({"workers": 1, "scheduler": "x"}, InputError, "not both"),
    ],
)
def test_invalid_argument_is_named(arguments, error, named):
    with pytest.raises(error, match=named):
        evaluate(**{"policies": "dnf", **arguments})


def test_report_prints_on_a_windows_pipe(monkeypatch):
    report = evaluate({"gc": "gc", "popc": "popc", "ε-greedy 袋": "ss"}, episodes=2, n_items=20)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    env = gymnasium.make("gym_bincover/Uniform10-v0", render_mode="human")
    env.reset(seed=0)
    env.step(0)
    print(report, report.to_text("markdown", guarantees=True))
    printed = sys.stdout.buffer.getvalue().decode("cp1252")
    assert all(text in printed for text in ("ALG >= ratio × OPT - additive", r"\u888b", "###"))


def test_prediction_accepts_scientific_notation():
    report = evaluate("gc", sizes=[1, 2], threshold=3, prediction=["1e-3", "0.999"], episodes=1)
    assert get_results(report)["gc"]["prediction"] == "0.001,0.999"


def test_default_report_is_one_narrow_table(bincover):
    policies = ["dnf", "gc", "hybrid", "popc", "agent", "shield:policy=agent"]
    arguments = [
        "evaluate",
        "--episodes",
        3,
        *(word for policy in policies for word in ("-p", policy)),
    ]
    completed, full = bincover(*arguments), bincover(*arguments, "--guarantees").out
    lines = completed.out.splitlines()
    assert max(map(len, lines)) <= 100
    assert len(lines) <= 20
    guarantees = {line.split()[0]: line.split()[-1] for line in lines[4:10]}
    assert [guarantees[policy] for policy in ("gc", "agent", "shield:policy=agent")] == [
        "none",
        "none",
        "0.500",
    ]
    assert "Of the paper's 5 guarantees for these policies, 4 cannot be applied" in completed.out
    assert "vacuous" not in completed.out
    assert "vacuous" in full
    assert "%" not in completed.err


def test_violated_guarantee_is_always_printed():
    class OverclaimingPolicy(Policy):
        competitive_ratio = 0.9

        def act(self, obs):
            return 0

    report = evaluate(OverclaimingPolicy(), episodes=2)
    assert all(
        "VIOLATED: OverclaimingPolicy" in report.to_text(format) for format in ("table", "markdown")
    )


def test_sweep_directory_distinguishes_views_and_unrounded_weights(tmp_path):
    def open_new_bin(obs):
        return 0

    def run_sweep(directory, last_weight, **arguments):
        (tmp_path / "log.txt").write_text(f"4.2\n6.1\n{last_weight}\n")
        options = {
            "threshold": 10,
            "resolution": 1,
            "max_open_bins": 2,
            "out": tmp_path / directory,
        }
        evaluate(open_new_bin, tmp_path / "log.txt", **options, **arguments)

    run_sweep("views", 5.1, view="bins")
    with pytest.raises(InputError, match="other weights, code or options"):
        run_sweep("views", 5.1, view="moves")
    run_sweep("weights", 5.1)
    with pytest.raises(InputError, match="weights before rounding"):
        run_sweep("weights", 5.9)


@pytest.mark.parametrize("content", ["{", "[]", '{"format": 4}'])
def test_corrupt_manifest_is_reported_and_not_modified(tmp_path, content):
    (tmp_path / "sweep.json").write_text(content)
    with pytest.raises(InputError, match=r"sweep\.json is damaged"):
        evaluate("dnf", episodes=1, out=tmp_path)
    assert (tmp_path / "sweep.json").read_text() == content


CustomSequence = collections.UserList  # a Sequence that is not a list, as Hydra's ListConfig is


def test_any_sequence_or_mapping_is_accepted_as_a_list_or_dict():
    def get_reports(sequence_type, mapping_type):
        arguments = {
            "sizes": sequence_type([2, 3]),
            "probabilities": sequence_type([0.5, 0.5]),
            "threshold": 7,
        }
        arguments["prediction"] = sequence_type(["exact", sequence_type([0.2, 0.8])])
        runs = mapping_type({"mine": sequence_type(["ss", "gc"])})
        return [
            evaluate(
                policies, sequence_type(["BinCover"]), **arguments, episodes=3, n_items=50
            ).to_dict()
            for policies in (sequence_type(["dnf", "gc"]), runs)
        ]

    assert get_reports(CustomSequence, MappingProxyType) == get_reports(list, dict)
    assert Hyperparameters(hidden=CustomSequence([8, 4])).hidden == (8, 4)
    line = Packer("dnf", "Uniform10")
    line.place(4)
    assert Packer("dnf", "Uniform10", state=MappingProxyType(line.state())).place(6).covered
    with pytest.raises(InputError, match="flat sequence"):
        Problem(MappingProxyType({2: 0.5, 3: 0.5}), 7)


def test_failed_label_is_not_reported_as_unknown():
    with pytest.raises(PolicyError) as raised:
        evaluate({"m": lambda obs: 1 / 0, "dnf": "dnf"}, episodes=3, n_items=50)
    report = raised.value.report
    for call in (lambda: report.scores("m"), lambda: report.difference("m", "dnf")):
        with pytest.raises(InputError, match="'m' has no score on BinCover: it failed"):
            call()


def test_file_runs_for_the_requested_number_of_episodes():
    actual = get_results(evaluate(["random", "dnf"], SAMPLES / "items.txt", episodes=30))
    assert [len(get_covered(result)) for result in actual.values()] == [30, 30]
    assert 0 < np.ptp(actual["random"]["ratio_ci"]) < 1
    assert actual["dnf"]["ratio_ci"] == [0, 1]


def test_single_episode_is_exact_only_if_deterministic():
    def get_interval(policy, **arguments):
        return get_results(evaluate(policy, SAMPLES / "items.txt", **arguments))[policy]["ratio_ci"]

    assert np.ptp(get_interval("dnf")) == np.ptp(get_interval("hybrid")) == 0
    for policy in ("random", "hybrid:fallback=random", "hybrid:trusted=random"):
        assert get_interval(policy) == [0, 1]
    assert get_interval("gc", prediction="noisy:0.5") == [0, 1]
