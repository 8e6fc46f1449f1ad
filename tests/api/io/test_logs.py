"""Logs from scales, R and spreadsheets are read correctly, or rejected with the cause."""

import bz2
import io
import json
import lzma
import re
import tarfile
import zipfile
from fractions import Fraction
from pathlib import Path

import openpyxl
import pytest
from helpers import build_workbook, with_examples
from hypothesis import given, settings
from hypothesis import strategies as st
from openpyxl.worksheet.formula import ArrayFormula

from gym_bincover import InputError

WEIGHTS = ["201.5", "187.25", "240", "175.5"]
ITEMS = list(map(Fraction, WEIGHTS))


def format_lines(pattern, first=0, last=4):
    rows = list(enumerate(WEIGHTS, 1))[first:last]
    return "".join(pattern.format(i=i, w=w, c=w.replace(".", ",")) + "\n" for i, w in rows)


def make_sheet(*below, beside=None):
    rows = [["weight"], *([float(w)] for w in WEIGHTS), *([value] for value in below)]
    rows[2] += [None, beside]
    return build_workbook(rows)


LOGS = {
    "a unit after each": format_lines("{w} g"),
    "a unit with no space": "weight\n" + format_lines("{w}KG"),
    "a unit and a decimal comma": "Gewicht\n" + format_lines("{c} g"),
    "a scale's protocol": format_lines("ST,NT,+{w:>9}  g"),
    "a sign and a unit": format_lines("+ {w} g"),
    "a lane beside a unit": format_lines("06:30:0{i},7,{w} g"),
    "a column of units": "weight,unit\n" + format_lines("{w},g"),
    "spaces": format_lines("2026-05-04 06:30:0{i} {w}"),
    "spaces, a header and units": "time  Weight (g)\n" + format_lines("06:30:0{i}   {w}"),
    "spaces and a unit of its own": "time weight\n" + format_lines("06:30:0{i} {w} g"),
    "spaces and decimal commas": format_lines("06:30:0{i} {c}"),
    "one name over a date and a time": "stamp weight\n" + format_lines("2026-05-04 06:30:0{i} {w}"),
    "a dash between": format_lines("06:30:0{i} - {w}"),
    "times in brackets": format_lines("[06:30:0{i}] {w}"),
    "R, with spaces": '"x"\n' + format_lines('"{i}" {w}'),
    "R, with named rows": '"weight"\n' + format_lines('"fish{i}"\t{w}'),
    "missing values": "id,weight\n7,NA\n8,NaN\n9,n/a\n"
    + format_lines("1{i},{w}")
    + "20,null\n21,-\n",
    "a missing first value": "weight\nNA\n" + format_lines("{w}"),
    "json with null": "[201.5, null, 187.25, 240, NaN, 175.5]",
    "a repeated header": "id,weight\n"
    + format_lines("{i},{w}", 0, 2)
    + "ID,Weight\n"
    + format_lines("{i},{w}", 2),
    "the same, with names": "who,weight\n"
    + format_lines("Ann,{w}", 0, 2)
    + "who,weight\n"
    + format_lines("Bo,{w}", 2),
    "settings": "Recipe,Wings\nTarget,200\n" + format_lines("06:30:0{i},{w}"),
    "many settings and a header": "".join(f"Limit {c},{ord(c)}\n" for c in "abcdefghijklmnopq")
    + "Time,Net\n"
    + format_lines("06:30:0{i},{w}"),
    "two logs joined": "Tare,3\nTime,Net\n"
    + format_lines("06:30:0{i},{w}", 0, 2)
    + "Tare,4\nTime,Net\n"
    + format_lines("07:30:0{i},{w}", 2),
    "a footer": "no,weight\n"
    + format_lines("{i},{w}")
    + "Min,175.5\nMax,240\nSpread,9\nStd. dev.,28\n",
    "a footer under names": "who,weight\n"
    + format_lines("Ann,{w}")
    + "Mean,201.06\nMin,175.5\nN,4\n",
    "an average for each batch": "who,weight\n"
    + format_lines("Ann,{w}", 0, 2)
    + "Average,194.4\n"
    + format_lines("Bo,{w}", 2)
    + "Average,207.75\n",
    "a grade": "grade,weight\nAverage,201.5\nGood,187.25\nPoor,240\nAverage,175.5\n",
    "an operator called Max": "who,weight\nAnn,201.5\nMax,187.25\nAnn,240\nAnn,175.5\n",
    "Max above a total": "who,weight\nMax,201.5\nAnn,187.25\nMin,240\nMax,175.5\nTotal,804.25\n",
    "a first column of notes": "note;weight\nok;201.5\n2nd try;187.25\n;240\n2nd try;175.5\n",
    "a class beside an unnamed size": format_lines("{w}\t{i}A"),
    "an average beside a row": make_sheet(beside="=AVERAGE(A2:A5)"),
    "a table's totals row": make_sheet("=SUBTOTAL(101,Table1[weight])"),
    "a rounded statistic": make_sheet("=ROUND(STDEV.S(A2:A5),1)", "=1000*MEDIAN(A$2:A$5)"),
    "an array formula": make_sheet(ArrayFormula("A6", "=SUM(A2:A5)")),
    "json names beside weights": json.dumps({"items": list("abcd"), "weights": WEIGHTS}),
}


@pytest.mark.parametrize("name", LOGS)
def test_log_yields_its_weights(read, name):
    assert read(LOGS[name])[0].items == ITEMS


@pytest.mark.parametrize("quote", ['"', ""])
@pytest.mark.parametrize("delimiter", ["\t", " ", ","])
def test_r_header_omits_the_row_name_column(read, delimiter, quote):
    content = f'"length"{delimiter}"weight"\n' + format_lines(
        f'"{{i}}"{delimiter}3{{i}}{delimiter}{{w}}'
    )
    assert read(content.replace('"', quote), column="weight")[0].items == ITEMS


@pytest.mark.parametrize(
    "content",
    [
        "1\n90\n2\n40 2\n25 1\n",
        '{"capacity": 90, "weights": [40, 25], "demands": [2, 1]}',
        '{"capacity": 90, "Items": [{"Length": 40, "Demand": 2}, {"Length": 25, "Demand": 1}]}',
    ],
)
def test_demands_repeat_their_sizes(read, content):
    (instance,) = read(content, None)
    assert instance.items == [40, 40, 25]
    assert instance.threshold == 90


@pytest.mark.parametrize(
    ("content", "message", "options", "items"),
    [
        ("Day log\n1,201\n2,87\n3,240\n", "--column", {"column": 2}, [201, 87, 240]),
        ("Gewicht\n1.320\n870\n", "--decimal", {"decimal": "comma"}, [1320, 870]),
        ("who,weight\nAnn,7\nBo,9\nAverage,3\n", "--last-row", {"last_row": "item"}, [7, 9, 3]),
        ("id,weight\n1,7\n2,9\n3,8\nLimit,3\n", "--last-row", {"last_row": "total"}, [7, 9, 8]),
        ("bay,mass2\n4,~12\n7,~13\n", "--column", {"column": 1}, [4, 7]),
        ("size\n10\t3\n20\t5\n", "--column", {"column": 1}, [10, 20]),
        ('{"items": [5, 7], "weights": [3, 4]}', "--column", {"column": "weights"}, [3, 4]),
        ("120\n500\n45\n30\n", "--input-format", {"input_format": "list"}, [120, 500, 45, 30]),
        ("w\n4\n0.0\n-2\nErr\n5\n", "row 3.*--skip-invalid", {"skip_invalid": True}, [4, 5]),
        ("[4, 0, 5]", "entry 2.*--skip-invalid", {"skip_invalid": True}, [4, 5]),
        ("ST,GS,+4 g\nUS,GS,+9 g\nST,GS,+5 g\n", "row 2.*unstable", {"skip_invalid": True}, [4, 5]),
        ("06:30 4\n06:31 - 9\n06:32 5\n", "row 2.*not positive", {"skip_invalid": True}, [4, 5]),
        ("4\n5\n12" + "\0" * 900, "line 3 has NUL padding", {"skip_invalid": True}, [4, 5]),
        ("4\n" + "\0" * 900 + "5\n", "line 2 has NUL padding", {"skip_invalid": True}, [4, 5]),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) and "\0" not in value else "",
)
def test_error_names_the_resolving_option(read, content, message, options, items):
    with pytest.raises(InputError, match=message):
        read(content)
    assert read(content, **options)[0].items == items


def test_point_is_ambiguous_under_a_large_threshold(read):
    assert read("1.250\n1.115\n", 5)[0].items == [Fraction("1.25"), Fraction("1.115")]
    with pytest.raises(InputError, match="--decimal"):
        read("1.250\n1.115\n", 5000)


def test_numeric_xlsx_cell_ignores_the_decimal_mark(read):
    assert read(build_workbook([[1.125], ["2,5"], [3]]))[0].items == [1.125, 2.5, 3]
    assert read(build_workbook([[1.125], [900]]), decimal="comma")[0].items == [1.125, 900]


def make_archive(kind):
    content = io.BytesIO()
    if kind == "zip":
        with zipfile.ZipFile(content, "w") as archive:
            archive.writestr("weights.csv", "4\n5\n")
    else:
        with tarfile.open(fileobj=content, mode=kind) as archive:
            archive.addfile(tarfile.TarInfo("weights.csv"))
    return content.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (make_archive("zip"), "a zip archive"),
        (make_archive("w"), "a tar archive"),
        (make_archive("w:gz"), "a tar archive"),
        (bz2.compress(b"4\n"), "a bzip2 archive"),
        (lzma.compress(b"4\n"), "xz archive"),
        ("weight,unit\n120,g\n0.2,kg\n", "row 3: '0.2 kg' is not in the unit of '120 g'"),
        ("id,temperature,net\n1,20,\n2,21,\n", "column 'net' is empty"),
        ("id\n1\n2\n3\n", "no column contains sizes"),
        ("120 g\n4 oz\n", "row 2: '4 oz' is not in the unit"),
        ("2\n90 80\n1\n40 30 2\n", "VBP file of 2 dimensions"),
        ('{"sizes": [4, 5], "probabilities": [0.5, 0.5]}', "Use it as a --prediction"),
    ],
    ids=lambda value: "binary" if isinstance(value, bytes) else None,
)
def test_unreadable_file_error_names_the_cause(read, content, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(content)


def test_hidden_rows_are_noted(read):
    book = openpyxl.load_workbook(io.BytesIO(make_sheet()))
    book.active.row_dimensions[3].hidden = True
    book.save(content := io.BytesIO())
    (instance,) = read(content.getvalue())
    assert instance.items == ITEMS
    assert "1 hidden row" in instance.notes[0]


NOISE = ["{t},NA", "{t},", "{t},0", "{t},Err", "time,weight", "# paused", "Subtotal,9", "Max,7"]


@with_examples(200)
@given(st.lists(st.integers(100, 300) | st.sampled_from(NOISE)), st.sampled_from(",;\t"))
def test_every_row_is_an_item_or_is_counted_in_the_notes(read, body, delimiter):
    body = [150, 151, *body, 152]
    rows = [f"{{t}},{value}" if isinstance(value, int) else value for value in body]
    content = "time,weight\n" + "\n".join(row.format(t="06:30") for row in rows)
    (instance,) = read(content.replace(",", delimiter), skip_invalid=True)
    skipped = sum(map(int, re.findall(r"skipped (\d+)", " ".join(instance.notes))))
    assert instance.items == [value for value in body if isinstance(value, int)]
    assert instance.n_items + skipped == len(body)


def test_prediction_file_uses_the_read_options(bincover):
    Path("today.csv").write_text("weight\n40\n60\n60\n40\n")
    Path("p.json").write_text('{"sizes": [40, 60], "probabilities": [0.5, 0.5]}')
    Path("p.log").write_text("06:30 7 40 g\n06:31 8 0 g\n06:32 9 60 g\n")
    Path("p.tsv").write_text("1\t40\n2\t60\n3\t60\n4\t40\n")
    args = ["evaluate", "today.csv", "--threshold", 100, "-p", "gc", "--format", "json"]
    for flags in (["p.json"], ["p.log", "--skip-invalid"]):
        result = bincover(*args, "--prediction", *flags)
        assert result.json["results"][0]["prediction_error"] == 0
    assert "Read the prediction p.log: sizes 40, 60" in result.err
    assert "skipped 1 invalid reading, from row 2" in result.err
    assert "may contain row numbers" in bincover(*args, "--prediction", "p.tsv").err


@pytest.mark.slow
def test_train_reads_prediction_file_with_the_read_options(bincover):
    Path("today.csv").write_text("weight\n40\n60\n60\n40\n")
    Path("p.log").write_text("06:30 7 40 g\n06:31 8 0 g\n06:32 9 60 g\n")
    training = ["train", "today.csv", "--threshold", 100, "--steps", 1, "--set", "n_envs=2"]
    training += ["--n-items", 20, "--prediction", "p.log", "--out", "run"]
    assert "--skip-invalid" in bincover(*training).err
    assert bincover(*training, "--skip-invalid").code == 0


def make_named_table(*rows):
    return "name,weight\n" + "".join(f"{name},{weight}\n" for name, weight in rows)


A, B, C, D = WEIGHTS
MARKED_LOGS = {
    "MT-SICS": f"S S  {A} g\nS D  9.0 g\nS +\nS S  {B} g\nS I\nS S  {C} g\nS S  {D} g\n",
    "a status after a time": format_lines("06:30:0{i},ST,GS,+{w} g\n06:30:0{i},US,GS,+9.5 g"),
    "a status under a header": "id,weight,status\n" + format_lines("{i}1,{w},ST\n{i}2,9.5,US"),
    "a status beside a lane": format_lines("7;ST;NT;{c} g\n7;ST;TR;9,5 g"),
    "a status parted by spaces": format_lines("A{i} S S {w} g\nA{i} S D 9.5 g"),
    "a decimal comma in a frame": format_lines("ST,GS,+{c} g"),
    "Sartorius": format_lines("N     +   {w} g  \r\n      +     9.50    \r"),
    "Sartorius beside an id": format_lines("A{i};+   {w} g\nA{i};+     9.50"),
    "Ohaus": format_lines("06:30:0{i}  {w} g\n06:30:0{i}  9.5 g ?"),
    "Ohaus beside an id": format_lines("A{i} {w} g N\nA{i} 9.5 g ? N\nA{i} 3.0 g T"),
    "frames": "".join(f"\x02{w}\x03" for w in WEIGHTS),
    "frames and line ends": format_lines("\x02 {w} g\r\x03"),
    "a total and a count": format_lines("ST,+0{w} g") + "TW,+0804.25 g\nQT,+00004 PC\n",
    "a tare": "".join(f"Brutto {float(w) + 5} g\nTara 5 g\nNetto {w} g\n" for w in WEIGHTS),
    "a tare in a table": "id,kind,weight\n" + format_lines("{i}7,Tare,5\n{i}7,Net,{w}"),
    "both weights of each load": "".join(
        f"ST,GS,+{float(w) + 5} g\nST,TR,+5 g\nST,NT,+{w} g\n" for w in WEIGHTS
    ),
}


@pytest.mark.parametrize("name", MARKED_LOGS)
def test_status_marks_are_recognized_in_any_position(read, name):
    assert read(MARKED_LOGS[name], skip_invalid=True)[0].items == ITEMS


TABLES_WITH_TOTALS = {
    "subtotals": make_named_table(
        ("x", A), ("x", B), ("x Total", 388.75), ("y", C), ("y", D), ("Sum", 415.5)
    ),
    "in Finnish": make_named_table(
        *[("x", A), ("x", B), ("x yht.", 388.75), ("y", C), ("y yht.", C), ("z", D)],
        *[("z yht.", D), ("Kaikki", 804.25)],
    ),
    "with no label": make_named_table(
        ("x", A), ("y", B), ("", 388.75), ("z", C), ("x", D), ("", 415.5)
    ),
    "under times": "t,w\n"
    + format_lines("06:30:0{i},{w}", 0, 2)
    + "Razem,388.75\n"
    + format_lines("06:30:0{i},{w}", 2)
    + "Razem,415.5\n",
    "with a mean": make_named_table(("x", A), ("x", B), ("x yht.", 388.75), ("y", C), ("y", D))
    + "y yht.,415.5\nMean,201.06\n",
    "a rounded total": make_named_table(("x", A), ("y", B), ("z", C), ("x", D), ("Total", 804)),
    "a name that ends in a total": make_named_table(
        ("x", A), ("Brand Total", B), ("z", C), ("x", D)
    ),
    "grades that are marks too": make_named_table(("N", A), ("T", B), ("G", C), ("N", D)),
    "countries that are marks too": make_named_table(("US", A), ("PT", B), ("TR", C), ("US", D)),
    "gross weights alone": format_lines("Gross: {w} g"),
}


@pytest.mark.parametrize("name", TABLES_WITH_TOTALS)
def test_totals_are_detected_by_their_value(read, name):
    assert read(TABLES_WITH_TOTALS[name])[0].items == ITEMS


@pytest.mark.parametrize(
    ("content", "message", "options", "items"),
    [
        (
            make_named_table(("x", 7), ("Total wash", 9), ("y", 8)),
            "not the sum",
            {"last_row": "item"},
            [7, 9, 8],
        ),
        (
            make_named_table(("x", 7), ("x Total", 9), ("y", 8)),
            "not the sum",
            {"last_row": "total"},
            [7, 8],
        ),
        ("size,no\n9,2\n7,1\n4,2\n", "may count", {"count_column": "no"}, [9, 9, 7, 4, 4]),
        ("4 g;2\n7 g;1\n", "may count", {"column": 1}, [4, 7]),
        ("Case 7\nhard\n2\n90\n40\n55\n", "BPPLIB", {"input_format": "bpplib"}, [40, 55]),
        ("a,b\n7,12\n4,13\n", "--column", {"column": "b"}, [12, 13]),
    ],
)
def test_ambiguous_table_requires_an_option(read, content, message, options, items):
    with pytest.raises(InputError, match=message):
        read(content)
    assert read(content, **options)[0].items == items


def test_gross_tare_net_rows_are_rejected_with_any_labels(read):
    with pytest.raises(InputError, match="only the rows of net weights"):
        read(
            make_named_table(*[row for w in (70, 90) for row in [("x", w + 5), ("y", 5), ("z", w)]])
        )


@pytest.mark.parametrize(
    ("content", "items"),
    [
        ("no,weight\n1,120\n2,135\n3,110\n", [120, 135, 110]),
        ("Weight, g\n120,5\n135,5\n", [120.5, 135.5]),
    ],
)
def test_header_determines_whether_comma_is_a_delimiter(read, content, items):
    assert read(content, decimal="comma")[0].items == items


def test_titled_bpplib_file_provides_its_threshold(read):
    (instance,) = read("u_07\n3\n90\n40\n55\n20\n", None)
    assert instance.items == [40, 55, 20]
    assert instance.threshold == 90


@pytest.mark.slow
@settings(max_examples=60)
@given(st.randoms(use_true_random=True), st.sampled_from([3, 40, 10**6]))
def test_coincidental_sum_is_not_dropped_from_a_long_log(read, random, name_count):
    weights = [random.randint(1, 12) for _ in range(300)]
    weights[2] = weights[0] + weights[1]
    names = [
        "".join("abcdefghij"[int(d)] for d in str(random.randrange(name_count))) for _ in weights
    ]
    assert read(make_named_table(*zip(names, weights, strict=True)))[0].items == weights
    numbers = [len(weights), 7, *weights]
    assert read("Paino\n" + "".join(f"{value}\n" for value in numbers))[0].items == numbers


@given(st.lists(st.lists(st.integers(100, 300), min_size=2, max_size=5), min_size=1, max_size=6))
def test_arbitrary_subtotals_are_detected(read, groups):
    rows = []
    for name, group in zip("uvwxyz", groups, strict=False):
        rows += [*((name, weight) for weight in group), (f"{name} cəmi", sum(group))]
    items = [weight for group in groups for weight in group]
    assert read(make_named_table(*rows, ("Yekun", sum(items))))[0].items == items


def test_delimiter_only_rows_in_a_scale_log_are_blank(read):
    assert read("ST,GS,+ 124 g\n,,\nST,GS,+ 131 g\n;;\nST,GS,+ 99 g\n")[0].n_items == 3


@pytest.mark.parametrize("header", ["chute,ounces", "x,y", "Weight,g", "belt2,w1", "chute, ounces"])
@pytest.mark.parametrize("title", ["", "Monday\n"])
def test_two_field_header_conflicts_with_decimal_comma(read, header, title):
    with pytest.raises(InputError, match="names two columns"):
        read(f"{title}{header}\n3,118\n1,97\n1,131\n2,109\n", decimal="comma")


@pytest.mark.parametrize("name", ["copies", "pieces", "Stück", "zzz", "lot"])
def test_unused_integer_column_is_noted(read, name):
    table = f"id,weight,{name},fat\n1,120,12000,0.2\n2,135,3,0.4\n3,110,1,0.3\n"
    (instance,) = read(table, column="weight")
    unused = [note for note in instance.notes if "--count-column" in note]
    assert unused == [f"column {name!r} is not used: see --count-column"]
    assert read(table, column="weight", count_column=name)[0].n_items == 12004
