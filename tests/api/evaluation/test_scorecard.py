"""`scorecard`: its tracks, its table and its notes."""

import re
import shlex

import pytest
from helpers import ROOT

from gym_bincover import InputError, Policy, PolicyError, scorecard

SMALL = {"n_items": 60, "episodes": 3}


def get_results_by_track(report, policy):
    data = report if isinstance(report, dict) else report.to_dict()
    return {result["track"]: result for result in data["results"] if result["policy"] == policy}


@pytest.mark.slow
@pytest.mark.parametrize("scenario", ["Uniform10", "Bounded10"])
def test_tracks_match_the_documented_evaluate_commands(scenario, bincover):
    page = (ROOT / "docs" / "evaluation.md").read_text()
    tracks = re.findall(r"^\| `(\w+)` \| `(--prediction[^`]*)` \| `(\w+)` \|", page, re.MULTILINE)
    common = [
        scenario,
        "-p",
        "ss",
        "--episodes",
        2,
        "--seed",
        3,
        "--n-items",
        60,
        "--format",
        "json",
    ]
    report = bincover("scorecard", *common).json
    assert list(get_results_by_track(report, "ss")) == [track for track, *_ in tracks]
    for track, flags, baseline in tracks:
        baselines = [word for name in dict.fromkeys(["dnf", baseline]) for word in ("-p", name)]
        expected = bincover(
            "evaluate", *common, *baselines, *shlex.split(flags.replace("K", "4"))
        ).json
        actual = [result for result in report["results"] if result["track"] == track]
        assert actual == [result | {"track": track} for result in expected["results"]]


@pytest.mark.slow
def test_marks_follow_the_paired_intervals_and_missing_tracks_have_notes(tmp_path):
    report = scorecard(["agent", "gc", "resolve"], n_items=100, episodes=8, out=tmp_path)
    assert list(get_results_by_track(report, "gc")) == ["predicted", "misled", "sorted"]
    assert [note.partition(":")[0] for note in report.to_dict()["notes"]] == [
        "gc cannot play unaided, short",
        "gc cannot play capped, lookahead",
    ]
    marks = set()
    for line in str(report).splitlines()[4:11]:
        track, agent, *_, best = re.split(r"  +", line)
        _, low, high = report.difference("agent", best.split()[1], track=track)
        marks.add(mark := " +" if low > 0 else " -" if high < 0 else "")
        assert agent == f"{get_results_by_track(report, 'agent')[track]['ratio']:.4f}{mark}"
    assert marks == {" +", " -", ""}
    again = scorecard(["agent", "gc", "resolve"], n_items=100, episodes=8, out=tmp_path)
    assert again.to_dict() == report.to_dict()
    assert report.to_text("csv").splitlines()[1].endswith(",unaided,0")
    report.plot(tmp_path / "card.png")


def test_table_fits_one_screen_with_long_labels():
    policies = {
        f"{name} under a long and awkward | name": name for name in ("gc", "hybrid", "popc", "beam")
    }
    lines = str(scorecard(policies, **SMALL)).splitlines()
    assert len(lines) <= 24
    assert max(map(len, lines)) <= 100
    assert any("#1 is gc under" in line for line in lines)


@pytest.mark.slow
def test_notes_that_qualify_a_score_are_never_omitted():
    class OverclaimingPolicy(Policy):
        competitive_ratio = 0.99

        def act(self, obs):
            return 9

    policies = {f"{name} with a long name": name for name in ("gc", "hybrid", "popc", "index")}
    policies |= {f"overclaiming {number}": OverclaimingPolicy() for number in range(12)}
    text = " ".join(str(scorecard(policies, **SMALL)).split())
    assert all(f"VIOLATED: overclaiming {number} " in text for number in range(12))
    assert "on misled, short: The horizon is unknown" in text
    assert "popc with a long name: POPC samples" in text


@pytest.mark.slow
def test_best_baseline_is_never_below_dual_next_fit():
    report = scorecard("ss", "LowerBound10", n_items=100, episodes=10)
    rows = [re.split(r"  +", line) for line in str(report).splitlines()[4:11]]
    assert all(float(best.split()[0]) >= float(dnf) for _, _, dnf, best in rows)
    assert not any(
        "+" in score_cell
        for _, score_cell, dnf, _ in rows
        if float(score_cell.split()[0]) < float(dnf)
    )
    assert rows[0][3].endswith("dnf")


def test_labels_are_escaped_in_the_heading():
    report = scorecard({"a|<b>\nc": "ss"}, **SMALL)
    assert "| a\\|\\<b\\>\\\\nc |" in report.to_text("markdown")
    assert "a|<b>\\nc" in str(report)


def test_policy_error_affects_only_the_failed_tracks():
    def read_remaining(obs):
        return int(obs["remaining"][0]) % 2

    with pytest.raises(PolicyError, match="Uniform10, misled") as raised:
        scorecard(read_remaining, **SMALL)
    assert len(get_results_by_track(raised.value.report, "read_remaining")) == 5
    assert str(raised.value.report).count(" failed  ") == 2


@pytest.mark.slow
def test_file_has_no_short_track():
    report = scorecard("ss", ROOT / "examples" / "weights.csv", threshold=500, resolution=20)
    assert len(get_results_by_track(report, "ss")) == 6
    assert "No policy can play short" in str(report)


@pytest.mark.parametrize(
    ("policies", "arguments", "message"),
    [
        ("ss", {"lookahead": 3}, "tracks are fixed"),
        ("ss", {"threshold": -1}, "threshold"),
        ("ss", {"max_open_bins": 0}, "max_open_bins"),
        ({"beam": "ss"}, {}, "a baseline's"),
    ],
)
def test_invalid_argument_is_named(policies, arguments, message):
    with pytest.raises(InputError, match=message):
        scorecard(policies, **arguments)
