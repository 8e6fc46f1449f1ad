"""What scales send to `bincover place`."""

import io
import json
import signal
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import pytest
from helpers import BINCOVER, SHARED, needs_shared

from gym_bincover import read_instances

LOG = "id,weight (g)\n1,90\n2,160\n3,120\n"


@pytest.fixture
def run_place(bincover, monkeypatch):
    """Send a stream. Returns the weight that each answer placed, or None, and how it ended."""

    def run(stream, *flags, log=LOG, threshold=500):
        Path("log.csv").write_text(log)
        input_bytes = stream if isinstance(stream, bytes) else "\r\n".join([*stream, ""]).encode()
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(input_bytes)))
        result = bincover("place", "log.csv", "--threshold", threshold, "-p", "dnf", *flags)
        weights, open_totals = [], 0
        for answer in result.out.splitlines():
            _, covered, total = answer.split(",")
            weights.append(float(Fraction(total) - open_totals) if total else None)
            open_totals = open_totals if not total else Fraction(total) * (covered == "0")
        return weights, result

    return run


ITEMS = [
    *("ST,+00101.50  g", "ST,GS,+ 101.5 g", "ST,NT, 101.5,g", "ST,GS,+101,5 g", "S S     101.50 g"),
    *("+   101.50 g  ", "N     +   101.50 g", "101.50 g N", "101.5G", "\x02 101.5 grams"),
    *("Net: 101.5 g", "2026-05-04 06:30:01,ST,GS,+101.5 g"),
]
NO_ITEMS = [
    *("US,GS,+ 61.3 g", "OL,+9999999 g", "QT,+00012 PC", "ST,TR,+0030.0 g", "PT,+0030.0 g"),
    *("ST,TW,+0480.0 g", "S D      61.30 g", "S +", "S -", "S I", "T S      30.00 g", "ES"),
    *("+   391.30    ", "T     +    30.00 g", "61.30 g ?", "61.30 g ? N", "30.0 g T", "139 g G"),
    *("Gross: 139.1 g", "ST,XX,+ 101.5 g", "101.5", "0.1 kg", "124 125 g", "57,124.5 g", "0.0 g"),
    *("-4 g", "12 PCS", "101.5 g 7", "1'240 g", "", "\x0210\x02101.5 g", "ST,7,98 g", "90000 g"),
    "101.5 g" + " " * 9000 + "?",
]


def test_line_is_an_item_only_if_it_parses_completely(run_place):
    assert run_place(ITEMS, "--allow-repeats")[0] == [101.5] * len(ITEMS)
    weights, result = run_place(["101.5 g", *NO_ITEMS], "--allow-repeats")
    assert dict(zip(NO_ITEMS, weights[1:], strict=True)) == dict.fromkeys(NO_ITEMS)
    assert result.err.count("Error: line") == len(NO_ITEMS)


def test_bare_numbers_stay_valid_but_not_in_sartorius_padding(run_place):
    assert run_place(["+   391.30   ", "101", "+102", " 99,5", "480"])[0] == [
        None,
        101,
        102,
        99.5,
        480,
    ]


def test_thousands_are_read_where_the_log_has_such_weights(run_place):
    actual = run_place(["1 250", "1,240.5", "1.250"], log="1100\n1300\n900\n", threshold=5000)[0]
    assert actual == [1250, 1240.5, None]


@pytest.mark.parametrize(
    "log",
    [
        "id,Weight [kg]\n1,0.12\n2,0.15\n",
        "id,weight_kg\n1,0.12\n2,0.15\n",
        "id,weight\n,kg\n1,0.12\n2,0.15\n",
        "weight,unit\n0.12,kg\n0.15,kg\n",
        "All weights in kg\nweight\n0.12\n0.15\n",
        "# unit: kg\n0.12\n0.15\n",
        "ST,GS,+0.12kg\nST,GS,+0.15kg\n",
        '{"unit": "kg", "weights": [0.12, 0.15]}',
    ],
)
def test_unit_comes_from_the_log(run_place, log):
    weights, result = run_place(["124 g", "0.2 lb", "0.13 kg"], log=log, threshold=0.5)
    assert weights == [None, None, 0.13]
    assert result.err.count("is not in kg") == 2


def test_first_plausible_unit_is_kept_if_the_log_has_none(run_place):
    actual = run_place(["124 g", "0.13 kg", "0.2 lb"], log="0.12\n0.15\n", threshold=0.5)[0]
    assert actual == [None, 0.13, None]


def format_frames(pattern, *readings):
    return [pattern[reading[0] == "~"].format(reading.lstrip("~")) for reading in readings]


@pytest.mark.parametrize(
    "pattern",
    [
        ("ST,GS,+{:>7} g", "US,GS,+{:>7} g"),
        ("S S {:>9} g", "S D {:>9} g"),
        ("+ {:>8} g", "+ {:>8}  "),
        ("{:>9} g", "{:>9} g ?"),
    ],
)
def test_continuous_scale_gives_one_item_for_each_load(run_place, pattern):
    on_at_the_start, settles = ["140", "140", "0.0"], ["~60", "~131", "126", "126", "127", "~9"]
    readings = [*on_at_the_start, *settles, "0.0", "~80", "~95", "0.3", "133", "~50", "133", "0"]
    assert run_place(format_frames(pattern, *readings), "--continuous")[0] == [126, None, 133]


def test_without_marks_a_load_has_settled_when_it_repeats(run_place):
    readings = [
        "0",
        "70",
        "126",
        "126",
        "125",
        "125",
        "125",
        "125",
        "-1",
        "99",
        "99",
        "oops",
        "99",
        "0",
        "0",
        "130",
        "130",
        "130",
    ]
    assert run_place(readings, "--continuous")[0] == [125, None, 130]


@pytest.mark.parametrize("flags", [(), ("--continuous",)])
def test_run_without_a_valid_line_is_an_error(run_place, flags):
    result = run_place(["0.1 kg", "what"], *flags)[1]
    assert result.code == 2
    assert "no line could be read" in result.err
    assert run_place([], *flags)[1].code == 0


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_signal_prints_the_summary(number):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([*BINCOVER, "place", "Grader350", "-p", "dnf"], **pipes) as process:
        process.stdin.write(b"200\n175\n125\n")
        process.stdin.flush()
        assert [process.stdout.readline() for _ in range(3)][-1] == b"0,0,125\n"
        process.send_signal(number)
        assert process.wait(120) == 128 + number
        stderr = process.stderr.read().decode()
    assert "Placed 3 items and covered 1 bin" in stderr
    assert "25.00% of the product" in stderr


@needs_shared
def test_recorded_scale_streams(run_place):
    directory = SHARED.parent / "scales"
    for case in json.loads((directory / "expected.json").read_text()):
        input_bytes, log = (
            (directory / case["file"]).read_bytes(),
            (directory / "history.csv").read_text(),
        )
        assert run_place(input_bytes, *case["flags"], log=log)[0] == case["weights"], case["file"]


GROSS = ["124.1 g      G", "G#    +   110.00 g", "Gross: 139.1 g"]


def test_scale_without_a_tare_may_send_gross_weights(run_place):
    assert run_place([*GROSS, "60 g ?G", "101 g"], "--gross")[0] == [124.1, 110, 139.1, None, 101]
    weights, result = run_place(GROSS)
    assert weights == [None] * 3
    assert result.code == 2
    assert result.err.count("pass --gross") == 4
    stream = ["0.0 g G", "70 g ?G", "126 g G", "126 g G", "0.0 g G", "131 g G"]
    assert run_place(stream, "--continuous", "--gross")[0] == [126, 131]
    weights, result = run_place(stream, "--continuous")
    assert weights == []
    assert result.code == 2
    assert "--gross" in result.err


@pytest.mark.parametrize("flags", [(), ("--continuous",)])
@pytest.mark.parametrize("sign", ["30.0 g T", "ST,TR,+0030.0 g", "101 g N", "99 g ?NET"])
def test_tare_or_a_net_weight_stops_a_line_of_gross_weights(run_place, sign, flags):
    weights, result = run_place(["0 g G", "124 g G", "0 g G", sign, "154 g G"], "--gross", *flags)
    assert [value for value in weights if value] == [124]
    assert result.code == 2
    assert all(arguments in result.err for arguments in ("has a tare", "Placed 1 item"))


def test_joined_marks_and_an_underload(run_place):
    joined = ["0.0 g N", "124.1 g ?N", "126.0 g ?NET", "0.0 g N", "131.5 g N"]
    assert run_place(joined, "--continuous")[0] == [None, 131.5]
    loads = ["ST,+0.0 g", "OL,-9999999E+19", "ST,+0.0 g", "OL,+9999999E+19", "ST,+0.0 g"]
    assert run_place([*loads, "ST,+124.1 g"], "--continuous")[0] == [None, 124.1]


def format_readings(template, *weights):
    return [template.format(weight) for weight in weights]


MARKED = ["ST,+{} g", "ST,GS,+{} g", "S S {} g", "+  {} g", "{} g N"]
PLAIN = ["{}", "{} g", "08:00:01 {}"]


@pytest.mark.parametrize("template", MARKED + PLAIN)
@pytest.mark.parametrize("empty", ["0.0", "0.2"])
def test_first_repeat_after_an_empty_pan_stops_the_line(run_place, template, empty):
    weights, result = run_place(format_readings(template, empty, empty, 124, empty, 124, 124, 131))
    assert weights == [None, None, 124, None, 124]
    assert result.code == 2
    assert "--continuous" in result.err
    assert "--allow-repeats" in result.err
    assert "last 2 readings" in result.err


@pytest.mark.parametrize("template", MARKED)
def test_third_equal_marked_reading_stops_the_line(run_place, template):
    weights, result = run_place(format_readings(template, 99, 99, 131, 99, 99, 99, 131))
    assert weights == [99, 99, 131, 99, 99]
    assert result.code == 2


@pytest.mark.parametrize("template", PLAIN)
def test_plain_numbers_may_repeat(run_place, template):
    expected = [20, 20, *[124] * 12]
    assert run_place(format_readings(template, *expected))[0] == expected


@pytest.mark.parametrize(
    ("stream", "expected"),
    [
        (["ST,+124.1 g", "US,+126.0 g", "oops", "ST,+124.1 g"], [124.1, None, None]),
        (["ST,+124.1 g", "ST,+124.2 g", "ST,+124.1 g"], [124.1, 124.2]),
    ],
)
def test_repeat_is_detected_across_noise(run_place, stream, expected):
    weights, result = run_place(["ST,+0.0 g", *stream])
    assert weights == [None, *expected]
    assert result.code == 2


def test_allow_repeats_places_every_line(run_place):
    stream = format_readings("ST,+{} g", 0, *[124] * 6)
    assert run_place(stream, "--allow-repeats")[0] == [None, *[124] * 6]


@pytest.mark.parametrize("lookahead", [0, 1, 3])
def test_state_does_not_count_a_repeat_that_was_answered(run_place, lookahead):
    stream = format_readings("ST,+{} g", 100, 101, 102, 90, 90, 90)
    run_place(stream, "--lookahead", lookahead, "--state", "line.json")
    expected = {0: "393", 1: "393", 3: "201"}[lookahead]
    assert json.loads(Path("line.json").read_text())["open_bins"] == {"0": expected}


def test_pack_released_by_a_repeat_is_reported_and_stays_released(run_place):
    result = run_place(
        format_readings("ST,+{} g", 150, 151, 120, 120, 120), "--state", "line.json"
    )[1]
    assert "released by 0,1,541 may be underweight" in result.err
    assert json.loads(Path("line.json").read_text())["open_bins"] == {}


TARE_LINES = [
    *("ST,TR,+0030.0 g", "PT,+0030.0 g", "T     +    30.00 g", "Tare: 30 g", "T S      30.00 g"),
    *("US,TR,+0030.0 g", "ST,TR,+0.030 kg", "ST,TR,+0030.0 xx", "T 30.0", "ST,NT,+0.0 g"),
]


@pytest.mark.parametrize("flags", [(), ("--continuous",), ("--allow-repeats",)])
@pytest.mark.parametrize("tare_line", TARE_LINES)
def test_gross_reading_after_a_tare_stops_the_line(run_place, tare_line, flags):
    weights, result = run_place(
        ["ST,GS,+0.0 g", tare_line, "ST,GS,+131.0 g", "ST,NT,+99 g"], *flags
    )
    assert not any(weights)
    assert result.code == 2
    assert "line 3: 'ST,GS,+131.0 g' is a gross weight, and the scale has a tare" in result.err


def test_zero_tare_record_clears_the_tare(run_place):
    stream = ["ST,TR,+30 g", "ST,NT,+100 g", "ST,TR,+0.0 g", "ST,GS,+131 g"]
    assert run_place(stream)[0] == [None, 100, None, 131]


def test_tare_survives_a_restart_until_gross_is_given(run_place):
    run_place(["ST,GS,+100 g", "ST,TR,+30 g", "ST,GS,+131 g"])
    assert run_place(["ST,GS,+131 g"], "--resume")[1].out == ""
    assert run_place(["ST,GS,+131 g"], "--resume", "--gross")[1].out == "0,0,231\n"


def format_loads(marks, tare):
    offsets = {"GS": tare, "NT": 0}
    return [
        f"ST,{mark},+{weight + offsets[mark] if mark in offsets else tare} g"
        for weight in (100, 110)
        for mark in marks.split()
    ]


@pytest.mark.parametrize(
    ("marks", "tare"), [("NT TR GS", 5), ("TR NT GS", 5), ("GS TR NT", 0), ("NT GS", 0)]
)
def test_load_sent_as_gross_and_net_is_placed_once(run_place, marks, tare):
    weights, result = run_place(format_loads(marks, tare))
    assert list(filter(None, weights)) == [100, 110]
    assert result.code == 0


@pytest.mark.parametrize("marks", ["GS TR NT", "GS NT TR", "GS NT"])
def test_item_placed_with_its_tare_stops_the_line_and_is_rolled_back(run_place, marks):
    weights, result = run_place(format_loads(marks, 5), "--state", "line.json")
    assert list(filter(None, weights)) == [105]
    assert result.code == 2
    assert json.loads(Path("line.json").read_text())["open_bins"] == {}


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ((), [480, None, None, None]),
        (("--resolution", 50), [480, None, None, None]),
        (("--max-weight", 1241), [480, 480.1, 1241, None]),
        (("--max-weight", 200), [None, None, None, None]),
    ],
)
def test_reading_above_max_weight_is_rejected(run_place, flags, expected):
    assert run_place(["480", "480.1", "1241", "1 240"], *flags)[0] == expected


def test_max_weight_applies_to_a_continuous_scale(run_place):
    stream = format_readings("ST,+{} g", 0, 1241, 0, 124.1)
    assert run_place(stream, "--continuous")[0] == [None, 124.1]


@pytest.mark.parametrize(
    ("arguments", "limit"),
    [
        (["Grader350"], 480),
        (["Uniform10"], 30),
        (["BinCover", "--sizes", "2,3.5", "--threshold", 9], 10.5),
    ],
)
def test_max_weight_of_a_scenario_is_three_times_its_largest_size(
    bincover, monkeypatch, arguments, limit
):
    stream = io.BytesIO(f"{limit + 0.1}\n{limit}\n".encode())
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(stream))
    assert bincover("place", *arguments, "-p", "dnf").out == f",,\n0,1,{limit}\n"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--max-weight", 0), "--max-weight must be positive"),
        (("--max-weight", "heavy"), "--max-weight"),
        (("--continuous", "--allow-repeats"), "not both"),
        (("--resume", "--reset"), "not both"),
    ],
)
def test_invalid_flags_are_rejected(run_place, flags, message):
    result = run_place(["124"], *flags)[1]
    assert result.code == 2
    assert message in result.err


@pytest.mark.parametrize(
    "template",
    [
        *("{:>10} g       00:00:10", "{} g N 08:00:01", "{},08:00:01", "{} g;01.03.2026;08:00"),
        *("ST,GS,+ {} g,2026-03-01 08:00:01", "{} g\t2026-03-01T08:00:01Z", "{} g 8:00:01 PM"),
        *("2026-03-01T08:00:01+01:00 {} g", "3/1/2026 8:00:01 AM\t{}", "Mar 1 08:00:01 {} g"),
        *("08:00:01: {} g", "08:00:01,123 ST,GS,+ {} g", "08:00:01|{}", "ST,08:00:01,{} g"),
        *('"{}"', '"{}","g"', "{} g;", "Weight: {} g", "{}\u00a0g"),
    ],
)
def test_place_and_the_log_reader_agree(run_place, template):
    expected = [124.1, 131.5, 118.2]
    lines = format_readings(template, *expected)
    assert run_place(lines)[0] == expected
    Path("scale.txt").write_text("\n".join(lines))
    assert list(map(float, read_instances("scale.txt", 500)[0].items)) == expected


@pytest.mark.parametrize(
    "line",
    [
        *("7,98,08:00:01", "1 124 g 08:00:01", '"7","98"', '"124', "124 g ? 08:00:01"),
        *("124 g 08:00:01 ?", "08:00:01 -  124 g", "Gross Weight: 124 g", "Tare weight: 124 g"),
    ],
)
def test_ambiguous_or_marked_line_with_extra_cells_is_no_item(run_place, line):
    assert run_place([line], "--max-weight", 9000)[0] == [None]


@pytest.mark.parametrize("noise", ["?", "? ", "1:11 T ", "N:"])
def test_line_of_repeated_marks_is_rejected_without_a_hang(run_place, noise):
    assert run_place([(noise * 190)[:190] + "x!", "124"])[0] == [None, 124]
