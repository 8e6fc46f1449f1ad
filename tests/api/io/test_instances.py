"""An instance's kind, a log's totals, and the arguments of `read_instances`."""

import pytest
from helpers import SAMPLES, build_workbook

from gym_bincover import InputError, read_instances


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("40\n60\n45\n", {}, "log"),
        ("time,weight\n06:30,40\n06:31,60\n", {}, "log"),
        ("ST,+40 g\nST,+60 g\n", {}, "log"),
        (build_workbook([["weight"], [40], [60]]), {}, "log"),
        ("size,count\n40,2\n60,1\n", {"count_column": "count"}, "counts"),
        ("2\n100\n40 2\n60 1\n", {}, "counts"),
        ("1\n100\n2\n40 2\n60 1\n", {}, "counts"),
        ('{"sizes": [40, 60], "counts": [2, 1]}', {}, "counts"),
        ("2 100\n40\n60\n", {}, "benchmark"),
        ("1\na\n100 2 1\n40\n60\n", {}, "benchmark"),
        ("// capacity\n100\n// weights\n40\n60\n", {}, "benchmark"),
        ('{"items": [40, 60]}', {}, "benchmark"),
    ],
    ids=lambda value: "xlsx" if isinstance(value, bytes) else None,
)
def test_kind_follows_the_format(read, content, options, expected):
    assert read(content, **options)[0].kind == expected


@pytest.mark.parametrize("repeat_count", [1, 150])
@pytest.mark.parametrize(
    ("item_pattern", "total_pattern"),
    [
        ("{weight:10.2f} g   ", "{total:10.2f} g     TOTAL"),
        ("{weight} g", "TOTAL {total} g"),
        ("{weight}", "{total} Total"),
        ("{weight}g", "{total}g GRAND TOTAL"),
        ("{weight} g", "TW,+{total} g"),
        ("ST,+{weight} g", "{total} g Summe"),
        ("{index} {weight} g", "{total} g TOTAL"),
        ("06:30:00 {weight} g", "06:31:00 {total} g TOTAL"),
    ],
)
def test_total_line_is_skipped_and_noted(read, item_pattern, total_pattern, repeat_count):
    weights = [141.25, 133.5, 150.75] * repeat_count
    lines = [item_pattern.format(index=i, weight=weight) for i, weight in enumerate(weights, 1)]
    (instance,) = read("\r\n".join([*lines, total_pattern.format(total=sum(weights))]))
    assert instance.items == weights
    assert f"from row {len(weights) + 1}" in instance.notes[-1]


def test_subtotal_and_tare_lines_are_skipped(read):
    content = "12 g TARE\n141 g\n133 g\n274 g TOTAL\n150 g\n100 g\n120 g\n370 g TOTAL\n"
    assert read(content)[0].items == [141, 133, 150, 100, 120]


def test_path_with_nul_is_an_input_error():
    with pytest.raises(InputError, match="cannot read"):
        read_instances("a\0b", 10)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("path", None),
        ("path", 3),
        ("path", ["a.csv"]),
        ("column", 1.5),
        ("column", True),
        ("count_column", 0),
        ("sheet", 1),
        ("encoding", 8),
        ("encoding", "base64"),
        ("decimal", ["comma"]),
    ],
)
def test_invalid_argument_is_named(name, value):
    with pytest.raises(InputError, match=name):
        read_instances(**{"path": SAMPLES / "items.txt", "threshold": 10, name: value})
