"""Reading each file format, through the API and the command line."""

import re
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from helpers import build_workbook, get_covered, get_results
from support.sample_files import ITEMS, SAMPLE_FILES

from gym_bincover import InputError, LimitError, Problem, evaluate


@pytest.mark.parametrize("name", SAMPLE_FILES)
def test_common_file_formats_yield_the_same_items(read, name):
    (instance,) = read(SAMPLE_FILES[name])
    assert instance.items == ITEMS
    assert instance.threshold == 500


@pytest.mark.parametrize(
    ("content", "items"),
    [
        ("3\n10\n4\n6\n4\n", [4, 6, 4]),
        ("3 10\n4\n6\n4", [4, 6, 4]),
        ("2\n10\n6 1\n4\t2\n", [6, 4, 4]),
        ('{"threshold": 10, "sizes": [6, 4], "counts": [1, 2]}', [6, 4, 4]),
        ("2\n10\n0.30000000000000004\n0.3\n", [Fraction(3, 10)] * 2),
    ],
)
def test_threshold_is_read_from_the_file(read, content, items):
    (instance,) = read(content, None)
    assert instance.items == items
    assert instance.threshold == 10


@pytest.mark.parametrize(
    "content",
    [
        " 2\n u_00\n 150 3 1\n42\n69\n67\n u_01\n 100.0 2 1\n49.5\n60\n",
        '{"u_00": {"capacity": 150, "items": [42, 69, 67]}, '
        '"u_01": {"capacity": 100, "items": [49.5, 60]}}',
    ],
)
def test_file_with_several_instances_yields_all(read, content):
    actual = [
        (instance.name[-9:], instance.threshold, instance.items) for instance in read(content, None)
    ]
    assert actual == [("data:u_00", 150, [42, 69, 67]), ("data:u_01", 100, [49.5, 60])]


@pytest.mark.parametrize(
    ("content", "flag", "options", "items"),
    [
        ("gross,net\n7,5\n9,8\n", "--column", {"column": " NET"}, [5, 8]),
        ("7,5\n9,8\n", "--column", {"column": 1}, [7, 9]),
        ("7,5\n9,8\n", "--decimal comma", {"decimal": "comma"}, [7.5, Fraction(49, 5)]),
        ("size,count\n7,2\n9,1\n", "--count-column", {"count_column": "count"}, [7, 7, 9]),
        ('weight\n"1,250"\n300\n', "--decimal", {"decimal": "point"}, [1250, 300]),
        ("1,250\n2,500\n", "--decimal", {"decimal": "comma"}, [1.25, 2.5]),
        ("id;weight\n1;1.250\n2;300\n", "--decimal", {"decimal": "comma"}, [1250, 300]),
        ("2\n300\n100\n200\n", "--input-format", {"input_format": "list"}, [2, 300, 100, 200]),
        ("2\n300\n100\n200\n", "--input-format", {"input_format": "bpplib"}, [100, 200]),
        ("900\n500\n100\n200\n", "--input-format", {"input_format": "list"}, [900, 500, 100, 200]),
        ("w\n300\n400\n700\n", "--last-row", {"last_row": "total"}, [300, 400]),
        ("w\n300\n400\n700\n", "--last-row", {"last_row": "item"}, [300, 400, 700]),
        (build_workbook([[1], [2]], [[3], [4]]), "--sheet", {"sheet": "s1"}, [3, 4]),
    ],
    ids=lambda value: "xlsx" if isinstance(value, bytes) else None,
)
def test_ambiguity_error_names_the_resolving_flag(read, content, flag, options, items):
    with pytest.raises(InputError, match=flag):
        read(content)
    assert read(content, **options)[0].items == items


@pytest.mark.parametrize(
    ("content", "threshold", "message"),
    [
        ("5\n10\n4\n6\n", None, "says 5 items, but the file has 2"),
        (" 1\n a\n 10 5 1\n4\n6\n", None, "says 5 items, but it has 2"),
        (" 2\n a\n 10 1 1\n4\n", None, "says 2 instances, but found 1"),
        (" 1\n a\n 10 3 1\n4\nx\n5\n", None, "line 5: the size 'x'"),
        ("3\n10\n4\nx6\n5\n", None, "line 4: the size 'x6'"),
        ("weight\nabc\n4\n", 9, "row 2: the size 'abc'"),
        ("12o\n4\n5\n", 9, "row 1: the size '12o'"),
        ("4\nabc\n5\n6\n", 9, "row 2: the size 'abc'"),
        ("weight\n4\n\n-5\n", 9, "row 4: the size '-5'"),
        ("weight\n4\n0\n", 9, "row 3: the size '0'"),
        ("weight\n4.5\n5,5\n3.5\n", 9, "row 3: the size '5,5'"),
        ("id,weight\n1,4\n2,5,5\n", 9, "row 3 has more cells"),
        ('weight,note\n4,"a\n5,b\n6,c\n', 9, "quote is not closed"),
        ("id\n1\n2\nweight\n", 9, "row 4"),
        ("weight\n4\n", None, "--threshold"),
        ("", 9, "no items"),
        ("weight\n", 9, "no items"),
        ('[1, "x"]', 9, "entry 2"),
        ("[1, 2", 9, "not valid JSON"),
        (b"\x1f\x8b\x08broken", 9, "gzip"),
        (b"PK\x03\x04broken", 9, "xlsx"),
        (build_workbook([["weight"], [4], ["=A2*2"]]), 9, "row 3: the size '=A2*2'"),
    ],
    ids=lambda value: "binary" if isinstance(value, bytes) else None,
)
def test_parse_error_names_file_row_and_value(read, content, threshold, message):
    with pytest.raises(InputError, match=f"data: .*{re.escape(message)}"):
        read(content, threshold)


def test_cli_prints_instance_summary(bincover):
    Path("=1+1.xlsx").write_bytes(SAMPLE_FILES["xlsx"])
    result = bincover(
        "evaluate",
        "=1+1.xlsx",
        "--threshold",
        500,
        "--format",
        "csv",
        "--prediction",
        "exact",
        "--seed",
        0,
    )
    assert "4 items (120.5, 130.25, 1250, 99.5), 4 distinct sizes, threshold 500" in result.err
    assert "(sizes from column 'Weight'" in result.err
    assert result.out.splitlines()[1].startswith("'=1+1.xlsx,dnf,exact,0,4,1,1,True")


def test_sorted_file_is_reported_and_can_be_shuffled(bincover):
    Path("s.txt").write_text("40\n10\n" + "9\n" * 20 + "1\n" * 20)
    assert "--order shuffled" in bincover("evaluate", "s.txt").err
    result = bincover(
        "evaluate", "s.txt", "--order", "shuffled", "--episodes", 9, "--format", "json"
    )
    episodes = get_results(result.json)["dnf"]["episodes"]
    assert [episode["opt"] for episode in episodes] == [20] * 9
    assert len({episode["covered"] for episode in episodes}) > 1


def test_limit_error_suggests_a_valid_resolution(bincover):
    np.savetxt("fine.txt", np.random.default_rng(0).uniform(90, 160, 300), fmt="%.5f")
    result = bincover("evaluate", "fine.txt", "--threshold", 500)
    resolution = re.search(r"([\d.]+) is faster", result.err)[1]
    assert (
        "Sizes were rounded"
        in bincover("evaluate", "fine.txt", "--threshold", 500, "--resolution", resolution).out
    )


@pytest.mark.parametrize(
    "content",
    [
        "2\n3\n2\n2\n2\n2\n3\n2\n",
        "4\n9\n2\n2\n3\n2\n",
        "size,frequency\n3,0.25\n2,0.75\n",
        "Share;Size\n75 %;2\n25 %;3\n",
        "2 30\n3 10\n",
        "[2, 2, 3, 2]",
    ],
)
def test_prediction_file_matches_explicit_vector(tmp_path, content):
    (tmp_path / "p.txt").write_text(content)
    arguments = {"sizes": [2, 3], "threshold": 9, "episodes": 3, "n_items": 50}
    from_file, from_vector = (
        get_results(evaluate("gc", prediction=p, **arguments))["gc"]
        for p in (tmp_path / "p.txt", [0.75, 0.25])
    )
    assert from_file["episodes"] == from_vector["episodes"]


def test_prediction_file_may_have_extra_sizes(bincover):
    Path("today.csv").write_text("weight\n4\n6\n6\n4\n")
    Path("yesterday.csv").write_text("weight\n4\n6\n5\n5\n")
    result = bincover(
        "evaluate",
        "today.csv",
        "--threshold",
        10,
        "--prediction",
        "yesterday.csv",
        "--format",
        "json",
    )
    actual = get_results(result.json)["gc"]
    assert actual["prediction"] == "yesterday.csv"
    assert actual["prediction_error"] == 1
    assert get_covered(actual) == [2]
    Path("bad.csv").write_text("size,frequency\n4,0.5\n6,0.2\n")
    assert "add up to 0.7" in bincover("evaluate", "--prediction", "bad.csv").err
    Path("bad.csv").write_text("size,frequency\n4,\n6,\n")
    assert "row 2" in bincover("evaluate", "--prediction", "bad.csv").err


@pytest.mark.slow
def test_limit_error_names_the_finest_round_resolution():
    sizes = [Fraction(tenths, 10) for tenths in range(600, 3000)]
    with pytest.raises(LimitError, match=r"--resolution 0.2\).* 5 is faster"):
        Problem(sizes, 5000)
    assert len(Problem(sizes, 5000, "0.2").sizes) == 1200


def test_file_with_many_sizes_gets_profile_size_and_resolution_hints(bincover):
    np.savetxt("log.txt", np.random.default_rng(0).normal(180, 35, 1500), fmt="%.0f")
    args = ["evaluate", "log.txt", "--threshold", 600, "-p", "dnf", "--format", "json"]
    args += ["--prediction", "exact", "--show-length"]
    actual = get_results(bincover(*args, "-p", "gc", "-p", "gc:profile_size=1500").json)
    next_fit, paper, fitted = actual.values()
    assert fitted["ratio"] > 0.99 > 0.97 > paper["ratio"]
    assert any("profile_size=1500" in note for note in paper["notes"])
    assert not any("profile_size" in note for note in fitted["notes"] + next_fit["notes"])
    assert "--resolution 5 is faster" in bincover(*args[:3], 4000, "-p", "dnf").err


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('{"items": [1], "items": [2]}', "'items' twice"),
        ('{"items": [1, 2], "counts": [3]}', 'has 2 "items" but 1 "counts"'),
        ('{"items": [1, 2], "n_items": 3}', "says 3 items, but it has 2"),
        ('{"items": [1], "sizes": [1, 2], "prediction": [1]}', 'has 2 "sizes" but 1'),
        ('{"items": [1], "horizon_known": false, "format": 99}', "in format 99"),
    ],
)
def test_inconsistent_or_newer_json_is_rejected(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)
