"""`Report.save`, `Report.load` and `Report.to_frame`."""

import io
import json
import pickle

import gymnasium
import pandas as pd
import pytest

from gym_bincover import InputError, PolicyError, Report, Scenario, evaluate, scorecard

FORMATS = ("table", "markdown", "csv", "json", "latex")
MINE = Scenario("Mine", sizes=[3, 5, 8, 11, 14], threshold=20, n_items=60)


class StepCost(gymnasium.RewardWrapper):
    def reward(self, reward):
        return reward - 0.01


class Claimant:
    competitive_ratio = 0.99

    def act(self, obs):
        return 0


def fail_on_some_episodes(obs):
    if obs["seen"].sum() <= 1 and obs["item"] > 4:
        raise RuntimeError("no action")
    return 0


def evaluate_with_failure():
    policies = {"flaky": fail_on_some_episodes, "dnf": "dnf", "runs": ["ss", fail_on_some_episodes]}
    with pytest.raises(PolicyError) as caught:
        evaluate(policies, ["Bounded10", "Uniform10"], n_items=30, episodes=6, seed=0)
    return caught.value.report


BUILDERS = {
    "paper": lambda: evaluate(["dnf", "gc", "hybrid", "popc"], [MINE, "Uniform100"], episodes=3),
    "runs": lambda: evaluate(
        {"mine": ["dnf", "shield:policy=random,expert=dnf", "gc:profile_size=20"]}, MINE, episodes=3
    ),
    "predictions": lambda: evaluate("gc", MINE, prediction=["exact", "noisy:0.4"], episodes=3),
    "fixed": lambda: evaluate(["dnf", "random"], sizes=[1, 2], threshold=3, items=[1, 2, 2] * 5),
    "identical": lambda: evaluate("dnf", sizes=[1, 2], threshold=3, items=[1, 2] * 5, episodes=3),
    "rounded": lambda: evaluate("dnf", MINE, resolution=2, episodes=2),
    "family": lambda: evaluate(["dnf", "hybrid"], ["LowerBound10", "Tradeoff10"], episodes=20),
    "claim": lambda: evaluate(Claimant(), MINE, episodes=3),
    "expectation": lambda: evaluate("online-optimal", sizes=[1, 2], threshold=3, n_items=9),
    "wrappers": lambda: evaluate("dnf", [Scenario("Cost", n_items=9, wrappers=[StepCost]), MINE]),
    "failure": evaluate_with_failure,
    "scorecard": lambda: scorecard(["ss", "gc"], n_items=30, episodes=2),
}


@pytest.fixture(scope="module", params=BUILDERS)
def report(request):
    return BUILDERS[request.param]()


def get_plot_data(report):
    return [
        (axes.get_title("left"), [line.get_xydata().tolist() for line in axes.lines])
        for axes in report.plot().axes
    ]


def test_loaded_report_prints_and_plots_the_same(report, tmp_path):
    report.save(tmp_path / "report.json")
    for loaded in (Report.load(tmp_path / "report.json"), pickle.loads(pickle.dumps(report))):
        for format in FORMATS:
            assert loaded.to_text(format) == report.to_text(format)
            assert loaded.to_text(format, True) == report.to_text(format, True)
    assert get_plot_data(loaded) == get_plot_data(report)


def test_frame_has_the_rows_of_the_csv(report):
    frame = report.to_frame()
    expected = pd.read_csv(io.StringIO(report.to_text("csv")))
    assert list(frame.columns) == list(expected.columns)
    for column in ("scenario", "policy", "seed", "covered", "opt"):
        assert frame[column].tolist() == expected[column].tolist()


def test_frame_keeps_a_label_that_the_csv_escapes():
    assert evaluate({"=1": "dnf"}, MINE, episodes=1).to_frame()["policy"].tolist() == ["=1"]


def test_sweep_directory_and_json_print_the_same(bincover, tmp_path):
    report = evaluate(["dnf", "gc"], MINE, episodes=3, out=tmp_path / "sweep")
    report.save(tmp_path / "report.json")
    assert Report.load(tmp_path / "sweep").to_dict() == report.to_dict()
    for path in ("sweep", "report.json"):
        assert bincover("report", path, "--format", "latex").out == report.to_text("latex")


def test_unfinished_sweep_survives_a_round_trip(tmp_path):
    evaluate("dnf", MINE, episodes=3, out=tmp_path / "sweep")
    for block in (tmp_path / "sweep" / "blocks").iterdir():
        block.unlink()
    report = Report.load(tmp_path / "sweep")
    report.save(tmp_path / "report.json")
    assert Report.load(tmp_path / "report.json").to_text("latex") == report.to_text("latex")


@pytest.fixture(scope="module")
def saved_text():
    return evaluate("dnf", MINE, episodes=3, seed=0).to_text("json")


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda data, result: data.update(format=3), "format 3.*upgrade"),
        (lambda data, result: data.pop("results"), "not a report"),
        (lambda data, result: data.pop("records"), "lacks the key 'records'"),
        (lambda data, result: data["results"].append(result), "'dnf' on 'Mine' appears twice"),
        (lambda data, result: data["results"].clear(), "'dnf' on 'Mine': expected 3 episodes"),
        (lambda data, result: result["episodes"].pop(), "expected 3 episodes.*not 2"),
        (lambda data, result: result["guarantees"].pop(), "expected 2 guarantees, not 1"),
        (lambda data, result: result.update(ratio=0.99), "ratio is 0.99, but"),
        (lambda data, result: result.update(proven_floor=0.9), "proven_floor is 0.9, but"),
        (lambda data, result: result["episodes"][1].update(covered=1), "at seed 1, but covered"),
        (lambda data, result: result["episodes"][1].update(covered=999), "covered ≤ opt"),
        (
            lambda data, result: result["episodes"][2].update(opt="7"),
            r"results\[0\].episodes\[2\].opt must be an integer, not '7'",
        ),
    ],
)
def test_edited_file_names_the_cause(saved_text, tmp_path, edit, message):
    data = json.loads(saved_text)
    edit(data, data["results"][0])
    (path := tmp_path / "report.json").write_text(json.dumps(data))
    with pytest.raises(InputError, match=f"report.json.*{message}"):
        Report.load(path)


def test_truncated_or_missing_file_names_the_cause(saved_text, tmp_path):
    with pytest.raises(InputError, match=r"cannot read.*report\.json"):
        Report.load(path := tmp_path / "report.json")
    path.write_text(saved_text[: len(saved_text) // 2])
    with pytest.raises(InputError, match="may be truncated"):
        Report.load(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_file_from_a_windows_shell_opens(saved_text, tmp_path, encoding):
    (path := tmp_path / "report.json").write_text(saved_text, encoding, newline="\r\n")
    assert Report.load(path).to_text("json") == saved_text
