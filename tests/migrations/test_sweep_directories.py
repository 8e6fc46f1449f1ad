"""Stored sweep directories open and resume."""

import json
import shutil

import pytest
from helpers import SAMPLES, get_covered, get_results, snapshot_directory
from samples import choosers, stored_policies, sweep_wrappers
from sb3_contrib import MaskablePPO
from support.stored_data import assert_contains, assert_contains_with_notes, is_unchanged, read_json

from gym_bincover import Batched, InputError, PolicyError, Report, Scenario, evaluate
from gym_bincover.baselines import Shield
from gym_bincover.evaluation import identity
from gym_bincover.policies.adapters import as_builtin_policy

REPORTS_0_5_0 = read_json("reports-0.5.0.json")


@pytest.mark.parametrize("name", ["1", "1-mixed", "2", "3", "4", "5"])
def test_sweep_of_each_format_opens(bincover, name):
    opened = bincover("report", SAMPLES / f"sweep-{name}", "--format", "json").json
    assert_contains_with_notes(opened, read_json(f"report-{name}.json"))


def test_sweep_of_format_1_resumes(bincover):
    stored = read_json("report-1.json")
    for name in ("sweep-1", "agent-1"):
        shutil.copytree(SAMPLES / name, name)
    policies = [argument for policy in get_results(stored) for argument in ("-p", policy)]
    options = ["--n-items", 100, "--episodes", 5, "--out", "sweep-1", "--format", "json"]
    resumed = bincover("evaluate", *policies, *options)
    assert [get_covered(result)[:4] for result in resumed.json["results"]] == list(
        map(get_covered, stored["results"])
    )
    assert "again" not in resumed.err


@pytest.mark.parametrize("name", ["sweep-1-versions", "sweep-2-versions"])
def test_old_sweep_rejects_new_episodes_only_for_removed_versions(bincover, name):
    shutil.copytree(SAMPLES / name, "out")
    stored = get_results(bincover("report", "out", "--format", "json").json)
    removed = [
        label
        for label, stored_hash in read_json(f"{name}/sweep.json")["policies"].items()
        if identity.hash_policy(as_builtin_policy(label)) != stored_hash
    ]
    scenario, n_items = ("Tradeoff10", 60) if name == "sweep-1-versions" else ("Narrow", 200)
    with pytest.raises(PolicyError, match="'agent' are from a policy version that was removed"):
        evaluate([*stored, "random"], scenario, n_items=n_items, episodes=6, out="out")
    resumed = get_results(bincover("report", "out", "--format", "json").json)
    assert {label: resumed[label] for label in removed} == {
        label: stored[label] for label in removed
    }
    assert {len(resumed[label]["episodes"]) for label in resumed.keys() - removed} == {6}


def test_sweep_resumes_only_with_unchanged_user_policies(bincover, monkeypatch):
    shutil.copytree(SAMPLES / "sweep-1-mixed", "out")
    stored = read_json("report-1-mixed.json")
    stored["results"] = [
        result for result in stored["results"] if result["policy"] not in ("agent", "resolve")
    ]
    policies = {label: label for label in get_results(stored)} | {
        "function": stored_policies.at_level,
        "object": stored_policies.Always(4),
        "model": MaskablePPO.load(SAMPLES / "level-scorer-1.zip"),
    }

    def resume():
        scenarios = ["Uniform10", "Drift10", "Tradeoff10"]
        return evaluate(policies, scenarios, n_items=40, episodes=3, out="out").to_dict()

    with monkeypatch.context() as patch:
        patch.setattr(stored_policies, "LEVEL", 0)
        before = snapshot_directory("out")
        with pytest.raises(InputError, match="'function' has other"):
            resume()
        assert snapshot_directory("out") == before
    resumed = resume()
    assert [get_covered(result)[:2] for result in resumed["results"]] == list(
        map(get_covered, stored["results"])
    )
    printed = bincover("report", "out", "--format", "json").json["results"]
    assert [result for result in printed if result["policy"] in policies] == resumed["results"]


def test_sweep_of_format_1_has_exact_ratios_only_for_deterministic_episodes(bincover):
    opened = bincover("report", SAMPLES / "sweep-1-file", "--format", "json").json
    exact = {(r["prediction"], r["policy"]) for r in opened["results"] if r["ratio_ci"] != [0, 1]}
    assert {("exact", "dnf"), ("exact", "hybrid:trust=1/3,fallback=ss")} <= exact
    assert not {("exact", "random"), ("noisy:0.5", "gc")} & exact


def test_sweep_of_format_2_resumes(bincover):
    for name in ("sweep-2", "agent-2"):
        shutil.copytree(SAMPLES / name, name)
    stored = get_results(read_json("report-2.json"))
    labels = [label for label in stored if is_unchanged(label, "Bounded10", False)]
    arguments = {"shield": 0.5, "n_items": 100, "episodes": 4, "seed": 0}
    resumed = evaluate(labels, "Bounded10", out="sweep-2", **arguments)
    assert resumed.to_dict() == evaluate(labels, "Bounded10", **arguments).to_dict()


def test_sweep_of_format_3_resumes(tmp_path):
    stored = get_results(read_json("report-3.json"))
    directory = shutil.copytree(SAMPLES / "sweep-3", tmp_path / "out")
    resumed = evaluate(
        list(stored), "Bounded10", lookahead=2, n_items=100, episodes=3, out=directory
    )
    assert [get_covered(result)[:2] for result in get_results(resumed).values()] == list(
        map(get_covered, stored.values())
    )


def test_sweep_of_format_5_resumes_with_its_wrappers(tmp_path):
    directory = shutil.copytree(SAMPLES / "sweep-5", tmp_path / "out")
    scenario = Scenario(
        "Costly", sizes=[3, 5, 8], threshold=20, n_items=50, wrappers=[sweep_wrappers.HoldingCost]
    )
    resumed = evaluate(["dnf", "ss"], scenario, episodes=2, out=directory).to_dict()
    assert_contains_with_notes(resumed["results"], read_json("report-5.json")["results"])


def test_old_sweep_of_a_builtin_scenario_has_a_full_config():
    config = Report.load(SAMPLES / "sweep-1").to_dict()["results"][0]["config"]
    assert config["sizes"] == list(range(1, 11))
    assert config["threshold"] == 10
    assert config["source"] == "Independent"
    assert config["n_items"] == 100


def test_old_sweep_of_a_file_has_no_sizes_in_its_config():
    config = Report.load(SAMPLES / "sweep-1-file").to_dict()["results"][0]["config"]
    (task, *_) = read_json("sweep-1-file/sweep.json")["settings"].values()
    assert config["sizes"] is None
    assert str(config["threshold"]) == task["threshold"]


def test_sweep_of_format_4_accepts_another_run(tmp_path):
    directory = shutil.copytree(SAMPLES / "sweep-4", tmp_path / "out")
    runs = {"mine": ["ss", "index", "random"]}
    resumed = evaluate(runs, "Unseen307Capped", n_items=100, episodes=2, out=directory).to_dict()
    assert_contains_with_notes(resumed["results"][:2], read_json("report-4.json")["results"][:2])


def test_sweep_of_a_batched_policy_resumes(tmp_path):
    bare = Batched(choosers.second_row, view="moves")
    policies = {"bare": bare, "shielded": Shield(bare, expert="dnf")}
    directory = shutil.copytree(SAMPLES / "sweep-4-batched", tmp_path / "out")
    resumed = evaluate(policies, "Uniform10", n_items=40, episodes=3, out=directory)
    assert (
        resumed.to_dict()
        == evaluate(policies, "Uniform10", n_items=40, episodes=3, seed=0).to_dict()
    )


@pytest.mark.parametrize("name", REPORTS_0_5_0)
def test_sweep_prints_its_stored_report(bincover, name):
    directory = SAMPLES / f"sweep-0.5.0-{name}".removesuffix("-policies")
    assert_contains(bincover("report", directory, "--format", "json").json, REPORTS_0_5_0[name])


def test_sweep_resumes_with_its_stored_seed(tmp_path, capsys):
    directory = shutil.copytree(SAMPLES / "sweep-0.5.0", tmp_path / "sweep")
    stored = get_results(REPORTS_0_5_0["policies"])
    del stored["robust-agent"]
    resumed = get_results(
        evaluate(list(stored), "Uniform10", n_items=40, episodes=3, out=directory)
    )
    assert "again" not in capsys.readouterr().err
    for label, result in stored.items():
        assert [episode["seed"] for episode in resumed[label]["episodes"]] == [0, 1, 2]
        assert get_covered(resumed[label])[:2] == get_covered(result)


def test_sweep_rejects_new_episodes_of_the_replaced_robust_agent(tmp_path):
    directory = shutil.copytree(SAMPLES / "sweep-0.5.0", tmp_path / "sweep")
    with pytest.raises(PolicyError, match="'robust-agent' are from a policy version that was"):
        evaluate("robust-agent", "Uniform10", n_items=40, episodes=3, out=directory)


def test_sweep_rejects_new_episodes_only_for_a_removed_version(bincover):
    shutil.copytree(SAMPLES / "sweep-0.5.0-versions", "sweep")
    stored = get_results(REPORTS_0_5_0["versions"])
    with pytest.raises(PolicyError, match=r"'agent:version=1' are from a policy version that was"):
        evaluate(list(stored), "Uniform10", n_items=40, episodes=3, out="sweep")
    printed = get_results(bincover("report", "sweep", "--format", "json").json)
    assert len(printed.pop("dnf")["episodes"]) == 3
    assert_contains(printed, {label: stored[label] for label in printed})


def test_sweep_with_a_removed_version_returns_its_stored_episodes(tmp_path):
    directory = shutil.copytree(SAMPLES / "sweep-0.5.0-versions", tmp_path / "sweep")
    stored, blocks = (
        get_results(REPORTS_0_5_0["versions"]),
        snapshot_directory(directory / "blocks"),
    )
    report = evaluate(list(stored), "Uniform10", n_items=40, episodes=2, out=directory)
    for label, result in get_results(report).items():
        assert get_covered(result) == get_covered(stored[label])
    assert "version that was removed" in get_results(report)["agent:version=1"]["notes"][-1]
    assert snapshot_directory(directory / "blocks") == blocks


@pytest.mark.parametrize(
    "name", ["agent:version=1", "index:alpha=1,version=2", "shield:policy=(resolve:version=1)"]
)
def test_version_option_is_rejected_outside_its_sweep(name):
    with pytest.raises(InputError, match="option version, which was removed"):
        evaluate(name, "Uniform10")


@pytest.mark.parametrize(
    ("edit_record", "cause"),
    [
        (lambda record: record.update(episodes="x"), "episodes must be"),
        (lambda record: record.update(notes=None), "TypeError"),
        (lambda record: record["claims"][0].update(form="x"), "claim form"),
        (lambda record: record["claims"][0].update(name=None), "a claim's name"),
        (lambda record: record["claims"][0].update(ratio="1/0"), "ZeroDivisionError"),
    ],
)
def test_edited_sweep_manifest_is_reported_as_damaged(tmp_path, edit_record, cause):
    directory = shutil.copytree(SAMPLES / "sweep-0.5.0", tmp_path / "sweep")
    manifest = read_json("sweep-0.5.0/sweep.json")
    edit_record(next(record for record in manifest["records"] if record["claims"]))
    (directory / "sweep.json").write_text(json.dumps(manifest))
    with pytest.raises(InputError, match=f"sweep.json is damaged: .*{cause}"):
        evaluate("hybrid", "Uniform10", n_items=40, episodes=2, out=directory)
