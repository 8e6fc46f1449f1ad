"""An unsupported format is rejected with its cause, and without advice that would misread it."""

import io
import pickle
import re

import numpy as np
import pytest
from helpers import with_examples
from hypothesis import given
from hypothesis import strategies as st

from gym_bincover import InputError


def save_npy(values):
    np.save(buffer := io.BytesIO(), values)
    return buffer.getvalue()


NAMED_FORMATS = [
    ("ARFF", "% fish\n@RELATION f\n@attribute day real\n@attribute w real\n@data\n10,1410\n"),
    ("XML", "<?xml version='1.0'?>\n<log>\n<w> 410 </w>\n<w> 330 </w>\n</log>\n"),
    ("YAML", "capacity: 900\nitems:\n  - 410\n  - 330\n"),
    ("YAML", "- id: 1\n  weight: 410\n- id: 2\n  weight: 330\n"),
    ("TOML", "capacity = 900\nitems = [410, 330, 275]\n"),
    ("MiniZinc", "n = 3;\nw = [410,\n330,\n275];\n"),
    ("AMPL", "param w :=\n1 410\n2 330\n;\n"),
    ("JSON Lines", '{"weight": 410}\n{"weight": 330}\n'),
    ("Python", "{'items': [410, 330, 275]}\n"),
    ("Matrix Market", "%%MatrixMarket matrix coordinate real general\n2 1 2\n1 1 410\n2 1 330\n"),
    ("TSPLIB", "NAME : a\nDEMAND_SECTION\n1 410\n2 330\nEOF\n"),
    ("MPS", "NAME a\nROWS\n N cost\nCOLUMNS\n x cost 410\n"),
    ("DIMACS", "c graph\np edge 3 1\ne 1 2\n"),
    ("LIBSVM", "1 1:410 2:3\n1 1:330 2:4\n"),
    ("SQL", "INSERT INTO a VALUES (1, 410, 3);\n"),
    ("NumPy", save_npy([410, 330])),
    ("pickle", pickle.dumps([410, 330])),
    ("PDF", b"%PDF-1.7\n410\n330\n"),
    ("Parquet", b"PAR1\x15\x04\x15"),
    ("binary format", b"\x01\x02\x03\x04\x00\x05\xff"),
]
NUMERIC_HEADERS = {
    "bin types and counts": "2\n800 7 800\n500 9 500\n3\n310 2\n230 1\n175 3\n",
    "both counts first": "4 2\n800 7\n500 9\n310\n230\n175\n120\n",
    "thresholds that look like thousands": "4\n800 500\n310\n230\n175\n120\n",
    "thresholds above pairs": "4 2\n800 500\n310 2\n230 1\n175 3\n120 2\n",
    "one row of each": "5\n3\n800 650 500\n310 230 175 120 100\n",
    "one number to a row": "4\n2\n800\n500\n310\n230\n175\n120\n",
    "rectangles": "3\n800 500\n40 30\n20 10\n15 12\n",
    "conflicts": "4 800\n1 310 2 3\n2 230\n3 175 4\n4 120\n",
    "knapsack": "4 800\n10 310\n7 230\n5 175\n9 120\n",
}
OPTIONS = [{}, {"column": 1}, {"skip_invalid": True}, {"decimal": "comma"}]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize(("name", "content"), NAMED_FORMATS, ids=[n for n, _ in NAMED_FORMATS])
def test_unsupported_format_is_named(read, name, content, options):
    with pytest.raises(InputError, match=f"{name}.*not supported"):
        read(content, **options)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("delimiter", " \t")
@pytest.mark.parametrize("name", NUMERIC_HEADERS)
def test_numeric_header_is_never_read_as_items(read, name, delimiter, options):
    with pytest.raises(InputError, match="several thresholds") as raised:
        read(NUMERIC_HEADERS[name].replace(" ", delimiter), 800, **options)
    assert "--" not in str(raised.value).partition("data: ")[2]


@pytest.mark.parametrize("threshold", [None, 1000])
@pytest.mark.parametrize("name", ["bin types and counts", "thresholds above pairs", "knapsack"])
def test_numeric_header_is_named_under_another_threshold(read, name, threshold):
    with pytest.raises(InputError, match="several thresholds"):
        read(NUMERIC_HEADERS[name], threshold)


@with_examples(60)
@given(
    st.lists(st.tuples(st.integers(500, 999), st.integers(1, 20)), min_size=2, max_size=40),
    st.lists(st.tuples(st.integers(50, 499), st.integers(1, 9)), min_size=1, max_size=40),
    st.sampled_from(" \t;,"),
    st.sampled_from(OPTIONS),
)
def test_any_file_of_bin_types_is_rejected(read, bin_types, items, delimiter, options):
    rows = [[len(bin_types)], *([size, n, size] for size, n in bin_types), [len(items)], *items]
    text = "".join(delimiter.join(map(str, row)) + "\n" for row in rows)
    with pytest.raises(InputError, match="several thresholds"):
        read(text, bin_types[0][0], **options)


@pytest.mark.parametrize(
    "content",
    [
        '{"capacities": [800, 500], "items": [310, 230]}',
        '{"threshold": [800, 500], "items": [310, 230]}',
        '{"bins": [{"capacity": 800}, {"capacity": 500}], "items": [310, 230]}',
        "// number of items\n2\n// capacity 1\n800\n// capacity 2\n500\n// weights\n310\n230\n",
    ],
)
def test_several_thresholds_require_an_explicit_threshold(read, content):
    with pytest.raises(InputError, match=re.escape("several thresholds (800, 500)")):
        read(content, None)
    (instance,) = read(content, 600)
    assert instance.items == [310, 230]
    assert "overrides the file's thresholds: 800, 500" in instance.notes[-1]


@pytest.mark.parametrize(
    ("content", "cause", "wrong_advice"),
    [
        ("weight,capacity\n310,800\n230,500\n", "several thresholds", "--column"),
        ("800\t7\t800\n500\t9\t500\n310\t2\n230\t1\n", "sections", "--column"),
        ("capacities: 800 500\nweights: 310 230 175\n", "in one row", "--column"),
        ("4\n800\n310 2\n230 1\n175 3\n", "says 4 lines", "--input-format"),
        ("3\n800\n1 310\n2 230\n3 175\n", "an id and a size", "--"),
        ("310 2\n230 1\n175 3\n", "several columns", "comma"),
        ('{"capacities": [800, 500], "w": [310, 230]}', "under 'w'", "capacities"),
        ("w\n310*\n230*\n175\n", "2 of 3 rows", "--skip-invalid"),
    ],
)
def test_error_omits_advice_that_would_misread(read, content, cause, wrong_advice):
    with pytest.raises(InputError, match=cause) as raised:
        read(content, 800)
    assert wrong_advice not in str(raised.value).partition("data: ")[2]


def test_column_is_rejected_for_bpplib_pairs(read):
    with pytest.raises(InputError, match="Omit --column"):
        read("3\n800\n310\t2\n230\t1\n175\t3\n", column=1)


def test_wrapped_list_gets_advice_that_reads_it(read):
    content = "310 230 175\n120 100 90\n80\n"
    with pytest.raises(InputError, match="--input-format list"):
        read(content)
    assert read(content, input_format="list")[0].items == [310, 230, 175, 120, 100, 90, 80]


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("<NA>\n310\n230\n175\n", {}),
        ("<Report>\nweight\n310\n230\n175\n", {}),
        ("lanes = [a]\nweight\n310\n230\n175\n", {}),
        ("+ 310 g\n+ 230 g\n+ 175 g\n- 1 g\n", {"skip_invalid": True}),
        ("3\n1,310\n2,230\n3,175\n", {"column": 2}),
    ],
)
def test_similar_table_is_still_read(read, content, options):
    assert read(content, **options)[0].items == [310, 230, 175]


@with_examples(100)
@given(st.lists(st.integers(1, 12), min_size=3, max_size=14))
def test_plain_list_without_its_threshold_has_no_header(read, sizes):
    sizes[0] += 20  # a first number that counts the rest is ambiguous with BPPLIB
    assert read("".join(f"{size}\n" for size in sizes))[0].items == sizes


WEIGHTS = ["124.5", "131.25", "118.5", "140.75"]


def make_log(pattern):
    return "".join(
        pattern.format(index=index, point=weight, comma=weight.replace(".", ",")) + "\n"
        for index, weight in enumerate(WEIGHTS, 1)
    )


@pytest.mark.parametrize("pattern", ["{comma} g", "{comma} g 08:00:0{index}"])
def test_decimal_comma_before_a_unit_requires_the_option(read, pattern):
    with pytest.raises(InputError, match="--decimal comma"):
        read(make_log(pattern))
    assert read(make_log(pattern), decimal="comma")[0].items == list(map(float, WEIGHTS))


@pytest.mark.parametrize(
    "pattern",
    [
        "{index} {point} g",
        "{index} {point} g N",
        "[08:00:0{index}] {comma} g",
        "177235200{index} {point} g",
        "08:00:0{index},123 {point} g",
        "2026-03-01T08:00:0{index}+01:00 {comma}",
        "01.03.2026;08:00:0{index};{point}",
    ],
)
def test_prefix_is_not_joined_to_the_weight(read, pattern):
    assert read(make_log(pattern))[0].items == list(map(float, WEIGHTS))


@pytest.mark.parametrize("pattern", ["{index},S S {point} g", "{index},Net: {point} g"])
def test_row_numbers_are_not_read_instead_of_unparsed_weights(read, pattern):
    with pytest.raises(InputError, match="contains row numbers"):
        read(make_log(pattern))
