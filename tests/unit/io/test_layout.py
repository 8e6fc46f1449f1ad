"""Header detection and row classification."""

from gym_bincover.io.options import ReadNotes
from gym_bincover.io.tables.layout import classify_rows, detect_layout


def test_layout_detection_and_row_classification():
    text = "Tare,3\nTime,Net\n06:30,5\n06:31,6\nTime,Net\n06:32,7\n06:33,7\nMean,6\nSigned,1"
    rows = list(enumerate((line.split(",") for line in text.split("\n")), 1))
    layout = detect_layout(rows, None, ",", False, ReadNotes())
    roles = [role.name for role, _, _ in classify_rows(layout.body, layout)]
    assert layout.names == ["Time", "Net"]
    assert roles == ["ITEM", "ITEM", "REPEATED_HEADER", "ITEM", "ITEM", "SUMMARY", "LABELLED"]
