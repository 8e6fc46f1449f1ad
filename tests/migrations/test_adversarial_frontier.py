"""Stored frontiers of every format, intact and damaged."""

import gzip
import json
import pickle
import shutil

import numpy as np
import pytest
from helpers import SAMPLES
from hypothesis import given
from hypothesis import strategies as st

from gym_bincover import Frontier, InputError, evaluate


def copy_sample(name, tmp_path):
    return shutil.copytree(SAMPLES / name, tmp_path / name)


def read_index(directory):
    return json.loads((directory / "scores.json").read_text())


def write_index(directory, index):
    (directory / "scores.json").write_text(json.dumps(index))


@pytest.mark.parametrize(
    "name", ["frontier-1", "frontier-2", "frontier-3", "frontier-4", "frontier-search-1"]
)
def test_stored_directory_loads_and_saves_with_its_worst_inputs(name, tmp_path):
    frontier = Frontier.load(SAMPLES / name)
    frontier.save(tmp_path)
    assert Frontier.load(tmp_path).to_dict() == frontier.to_dict()
    stored, saved = (
        {path.name: json.loads(path.read_text()) for path in (directory / "worst").iterdir()}
        for directory in (SAMPLES / name, tmp_path)
    )
    assert saved == stored


@pytest.mark.parametrize("name", ["frontier-1", "frontier-2", "frontier-3", "frontier-4"])
def test_stored_values_are_unchanged(name):
    stored, loaded = read_index(SAMPLES / name), Frontier.load(SAMPLES / name).to_dict()
    for stored_row, row in zip(stored["rows"], loaded["rows"], strict=True):
        assert stored_row.items() <= row.items()
    for key in stored.keys() - {"format", "rows"}:
        assert loaded[key] == stored[key]


def test_format_1_infers_its_task_from_its_worst_inputs():
    frontier = Frontier.load(SAMPLES / "frontier-1")
    expected_task = read_index(SAMPLES / "frontier-2")["task"]
    assert frontier.to_dict()["task"] | {"resolution": None} == expected_task
    assert frontier.shortfall("hybrid") == pytest.approx([0.05])
    assert "quota, proven" in frontier.plot().axes[0].get_legend_handles_labels()[1]
    with pytest.raises(InputError, match="no trials"):
        frontier.trials("hybrid")


def test_format_1_without_worst_inputs_plots_saves_and_joins(tmp_path):
    shutil.rmtree((directory := copy_sample("frontier-1", tmp_path)) / "worst")
    Frontier.load(directory).save(tmp_path / "saved")
    joined = Frontier.load(tmp_path / "saved", SAMPLES / "frontier-1")
    assert joined.scores("hybrid").round(3).tolist() == [[0.777, 0.45]]


def test_search_directory_keeps_its_scores_and_its_sweep(bincover):
    directory = SAMPLES / "frontier-search-1"
    stored = json.loads((directory / "tradeoff.json").read_text())["frontier"]
    for stored_row, row in zip(stored, Frontier.load(directory).to_dict()["rows"], strict=True):
        assert row["robustness"] == stored_row["robustness"]
        assert row["proven_consistency"] == stored_row["guaranteed_consistency"]
        assert row["ordinary"] == stored_row["ordinary"]
    assert "RandomMix10" in bincover("report", directory / "sweep").out


@pytest.mark.parametrize(
    ("name", "expected_scores"),
    [("frontier-1", [2 / 5, 7 / 19]), ("frontier-2", [3 / 11, 2 / 9])],
)
def test_stored_pickle_loads_and_saves(name, expected_scores, tmp_path):
    frontier = pickle.loads(gzip.decompress((SAMPLES / f"{name}.pickle.gz").read_bytes()))
    assert frontier.scores("ss")[0] == pytest.approx(expected_scores)
    frontier.save(tmp_path)
    assert Frontier.load(tmp_path).to_dict() == frontier.to_dict()
    path = tmp_path / frontier.to_dict()["rows"][0]["robustness_case"]
    assert evaluate("ss", path, seed=0).scores("ss").item() == pytest.approx(expected_scores[1])


FORMATS_WITH_TRIALS = pytest.mark.parametrize("name", ["frontier-2", "frontier-3"])


@FORMATS_WITH_TRIALS
def test_trials_follow_their_rows_after_an_edit(name, tmp_path):
    index = read_index(directory := copy_sample(name, tmp_path))
    write_index(directory, index | {"rows": index["rows"][:0:-1]})
    edited, original = Frontier.load(directory), Frontier.load(SAMPLES / name)
    for label in ("dnf", "quota", "hybrid"):
        assert edited.trials(label) == original.trials(label)


@FORMATS_WITH_TRIALS
def test_trials_load_with_a_byte_order_mark_and_crlf(name, tmp_path):
    path = copy_sample(name, tmp_path) / "trials.csv"
    path.write_text(path.read_text(), encoding="utf-8-sig", newline="\r\n")
    assert Frontier.load(path.parent).to_dict() == Frontier.load(SAMPLES / name).to_dict()


@FORMATS_WITH_TRIALS
@pytest.mark.parametrize("n_lines", [0, 1, 6, 400, -100, -5])
def test_truncated_trials_are_rejected(name, n_lines, tmp_path):
    path = copy_sample(name, tmp_path) / "trials.csv"
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:n_lines]))
    with pytest.raises(InputError, match=r"trials\.csv"):
        Frontier.load(path.parent).trials("dnf")


@FORMATS_WITH_TRIALS
@pytest.mark.parametrize("file_name", ["trials.csv", "scores.json", "worst/1-ss-robustness.json"])
def test_file_truncated_within_its_last_line_is_rejected(name, file_name, tmp_path):
    directory = copy_sample(name, tmp_path)
    (directory / file_name).write_bytes((directory / file_name).read_bytes()[:-5])
    with pytest.raises(InputError, match=file_name.removeprefix("worst/")):
        Frontier.load(directory)


def test_edited_trial_is_rejected(tmp_path):
    path = copy_sample("frontier-3", tmp_path) / "trials.csv"
    path.write_text(path.read_text().replace(",1.0\n", ",0.1\n", 1))
    with pytest.raises(InputError, match="differ from those that were saved"):
        Frontier.load(path.parent)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda index: index.update(format=5), "upgrade"),
        (lambda index: index.update(rows=[]), "one or more distinct rows"),
        (lambda index: index["rows"].append(index["rows"][0]), "distinct rows"),
        (lambda index: index["rows"][0].update(claimed="x"), "claimed of policy 'ss'"),
        (lambda index: index["rows"][0].update(robustness_additive=np.nan), "robustness_additive"),
        (lambda index: index["rows"][0].update(robustness_case="../a.json"), "path must be"),
        (lambda index: index["task"].pop("rules"), "'rules' is missing"),
        (lambda index: index["task"].update(prediction=[1]), "prediction must be 2 frequencies"),
    ],
)
def test_damaged_index_is_rejected_with_its_cause(edit, message, tmp_path):
    edit(index := read_index(directory := copy_sample("frontier-3", tmp_path)))
    write_index(directory, index)
    with pytest.raises(InputError, match=message):
        Frontier.load(directory)


@given(st.data(), st.sampled_from([None, "x", -1, 2, 0.5, True, [], {}, [1], np.nan, np.inf]))
def test_any_edited_value_gives_a_usable_result_or_input_error(tmp_path_factory, data, value):
    index = read_index(directory := copy_sample("frontier-3", tmp_path_factory.mktemp("edited")))
    sections = [index, index["task"], index["suite"], index["ceiling"], index["rows"][1]]
    section = data.draw(st.sampled_from(sections))
    section[data.draw(st.sampled_from(sorted(section)))] = value
    write_index(directory, index)
    try:
        frontier = Frontier.load(directory)
    except InputError:
        return
    assert "measured robustness" in str(frontier)
    assert frontier.plot().axes
