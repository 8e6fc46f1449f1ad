"""`Report.load` opens the JSON of every earlier release."""

import json
import pickle

import pytest
from helpers import SAMPLES
from support.stored_data import assert_contains_with_notes, read_json

from gym_bincover import Report

STORED = {path.name: read_json(path.name) for path in sorted(SAMPLES.glob("report-*.json"))}
STORED |= read_json("reports-0.5.0.json")


def load(data, directory):
    (directory / "stored.json").write_text(json.dumps(data))
    return Report.load(directory / "stored.json")


@pytest.mark.parametrize("name", STORED)
def test_stored_report_keeps_every_value(name, tmp_path):
    report = load(STORED[name], tmp_path)
    assert_contains_with_notes(report.to_dict(), STORED[name])
    assert report.to_dict()["version"] == STORED[name]["version"]
    resaved = load(report.to_dict(), tmp_path)
    for format in ("table", "markdown", "csv", "json", "latex"):
        assert resaved.to_text(format, True) == report.to_text(format, True)


def test_floors_of_a_report_without_them_are_those_of_its_sweep():
    def get_floors(path):
        results = Report.load(SAMPLES / path).to_dict()["results"]
        return {
            (result["scenario"], result["policy"]): result["proven_floor"] for result in results
        }

    expected = get_floors("sweep-1-mixed")
    for key, floor in get_floors("report-1-mixed.json").items():
        assert floor == pytest.approx(expected[key])


def test_format_1_scorecard_keeps_its_table():
    lines = str(Report.load(SAMPLES / "report-1-scorecard.json")).splitlines()
    stored = (SAMPLES / "report-1-scorecard.txt").read_text().splitlines()
    assert lines[:11] == stored[:11]


def test_pickle_of_format_2_opens():
    report = pickle.loads((SAMPLES / "report-format-2.pickle").read_bytes())
    assert (
        report.to_dict()["results"]
        == Report.load(SAMPLES / "report-format-2.json").to_dict()["results"]
    )
